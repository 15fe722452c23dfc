"""Shard storage on one failure domain."""
