"""The short way gives what the general way gives."""

import json
import signal

import msgpack
import numpy as np
import pytest
import zmq

from slopeline import core
from slopeline.config.loader import load
from slopeline.runtime import short_way
from slopeline.runtime.group import Group
from slopeline.runtime.layout import lay_out
from slopeline.tuning import refitter
from support import ROOT, started

pytestmark = pytest.mark.skipif(core.NAME != "c", reason="only the C core has a short way")

FILTERS = [
    {"type": "smoother", "length": 7},
    {"type": "differentiator", "length": 40, "family": "min-noise", "max_missing": 3},
    {"type": "differentiator", "order": 2, "bandwidth": 10},
    {"type": "smoother", "bandwidth": 30, "boundary": "fit"},
    {"type": "differentiator", "order": 3, "boundary": "fit"},
    {"type": "fir", "taps": [1, 2, 1]},
]
ODDITIES = [{"a": None}, {"a": 1e300}, {"a": 2e9}, {"b": 0.5}, {"b": 2**40}, {"c": 1}, {"t": 0}]


def random_graph(random):
    blocks = {"in": {"type": "zmq_source", "socket": "pull", "bind": "ipc://in"}}
    blocks["in"] |= {"rate": 1000} if random.random() < 0.5 else {}
    for n in range(random.integers(1, 4)):
        blocks[f"f{n}"] = random.choice(FILTERS) | {"input": str(random.choice(list(blocks)[:2]))}
    inputs = random.permutation(list(blocks)[random.integers(2) :]).tolist()
    blocks["out"] = {"type": "zmq_sink", "input": inputs, "socket": "push", "bind": "ipc://out"}
    return blocks


def random_batches(random):
    """Mostly lone, usual messages, with losses, repeats, bursts, changes of rate and odd values."""
    t, step, seq, batches = random.choice([0, 1.79e9]).item(), 0.001, 0, [[]]
    jitter, is_json, numbered = random.choice([0, 1e-4]), *(random.random(2) < 0.5)
    for n in range(700):
        steps = random.choice([1, 0, 2, 9, -200], p=[0.992, 0.002, 0.002, 0.002, 0.002]).item()
        step *= 1.2 if n == 300 and numbered and not jitter else 1
        t, seq = t + steps * step, seq + abs(steps)
        sample = {"t": t + random.uniform(-jitter, jitter), "a": random.normal(), "b": n * n % 999}
        sample |= {"seq": seq} if numbered else {}
        sample |= random.choice(ODDITIES) if random.random() < 0.006 else {}
        batches[-1].append(json.dumps(sample).encode() if is_json else msgpack.packb(sample))
        if random.random() < 0.9:
            batches.append([])
    return [batch for batch in batches if batch]


async def run(blocks, batches, short, meddle=None):
    """What was sent, the counters, and how many samples the blocks got only afterwards."""
    graph = load({"blocks": blocks})
    made = {name: node.block for name, node in graph.nodes.items()}
    plan = lay_out(graph, None)["main"]
    plan.watched = meddle is not None
    group, sent, ahead = Group(plan, made), [], 0
    await group.open()
    try:
        made["out"].send = lambda payload, rows: sent.append(payload)
        for n, batch in enumerate(batches):
            if short:
                made["in"].receive(batch)
                ahead += bool(group._short_way._taken)
            else:
                made["in"]._template = None
                type(made["in"]).receive(made["in"], batch)
            if meddle and n == len(batches) // 2:
                meddle(group)
        group._settle()
        group._blocks["in"].end()
        status = group.status()
    finally:
        await group.close()
    counts = {name: {k: v for k, v in s.items() if type(v) is int} for name, s in status.items()}
    return sent, counts, ahead


