"""Ends a worker when its runner ends, even if that was killed."""

import os
import selectors
import shutil
import socket
import threading
import time

from slopeline.system.processes import end_when_closed


def start(lifeline: socket.socket, sockets: str) -> threading.Thread:
    """Start the guard. The runner keeps its end of `lifeline` open, and never writes to it."""
    end_when_closed(lifeline)
    watch = threading.Thread(target=_die_with_runner, args=(lifeline, sockets), daemon=True)
    watch.start()
    return watch


def _die_with_runner(lifeline: socket.socket, sockets: str) -> None:
    with selectors.DefaultSelector() as selector:  # Linux sends no signal while a `recv` waits
        selector.register(lifeline, selectors.EVENT_READ)
        selector.select()
    shutil.rmtree(sockets, ignore_errors=True)
    time.sleep(0.5)  # for the event loop to close the files, if it can
    os._exit(1)
