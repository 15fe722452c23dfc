"""Reclaim."""
