"""The commands that act on one peer."""
