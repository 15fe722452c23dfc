"""What happens in a seed, and the audit of what the peers then say."""
