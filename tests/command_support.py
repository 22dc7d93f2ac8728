"""Runs the `pipeline` command in the test's own process, and leaves that process as it was."""

import asyncio
import gc
import importlib
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from slopeline.cli import main
from slopeline.system.event_loop import STOP_SIGNALS


def is_possible():
    """The command sets signal handlers and starts an event loop."""
    with suppress(RuntimeError):
        asyncio.get_running_loop()
        return False
    return threading.current_thread() is threading.main_thread()


def run(args, cwd=None):
    """Give what `subprocess.run` would. An exception that the command lets out is raised."""
    with (
        pytest.MonkeyPatch.context() as patch,
        _captured("stdout", 1) as stdout,
        _captured("stderr", 2) as stderr,
        _signals_and_collector_restored(),
        _user_blocks_forgotten(),
        _messages_as_in_a_new_process(patch),
    ):
        patch.chdir(cwd or ".")
        patch.setattr(sys, "argv", ["pipeline", *args])
        with pytest.raises(SystemExit) as end:
            main()
        return subprocess.CompletedProcess(args, end.value.code or 0, stdout(), stderr())


@contextmanager
def _captured(name, descriptor):
    """Redirect the descriptor too, as sinks and workers write to that. Yields a reader."""

    def read():
        stream.flush()
        return path.read_text("utf-8")

    earlier, saved = getattr(sys, name), os.dup(descriptor)
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, name)).open("ab") as file:
            os.dup2(file.fileno(), descriptor)
        try:
            with open(descriptor, "w", buffering=1, closefd=False) as stream:
                setattr(sys, name, stream)
                yield read
        finally:
            setattr(sys, name, earlier)
            os.dup2(saved, descriptor)
            os.close(saved)


@contextmanager
def _signals_and_collector_restored():
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    threshold = gc.get_threshold()
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        gc.unfreeze()
        gc.set_threshold(*threshold)
        gc.enable()


@contextmanager
def _user_blocks_forgotten():
    """A config's folder joins `sys.path`, and the next may have a module of the same name."""
    path, modules = sys.path.copy(), set(sys.modules)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        folders = tuple(os.path.abspath(entry) + os.sep for entry in set(sys.path) - set(path))
        sys.path[:] = path
        for name in set(sys.modules) - modules if folders else ():
            if (getattr(sys.modules[name], "__file__", None) or "").startswith(folders):
                del sys.modules[name]


@contextmanager
def _messages_as_in_a_new_process(patch):
    """Logs, warnings and a thread's exceptions go to standard error, and not to pytest."""
    log = logging.getLogger("slopeline")
    level = log.level
    patch.setattr(log, "handlers", [])
    patch.setattr(logging.root, "handlers", [])
    patch.setattr(threading, "excepthook", threading.__excepthook__)
    with warnings.catch_warnings():
        warnings.resetwarnings()
        for hidden in DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning:
            warnings.simplefilter("ignore", hidden)
        warnings.showwarning = lambda *a: sys.stderr.write(warnings.formatwarning(*a[:4]))
        try:
            yield
        finally:
            log.setLevel(level)
