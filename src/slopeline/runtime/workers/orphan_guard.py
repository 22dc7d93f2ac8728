"""Ends a worker when its runner ends, even if that was killed."""

import ctypes
import fcntl
import os
import shutil
import signal
import sys
import threading
import time

_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG


def start(runner_pipe: int, sockets: str) -> threading.Thread:
    """Start the guard. The runner keeps `runner_pipe` open, and never writes to it."""
    if sys.platform == "linux":
        _set_backstop(runner_pipe)
    watch = threading.Thread(target=_die_with_runner, args=(runner_pipe, sockets), daemon=True)
    watch.start()
    return watch


def _die_with_runner(runner_pipe: int, sockets: str) -> None:
    os.read(runner_pipe, 1)
    shutil.rmtree(sockets, ignore_errors=True)
    time.sleep(0.5)  # for the event loop to close the files, if it can
    os._exit(1)


def _set_backstop(runner_pipe: int) -> None:
    """Have the OS end the worker even if it is stopped, or stuck in C code that holds the GIL.

    The OS wakes it, and sends SIGHUP when the pipe closes. The handler must be C: `alarm` takes
    that signal's number, 1, for seconds, and SIGALRM then ends the process.
    """
    libc = ctypes.CDLL(None)
    libc.prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGCONT))
    libc.signal(signal.SIGHUP, libc.alarm)
    fcntl.fcntl(runner_pipe, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(runner_pipe, fcntl.F_SETSIG, signal.SIGHUP)
    fcntl.fcntl(runner_pipe, fcntl.F_SETFL, os.O_ASYNC)
