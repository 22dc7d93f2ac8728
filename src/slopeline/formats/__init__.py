"""Decodes bytes to named values, and back. Nothing here opens a socket or validates a time."""

import codecs


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a UTF-32 or UTF-16 byte order mark names, if there is one."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None
