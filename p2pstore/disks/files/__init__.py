"""A member that is a local folder."""
