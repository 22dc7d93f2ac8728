"""A silent feed is reported, and its last value is never sent again."""

import asyncio
import json
import os
import pty
import re
from itertools import pairwise

import pytest
import zmq

from fault_support import MS, await_status, peer, ramp_sample, receive, stop
from slopeline import Pipeline, Source
from slopeline.config import load
from slopeline.errors import ConfigError
from support import ROOT, read_until


@pytest.mark.parametrize("process", ["main", "sensor"])
def test_silence_and_recovery_are_reported_apart_from_the_data(process, running, ipc):
    blocks = {
        "feed": {"type": "zmq_source", "connect": ipc("in"), "timeout": 0.2, "process": process},
        "out": {"type": "zmq_sink", "input": "feed", "bind": ipc("out"), "subscribers": 1},
    }
    with (
        peer(zmq.XPUB, bind=ipc("in")) as feeder,
        peer(zmq.SUB, connect=ipc("out")) as out,
        peer(zmq.SUB, connect=ipc("status")) as status,
        running(blocks, {"status": ipc("status")}) as run,
    ):
        feeder.recv()
        for n in range(2):
            assert not await_status(status, lambda s: s["feeds"]["feed"] == "stale")["ok"]
            read_until(run.stderr, "feed: stale: no sample for 0.2 s")
            feeder.send(ramp_sample(n))
            live = await_status(status, lambda s: s["feeds"]["feed"] == "live")
            read_until(run.stderr, "feed: live again")
            assert receive(out)["t_ns"] == n * MS
        stop(run)
        assert not await_status(status, lambda s: s["feeds"]["feed"] == "ended")["ok"]
        assert not out.poll(0)
    assert live["ok"]
    assert run.stats()["feeds"]["feed"]["times_stale"] >= 2
    sample = json.loads((ROOT / "tests/data/status_v1.json").read_text())
    assert {key: type(value) for key, value in live.items()}.items() >= {
        key: type(value) for key, value in sample.items()
    }.items()


def test_the_live_table_says_stale(running, ipc):
    ours, theirs = pty.openpty()
    terminal = {"stdout": theirs, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    feed = {"type": "zmq_source", "connect": ipc("in"), "timeout": 0.05}
    with running({"feed": feed}, **terminal) as run, open(ours, errors="replace") as screen:
        os.close(theirs)
        read_until(screen, "feed is STALE")
        run.terminate()
        assert run.wait() == 0


class Sensor(Source):
    """Gives a sample every `every` seconds, stamped `step` seconds apart, and then falls silent."""

    class Settings(Source.Settings):
        step: float
        every: float = 0
        rows: int = 10
        live: bool = True
        time_unit: str | None = None

    def setup(self):
        self.live = self.settings.live

    async def run(self):
        for n in range(self.settings.rows):
            self.deliver(["x"], [n], round(n * self.settings.step * 1e9))
            await asyncio.sleep(self.settings.every)
        await asyncio.Event().wait()


async def states_at(moments, **settings):
    blocks, states = {"arm": {"type": f"{__name__}:Sensor", **settings}}, []
    async with Pipeline({"blocks": blocks}, outputs=[]) as pipeline:
        for earlier, moment in pairwise([0, *moments]):
            await asyncio.sleep(moment - earlier)
            states.append(pipeline.stats["feeds"]["arm"]["state"])
    return states


@pytest.mark.parametrize(
    ("source", "seconds"),
    [
        ({"step": 0.001}, 1),
        ({"step": 2}, 10),
        ({"step": 10, "rate": 0.1, "rows": 1}, 50),
        ({"step": 2, "timeout": 3}, 3),
    ],
)
def test_the_default_timeout_suits_the_feed(source, seconds, clock):
    assert clock.run(states_at([seconds, seconds + 0.15], **source)) == ["live", "stale"]


def test_a_source_that_can_wait_is_never_stale(clock):
    assert clock.run(states_at([60], step=0.001, live=False)) == ["live"]


@pytest.mark.parametrize(("speed", "units"), [(1, []), (50, []), (1e3, ["ms"]), (1e6, ["us"])])
def test_stamps_in_a_smaller_unit_than_seconds_are_noticed_once(speed, units, caplog, clock):
    clock.run(states_at([5], step=speed / 100, every=0.01, rows=600))
    assert re.findall(r"`time_unit: (\w+)`", caplog.text) == units


def test_the_status_socket_is_guarded_like_any_other():
    with pytest.raises(ConfigError, match=r"status\.bind: .* open to anyone"):
        load({"blocks": {"arm": {"type": "simulator"}}, "status": "tcp://0.0.0.0:9873"})
