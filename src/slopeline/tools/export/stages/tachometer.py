"""The engine's `Tachometer` in C, for a polled counter. Time is counted in samples."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction
from math import ceil, floor, log2

import numpy as np

from slopeline import engine
from slopeline.frame import SECOND, Frame, Ints, Stream
from slopeline.tools.export.code import Code, Member, Overflow, c_type, template
from slopeline.tools.export.stages.stage import FLOAT_ERROR, Signal, Stage, as_counts, as_floats

_RESOLVED, _EDGES = 16, 62  # as in the engine: polls or ticks to average over, and edges at most
_PLACES = 24  # bits below one count a sample


class Tachometer(Stage):
    def __init__(self, word: str, name: str, x: Signal, window: float | None) -> None:
        self.word, self.inputs, self._window = word, [x], window
        self._step = round(SECOND / x.rate)  # nanoseconds
        self._wanted = _RESOLVED if window is None else Fraction(window * SECOND) / self._step
        self._edges = min(max(ceil(self._wanted), 1), _EDGES)
        self._places = min(_PLACES, 62 - (self._edges * x.span).bit_length())
        if self._places < 0:
            raise Overflow
        one, jitter = 1 << self._places, 0 if (SECOND / x.rate) % 1 == 0 else 2 / self._step
        output = replace(
            x,
            variable=f"y_{word}",
            scale=x.scale * x.rate / one,
            limit=x.span * one,
            span=2 * x.span * one,
            size=x.span * one,
            bits=0,
            offset=0.0,
            error=1 + one * (2 * x.error + x.span * jitter + 2 * x.size * FLOAT_ERROR),
            noise=x.noise * one / float(max(self._wanted, 1)),
            order=x.order + 1,
            rounded_by=name,
        )
        self.outputs = [output]
        self.note = "gives nothing until it has seen two edges, or none for a second."
        if jitter or x.error or log2(abs(x.scale)) % 1:
            self.note += (
                " Where edges span exactly the window, the pipeline's rounding may take in one "
                "more, and the bound does not hold."
            )

    def members(self) -> list[Member]:
        x, move_type = self.inputs[0], c_type(self.inputs[0].span)
        return [
            Member("int64_t", "patience", "samples without an edge, after which the speed is 0"),
            Member(self.outputs[0].type, "speed", "at the latest edge"),
            Member(x.type, "last"),
            Member(move_type, "tick", "the least change so far", is_reset=True),
            Member(move_type, "moves", "a ring of the latest edges", self._edges),
            Member("int32_t", "intervals", "the samples before each", self._edges),
            Member("int32_t", "since", "samples since the latest", is_reset=True),
            Member("uint8_t", "newest", is_reset=True),
            Member("uint8_t", "run", "edges that went the same way"),
            *(
                Member("uint8_t", f"is_{each}", is_reset=True)
                for each in ("rising", "started", "blind")
            ),
        ]

    def write(self, code: Code, state: str, operations: Counter[str]) -> list[str]:
        x, y = self.inputs[0], self.outputs[0]
        code.helper("magnitude")
        code.helper("quotient")
        is_resolved = f"span >= {ceil(self._wanted)}"
        if self._window is None:
            is_resolved += f" || magnitude(moved) >= {_RESOLVED} * (int64_t)s->tick"
        operations.update(multiplications=3, additions=3 * self._edges + 4, divisions=1)
        function = code.function(
            f"run_{self.word}",
            template("tachometer"),
            state=state,
            type=x.type,
            missing=x.missing,
            out_type=y.type,
            out_missing=y.missing,
            move_type=c_type(x.span),
            edges=self._edges,
            longest=floor(2 * self._wanted),
            is_resolved=is_resolved,
            one=1 << self._places,
            second=SECOND // self._step,
        )
        return [f"const {y.type} {y.variable} = {function}(&s->{self.member}, {x.variable});"]

    def answers(self, *columns: Ints) -> list[Ints]:
        t = np.arange(len(columns[0]), dtype=np.int64) * self._step
        frame = Frame(t, as_floats(columns[0]), Stream(("",), float(self._step), True))
        (speeds,) = engine.Tachometer(self._window, 0.0).feed(frame)
        return [as_counts(speeds.data[:, 0] * (self._step / SECOND * 2**self._places))]
