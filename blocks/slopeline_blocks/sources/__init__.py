"""Blocks that bring samples in."""