@pytest.fixture(autouse=True)
def no_pause(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(short_way, "_PAUSE", 0)


@pytest.mark.parametrize("seed", [*range(24), 57, 98])
async def test_both_ways_send_the_same_bytes_and_count_the_same(seed):
    random = np.random.default_rng(seed)
    blocks, batches = random_graph(random), random_batches(random)
    *short, ahead = await run(blocks, batches, short=True)
    *general, _ = await run(blocks, batches, short=False)
    assert short == general
    assert ahead > 50, "the short way was hardly taken"


@pytest.mark.parametrize("seed", range(4))
async def test_both_ways_agree_while_kernels_tune_themselves(seed, monkeypatch):
    monkeypatch.setattr(refitter, "monotonic", lambda: 0)  # so that no fit is ever late
    random, auto = np.random.default_rng(seed), {"type": "differentiator", "kernel": "auto"}
    source = {"type": "zmq_source", "socket": "pull", "bind": "ipc://in"}
    blocks = {
        "in": source | ({"rate": 200} if seed % 2 else {}),
        "fixed": {"type": "smoother", "input": "in"},
        "p": {"type": "smoother", "input": "in", "kernel": "auto"},
        "d": auto | {"input": ["in", "fixed", "p"][seed % 3], "order": seed % 3 + 1},
        "out": {"type": "zmq_sink", "input": ["d", "fixed", "p"], "bind": "ipc://out"},
    }
    t = np.delete(np.arange(900), [400, *range(600, 630)]) / 200
    t += random.uniform(0, 5e-4, len(t))
    rows = np.c_[t, np.sin(np.outer(t, [3, 7])) + random.normal(0, 1e-3, (len(t), 2))].tolist()
    batches = [[msgpack.packb(dict(zip("tab", row, strict=True)))] for row in rows]
    *short, ahead = await run(blocks, batches, short=True)
    *general, _ = await run(blocks, batches, short=False)
    assert short == general
    assert ahead > 150, "the short way was hardly taken"


def ramp():
    blocks = {
        "in": {"type": "zmq_source", "socket": "pull", "bind": "ipc://in"},
        "v": {"type": "differentiator", "input": "in"},
        "out": {"type": "zmq_sink", "input": "v", "socket": "push", "bind": "ipc://out"},
    }
    return blocks, [[msgpack.packb({"t": n / 1000, "x": n * 0.5})] for n in range(100)]


async def test_a_wrong_message_would_be_reported_and_end_the_short_way(monkeypatch):
    right = core.run_lane
    monkeypatch.setattr(core, "run_lane", lambda *arguments: right(*arguments)[:-1] + b"?")
    sent, counts, _ = await run(*ramp(), short=True)
    assert counts["out"]["unchecked"] == 1
    assert [msgpack.unpackb(m)["v.x"] for m in sent[20:]] == pytest.approx([500] * 80)


async def test_a_retuned_filter_takes_over_between_two_samples():
    blocks, batches = ramp()
    sent, counts, ahead = await run(blocks, batches, True, lambda g: g.retune("v", {"order": 2}))
    values = [msgpack.unpackb(m)["v.x"] for m in sent]
    assert values[10:] == pytest.approx([500] * 41 + [0] * 49)
    assert ahead > 60
    assert "unchecked" not in counts["out"]


def test_a_simulator_keeps_its_process_and_a_feed_has_one_only_if_asked():
    config, url = ROOT / "configs/robot.yaml", ["tcp://127.0.0.1:5555"]
    assert load(config).nodes["arm"].process == "sensor"
    assert load(config, url).nodes["arm"].process == "main"
    for asked in "arm.process=sensor", "processes={sensor: {cpus: [0]}}":
        assert load(config, url, [asked]).nodes["arm"].process == "sensor"
    assert load(config, url, only=["sensor"]).nodes["arm"].process == "sensor"


def test_the_readme_command_answers_each_sample_and_counts_them_all(tmp_path):
    feed, out = f"ipc://{tmp_path}/in", f"ipc://{tmp_path}/out"
    flags = "--source", feed, f"--set=control.bind={out}", "--set=control.subscribers=1"
    flags += ("--set=control.overload=lossless",)  # this feed runs slower than its stamps
    with (
        zmq.Context() as context,
        context.socket(zmq.XPUB) as sensor,
        context.socket(zmq.SUB) as loop,
        started("run", ROOT / "configs/robot.yaml", *flags, "--stats", tmp_path / "s") as pipeline,
    ):
        sensor.linger = loop.linger = 0
        sensor.rcvtimeo = loop.rcvtimeo = 20_000
        sensor.bind(feed), loop.subscribe(""), loop.connect(out), sensor.recv()
        times = np.arange(700) / 1000 + np.random.default_rng(0).uniform(0, 2e-4, 700)
        for n, t in enumerate(times.round(6).tolist()):
            sensor.send_json({"t": round(1.79e9 + t, 6), "x": t * t})
            for _ in range(9 if n == 8 else n > 8):  # the first wait until the rate is known
                answer = msgpack.unpackb(loop.recv_multipart()[1])
            if n > 300:
                found = [answer[f"{name}.x"] for name in ("velocity", "acceleration", "jerk")]
                assert found == pytest.approx([2 * t, 2, 0], abs=1e-3)
        pipeline.send_signal(signal.SIGINT)
        assert pipeline.wait(20) == 0
    control = json.loads((tmp_path / "s").read_text())["blocks"]["control"]
    assert (control["samples"], control["lost"], control.get("unchecked")) == (700, 0, None)
