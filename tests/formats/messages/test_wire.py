"""The wire formats as plain pyzmq programs see them."""

import json
from unittest.mock import patch

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from slopeline import Pipeline, core
from slopeline.core import twin
from slopeline.formats.messages.flat import flat_encoder
from slopeline.frame import Frame, Stream
from slopeline_blocks._shared.message_source import MessageSource
from support import ROOT, assert_same_bits, free_endpoint, gather


async def through_a_source(messages, rows, **settings):
    endpoint = free_endpoint()
    source = {"type": "zmq_source", "bind": endpoint, "socket": "pull", **settings}
    with zmq.Context() as context, context.socket(zmq.PUSH) as feeder:
        feeder.connect(endpoint)
        async with Pipeline({"blocks": {"s": source}}) as pipeline:
            for message in messages:
                feeder.send_multipart(message if isinstance(message, list) else [message])
            frames = []
            while sum(map(len, frames)) < rows:
                frames.append(await anext(pipeline))
    return gather(frames), pipeline.stats["blocks"]["s"]


async def test_encodings_topics_and_key_order_may_all_vary():
    out, _ = await through_a_source(
        [
            msgpack.packb({"t": 0.5, "a": 1.0, "b": 2.0}),
            b' {"b": 4, "t": 0.75, "a": 3}',
            [b"topic", msgpack.packb({"b": 6.0, "a": None, "t": 99.0, "t_ns": 10**9})],
            b'{"t": 1.25, "a": 7}',
        ],
        rows=4,
    )
    assert out["t"].tolist() == [n * 250_000_000 for n in range(2, 6)]
    np.testing.assert_array_equal(out["s.a"], [1, 3, np.nan, 7])
    np.testing.assert_array_equal(out["s.b"], [2, 4, 6, np.nan])


async def test_two_topics_do_not_pass_for_one_signal_in_silence(caplog):
    topics = [b"left", b"left", b"right"]
    messages = [[topic, msgpack.packb({"t": t, "x": 0})] for t, topic in enumerate(topics)]
    _, counters = await through_a_source(messages, rows=3)
    assert counters["mixed_topics"] == 1
    assert "'left' and 'right'" in caplog.text


async def test_epoch_seconds_keep_their_digits():
    messages = [msgpack.packb({"t": 1700000000.001, "x": 0}), b'{"t":1700000000.002000003,"x":0}']
    out, _ = await through_a_source(messages, rows=2)
    assert out["t"].tolist() == [1700000000_001000000, 1700000000_002000003]


async def test_a_jump_in_seq_is_counted_and_a_bad_message_skipped():
    messages = [json.dumps({"seq": seq, "x": seq}).encode() for seq in (0, 1, 5, 6)]
    out, counters = await through_a_source(
        [*messages[:3], b"\xff", b"[1]", messages[3]], 4, rate=10
    )
    assert out["s.x"].tolist() == [0, 1, 5, 6]
    assert (counters["lost"], counters["malformed"]) == (3, 2)


async def test_a_version_1_frame_still_reads():
    out, _ = await through_a_source([(ROOT / "tests/data/frame_v1.msgpack").read_bytes()], rows=2)
    assert out["t"].tolist() == [0, 10**6]
    np.testing.assert_array_equal([out["s.a"], out["s.b"]], [[0.5, 1.5], [4, np.nan]])


@pytest.mark.parametrize("wire_format", ["msgpack", "json", "frames"])
async def test_what_a_sink_sends(wire_format):
    async def run(endpoint):
        sink = {"type": "zmq_sink", "input": "in", "connect": endpoint, "socket": "push"}
        blocks = {"in": {"type": "push_source"}, "out": sink | {"format": wire_format}}
        async with Pipeline({"blocks": blocks}, outputs=[]) as pipeline:
            await pipeline.push({"x": 1.5, "y": np.nan}, t_ns=1700000000_000000001)

    with zmq.Context() as context, context.socket(zmq.PULL) as reader:
        await run(f"tcp://127.0.0.1:{reader.bind_to_random_port('tcp://127.0.0.1')}")
        topic, payload = reader.recv_multipart()
    assert topic == b"out"
    message = (json.loads if wire_format == "json" else msgpack.unpackb)(payload)
    if wire_format == "frames":
        assert (message["slopeline"], message["channels"]) == (1, ["in.x", "in.y"])
        counts = np.frombuffer(message["data"], "<i8").tolist()
        assert (counts[0] * message["scale"][0], counts[1]) == (1.5, -(2**63))
    else:
        missing = message.pop("in.y")
        assert missing is None if wire_format == "json" else np.isnan(missing)
        assert message == {"t": 1.7e9, "t_ns": 1700000000_000000001, "seq": 0, "in.x": 1.5}


