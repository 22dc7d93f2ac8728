"""Finds the time columns and the sample rate of a table, and parses timestamps exactly."""
