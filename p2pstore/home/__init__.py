"""A peer's home folder: its identity and settings, and the copy of them on its members."""
