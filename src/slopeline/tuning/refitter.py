"""Runs the refits of `kernel: auto` in a process of its own, so that no sample waits for one."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from time import monotonic, process_time
from typing import IO, Any, ClassVar

import msgpack
import numpy as np

from slopeline.errors import Report
from slopeline.kernels import Kernel
from slopeline.kernels.demand import Demand
from slopeline.kernels.loop import Loop
from slopeline.system import processes
from slopeline.tuning.online import Past, Tuned, refit

_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_ARRAYS = {"values": "f8", "t": "i8", "wide": "f8", "at_rest": "f8"}  # in a Past
_TURN = 2e-4  # seconds for which a fit runs before it offers its core to others
_POLITE_TIME = 0.6  # seconds for which it does so, at most
_LATE = (
    "a refit was not ready in time, and is left out. The estimates stay sound, but a replay will "
    "differ from them. Leave the machine more time, or tune fewer channels."
)


class Refitter:
    """The refit process. Blocks share it: each calls `shared`, and later `release`."""

    _shared: ClassVar["Refitter | None"] = None

    def __init__(self) -> None:
        self._users, self._waited = 0, 0.0
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(self._start)

    @classmethod
    def shared(cls) -> "Refitter":
        cls._shared = cls._shared or cls()
        cls._shared._users += 1
        return cls._shared

    def __deepcopy__(self, memo: object) -> "Refitter":
        """Give a copy of a block the same process, which it must release too."""
        return self.shared()

    def release(self) -> None:
        self._users -= 1
        if not self._users:
            Refitter._shared = None
            self._thread.shutdown(wait=False, cancel_futures=True)
            if self._process:
                self._process.kill()
            self._thread.shutdown()
            self._stop()

    def begin(
        self, live: bool, report: Report, past: Past, seconds: float
    ) -> Callable[[], Tuned | None]:
        """Start a refit, and return a getter for it. Only samples faster than real time wait."""
        began, future = self._time(), self._thread.submit(self._ask, past)

        def result() -> Tuned | None:
            is_late = live and not future.done() and self._time() - began > seconds / 2
            if is_late or future.cancelled():
                future.cancel()
                report("late_refits", _LATE)
                return None
            asked = monotonic()
            try:
                return future.result()
            except (OSError, EOFError):
                report("late_refits", "the process that refits has ended. It is started again.")
                return None
            finally:
                self._waited += monotonic() - asked

        return result

    def _time(self) -> float:
        """Return the seconds on a clock that stands still while a fit is waited for."""
        return monotonic() - self._waited

    def _start(self) -> None:
        variables = (
            os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        )
        pipe = subprocess.PIPE
        self._process = processes.start(
            __name__, own_session=False, stdin=pipe, stdout=pipe, env=variables
        )

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            with contextlib.suppress(OSError):
                process.communicate()

    def _ask(self, past: Past) -> Tuned | None:
        try:
            if not self._process:
                self._start()
            assert self._process
            arrays = {name: getattr(past, name).tobytes() for name in _ARRAYS}
            _send(self._process.stdin, vars(past) | arrays | {"demand": astuple(past.demand)})
            fields = _receive(self._process.stdout)
        except (OSError, EOFError):
            self._stop()
            raise
        if not fields:
            return None
        order = past.demand.order
        taps, denominator = fields.pop("kernel")
        kernel = Kernel(taps, denominator, order, 0, order)
        _ = kernel.weights  # cached here, off the event loop
        return Tuned(kernel, **fields)


def _send(pipe: IO[bytes] | None, message: Any) -> None:
    assert pipe
    body = msgpack.packb(message)
    pipe.write(len(body).to_bytes(8, "big") + body)
    pipe.flush()


def _receive(pipe: IO[bytes] | None) -> Any:
    assert pipe
    size = int.from_bytes(pipe.read(8), "big")
    if not size or len(body := pipe.read(size)) < size:
        raise EOFError
    return msgpack.unpackb(body, use_list=False)


def _serve() -> None:
    """Serve refits until stdin closes, at a lower priority than the pipeline's.

    It yields its core often, so that no sample waits long for it. But where other work would take
    every such turn, the fits would starve. So it does that only while it gets half of a core.
    """
    processes.never_preempt()
    processes.lower_priority(5)
    has_core = False
    with contextlib.suppress(EOFError, OSError):
        while True:
            fields: dict[str, Any] = _receive(sys.stdin.buffer)
            fields |= {name: np.frombuffer(fields[name], kind) for name, kind in _ARRAYS.items()}
            order, loop, *rest = fields.pop("demand")
            began, worked = monotonic(), process_time()
            with processes.yielding(_TURN, _POLITE_TIME * has_core):
                found = refit(Past(demand=Demand(order, Loop(*loop), *rest), **fields))
            has_core = process_time() - worked > (monotonic() - began) / 2
            taps = found and {"kernel": (found.kernel.taps, found.kernel.denominator)}
            _send(sys.stdout.buffer, taps and vars(found) | taps)


if __name__ == "__main__":
    _serve()
