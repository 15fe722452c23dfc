"""A member that is another process."""
