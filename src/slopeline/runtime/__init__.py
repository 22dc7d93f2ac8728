"""Running a graph: asyncio scheduling, processes and the ZeroMQ edges between them."""
