"""Reads data files as people save them, in bounded memory and without losing digits.

`open_table` picks a `Reader` by the file's first bytes. `text` parses lines, `arrays` takes stored
arrays, and each module in `binary` feeds one of the two or decodes messages. The first rows give a
`Layout`, from which `selection` picks the time (with `time`) and the channels.
"""

from slopeline.formats.tables.opener import open_table
from slopeline.formats.tables.reader import Chunk, Reader, Request

__all__ = ["Chunk", "Reader", "Request", "open_table"]
