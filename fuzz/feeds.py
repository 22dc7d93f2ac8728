"""Fuzzes the feeds' parsers: `make fuzz`, or `python fuzz/feeds.py TARGET`.

TARGET is lines, records, messages, usual or replay, and libFuzzer's flags may follow, such as
`-max_total_time=60`. Any input must give sound frames, counted skips or one of our own errors.
"""

import asyncio
import contextlib
import io
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import msgpack
import numpy as np

with atheris.instrument_imports(include=["slopeline", "slopeline_blocks", "mcap"]):
    from mcap.writer import CompressionType, Writer

    from slopeline import core
    from slopeline.errors import SlopelineError
    from slopeline.formats.messages import flat
    from slopeline.formats.messages.frames import FrameEncoder
    from slopeline.formats.messages.template import template_of
    from slopeline.frame import Frame, Gap, Stream
    from slopeline.ingest.sample_reader import SampleReader
    from slopeline_blocks._shared.text_source import TextSource
    from slopeline_blocks.sources.replay_source import ReplaySource
    from slopeline_blocks.sources.serial_source import SerialSource

# Random bytes rarely get far, so the first byte picks sound input to put before them, or to alter.
SETTINGS = [
    {},
    {"rate": 100.0},
    {"columns": ["x"], "time_unit": "ms", "time_bits": 16},
    {"time": "x", "time_unit": "ns", "arithmetic": "float"},
]
LINES = [
    b"",
    b"t,x\n1,2\n2,3\n3,4\n",
    b"t:1,x:2\nt:2,x:3\nt:3,x:4\nt:4,x:",
    b">x:1:2\n>y:1:3\n>x:2:2\n>y:2:3\n>x:3:4\n>y:3:",
    b'{"t":1,"x":2}\n{"t":2,"x":3}\n{"t":',
    b'{"t":1e9,"seq":1,"x":[1,{"y":2}]}\n{"t":2e9,"x":',
    b"t seq x\n1 1 1\n2 2 2\n3 3 3\n",
    b"x:1:1\nt:1\nx:2:2\n",
]
RECORDS = [
    {"record": "Ihf", "fields": ["t", "seq", "x"]},
    {"record": ">dq", "fields": ["t", "x"]},
    {"record": "Qe", "fields": ["t_ns", "x"]},
    {"record": "BB", "fields": ["t", "x"], "checksum": "xor8"},
]
STREAMS = Stream(("x", "y"), 1e7, True, (0.5, 1.0), 48), Stream(("x", "y"))
FRAMES = [
    FrameEncoder().encode(Frame(np.arange(1, 4) * 10**7, np.ones((3, 2), np.int64), stream))
    for stream in STREAMS
]
MESSAGES = [
    *FRAMES,
    msgpack.packb({"t": 1.5, "seq": 3, "x": 2.0, "y": [2**63, None, {"z": True}]}),
    b'{"t": 1700000000.25, "t_ns": null, "seq": 1, "x": 100000000000000000000, "y": -1e300}',
    msgpack.packb({"t": 1.5, "x": 2.0, "y": -300}),
    msgpack.packb({"t_ns": 2**40, "seq": 300, "x": 2.0}, use_single_float=True),
]
USUAL = [
    b'{"t":1700000000.2512345,"x":-0.12345678901234567,"y":1.5e-07}',
    b'{"x": 12, "seq": 7, "y": 123456789.123456789012, "t_ns": 1700000000123456789}',
    msgpack.packb({"t": 1700000000.2512345, "x": 2.0, "y": -300}),
    msgpack.packb({"t_ns": 2**40, "seq": 7, "x": 2.0, "y": 2**40}, use_single_float=True),
]


def make(kind, settings):
    source, frames = kind("in", kind.Settings(**settings)), []
    source.emit = frames.append
    return source, frames


def rows(frames, clocked=True):
    """Checks what blocks rely on, and gives the frames in a form that ignores their chunking."""
    found, last = [], None
    for frame in frames:
        assert frame.data.shape == (len(frame.t), len(frame.channels))
        assert (frame.t[1:] > frame.t[:-1]).all()
        if clocked and last is not None and last.channels == frame.channels:  # or filters restart
            assert frame.t[0] > last.t[-1] or frame.gap == Gap.LOSS
        last = frame
        found += zip(frame.t.tolist(), map(repr, frame.values.tolist()), strict=True)
    return found


