"""One running peer: its assembly, the routing of its requests, and its status."""
