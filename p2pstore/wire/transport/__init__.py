"""Frames, calls and connections, over TLS or a Unix socket."""
