"""Builds what the commands print: reports, warnings, progress and the live dashboard."""
