"""The real machine behind the seam: its files, volumes and threads."""
