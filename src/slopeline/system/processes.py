"""Starts our own programs as processes, sets their priority, and ends them with their parent."""

import contextlib
import ctypes
import errno
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

# Neither form has the current folder on the path, where a user's file could pass for a library.
_RUN_MODULE = ["-P", "-m"]
if sys.version_info < (3, 11):
    _RUN_MODULE = [
        "-c",
        "import sys; del sys.path[0]; import runpy; "
        "runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)",
    ]
_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG
_BELOW_NORMAL = 0x4000  # BELOW_NORMAL_PRIORITY_CLASS


def start(
    module: str,
    *arguments: str,
    sockets: Sequence[socket.socket] = (),
    own_session: bool = True,
    **options: Any,
) -> "subprocess.Popen[bytes]":
    """Run a module in a process that Ctrl-C does not reach, so that its parent can end it in order.

    It inherits `sockets`, whose numbers lead its arguments. `options` are for `subprocess.Popen`.
    Linux ignores `lower_priority` in a process with a session of its own.
    """
    numbers = [each.fileno() for each in sockets]
    command = [sys.executable, *_RUN_MODULE, module, *map(str, numbers), *arguments]
    if sys.platform == "win32":
        for each in sockets:
            each.set_inheritable(True)
        handles = subprocess.STARTUPINFO(lpAttributeList={"handle_list": numbers})
        if numbers:  # with a list of handles, it inherits the standard ones only if they are named
            options = {"stdout": _if_open(1), "stderr": _if_open(2)} | options
        group = subprocess.CREATE_NEW_PROCESS_GROUP
        return subprocess.Popen(command, startupinfo=handles, creationflags=group, **options)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [] if own_session else [signal.SIGINT])
    try:
        return subprocess.Popen(command, pass_fds=numbers, start_new_session=own_session, **options)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def inherited(number: str) -> socket.socket:
    """Return one of the `sockets` that this process was started with. Its children get no copy."""
    if sys.platform == "win32":  # a copy, as the socket library does not know the handle itself
        own = socket.fromfd(int(number), socket.AF_INET, socket.SOCK_STREAM)
        ctypes.windll.kernel32.CloseHandle(ctypes.c_void_p(int(number)))
    else:
        own = socket.socket(fileno=int(number))
    own.set_inheritable(False)
    return own


def _if_open(descriptor: int) -> int:
    try:
        os.fstat(descriptor)
    except OSError:  # as in a program that has no console
        return subprocess.DEVNULL
    return descriptor


def end_when_closed(lifeline: socket.socket) -> None:
    """On Linux, have the kernel end this process a second after the socket's other end closes.

    That works even if the process is stopped, or stuck in C code that holds the GIL: the kernel
    wakes it, and sends SIGHUP. The handler must be C. `alarm` takes that signal's number, 1, for
    seconds, and SIGALRM then ends the process.
    """
    if sys.platform == "linux":
        import fcntl

        libc = ctypes.CDLL(None)
        libc.prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGCONT))
        libc.signal(signal.SIGHUP, libc.alarm)
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGHUP)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def lower_priority(niceness: int) -> None:
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetPriorityClass(ctypes.c_void_p(-1), _BELOW_NORMAL)  # this process
    else:
        os.nice(niceness)


def never_preempt() -> None:
    """On Linux, keep this process from taking a core from another when it wakes."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@contextlib.contextmanager
def yielding(period: float, longest: float) -> Iterator[None]:
    """On Linux, offer the core to others every `period` seconds, for up to `longest` seconds.

    Whatever its priority, the scheduler may otherwise let a process keep it until the next tick,
    up to 4 ms on. The handler of SIGALRM does it, so it works within NumPy's loops too.
    """
    if sys.platform == "linux" and longest:
        libc = ctypes.CDLL(None)
        libc.signal(signal.SIGALRM, libc.sched_yield)
        signal.setitimer(signal.ITIMER_REAL, period, period)
        (timer := threading.Timer(longest, signal.setitimer, (signal.ITIMER_REAL, 0))).start()
        try:
            yield
        finally:
            timer.cancel()
            signal.setitimer(signal.ITIMER_REAL, 0)
    else:
        yield


def allowed_cpus() -> list[int]:
    if sys.platform == "linux":
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def set_cpus(thread: int, cpus: list[int]) -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOSYS, "it needs Linux")
    os.sched_setaffinity(thread, cpus)


def set_realtime_priority(thread: int, priority: int) -> None:
    """Set a thread's SCHED_FIFO priority. With 0, it is an ordinary thread again."""
    if sys.platform != "linux":
        raise OSError(errno.ENOSYS, "it needs Linux")
    policy = os.SCHED_FIFO if priority else os.SCHED_OTHER
    os.sched_setscheduler(thread, policy, os.sched_param(priority))


yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))
