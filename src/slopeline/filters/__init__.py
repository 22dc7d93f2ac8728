"""Streaming state and arithmetic. Nothing here does I/O."""
