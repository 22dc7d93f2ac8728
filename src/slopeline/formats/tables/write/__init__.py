"""Writes frames as CSV, JSON Lines, Parquet, xlsx or MCAP."""
