"""The commands for local networks, planning and experiments."""
