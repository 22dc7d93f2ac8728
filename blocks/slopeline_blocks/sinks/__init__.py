"""Blocks that hand samples on."""
