"""Reads text tables: CSV and its dialects, JSON Lines and LabVIEW files."""
