"""Messages and sockets, for the runtime's edges and for the blocks that talk to the outside."""

MAX_MESSAGE = 64 << 20  # bytes


class Malformed(ValueError):
    """A message that cannot be read. Its text says why."""
