import asyncio
import gc
import json
import os
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

# Before NumPy loads: its idle threads spin, and would take the cores from pytest's other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from clock_support import SimulatedClock
from device_support import Device
from fault_support import BLOCKS
from feed_support import missing_part, need
from filter_support import make
from namespace_support import only_loopback
from slopeline import core, system
from slopeline.core import twin
from support import free_endpoint, started, write_config

gc.set_threshold(50_000)  # as the command does: a full collection walks every test and library
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, as many tests only wait for a peer or a timeout."""
    if sys.platform != "linux" or "PYTEST_XDIST_AUTO_NUM_WORKERS" in os.environ:
        return None
    return len(os.sched_getaffinity(0)) + 1


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are too large to keep in the repository."""
    folder = os.environ.get("SLOPELINE_RECORDINGS")
    if not folder:
        pytest.skip("set SLOPELINE_RECORDINGS to the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def punctual_refits(monkeypatch):
    """In the test's own process, `kernel: auto` waits for each fit, however busy the machine is."""
    monkeypatch.setattr("slopeline.tuning.refitter.monotonic", lambda: 0.0)


@pytest.fixture(scope="module")
def one_refitter():
    """Keeps the process that fits `kernel: auto` from one pipeline to the next."""
    holder = make("differentiator", kernel="auto")
    asyncio.run(holder.open())
    yield
    asyncio.run(holder.close())


@pytest.fixture
def ipc():
    """Makes endpoints by name. A test's own folder may have too long a path for them."""
    with tempfile.TemporaryDirectory() as folder:
        yield cache(lambda name: f"ipc://{folder}/{name}" if system.HAS_IPC else free_endpoint())


@pytest.fixture
def isolated(monkeypatch):
    """The test has a network to itself, with only loopback, and no ROS around it."""
    for name in list(os.environ):
        if name.startswith(("ROS_", "AMENT_", "CYCLONEDDS_")):
            monkeypatch.delenv(name)
    with ExitStack() as entered:
        try:
            entered.enter_context(only_loopback())
        except OSError as error:
            missing_part(f"a network namespace needs Linux, iproute2 and root: {error}")
        yield


@pytest.fixture
def clock(monkeypatch):
    """Simulated time. `clock.run(coroutine)` runs a pipeline on it."""
    return SimulatedClock(monkeypatch)


@pytest.fixture
def device(tmp_path):
    need("serial")
    if not hasattr(os, "openpty"):
        pytest.skip("a pty stands in for the device")
    device = Device(tmp_path / "ttyUSB0")
    yield device
    device.unplug()


@pytest.fixture
def running(tmp_path):
    """Starts `pipeline run` on some blocks. After the run, its `stats()` gives the counters."""
    if sys.platform != "linux":
        pytest.skip("these tests read /proc")
    (tmp_path / "blocks_with_faults.py").write_text(BLOCKS)

    @contextmanager
    def start(blocks, top=None, **options):
        config, stats = write_config(tmp_path, blocks, **top or {}), tmp_path / "stats.json"
        with started("run", config, "--stats", stats, **options) as run:
            run.stats = lambda: json.loads(stats.read_text())
            yield run

    return start


@pytest.fixture
def use_twin(monkeypatch):
    """Call it to go on with the NumPy core."""

    def switch():
        for name in vars(core).keys() & vars(twin).keys():
            if callable(getattr(twin, name)):
                monkeypatch.setattr(core, name, getattr(twin, name))

    return switch


@pytest.fixture(params=["c", "numpy"])
def each_core(request, use_twin):
    if request.param == "numpy":
        use_twin()
    elif core.NAME != "c":
        pytest.skip("the C core is not built")
