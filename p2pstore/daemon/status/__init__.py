"""What `status` and `sync` report."""
