"""Reads tables that are stored as arrays, as in HDF5, MAT and NumPy files."""
