"""Exports a config's filters as C99, in integers only."""

from slopeline.tools.export.files import write_c

__all__ = ["write_c"]
