"""Everything that differs between Linux, Windows and other systems. No other part asks which it is.

This module has the plain facts. It imports nothing of ours, as `setup.py` reads it too.
"""

import errno
import os
import sys
import time

_WINDOWS = sys.platform == "win32"

CAN_COMPILE = not _WINDOWS and sys.maxsize > 2**32
"""The C core needs 128-bit integers and GCC's vector types, and the engine a 64-bit `long`."""

HAS_FILE_MODES = not _WINDOWS
"""Whether a file's mode keeps other users from reading it."""

HAS_IPC = not _WINDOWS
"""Whether ZeroMQ has `ipc://` endpoints."""

O_BINARY: int = getattr(os, "O_BINARY", 0)
"""For `os.open`. Without it, Windows writes a carriage return before each line feed."""

PIPE_ENCODING = "utf-8" if _WINDOWS else None
"""For standard output and error, where the default would be a code page that lacks most letters."""

# Before Python 3.13, `time.monotonic` moves in steps of 16 ms on Windows. The performance counter
# is also the same in every process.
monotonic = time.perf_counter if _WINDOWS else time.monotonic
monotonic_ns = time.perf_counter_ns if _WINDOWS else time.monotonic_ns


def is_closed_pipe(error: OSError) -> bool:
    """Tell whether a write failed because the pipe's reader has gone."""
    return isinstance(error, BrokenPipeError) or (_WINDOWS and error.errno == errno.EINVAL)


def has_cyclone_wheel() -> bool:
    """Tell whether pip can install Cyclone DDS here, as the marker in pyproject.toml does."""
    import platform

    return platform.machine() in ("x86_64", "AMD64", "arm64") and sys.version_info < (3, 14)


def command_line(words: list[str]) -> str:
    """Return a command as a user would type it in this system's shell."""
    if _WINDOWS:  # cmd and PowerShell both take double quotes
        return " ".join(f'"{word}"' if set(word) & set(" <>,;&[") else word for word in words)
    import shlex

    return shlex.join(words)
