import asyncio
import itertools
import json
import os
import sys

import numpy as np
import pytest

from feed_support import assert_right_or_missing, live, need
from namespace_support import listening_beyond_loopback
from slopeline import Pipeline
from slopeline.ingest.clock_offset import ClockOffset
from support import (
    assert_same_bits,
    cli,
    free_endpoint,
    read_output,
    read_until,
    robot,
    started,
    subscribed,
    write_config,
)

# A plain pylsl program, which pushes the chunk on each line of its input.
OUTLET = """
import json, sys, pylsl
info = pylsl.StreamInfo("arm", "Mocap", 2, float(sys.argv[1]), "float32", "")
info.set_channel_labels(["elbow", "wrist"])
outlet = pylsl.StreamOutlet(info)
print(pylsl.local_clock(), flush=True)
for line in sys.stdin:
    outlet.wait_for_consumers(30)
    outlet.push_chunk(*json.loads(line))
"""
TIED = """
import sqlite3, slopeline
class Tied(slopeline.Block):
    async def open(self):
        self.database = sqlite3.connect(":memory:")  # which no other thread may use
    def process(self, frame):
        self.database.execute("select 1")
        return frame
"""
INLET = """
import json, pylsl
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "out")[0])
info, chunk = inlet.info(), inlet.pull_chunk(30, 50)
print(json.dumps([info.get_channel_labels(), info.nominal_srate(), *chunk, pylsl.local_clock()]))
"""


@pytest.fixture
def pylsl(isolated):
    return need("pylsl")


def outlet(rate, *wrapper):
    return started("-c", OUTLET, rate, program=[*wrapper, sys.executable], stdin=-1)


def push(process, steps, stamps):
    print(json.dumps([[[n / 4, -n] for n in steps], list(stamps)]), file=process.stdin, flush=True)


async def test_a_stream_may_start_late_lose_samples_and_come_back_at_another_rate(pylsl):
    async with live("lsl://arm", "") as run:
        for rate, rows, steps in (100, 37, [*range(20), *range(23, 40)]), (50, 57, range(20)):
            with outlet(rate) as arm:
                start = float(arm.stdout.readline())
                push(arm, steps, [start + n / rate for n in steps])
                await run.rows(rows)
            await run.says("come back")
    assert run.out["t"][37] == pytest.approx(start * 1e9, abs=1)
    assert_right_or_missing(run.out["v.elbow"][:37], 25, at_least=29)
    assert_right_or_missing(run.out["v.wrist"][37:], -50, at_least=16)
    assert run.counters()["lost"] == 3


async def test_stamps_of_another_clock_are_corrected_and_their_jitter_is_no_loss(pylsl):
    jitter = np.repeat(np.random.default_rng(1).uniform(0, 0.008, 20), 10)
    with outlet(1000, "unshare", "--time", "--monotonic", "5000") as arm:
        theirs, ours = float(arm.stdout.readline()), pylsl.local_clock()
        push(arm, range(200), theirs + np.arange(200) / 1000 + jitter)
        async with live("lsl://arm?columns=wrist") as run:
            await run.rows(200)
    assert theirs - ours == pytest.approx(5000, abs=1)
    assert run.out["t"][0] / 1e9 == pytest.approx(theirs - 5000 + jitter[0], abs=0.005)
    assert_right_or_missing(run.out["v.wrist"], -1000, at_least=196)
    assert run.counters()["lost"] == 0


@pytest.mark.parametrize("question", ["info", "time_correction"])
async def test_a_sender_that_is_slow_to_answer_loses_no_sample(pylsl, question, monkeypatch):
    ask, attempts = getattr(pylsl.StreamInlet, question), itertools.count()

    def too_late(inlet, timeout):
        answer = ask(inlet, timeout)
        if not next(attempts):
            raise pylsl.util.TimeoutError
        return answer

    monkeypatch.setattr(pylsl.StreamInlet, question, too_late)
    with outlet(100) as arm:
        push(arm, range(50), 10 + np.arange(50) / 100)
        async with live("lsl://arm") as run:
            await run.rows(50)
    assert "is slow to answer" in run.said


