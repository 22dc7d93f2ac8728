import json
import sys
import tempfile
from contextlib import contextmanager

import pytest

from fault_support import BLOCKS
from support import started, write_config

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]  # they read /proc


@pytest.fixture
def ipc():
    """Makes endpoints by name. A test's own folder may have too long a path for them."""
    with tempfile.TemporaryDirectory() as folder:
        yield lambda name: f"ipc://{folder}/{name}"


@pytest.fixture
def running(tmp_path):
    """Starts `pipeline run` on some blocks. After the run, its `stats()` gives the counters."""
    (tmp_path / "blocks_with_faults.py").write_text(BLOCKS)

    @contextmanager
    def start(blocks, top=None, **options):
        config, stats = write_config(tmp_path, blocks, **top or {}), tmp_path / "stats.json"
        with started("run", config, "--stats", stats, **options) as run:
            run.stats = lambda: json.loads(stats.read_text())
            yield run

    return start
