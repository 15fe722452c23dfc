"""A lost peer comes back. `phases` has the whole story."""
