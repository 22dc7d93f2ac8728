"""`format: frames`: a chunk of samples in one msgpack map, complete enough for a late joiner."""

import math
import struct
from dataclasses import astuple, replace
from typing import Any

import msgpack
import numpy as np

from slopeline.engine import rises_within
from slopeline.errors import Malformed
from slopeline.frame import (
    MAX_CHANNELS,
    MAX_LOST,
    SAMPLED,
    Frame,
    Gap,
    Ints,
    Part,
    Stream,
    after_loss,
)
from slopeline.ingest.units import LIMIT

VERSION = 1
MARK = "slopeline"  # the key that holds the version, and tells frames from flat samples

_TIMES = np.dtype("<i8")
_COUNTS = np.dtype("<i8")
_FLOATS = np.dtype("<f8")
_BIN = struct.Struct(">6sI").pack  # a key and the type byte of msgpack's `bin 32`, and its size
_GAPS = {gap.value: gap for gap in Gap}


class FrameEncoder:
    def __init__(self) -> None:
        packer = msgpack.Packer()
        self._pack, self._map_header = packer.pack, packer.pack_map_header
        self._stream: Stream | None = None
        self._header, self._entries = b"", 0  # the stream's own entries of the map
        self.seq = 0
        """How many samples have been encoded."""

    def encode(self, frame: Frame, **extra: int | str) -> bytes:
        """Return a message. The arrays are put in by hand, as msgpack would copy them twice."""
        if frame.stream is not self._stream:
            self._stream, header = frame.stream, _header_of(frame.stream)
            self._header, self._entries = self._pack(header)[1:], len(header)
        own: dict[str, Any] = {"seq": self.seq, "gap": int(frame.gap), **extra}
        if frame.lost:
            own["lost"] = frame.lost
        if frame.marks is not None:
            own["marks"] = frame.marks.tobytes()
        self.seq += len(frame.t)
        t, data = np.ascontiguousarray(frame.t).data, np.ascontiguousarray(frame.data).data
        start = self._map_header(self._entries + len(own) + 2), self._header, self._pack(own)[1:]
        return b"".join(
            (*start, _BIN(b"\xa4t_ns\xc6", t.nbytes), t, _BIN(b"\xa4data\xc6", data.nbytes), data)
        )


def _header_of(stream: Stream) -> dict[str, Any]:
    header = {
        MARK: VERSION,
        "channels": stream.channels,
        "step_ns": stream.step,
        "uniform": stream.uniform,
        "scale": stream.scale,
        "bits": stream.bits,
    }
    if stream.parts or stream.incomplete:
        header |= {"parts": list(map(astuple, stream.parts)), "incomplete": stream.incomplete}
    return header


class FrameDecoder:
    def __init__(self, next_seq: int | None = None) -> None:
        self.next_seq = next_seq
        self.interrupted = False
        """Set it to put a gap before the next frame."""
        self._header: tuple[Any, ...] = ()
        self._stream = Stream(())

    def decode(self, message: dict[str, Any]) -> tuple[Frame, int]:
        """Return the frame in an unpacked message, and the samples lost on the way before it.

        It has a gap after any that is missing or refused.
        """
        interrupted, self.interrupted = self.interrupted, True
        if message.get(MARK) != VERSION:
            raise Malformed(f"its frames are not version {VERSION}; upgrade slopeline here")
        get = message.get
        header = get("channels"), get("step_ns", 0), get("uniform"), get("scale"), get("bits", 63)
        joined = get("parts"), get("incomplete")
        if (header, joined) != self._header:
            self._stream, self._header = _with_parts(_stream(*header), *joined), (header, joined)
        stream = self._stream
        try:
            t = np.frombuffer(message["t_ns"], _TIMES)
            data = np.frombuffer(message["data"], _FLOATS if stream.scale is None else _COUNTS)
            data = data.reshape(len(t), len(stream.channels))
            gap, seq = _GAPS[get("gap", 0)], message["seq"]
            marks = _marks(message["marks"], len(t), len(stream.parts)) if stream.parts else None
        except (KeyError, TypeError, ValueError):
            raise Malformed("its seq, t_ns or data is missing or of the wrong size") from None
        if type(seq) is not int or not len(t):
            raise Malformed("it needs a whole seq and at least one sample")

        if not rises_within(t, LIMIT):
            raise Malformed("its times do not increase")
        skipped = 0 if self.next_seq is None else seq - self.next_seq
        self.next_seq, self.interrupted = seq + len(t), False
        if skipped or interrupted:
            lost = skipped if 0 < skipped < MAX_LOST else 0
            return after_loss(Frame(t, data, stream, marks=marks)), lost
        told = get("lost") if gap else 0
        lost = told if type(told) is int and 0 < told < MAX_LOST else 0
        return Frame(t, data, stream, gap, lost, marks), 0

    def reject(self, frame: Frame) -> None:
        """Give up the frame that was just decoded. The next one then tells of its loss."""
        assert self.next_seq is not None
        self.next_seq -= len(frame.t)
        self.interrupted = True


def _marks(content: bytes, rows: int, parts: int) -> Ints:
    marks = np.frombuffer(content, _COUNTS).reshape(rows, parts).copy()
    marks[1:] &= SAMPLED
    return marks


def _with_parts(stream: Stream, listed: Any, incomplete: Any) -> Stream:
    parts, free = [], set(range(len(stream.channels)))
    try:
        for columns, step, uniform, paused in listed or ():
            if not _is_step(step, uniform) or any(type(column) is not int for column in columns):
                raise ValueError
            for column in columns:
                free.remove(column)
            parts.append(Part(tuple(columns), float(step), bool(uniform), bool(paused)))
    except (KeyError, TypeError, ValueError):
        raise Malformed("its parts do not fit its channels") from None
    return replace(stream, parts=tuple(parts), incomplete=bool(incomplete))


def _stream(channels: Any, step: Any, uniform: Any, scale: Any, bits: Any) -> Stream:
    if not (isinstance(channels, list) and all(isinstance(name, str) for name in channels)):
        raise Malformed("its channels are not a list of names")
    if not 0 < len(set(channels)) == len(channels) <= MAX_CHANNELS:
        raise Malformed(f"it needs 1 to {MAX_CHANNELS} channels, each with its own name")
    if not _is_step(step, uniform):
        raise Malformed("its step_ns is not a time")
    if scale is None:
        return Stream(tuple(channels), float(step), bool(uniform))
    sized = isinstance(scale, list) and len(scale) == len(channels)
    if not (sized and all(_is_number(value) and 1e-250 < abs(value) < 1e250 for value in scale)):
        raise Malformed("its scale is not a number for each channel")
    if type(bits) is not int or not 1 <= bits <= 63:
        raise Malformed("its bits are not from 1 to 63")
    return Stream(tuple(channels), float(step), bool(uniform), tuple(map(float, scale)), bits)


def _is_step(step: Any, uniform: Any) -> bool:
    return _is_number(step) and (1 <= step < 2**62 or (step == 0 and not uniform))


def _is_number(value: Any) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))
