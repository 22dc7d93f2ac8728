"""The Python API on arrays, and on single samples inside the caller's own loop."""
