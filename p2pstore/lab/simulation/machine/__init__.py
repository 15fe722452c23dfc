"""Simulated disks and links, and a site that runs a real peer on them."""
