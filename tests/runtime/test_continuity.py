"""Whatever a block does with its rows, the next filter sees each gap, and the loss is counted."""

import asyncio

import numpy as np
import pytest

from slopeline import Block, Frame, Gap, Pipeline, Source
from support import gather, run_pushed, run_whole

ROWS = np.arange(200)
T = ROWS * 10**7
VELOCITY = {"type": "differentiator", "input": "own", "length": 5}
CUTS = [(), range(1, 200), range(7, 200, 7)]


class Own(Block):
    class Settings(Block.Settings):
        does: str
        rate: float | None = None

    def setup(self):
        self.rate = self.settings.rate

    def process(self, frame):
        row = frame.t // 10**7
        match self.settings.does:
            case "drop":
                keep = (row < 50) | (row >= 53)
            case "thin":
                keep = row % 4 == 0
            case "stride":
                return frame[(-row[0]) % 2 :: 2]
            case "cut":
                return [frame[k : k + 1] for k in range(len(frame)) if not 50 <= row[k] < 53]
            case "whole":
                return [frame[k : k + 1] for k in np.flatnonzero(~np.isnan(frame.values).any(1))]
            case "sum":
                return frame.with_values(frame.values.sum(axis=1), ["sum"])
            case "stop":
                keep = row < 150
            case "forget":
                return Frame(frame.t, frame.data, frame.stream)
            case "delay":
                return Frame(frame.t - 3_000_000, frame.data, frame.stream)
            case _:
                return frame
        return Frame(frame.t[keep], frame.data[keep], frame.stream)


def velocity(does, rows=ROWS, cuts=(), rate=100, own_rate=None, **samples):
    own = {"type": f"{__name__}:Own", "input": "in", "does": does, "rate": own_rate}
    samples = samples or {"x": rows / 100}
    blocks = {"own": own, "v": VELOCITY}
    out, counters = run_pushed(blocks, samples, rows * 10**7, cuts=cuts, rate=rate)
    there = ~np.isnan(out["v.x"])
    np.testing.assert_allclose(out["v.x"][there], 1, rtol=1e-6)
    return int(there.sum()), counters["own"]["lost"]


@pytest.mark.parametrize("cuts", CUTS)
@pytest.mark.parametrize("rate", [100, None])
def test_dropped_rows_are_a_counted_gap(cuts, rate):
    assert velocity("drop", cuts=cuts, rate=rate) == (197 - 2 * 4, 3)


def test_rows_that_never_come_out_are_counted_at_the_end():
    assert velocity("stop") == (146, 50)


@pytest.mark.parametrize("cuts", CUTS)
@pytest.mark.parametrize("does", ["forget", "delay"])
def test_a_gap_that_the_times_do_not_show_cannot_be_forgotten(does, cuts):
    seq = ROWS + 1000 * (ROWS >= 100)
    assert velocity(does, cuts=cuts, x=seq / 100, seq=seq) == (200 - 2 * 4, 0)


@pytest.mark.parametrize("cuts", CUTS)
def test_thinning_is_right_if_it_is_declared_or_stamped_and_otherwise_missing(cuts):
    assert velocity("thin", cuts=cuts, own_rate=25) == (46, 0)
    assert velocity("thin", cuts=cuts, rate=None) == (45, 150)
    assert velocity("thin", cuts=cuts) == (0, 150)


def test_an_attribute_that_is_only_called_rate_changes_nothing():
    assert velocity("nothing", own_rate=3) == (196, 0)


class Skips(Source):
    """Hands on frames of its own making, with a hole that it does not mark."""

    live = False

    async def run(self):
        given, emit = [], self.emit
        self.emit = given.append
        self.deliver(["x"], ROWS[:, None] / 100)
        keep = ROWS // 10 != 5
        emit(Frame(given[0].t[keep], given[0].data[keep], given[0].stream))


async def test_a_source_cannot_hide_a_hole_in_even_samples():
    blocks = {"own": {"type": f"{__name__}:Skips", "rate": 100}, "v": VELOCITY}
    async with Pipeline({"blocks": blocks}) as pipeline:
        frames = [frame async for frame in pipeline]
    assert [frame.gap for frame in frames] == [Gap.NONE, Gap.LOSS]
    assert np.nanmax(abs(gather(frames)["v.x"] - 1)) < 1e-6
    assert pipeline.stats["lost"] == 10


def test_a_block_may_thin_its_rows_by_a_slice():
    assert velocity("stride", own_rate=50) == (96, 0)


@pytest.mark.parametrize(("does", "rate"), [("cut", None), ("cut", 100), ("whole", None)])
async def test_rows_that_are_left_out_after_a_join_give_no_wrong_value(does, rate):
    blocks = {"a": {"type": "push_source", "rate": 100}, "b": {"type": "push_source", "rate": 25}}
    blocks["own"] = {"type": f"{__name__}:Own", "input": ["a", "b"], "does": does, "rate": rate}
    async with Pipeline({"blocks": blocks | {"v": VELOCITY}}) as pipeline:
        await pipeline.push({"x": ROWS / 100}, t_ns=T, source="a")
        await pipeline.push({"x": ROWS[::4] / 100}, t_ns=T[::4], source="b")
        pipeline.end()
        out = gather([frame async for frame in pipeline])
    for name in "v.a.x", "v.b.x":
        values = out[name][~np.isnan(out[name])]
        np.testing.assert_allclose(values, np.ones(max(len(values), 40)), rtol=1e-6)
    assert pipeline.stats["blocks"]["own"]["lost"] >= 3


class Ramp(Source):
    class Settings(Source.Settings):
        rows: list[int]
        after: float = 0
        pause: float = 0

    async def run(self):
        await asyncio.sleep(self.settings.after)
        for row in self.settings.rows:
            self.deliver(["x"], [row / 100], row * 10**7)
            await asyncio.sleep(self.settings.pause)


def test_a_users_block_never_gets_rows_that_lack_a_late_feed(clock):
    ramp = {"type": f"{__name__}:Ramp", "rate": 100}
    blocks = {
        "a": ramp | {"rows": [*range(20, 40)], "after": 1.5},
        "b": ramp | {"rows": [*range(20)]},
    }
    blocks["own"] = {"type": f"{__name__}:Own", "input": ["a", "b"], "does": "sum"}
    out, _ = clock.run(run_whole(blocks))
    assert np.isnan(out["own.sum"]).all()


def test_a_live_feed_whose_clock_is_reset_stays_in_its_join(clock):
    ramp, rows = {"type": f"{__name__}:Ramp", "pause": 0.01}, range(10_000, 10_400)
    blocks = {"a": ramp | {"rows": [row % 10_100 for row in rows]}, "b": ramp | {"rows": [*rows]}}
    out, _ = clock.run(run_whole(blocks))
    assert np.isfinite(out["a.x"]).sum() == 400
