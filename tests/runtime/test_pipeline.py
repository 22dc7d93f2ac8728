"""A pipeline inside the user's own program, and joins."""

import asyncio

import numpy as np
import pytest

from slopeline import Block, ConfigError, Pipeline, SlopelineError
from support import gather, read_output, run_pushed

IN = {"type": "push_source", "rate": 10}
VELOCITY = {"type": "differentiator", "input": "in", "length": 3}


async def test_each_pushed_sample_is_answered_and_channels_go_by_name():
    blocks = {"in": IN, "v": VELOCITY | {"process": "other"}}
    async with Pipeline({"blocks": blocks}) as pipeline:
        for n in range(6):
            sample = {"a": n, "b": -2.0 * n}
            await pipeline.push(dict(reversed(sample.items())) if n % 2 else sample)
            frame = await anext(pipeline)
            assert frame.t.tolist() == [n * 10**8]
    assert (frame.channels, frame.values.tolist()) == (("v.a", "v.b"), [[10, -20]])


async def test_leaving_flushes_the_sinks(tmp_path):
    blocks = {
        "in": {"type": "simulator"},
        "v": VELOCITY | {"mode": "centered"},
        "log": {"type": "file_sink", "input": "v", "path": str(tmp_path / "v.csv")},
    }
    async with Pipeline({"blocks": blocks}, source="push://", outputs=[]) as pipeline:
        await pipeline.push({"x": [0, 1, 2, 3]}, t=[0, 0.5, 1, 1.5])
    np.testing.assert_array_equal(read_output(tmp_path / "v.csv")["v.x"], [np.nan, 2, 2, np.nan])


async def test_push_waits_for_a_slow_reader_and_nothing_is_lost():
    chunk, chunks = np.zeros(1 << 19), 12

    async with Pipeline({"blocks": {"in": IN}}) as pipeline:
        pushed = 0

        async def push_all():
            nonlocal pushed
            for _ in range(chunks):
                await pipeline.push({"x": chunk})
                pushed += 1
            pipeline.end()

        pushing = asyncio.create_task(push_all())
        for _ in range(10 * chunks):
            await asyncio.sleep(0)
        held_at = pushed
        rows = sum([len(frame) async for frame in pipeline])
        await pushing
    assert held_at < chunks
    assert rows == chunks * len(chunk)


async def test_wrong_calls_are_explained():
    with pytest.raises(ConfigError, match="Did you mean 'in'"):
        Pipeline({"blocks": {"in": IN}}, outputs=["inn"])
    async with Pipeline({"blocks": {"in": IN}}) as pipeline:
        await pipeline.push({"elbow": 1})
        with pytest.raises(ConfigError, match="Did you mean 'elbow'"):
            await pipeline.push({"elbo": 1})
        with pytest.raises(ConfigError, match="same number of samples"):
            await pipeline.push({"elbow": [1, 2]}, t=1)
        pipeline.end()
        with pytest.raises(SlopelineError, match="has ended"):
            await pipeline.push({"elbow": 1})


def test_a_join_lines_up_branches_with_different_lags():
    blocks = {
        "now": VELOCITY,
        "late": VELOCITY | {"length": 9, "mode": "centered"},
    }
    out, _ = run_pushed(blocks, {"x": np.arange(30.0) ** 2}, cuts=[1, 2, 3, 11, 12], rate=1)
    assert out["t"].tolist() == [n * 10**9 for n in range(30)]
    assert out["now.x"][4:-4].tolist() == out["late.x"][4:-4].tolist() == list(range(8, 52, 2))


def test_a_join_keeps_its_order_across_a_clock_reset():
    blocks = {"now": VELOCITY, "late": VELOCITY | {"length": 9, "mode": "centered"}}
    t = np.r_[100:120, 0:20]
    out, _ = run_pushed(blocks, {"x": 3.0 * t}, t * 10**9, cuts=range(1, 40))
    assert (out["t"] // 10**9).tolist() == t.tolist()
    assert np.flatnonzero(out["late.x"] == 3).tolist() == [*range(4, 16), *range(24, 36)]


@pytest.mark.parametrize("a_first", [True, False])
async def test_a_join_of_two_sources_never_invents_a_value(a_first):
    async def run():
        blocks = {"a": {"type": "push_source"}, "b": {"type": "push_source"}}
        pushes = [("a", [1, 2, 3, 4]), ("b", [2, 4, 6])]
        async with Pipeline({"blocks": blocks}) as pipeline:
            for source, t in pushes if a_first else pushes[::-1]:
                await pipeline.push({"x": t}, t, source=source)
            pipeline.end()
            return gather([frame async for frame in pipeline])

    out = await run()
    np.testing.assert_array_equal(out["a.x"], [1, 2, 3, 4, np.nan])
    np.testing.assert_array_equal(out["b.x"], [np.nan, 2, np.nan, 4, 6])


async def test_a_fast_source_is_held_back_for_a_slow_one_in_a_join():
    simulator = {"type": "simulator", "realtime": False, "duration": 200}
    blocks = {"fast": simulator | {"joints": 1}, "slow": simulator | {"joints": 8}}
    async with Pipeline({"blocks": blocks}) as pipeline:
        lead = rows = 0
        async for frame in pipeline:
            assert np.isfinite(frame.values).all()
            rows += len(frame)
            counters = pipeline.stats["blocks"]
            lead = max(lead, counters["fast"]["samples"] - counters["slow"]["samples"])
    assert rows == 200_000
    assert lead < 100_000


def test_a_warning_is_repeated_after_ten_seconds_with_its_count(clock, caplog):
    block = Block("b", Block.Settings())
    for wait in 0, 9.9, 0.2, 9.9:
        clock.advance(wait)
        block.report("slips", "it slipped.")
    assert caplog.messages == ["b: it slipped.", "b: it slipped. (3 so far)"]


def test_a_paced_source_gives_each_sample_at_its_time_and_makes_up_for_a_delay(clock):
    async def moments():
        blocks, seen = {"arm": {"type": "simulator", "rate": 100, "duration": 1}}, []
        asyncio.get_running_loop().call_later(0.505, clock.advance, 0.1)
        async with Pipeline({"blocks": blocks}) as pipeline:
            async for frame in pipeline:
                seen += [clock.ns] * len(frame)
        return np.subtract(seen, seen[0]) / 1e9

    due = np.arange(100) / 100
    due[51:61] = 0.605
    np.testing.assert_allclose(clock.run(moments()), due, atol=1e-6)
