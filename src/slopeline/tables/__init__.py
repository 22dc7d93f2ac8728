"""Reads data files as people save them, in bounded memory and without losing digits.

`text` turns bytes into lines. `delimited` and `jsonlines` find a `Layout` in the first of them,
`clock` picks the time column and its unit, and `rows` turns the lines into chunks.
"""

from slopeline.tables.rows import Chunk
from slopeline.tables.stamps import TIME_UNITS
from slopeline.tables.table import Table

__all__ = ["TIME_UNITS", "Chunk", "Table"]
