"""Joins of several sources: from files, pushed, and live."""

import asyncio
import itertools
import json
import re
import signal

import numpy as np
import pytest
import zmq

from fault_support import peer, receive, stop
from slopeline import Block, ConfigError, Pipeline, Sink, Source
from support import cli, gather, read_output, read_until, started, write_config

FILTERS = [
    {"type": "differentiator", "length": 7, "mode": "centered", "boundary": "fit"},
    {"type": "differentiator", "bandwidth": 3, "process": "other"},
    {"type": "tracker", "bandwidth": 3, "order": 1},
    {"type": "resample", "rate": 40},
    {"type": "despike"},
    {"type": "unwrap", "period": 0.7},
]
VELOCITY = {"type": "differentiator", "length": 5}


async def results(blocks, pushes, outputs=None):
    async with Pipeline({"blocks": blocks}, outputs=outputs) as pipeline:
        for source, t, values in pushes:
            await pipeline.push({"x": values}, t, source=source)
        pipeline.end()
        return gather([frame async for frame in pipeline]), pipeline.stats["blocks"]


def noisy(t):
    x = np.sin(t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    x[40] = np.nan
    return x


@pytest.mark.parametrize("settings", FILTERS, ids=lambda settings: settings["type"])
async def test_a_filter_after_a_join_gives_what_it_gives_on_each_input_alone(settings):
    fast, slow = np.r_[0:300, 340:600] / 100, np.arange(150) / 30 + 0.004
    blocks = {
        "a": {"type": "push_source", "rate": 100},
        "b": {"type": "push_source"},
        "between": {"type": "scale", "input": ["a", "b"], "gain": 1},
        "both": settings | {"input": "between"},
        "only_a": settings | {"input": "a"},
        "only_b": settings | {"input": "b"},
    }
    out, _ = await results(blocks, [("b", slow, noisy(slow)), ("a", fast, noisy(fast))])
    for name, column in out.items():
        if name.startswith("only_"):
            assert np.isfinite(column).sum() > 100
            np.testing.assert_array_equal(out[f"both.{name[5:]}"], column, err_msg=name)


async def test_a_mistyped_column_is_named_after_a_join_too():
    tracker = {"type": "tracker", "input": ["a", "b"], "bandwidth": 1, "columns": ["b.y"]}
    blocks = {"a": {"type": "push_source"}, "b": {"type": "push_source"}, "k": tracker}
    with pytest.raises(ConfigError, match=r"no channel 'b\.y'\. Did you mean 'b\.x'"):
        await results(blocks, [("a", [0, 1], [0, 1]), ("b", [0, 1], [0, 1])])


@pytest.mark.parametrize("strays", [[0], [1], [300], [300, 301, 302], [999]])
async def test_stray_stamps_cost_the_other_input_nothing_and_end_no_join(strays):
    t = np.arange(1000) / 100
    stamps = t + np.isin(np.arange(1000), strays) * 9e5
    blocks = {name: {"type": "push_source"} for name in "ab"}
    out, _ = await results(blocks, [("a", stamps, t), ("b", t, t)])
    assert np.isfinite(out["b.x"]).sum() == 1000
    assert np.sum(out["a.x"] == out["b.x"]) == 1000 - len(strays)


async def test_a_clock_that_steps_back_a_little_is_soon_joined_again():
    t = np.arange(1000) / 100
    stamps = t - 0.2 * (t >= 3)
    blocks = {name: {"type": "push_source"} for name in "ab"}
    out, counters = await results(blocks, [("a", stamps, stamps), ("b", t, t)])
    assert np.isfinite(out["a.x"]).sum() == np.isfinite(out["b.x"]).sum() == 1000
    assert np.sum(out["a.x"] == out["b.x"]) > 950
    assert counters["a"]["clock_resets"] == 1


async def test_rows_do_not_pile_up_behind_a_centered_filter_whose_input_has_paused(monkeypatch):
    monkeypatch.setattr("slopeline.sync.by_part._MAX_ROWS", 500)
    blocks = {name: {"type": "push_source"} for name in "ab"}
    blocks["v"] = VELOCITY | {"input": ["a", "b"], "mode": "centered"}
    async with Pipeline({"blocks": blocks}) as pipeline:
        t = np.r_[0:50, 9000:9050] / 100
        await pipeline.push({"x": t}, t, source="b")
        for t in np.arange(5000).reshape(50, 100) / 100:
            await pipeline.push({"x": t}, t, source="a")
        assert pipeline.stats["blocks"]["v"]["samples"] > 4400


class Hoards(Block):
    def process(self, frame):
        return None


async def test_a_branch_that_gives_nothing_cannot_fill_the_memory(monkeypatch, caplog):
    monkeypatch.setattr("slopeline.sync.join._MAX_BYTES", 20_000)
    blocks = {"a": {"type": "push_source"}, "h": {"type": f"{__name__}:Hoards", "input": "a"}}
    async with Pipeline({"blocks": blocks}, outputs=["a", "h"]) as pipeline:
        await pipeline.push({"x": np.arange(5000)}, np.arange(5000))
        assert (await anext(pipeline)).channels == ("a.x",)
    assert "'h' is 0 MiB behind" in caplog.text
    assert pipeline.stats["blocks"]["h"]["lost"] == 5000


def test_resampling_a_jump_of_the_clock_fills_nothing_in(tmp_path):
    (tmp_path / "a.csv").write_text(
        "t,x\n0,0\n" + "".join(f"{1.79e9 + n},{n}\n" for n in range(30))
    )
    blocks = {
        "a": {"type": "file_source", "path": "a.csv", "time_unit": "s"},
        "r": {"type": "resample", "input": "a", "rate": 2},
    }
    assert len(read_output(cli("run", write_config(tmp_path, blocks), "-o", "-").stdout)["t"]) < 70


def test_ctrl_c_ends_a_resampling_that_would_take_hours(tmp_path):
    (tmp_path / "a.csv").write_text("t,x\n" + "".join(f"{n}.0,{n}\n" for n in range(50_000)))
    blocks = {
        "a": {"type": "file_source", "path": "a.csv"},
        "r": {"type": "resample", "input": "a", "rate": 5000},
    }
    with started("run", write_config(tmp_path, blocks)) as run:
        read_until(run.stderr, " s  r: x=")
        run.send_signal(signal.SIGINT)
        assert run.wait(20) == 0


def two_feeds(ipc):
    feed = {"type": "zmq_source", "socket": "pull"}
    return {
        "a": feed | {"connect": ipc("a"), "rate": 100},
        "b": feed | {"connect": ipc("b"), "rate": 50, "process": "other"},
        "v": VELOCITY | {"input": ["a", "b"], "mode": "centered"},
        "out": {"type": "zmq_sink", "input": "v", "socket": "push", "connect": ipc("out")},
        "log": {"type": "file_sink", "input": "v", "path": "log.csv"},
    }


def test_two_live_feeds_of_which_one_starts_late_falls_silent_and_returns(running, ipc, tmp_path):
    """`a` has x = t at 100 Hz. `b` has y = 3 t at 50 Hz, between a's samples."""
    seen = {"type": "zmq_sink", "input": "b", "socket": "push", "connect": ipc("seen")}

    def send(feed, name, slope, times):
        for t in times:
            feed.send(json.dumps({"t": round(t, 3), name: slope * round(t, 3)}).encode())

    def wait_for(socket, t):
        while receive(socket)["t"] < t:
            pass

    with (
        peer(zmq.PUSH, bind=ipc("a")) as a,
        peer(zmq.PUSH, bind=ipc("b")) as b,
        peer(zmq.PULL, bind=ipc("out")) as out,
        peer(zmq.PULL, bind=ipc("seen")) as b_at_the_join,
        running(two_feeds(ipc) | {"seen": seen}) as run,
    ):
        for second in range(4):
            if second % 2:
                send(b, "y", 3, second + 0.005 + np.arange(50) / 50)
                wait_for(b_at_the_join, second + 0.98)
            send(a, "x", 1, second + np.arange(100) / 100)
            wait_for(out, second + 0.9)
        stop(run)
    log = read_output(tmp_path / "log.csv")
    assert list(log) == ["t", "v.a.x", "v.b.y"]
    for name, slope, count in ("v.a.x", 1, 400 - 4), ("v.b.y", 3, 2 * (50 - 4)):  # 4 for a start
        own = ~np.isnan(log[name])
        assert (np.diff(log["t"][own]) > 0).all()
        assert own.sum() == count
        np.testing.assert_allclose(log[name][own], slope, rtol=1e-6)
    counters = run.stats()["blocks"]
    assert (counters["v"]["absent_inputs"], counters["v"]["lost"]) == (1, 0)
    assert counters["b"]["lost"] == 50


def test_a_live_feed_on_another_clock_holds_nothing_up(running, ipc):
    with (
        peer(zmq.PUSH, bind=ipc("a")) as a,
        peer(zmq.PUSH, bind=ipc("b")) as b,
        peer(zmq.PULL, bind=ipc("out")) as out,
        running(two_feeds(ipc)) as run,
    ):
        for n in range(200):
            a.send_json({"t": 1000 + n / 100, "x": n / 100})
            if n == 99:
                while receive(out)["t"] < 1000.9:
                    pass
            if n >= 100:
                b.send_json({"t": n / 50, "y": 0})
        while (sample := receive(out))["t"] < 1001.9:
            pass
        assert sample["v.a.x"] == pytest.approx(1)
        stop(run)


class FallsSilent(Source):
    class Settings(Source.Settings):
        channel: str
        rows: int

    async def run(self):
        self.deliver([self.settings.channel], np.zeros((self.settings.rows, 1)))
        await asyncio.Event().wait()


@pytest.mark.parametrize(
    ("block", "seconds"),
    [
        ({"type": "fusion", "position": "a.x", "acceleration": "b.y", "bandwidth": 5}, 0.1),
        ({"type": "smoother"}, 1.0),
    ],
)
def test_a_fusion_waits_less_for_a_silent_feed_than_other_joins(block, seconds, clock):
    feed = {"type": f"{__name__}:FallsSilent", "rate": 100}
    blocks = {"a": feed | {"channel": "x", "rows": 60}, "b": feed | {"channel": "y", "rows": 50}}
    blocks["joined"] = block | {"input": ["a", "b"]}

    async def given_after(*moments):
        given = []
        async with Pipeline({"blocks": blocks}, outputs=[]) as pipeline:
            for wait in np.diff([0, *moments]):
                await asyncio.sleep(wait)
                given.append(pipeline.stats["blocks"]["joined"]["samples"])
        return given

    assert clock.run(given_after(0.9 * seconds, seconds + 0.11)) == [50, 60]


class Paced(Source):
    """Sends `burst` rows at a time, stamped `ahead` s early. At 1 s, it starts to come `late`."""

    class Settings(Source.Settings):
        ahead: float = 0
        late: float = 0
        burst: int = 1
        speed: float = 1

    async def run(self):
        s, loop = self.settings, asyncio.get_running_loop()
        began = loop.time()
        for n in itertools.count(0, s.burst):
            t = np.arange(n, n + s.burst) / s.rate
            await asyncio.sleep(began + t[-1] / s.speed + s.late * (t[0] >= 1) - loop.time())
            self.deliver(["x"], t[:, None], np.rint((t + s.ahead) * 1e9).astype(np.int64))


def joined_live(clock, a, b, between=None, stall=0):
    """Join two paced feeds for 4 s. Returns the statistics of the join and of the sink after it."""
    feed = {"type": f"{__name__}:Paced", "rate": 20}
    blocks = {"a": feed | a, "b": feed | b, "c": between or {"type": "scale", "gain": 1}}
    blocks["c"] = {"input": "b"} | blocks["c"]
    blocks["joined"] = {"type": "scale", "gain": 1, "input": ["a", "c"]}
    blocks["out"] = {"type": f"{__name__}:Discards", "input": "joined"}

    async def run():
        async with Pipeline({"blocks": blocks}, outputs=[]) as pipeline:
            for _ in range(4):
                await asyncio.sleep(1 - stall)
                clock.advance(stall)
            await asyncio.sleep(0.01)
            return [pipeline.stats["blocks"][name] for name in ("joined", "out")]

    return clock.run(run())


class Discards(Sink):
    def process(self, frame):
        pass


@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [
        ({"ahead": 0.6}, {}, "clocks seem to disagree"),
        ({"ahead": 0.613}, {"rate": 15}, "clocks seem to disagree"),
        ({}, {"late": 0.6}, "'c' seems to be late"),
    ],
)
def test_a_lasting_wait_is_reported_and_counts_as_latency(a, b, cause, clock, caplog):
    joined, out = joined_live(clock, a, b)
    assert joined["long_waits"] == 1
    assert cause in caplog.text
    wait = re.search(r"the rows of 'a' wait (\d+) ms for 'c'", caplog.text)[1]
    assert int(wait) == pytest.approx(600, abs=100)
    assert out["latency_us"]["median"] == pytest.approx(600_000, abs=100_000)


CENTERED = VELOCITY | {"mode": "centered", "length": 21}


@pytest.mark.parametrize(
    "case",
    [
        {"b": {"rate": 1.5}},
        {"b": {"burst": 10}},
        {"between": CENTERED},
        {"between": CENTERED | {"input": "a"}},
        {"stall": 0.4},
        {"a": {"speed": 30, "rate": 1, "ahead": 1.5}, "b": {"speed": 30, "rate": 1}},
    ],
    ids=["slower", "bursts", "centered", "branch", "stalls", "fast replay"],
)
def test_a_wait_by_design_is_not_reported(case, clock, caplog):
    joined, _ = joined_live(clock, **{"a": {}, "b": {}} | case)
    assert joined["samples"] > 50
    assert "long_waits" not in joined
    assert not caplog.text
