"""What each peer knows of all others, and how that spreads."""
