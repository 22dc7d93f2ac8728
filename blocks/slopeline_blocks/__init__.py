"""The standard blocks. They register in `pyproject.toml`, exactly as a third party's do."""
