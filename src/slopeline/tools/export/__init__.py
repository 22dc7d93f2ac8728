"""Exports a config's filters as bit-exact C99."""

from slopeline.tools.export.files import write_c

__all__ = ["write_c"]
