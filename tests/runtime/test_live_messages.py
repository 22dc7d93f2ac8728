"""A live feed gives the same bytes and counts, however its messages are read and batched."""

import json
import signal

import msgpack
import numpy as np
import pytest
import zmq

from slopeline.config.loader import load
from slopeline.runtime.group import Group
from slopeline.runtime.layout import lay_out
from support import ROOT, started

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


async def run(blocks, batches, meddle=None):
    """Return what was sent, and the counters."""
    graph = load({"blocks": blocks})
    made = {name: node.block for name, node in graph.nodes.items()}
    plan = lay_out(graph, None)["main"]
    plan.watched = meddle is not None
    group, sent = Group(plan, made), []
    await group.open()
    try:
        made["out"]._rows.send = lambda payload, rows: sent.append(payload)
        for n, batch in enumerate(batches):
            made["in"].receive(batch)
            if meddle and n == len(batches) // 2:
                meddle(group)
        group._blocks["in"].end()
        status = group.status()
    finally:
        await group.close()
    return sent, {n: {k: v for k, v in s.items() if type(v) is int} for n, s in status.items()}


@pytest.fixture(autouse=True)
def in_own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("seed", [*range(24), 57, 98])
async def test_one_batch_through_the_decoder_equals_many_through_the_template(seed):
    random = np.random.default_rng(seed)
    blocks, batches = random_graph(random), random_batches(random)
    sent, counts = await run(blocks, batches)
    assert (sent, counts) == await run(blocks, [[each for batch in batches for each in batch]])
    assert len(sent) > 600


async def test_a_retuned_filter_takes_over_between_two_samples():
    blocks = {
        "in": {"type": "zmq_source", "socket": "pull", "bind": "ipc://in"},
        "v": {"type": "differentiator", "input": "in"},
        "out": {"type": "zmq_sink", "input": "v", "socket": "push", "bind": "ipc://out"},
    }
    batches = [[msgpack.packb({"t": n / 1000, "x": n * 0.5})] for n in range(100)]
    sent, _ = await run(blocks, batches, lambda group: group.retune("v", {"order": 2}))
    values = [msgpack.unpackb(message)["v.x"] for message in sent]
    assert values[10:] == pytest.approx([500] * 41 + [0] * 49)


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
    assert (control["samples"], control["lost"]) == (700, 0)
