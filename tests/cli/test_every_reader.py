"""Every command reads every kind of file."""

import pty
from pathlib import Path

import numpy as np
import pytest

from feed_support import need
from slopeline import Pipeline
from slopeline.config import load
from slopeline.errors import ConfigError
from slopeline.tools.reports import progress
from support import cli, read_output, write_config

T = np.arange(1200) / 100
X = np.sin(2 * T) + np.random.default_rng(0).normal(0, 1e-5, len(T))
BLOCKS = {"in": {"type": "simulator"}, "v": {"type": "differentiator", "input": "in"}}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def merged_log():
    lines = [
        f"{t:.2f},{x},\n" + f"{t + 0.004:.3f},,{x}\n" * (n % 2)
        for n, (t, x) in enumerate(zip(T, X, strict=True))
    ]
    Path("a.csv").write_text("__time,x,y\n" + "".join(lines))
    return "a.csv"


def recording():
    need("mcap")
    cli("run", write_config(Path(), BLOCKS), "--source", merged_log(), "--record", "a.mcap")
    return "a.mcap"


def bag():
    need("rosbags")
    from rosbags.rosbag2 import Writer
    from rosbags.typesys import Stores, get_typestore

    store, kind = get_typestore(Stores.LATEST), "geometry_msgs/msg/Point"
    with Writer("a", version=9) as writer:
        topic = writer.add_connection("/p", kind, typestore=store)
        for n, x in enumerate(X):
            writer.write(topic, n * 10**7, store.serialize_cdr(store.types[kind](x, x, x), kind))
    return "a"


@pytest.mark.parametrize("make", [merged_log, recording, bag])
def test_diff_tune_and_batch_read_it(make):
    file = make()
    cli("diff", file, "--auto", "-o", "d.csv")
    cli("tune", file, "--columns", "y", "--max-taps", "16", "-o", "k.yaml")
    cli("batch", write_config(Path(), BLOCKS), file, "-o", "out")
    for path, block in ("d.csv", "d1"), ("out/a.output.csv", "v"):
        out = read_output(Path(path))
        for name, fewest in ("x", 1190), ("y", 590):
            errors = np.abs(out[f"{block}.{name}"] - 2 * np.cos(2e-9 * out["t"]))
            assert (errors < 0.05).sum() == np.isfinite(errors).sum() >= fewest
    assert f"rate: {100 if make is bag else 50}" in Path("k.yaml").read_text()


async def test_progress_keeps_to_the_rows_that_were_played():
    source = {"type": "file_source", "path": merged_log(), "columns": ["x"], "realtime": True}
    async with Pipeline({"blocks": {"in": source}}) as pipeline:
        while (await anext(pipeline)).t[-1] < 0.24e9:
            pass
        now = pipeline.stats["blocks"]["in"]
    assert now["progress"] == pytest.approx(now["samples"] / 1200, abs=0.01)


def test_a_long_read_shows_its_progress_on_a_terminal(monkeypatch):
    screen, line = pty.openpty()
    monkeypatch.setattr(progress, "_QUIET", 0)
    with open(screen, "rb", 0) as shown, open(line, "w") as terminal:
        monkeypatch.setattr("sys.stderr", terminal)
        with progress.showing_progress(lambda: 0.42):
            assert b"42% read" in shown.read(100)


@pytest.mark.parametrize(
    ("text", "source", "hint"),
    [
        ("a: {type:simulator}", [], "Write `type: simulator`"),
        ("a: {type: simulator, rate:100}", [], "Write `rate: 100`"),
        ("a:\n    type:simulator", [], "Write `type: simulator`"),
        ("a: {type: zmq_source, connect: 'robot:5555'}", [], "Write tcp://robot:5555"),
        ("a: {type: simulator}", ["127.0.0.1:5555"], "as in tcp://127.0.0.1:5555"),
    ],
)
def test_slips_get_a_hint(text, source, hint):
    Path("c.yaml").write_text(f"blocks:\n  {text}\n")
    with pytest.raises(ConfigError, match=hint):
        load("c.yaml", source)


def test_every_url_takes_settings():
    for url in "tcp://127.0.0.1:5555", "ipc://feed", f"file://{merged_log()}":
        [source] = load({"blocks": BLOCKS}, [f"{url}?rate=1000&columns=x,y"]).sources
        assert (source.rate, source.settings.columns) == (1000, ("x", "y"))
