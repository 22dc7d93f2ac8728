"""A module for each kind of block: its bounds, its C, and its answers for the self-test."""