@pytest.mark.parametrize("query", ["", "?dejitter=false"])
async def test_a_little_jitter_hides_no_loss_and_true_stamps_can_be_kept(pylsl, query):
    steps = np.delete(np.arange(100), [50, 51, 52])
    stamps = steps + np.random.default_rng(1).uniform(-0.15, 0.15, 97)
    with outlet(100) as arm:
        push(arm, (stamps if query else steps).tolist(), 10 + stamps / 100)
        async with live(f"lsl://arm{query}") as run:
            await run.rows(97)
    np.testing.assert_allclose(run.out["v.wrist"][np.isfinite(run.out["v.wrist"])], -100, rtol=1e-3)
    assert run.counters()["lost"] == 3


def test_an_irregular_stream_with_a_bad_stamp_records_and_replays(pylsl, tmp_path):
    first, second, recording = tmp_path / "a.csv", tmp_path / "b.csv", tmp_path / "run.mcap"
    steps = np.arange(200) + np.random.default_rng(1).integers(0, 3, 200) / 8
    stamps = np.where(np.arange(200) == 100, np.nan, 10 + steps / 100)
    feed = "--source", "lsl://arm", "--record", recording, "-o", first
    with outlet(0) as arm, started(*robot(*feed)) as run:
        push(arm, steps, stamps)
        read_until(run.stderr, "stamp is no time")
        run.send_signal(2)
        assert run.wait() == 0
    cli(*robot("--source", recording, "-o", second))
    assert_same_bits(out := read_output(first), read_output(second))
    assert_right_or_missing(out["velocity.elbow"], 25, at_least=100)


@pytest.mark.parametrize("kind", ["select", "tied:Tied"])
def test_single_samples_come_through_and_a_users_block_keeps_its_thread(pylsl, tmp_path, kind):
    (tmp_path / "tied.py").write_text(TIED)
    own, to = {"columns": ["elbow"]} if kind == "select" else {}, free_endpoint()
    blocks = {
        "arm": {"type": "lsl_source", "name": "arm", "timeout": 60},
        "own": {"type": kind, "input": "arm", **own},
        "v": {"type": "differentiator", "input": "own", "length": 5},
        "out": {"type": "zmq_sink", "input": "v", "bind": to, "subscribers": 1},
    }
    config, variables = write_config(tmp_path, blocks), os.environ | {"PYTHONPATH": str(tmp_path)}
    with outlet(100) as arm, subscribed(to) as receive, started("run", config, env=variables):
        push(arm, range(10), 10 + np.arange(10) / 100)
        out = [receive() for _ in range(10)]
        for n in range(10, 100):
            push(arm, [n], [10 + n / 100])
            out.append(receive())
    assert [each["v.elbow"] for each in out[4:]] == pytest.approx([25] * 96)


async def test_the_sink_gives_labels_the_rate_and_stamps_on_lsls_clock(pylsl):
    blocks = {
        "arm": {"type": "push_source", "rate": 100},
        "v": {"type": "differentiator", "input": "arm", "length": 5},
        "out": {"type": "lsl_sink", "input": ["arm", "v"], "overload": "lossless"},
    }
    with started("-c", INLET, program=[sys.executable]) as reader:
        async with Pipeline({"blocks": blocks}, outputs=[]) as run:
            await run.push({"x": np.arange(49) / 4})
            await run.push({"x": 49 / 4})
            labels, rate, rows, stamps, now = json.loads(
                await asyncio.to_thread(reader.stdout.read)
            )
            assert listening_beyond_loopback() == []
    assert (labels, rate, rows[-1]) == (["arm.x", "v.x"], 100, pytest.approx([12.25, 25]))
    np.testing.assert_allclose(np.diff(stamps), 0.01, atol=1e-9)
    assert stamps[0] == pytest.approx(now, abs=60)


def test_a_new_offset_is_approached_without_a_step():
    clock, stamps = ClockOffset(5.0), np.arange(20_000) / 1000
    first = clock.apply(stamps[:100])
    assert not clock.measure(5.002)
    t = np.concatenate([first, *map(clock.apply, np.split(stamps[100:], 199))])
    np.testing.assert_allclose(np.diff(t), 10**6, rtol=2.1e-4)
    assert t[-1] == pytest.approx(25.001e9, abs=2)
    assert clock.measure(60.0)
