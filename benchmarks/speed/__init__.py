"""The speed of slopeline beside its peers. See `python -m benchmarks.speed --help`."""
