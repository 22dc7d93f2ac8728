"""A reader that cannot keep up gets fresh samples and a counted gap, and delays nobody else."""

import asyncio
import math
import os
import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from fault_support import (
    MS,
    PATIENCE,
    RAMP,
    VELOCITY,
    assert_gaps_not_spikes,
    await_status,
    column,
    give_order,
    peer,
    ramp_sample,
    receive,
    receive_until,
    receive_until_now,
    stop,
    workers,
)
from slopeline import Source
from slopeline.config import load
from slopeline.errors import ConfigError
from slopeline.frame import Frame, Gap, Stream
from slopeline.runtime.layout import InputPlan, lay_out
from slopeline.runtime.shedding import AgeLimit
from slopeline.sync.join import Join
from slopeline.transport.backlog import Backlog, Policy
from slopeline.transport.outbox import Outbox
from support import free_endpoint, read_output, read_until, run_whole

SMALL_BUFFERS = {"rcvhwm": 10, "rcvbuf": 4096}


def backlog(**policy):
    room, lost = asyncio.Event(), []
    room.set()
    queue = Backlog(Policy(**policy), room, lambda counter, why, count: lost.append(count))
    return queue, room, lost


def test_a_full_queue_keeps_an_unbroken_run_of_the_newest():
    queue, room, lost = backlog(lossless=False, queue_bytes=1000)
    for n in range(100):
        queue.put(n, 100, 3)
        assert queue.size <= 1000
    kept = [queue.take() for _ in range(queue.size // 100)]
    assert kept == list(range(100 - len(kept), 100))
    assert sum(lost) == 3 * (100 - len(kept))
    assert len(lost) < 20
    assert room.is_set()


def test_a_queue_drops_what_has_waited_for_longer_than_max_wait(clock):
    queue, _, lost = backlog(lossless=False, max_wait=0.5)
    for n, wait in enumerate([0.499, 0.002, 0]):
        queue.put(n, 100, 3)
        clock.advance(wait)
    assert (lost, queue.take()) == ([6], 2)


async def test_a_reader_that_comes_after_the_feed_fell_silent_gets_nothing_old(ipc):
    lost = asyncio.Queue()
    policy = Policy(lossless=False, max_wait=0.01)
    queue = Backlog(policy, asyncio.Event(), lambda counter, why, count: lost.put_nowait(count))
    with peer(zmq.PUSH, bind=ipc("out")) as socket:
        outbox = Outbox(socket, queue)
        outbox.send(b"old", 3)
        assert await asyncio.wait_for(lost.get(), PATIENCE) == 3
        outbox.close()
    assert not queue.size


@pytest.mark.parametrize(("gap", "said"), [(Gap.LOSS, []), (Gap.NONE, ["unaligned"])])
def test_a_branch_that_lost_samples_is_not_blamed_on_its_clock(gap, said):
    counters, frames = [], []
    target = SimpleNamespace(feed=frames.append)
    plans = [InputPlan(name, ["arm"], True, []) for name in "ab"]
    report, kind = lambda counter, *_: counters.append(counter), {"is_sink": True}
    join = Join(plans, target, report, Policy(False), needs_whole_rows=True, **kind)
    for n in range(200):
        join.ports["a"].feed(Frame(np.array([n]), np.ones((1, 1)), Stream(("x",))))
    join.ports["b"].feed(Frame(np.array([199]), np.ones((1, 1)), Stream(("x",)), gap))
    assert (sum(map(len, frames)), counters) == (200, said)


def test_a_full_lossless_queue_holds_the_source_back():
    queue, room, lost = backlog(lossless=True, queue_bytes=1000)
    for n in range(11):
        assert room.is_set()
        queue.put(n, 100, 1)
    assert not room.is_set()
    assert [queue.take() for _ in range(11)] == list(range(11))
    assert room.is_set()
    assert not lost


def test_age_is_judged_across_clocks_that_differ_and_drift():
    limit, offset = AgeLimit(0.5, same_clock=False), 10**15
    for second in range(10_000):  # their clock is slow by 200 ppm
        limit.tick(1)
        born, now = second * 999_800_000, offset + second * 10**9
        assert not limit.is_past(born, now)
    assert limit.is_past(born, now + 600 * MS)
    assert not limit.is_past(born + 590 * MS, now + 600 * MS)
    # Their host sleeps for an hour, and so does its clock. That must not mute it for ever.
    late = [limit.is_past(born + n * 100 * MS, now + (36_000 + n) * 100 * MS) for n in range(20)]
    assert late == [True] * 6 + [False] * 14


def graph(tmp_path, live=True, **log):
    blocks = {
        "arm": {"type": "simulator", "realtime": live, "process": "sensor"},
        "smooth": {"type": "smoother", "input": "arm"},
        "control": {"type": "zmq_sink", "input": "arm", "bind": "tcp://127.0.0.1:9"},
        "log": {"type": "file_sink", "input": "smooth", "path": tmp_path / "log.csv", **log},
    }
    return load({"blocks": blocks})


def test_the_policy_of_a_sink_holds_all_the_way_to_it(tmp_path):
    usual = graph(tmp_path, queue_bytes=5000).policies()
    assert usual["control"] == Policy(False, 4 << 20, 0.5)
    assert usual["log"] == usual["smooth"] == Policy(False, 5000, math.inf)
    held = graph(tmp_path, overload="lossless").policies()
    assert {name for name in held if held[name].lossless} == {"arm", "smooth", "log"}
    assert all(policy.lossless for policy in graph(tmp_path, live=False).policies().values())


def test_a_logger_and_a_control_output_do_not_share_a_queue(tmp_path):
    edges = lay_out(graph(tmp_path), tmp_path)["main"].incoming
    assert sorted(edge.readers for edge in edges) == [["control"], ["smooth"]]


@pytest.mark.parametrize("wrong", [{"overload": "latest"}, {"queue_bytes": 3}, {"max_wait": 0}])
def test_a_wrong_policy_is_refused(wrong, tmp_path):
    with pytest.raises(ConfigError, match=f"log.{next(iter(wrong))}: "):
        graph(tmp_path, **wrong)


def test_stalled_readers_delay_nobody_and_resume_with_fresh_samples(running, tmp_path):
    """A subscriber, a puller and a logger all stall, beside a subscriber that does not."""
    published, pushed = free_endpoint(), free_endpoint()
    os.mkfifo(tmp_path / "pipe")
    unread = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    joined = {"input": ["position", "velocity"], "max_wait": 0.2}
    blocks = {
        "ramp": RAMP | {"process": "sensor", "max_wait": 60},
        "position": {"type": "smoother", "input": "ramp", "max_wait": 60},
        "velocity": VELOCITY | {"input": "ramp", "max_wait": 60},
        "control": {"type": "zmq_sink", "bind": published, "subscribers": 2, **joined},
        "pushed": {"type": "zmq_sink", "bind": pushed, "socket": "push", **joined},
        "log": {"type": "file_sink", "path": "pipe", "format": "json", **joined},
    }
    with (
        peer(zmq.SUB, connect=published, rcvhwm=0) as quick,
        peer(zmq.SUB, connect=published, **SMALL_BUFFERS) as viewer,
        peer(zmq.PULL, connect=pushed, **SMALL_BUFFERS) as puller,
        running(blocks) as run,
    ):
        steady = receive_until(quick, lambda sample: sample["seq"] == 2500)
        viewed, pulled = receive_until_now(viewer), receive_until_now(puller)
        messages = stop(run)
        while puller.poll(200):
            pulled.append(receive(puller))
    os.close(unread)
    counters = run.stats()["blocks"]
    assert column(steady, "seq").tolist() == list(range(2501))
    for samples in viewed, pulled:
        assert (np.diff(column(samples, "seq")) > 0).all()
        assert (column(samples, "seq") < 2000).sum() < 1200, "a stale backlog"
    assert counters["control"]["slow_subscribers"] >= 1
    assert "a subscriber fell behind" in messages
    assert len(pulled) + counters["pushed"]["lost"] == counters["ramp"]["samples"]
    assert counters["log"]["lost"] > 0


class Buffered(Source):
    """A 1 kHz ramp whose samples pile up while nobody reads. It loses sample `lacks`."""

    class Settings(Source.Settings):
        lacks: int

    async def run(self):
        began, done = asyncio.get_running_loop().time(), 0
        while done < 2000:
            due = min(round((asyncio.get_running_loop().time() - began) * 1000), 2000)
            n = np.arange(done, done := min(due, done + 50))
            n = n[n != self.settings.lacks]
            self.deliver(["x"], n[:, None] / 1000, n * MS)
            await asyncio.sleep(0 if done < due else 0.01)


@pytest.mark.parametrize("lacks", [-1, 1490])
@pytest.mark.parametrize("hold_up", [0.2, 1.3])
def test_only_a_hold_up_beyond_max_wait_drops_samples(hold_up, lacks, clock):
    """A loss of the sensor's own cuts the first fresh batch after the hold-up into two frames."""
    blocks = {
        "feed": {"type": f"{__name__}:Buffered", "rate": 1000, "lacks": lacks},
        "velocity": VELOCITY | {"input": "feed"},
    }

    async def held_up():
        asyncio.get_running_loop().call_later(0.305, clock.advance, hold_up)
        return await run_whole(blocks)

    out, stats = clock.run(held_up())
    lost = assert_gaps_not_spikes(out["t"], out["velocity.x"])
    assert lost == stats["lost"] == 2000 - len(out["t"])
    assert (lost > 1000) if hold_up > 0.5 else lost == (lacks > 0)


@pytest.mark.parametrize("source_process", ["sensor", "main"])
def test_a_process_that_was_held_up_skips_to_the_present(source_process, running, ipc, tmp_path):
    """The backlog is in an edge, or else in the source's own socket."""
    blocks = {
        "feed": {"type": "zmq_source", "connect": ipc("in"), "rate": 1000},
        "slow": {"type": "blocks_with_faults:Brittle", "input": "feed", "order": "order"},
        "velocity": VELOCITY | {"input": "slow"},
        "out": {"type": "zmq_sink", "input": "velocity", "bind": ipc("out"), "max_wait": 0.3},
    }
    blocks["feed"]["process"] = source_process
    blocks["out"]["subscribers"] = 1
    with (
        peer(zmq.XPUB, bind=ipc("in")) as feeder,
        peer(zmq.SUB, connect=ipc("out"), rcvhwm=0) as out,
        running(blocks) as run,
    ):
        feeder.recv()
        read_until(run.stderr, "taking samples")
        began = time.monotonic()
        for n in range(2200):
            time.sleep(max(began + n / 1000 - time.monotonic(), 0))
            feeder.send(ramp_sample(n))
            if n == 300:
                give_order(tmp_path / "order", "time.sleep(1.3)")
        samples = [receive(out)]
        while samples[-1]["t_ns"] < n * MS:  # a busy machine may drop the latest too
            if out.poll(200):
                samples.append(receive(out))
            else:
                feeder.send(ramp_sample(n := n + 1))
        stop(run)
    lost = assert_gaps_not_spikes(column(samples, "t_ns"), column(samples, "velocity.x"))
    assert lost == run.stats()["lost"] == n + 1 - len(samples)
    assert lost > 500


def test_a_join_keeps_no_stale_backlog_for_a_frozen_branch(running, ipc):
    out = {"type": "zmq_sink", "input": ["ramp", "velocity"], "bind": ipc("out"), "max_wait": 0.1}
    blocks = {"ramp": RAMP, "velocity": VELOCITY | {"input": "ramp", "process": "slow"}, "out": out}
    with (
        peer(zmq.SUB, connect=ipc("out"), rcvhwm=0) as reader,
        peer(zmq.SUB, connect=ipc("status")) as status,
        running(blocks, {"status": ipc("status")}) as run,
    ):
        samples = receive_until_now(reader)[-1:]
        frozen_at = time.monotonic_ns()
        os.kill(pid := workers(run)["slow"], signal.SIGSTOP)
        await_status(status, lambda s: s["processes"]["slow"] == "unresponsive")
        os.kill(pid, signal.SIGCONT)
        samples += receive_until_now(reader)
        stop(run)
    t = column(samples, "t_ns")
    assert assert_gaps_not_spikes(t, column(samples, "velocity.x")) > 300
    assert ((t > frozen_at) & (t < frozen_at + 500 * MS)).sum() < 250


def test_a_burst_is_absorbed(running, ipc):
    """It is many times a default high-water mark, from the first sample on."""
    out, count = free_endpoint(), 10_000
    blocks = {
        "feed": {"type": "zmq_source", "connect": ipc("in"), "rate": 1000, "process": "sensor"},
        "velocity": VELOCITY | {"input": "feed"},
        "out": {"type": "zmq_sink", "input": "velocity", "bind": out, "subscribers": 1},
    }
    blocks["out"]["max_wait"] = 30  # how soon a busy machine gets through it is not the point
    with (
        peer(zmq.XPUB, bind=ipc("in"), sndhwm=0) as feeder,
        peer(zmq.SUB, connect=out, **SMALL_BUFFERS) as reader,
        running(blocks) as run,
    ):
        feeder.recv()
        for n in range(count):
            feeder.send(ramp_sample(n))
        assert [receive(reader)["seq"] for _ in range(count)] == list(range(count))
        stop(run)
    assert run.stats()["lost"] == 0


def test_a_file_run_waits_for_a_slow_subscriber_and_a_frozen_worker(running, ipc, tmp_path):
    rows = 20_000
    (tmp_path / "in.csv").write_text(
        "t,x\n" + "".join(f"{n / 1e3},{n / 1e3}\n" for n in range(rows))
    )
    small = {"queue_bytes": 1024, "input": "velocity"}
    blocks = {
        "file": {"type": "file_source", "path": "in.csv"},
        "velocity": VELOCITY | {"input": "file", "process": "filters"},
        "out": {"type": "zmq_sink", "bind": ipc("out"), "subscribers": 1, **small},
        "log": {"type": "file_sink", "path": "out.csv", **small},
    }
    with (
        peer(zmq.SUB, connect=ipc("out"), **SMALL_BUFFERS) as reader,
        peer(zmq.SUB, connect=ipc("status")) as status,
        running(blocks, {"status": ipc("status")}) as run,
    ):
        seqs = [receive(reader)["seq"]]
        os.kill(pid := workers(run)["filters"], signal.SIGSTOP)
        for _ in range(4):  # heartbeats, which outlast a live feed's `max_wait`
            await_status(status, bool)
        os.kill(pid, signal.SIGCONT)
        seqs += [receive(reader)["seq"] for _ in range(rows - 1)]
        assert run.wait() == 0
    assert seqs == list(range(rows))
    assert len(read_output(tmp_path / "out.csv")["t"]) == rows
