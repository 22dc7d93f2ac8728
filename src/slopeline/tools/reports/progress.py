"""Shows the progress of a long read, for commands that print nothing else meanwhile."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_QUIET = 1.0  # seconds before a read counts as long
_WIDTH = 16  # blanks wipe the line, as an old Windows console prints escape codes as text
_PERIODS = {True: 0.25, False: 10.0}  # on a terminal, and in a log


@contextmanager
def showing_progress(share: Callable[[], float | None], printing: bool = False) -> Iterator[None]:
    """Show `share()`, which is None while the file opens. `printing`: results go to stdout."""
    done, on_screen, began = threading.Event(), sys.stderr.isatty(), time.monotonic()

    def show() -> None:
        wait, shown = max(_QUIET, _PERIODS[on_screen]), False
        while not done.wait(wait):
            wait, shown, read = _PERIODS[on_screen], True, share()
            text = (
                f"opening, {time.monotonic() - began:.0f} s" if read is None else f"{read:.0%} read"
            )
            _write(f"{text:{_WIDTH}}\r" if on_screen else f"{text}\n")
        _write(f"{'':{_WIDTH}}\r" * (shown and on_screen))

    thread = threading.Thread(target=show, daemon=True)
    if not (printing and on_screen and sys.stdout.isatty()):
        thread.start()
    try:
        yield
    finally:
        done.set()
        if thread.is_alive():
            thread.join(1)


def _write(text: str) -> None:
    with suppress(OSError):
        os.write(sys.stderr.fileno(), text.encode())