@pytest.mark.parametrize("implementation", [core, twin])
@given(t_ns=st.integers(-(2**62), 2**62), seq=st.integers(0, 2**62), value=st.floats())
def test_packing_agrees_with_msgpack(implementation, t_ns, seq, value):
    frame = Frame(np.array([0, t_ns]), np.array([[0.0], [value]]), Stream(("é" * 40,)))
    with patch.object(core, "pack", implementation.pack):
        encoder = flat_encoder(as_json=False)
    encoder.seq = seq
    message = msgpack.unpackb(encoder.encode(frame)[1])
    expected = {"t": t_ns / 10**9, "t_ns": t_ns, "seq": seq + 1, "é" * 40: value}
    assert repr(message) == repr(expected)


def test_json_has_the_very_digits_that_python_gives(each_core):
    random = np.random.default_rng(0)
    sized = random.normal(size=9000) * 10.0 ** random.integers(-7, 18, 9000)
    short = [float(f"{x:.{n % 17}e}") for n, x in enumerate(sized)]
    edges = np.r_[2.0 ** np.arange(-20, 60), 10.0 ** np.arange(-6, 18), 0, -0.0, 5e-324]
    near = np.nextafter(edges, 0), np.nextafter(edges, np.inf)
    values = np.r_[sized, short, edges, near[0], near[1], -2.2250738585072014e-308, np.nan, -np.inf]
    t = random.integers(-(2**62), 2**62, len(values)) >> random.integers(0, 63, len(values))
    name = 'é%r"\n'
    messages = flat_encoder(as_json=True).encode(Frame(t, values[:, None], Stream((name,))))
    for seq, (ns, x) in enumerate(zip(t.tolist(), values.tolist(), strict=True)):
        expected = {"t": ns / 10**9, "t_ns": ns, "seq": seq, name: x if np.isfinite(x) else None}
        assert messages[seq].decode() == json.dumps(expected, separators=(",", ":"))


@pytest.mark.skipif(core.NAME != "c", reason="only the C core reads templates")
@given(st.integers(0, 2**32))
def test_reading_by_template_changes_nothing(seed):
    random = np.random.default_rng(seed)
    time_key, seq = random.choice(["t", "t_ns"]), 200
    oddities = [{"a": None}, {"b": 2**60 + 1}, {"c": 1.0}, {"b": 3}, {"a": np.nan}, {"a": True}]
    payloads = []
    for n in range(1, 150):
        seq += int(random.choice([1, 0, 5], p=[0.96, 0.02, 0.02]))
        sample = {"b": int(random.integers(300, 999)), "a": random.normal()}
        sample[time_key] = n / 1000 if time_key == "t" else n * 10**6 + 2**60
        sample |= {"seq": seq} if seed % 2 else {}
        if n > 1 and random.random() < 0.05:
            sample |= random.choice([*oddities, {time_key: 1e30}])
        payloads.append(json.dumps(sample).encode() if seed & 2 else msgpack.packb(sample))

    def run(short_way):
        source, frames, long_ways = MessageSource("s", MessageSource.Settings()), [], []
        source.emit = frames.append
        take = source.take_message
        source.take_message = lambda payload: (long_ways.append(payload), take(payload))
        for start in range(0, len(payloads), 3):
            before = len(long_ways)
            source.receive(payloads[start : start + 3])
            if short_way and len(long_ways) > before:
                source._learn(payloads[start])
            source._usual.template = source._usual.template if short_way else None
        source.finish()
        gaps = [(frame.t[0], frame.gap, frame.lost) for frame in frames if frame.gap]
        return len(long_ways), gather(frames), gaps, source.counters

    (few, short, *short_rest), (every, long, *long_rest) = run(True), run(False)
    assert every == len(payloads)
    assert few < 0.8 * every, "the template was hardly taken"
    assert_same_bits(short, long)
    assert short_rest == long_rest
