"""Start a contestant, weigh it and stop it."""

import os
import re
import select
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from .workload import Void

ROOT = Path(__file__).resolve().parents[2]
PIPELINE = [sys.executable, "-m", "slopeline"]
_SPIN = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: os.sched_yield()"
_NETWORK = "ip link set lo up multicast on && ip route add 224.0.0.0/4 dev lo && echo && read _"
_PATIENCE = 120  # seconds for a command that ends by itself


def contestant(name, *arguments, python=sys.executable):
    return [python, "-m", f"{__package__}.contestants.{name}", *map(str, arguments)]


@contextmanager
def running(command, environment=None):
    """The process. If its run is void, the error also gives the last things that it said."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **(environment or {})}
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        try:
            yield process
        except Void as error:
            log.seek(0)
            raise Void(f"{error}\n{log.read()[-1500:]}".strip()) from None
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(3)
            process.kill()
            process.wait()


@contextmanager
def cores_kept_awake():
    """A spinner on each core, at a priority that yields to anything: what `idle=poll` does."""
    with ExitStack() as spinners:
        for core in os.sched_getaffinity(0):
            spinner = spinners.enter_context(running([sys.executable, "-c", _SPIN]))
            os.sched_setaffinity(spinner.pid, {core})
            os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))
        yield


def peak_megabytes(process):
    """The peak resident size of its largest process. `getrusage` would include ours."""
    peaks = [0]
    with suppress(psutil.Error, OSError):
        for member in [process, *psutil.Process(process.pid).children(recursive=True)]:
            status = Path(f"/proc/{member.pid}/status").read_text()
            peaks += map(int, re.findall(r"VmHWM:\s*(\d+)", status))
    return max(peaks) * 1024 / 1e6


def cpu_seconds(process):
    """Give the processor time that it and its children have taken so far."""
    with suppress(psutil.Error):
        root = psutil.Process(process.pid)
        return sum(sum(each.cpu_times()[:4]) for each in [root, *root.children(recursive=True)])
    return 0


def finish(process, weigh=False):
    """Wait for a clean exit. With `weigh`, look at its memory meanwhile, and give the peak."""
    peak, deadline = 0, time.monotonic() + _PATIENCE
    with open(os.pidfd_open(process.pid)) as ended:
        while not select.select([ended], [], [], 0.1 if weigh else 5)[0]:
            peak = max(peak, peak_megabytes(process)) if weigh else 0
            if time.monotonic() > deadline:
                raise Void(f"it had not ended after {_PATIENCE} s")
    if process.wait():
        raise Void(f"it ended with status {process.returncode}")
    return peak


@contextmanager
def namespace():
    """Gives the start of a command that runs in a network namespace with only loopback."""
    holder = ["unshare", "-rn", "sh", "-c", _NETWORK]
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        if not process.stdout.readline():
            raise Void("a network namespace needs `unshare` and iproute2")
        yield ["nsenter", f"--target={process.pid}", "--user", "--net", "--preserve-credentials"]
