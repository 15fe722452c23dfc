"""The values that are stored or sent, and their encoding. Nothing here does I/O."""
