"""Takes each request to the part that answers it."""
