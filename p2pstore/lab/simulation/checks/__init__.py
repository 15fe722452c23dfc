"""What the simulator holds the peers against."""
