"""What every S3 request goes through: its target, signature, headers and body."""