def serial(settings, data):
    """However the bytes are cut up, a feed with its own stamps gives the same samples."""
    results = []
    for size in len(data) + 1, 5:
        source, frames = make(SerialSource, {"port": "none", **settings})
        for start in range(0, len(data), size):
            source.receive_bytes(data[start : start + size])
        source.finish()
        results.append(rows(frames))
    return results


def lines(choice, data):
    whole, cut = serial(SETTINGS[choice >> 3 & 3], b"\n" + LINES[choice & 7] + data)
    assert whole == cut or choice & 7 not in (1, 2, 4, 5, 6)


def records(choice, data):
    settings = SETTINGS[choice >> 2 & 3] | RECORDS[choice & 3] | {"sync": "aa"}
    whole, cut = serial(settings, data)
    assert whole == cut


def altered(sound, changes):
    """Each pair of bytes in `changes` is a place and its new value."""
    result = bytearray(sound)
    for place, value in zip(changes[::2], changes[1::2], strict=False):
        result[place % len(result)] = value
    return bytes(result)


def messages(choice, data):
    source, frames = make(TextSource, SETTINGS[choice >> 2 & 3])
    parts = data.split(b"\xc1")  # the one byte that msgpack never uses as a type
    if choice & 16:
        parts = [
            altered(MESSAGES[(choice & 3 | choice >> 6 << 2) % len(MESSAGES)], part)
            for part in parts
        ]
    for batch in parts[:1], parts[1:2], parts[2:]:  # the first may become the template
        (source.receive if choice & 32 else source.receive_packets)(batch)
    source.finish()
    rows(frames)


def usual(choice, data):
    """Whatever the core makes of a message, the decoder makes the same."""
    first = USUAL[choice % len(USUAL)]
    payload = altered(first, data) if choice & 8 else first[: choice >> 4] + data
    if found := core.unpack(template_of(first, ["x", "y"]), [payload], 7):
        reader, message = SampleReader(print, ["x", "y"]), flat.unpack(payload)
        assert found[0].tolist() == [reader.time(message)]
        assert repr(found[1].tolist()) == repr([[float(message[key]) for key in "xy"]])
        assert message.get("seq", 7) == 7


def recording(payloads, compression):
    """With no checksums, so that damage reaches the frames."""
    file = io.BytesIO()
    writer = Writer(file, compression=compression, enable_crcs=False)
    writer.start(library="slopeline")
    writer.add_metadata("slopeline", {"version": "1", "sources": '["in"]'})
    channel = writer.register_channel("in", "msgpack", 0)
    for payload in payloads:
        writer.add_message(channel, 0, payload, 0)
    writer.finish()
    return file.getvalue()


def replay(choice, data):
    compression = CompressionType.ZSTD if choice & 1 else CompressionType.NONE
    content = recording([altered(f, data) if choice & 2 else f for f in FRAMES], compression)
    if not choice & 2:
        start = (choice >> 4) * 32
        content = content[:start] + altered(content[start:], data)

    async def play(source):
        try:
            await source.open()
            await source.run()
        finally:
            await source.close()

    with tempfile.NamedTemporaryFile() as file, contextlib.suppress(SlopelineError):
        Path(file.name).write_bytes(content)
        source, frames = make(ReplaySource, {"path": file.name, "rate": 100 * (choice & 4) or None})
        asyncio.run(play(source))
        rows(frames, clocked=False)


class Harmless(logging.Handler):
    def emit(self, record):
        assert record.getMessage().isprintable(), record.getMessage()


if __name__ == "__main__":
    target = {f.__name__: f for f in (lines, records, messages, usual, replay)}[sys.argv.pop(1)]
    warnings.simplefilter("error")
    logging.getLogger("slopeline").addHandler(Harmless())
    atheris.Setup(sys.argv, lambda data: target(data[0], data[1:]) if data else None)
    atheris.Fuzz()
