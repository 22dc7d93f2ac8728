"""Counts the turns of an angle in C."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction
from math import ceil, floor

import numpy as np

from slopeline.frame import MISSING, Ints
from slopeline.tools.export.code import Code, Member, c_type, cast, shifted, times
from slopeline.tools.export.stages.stage import FLOAT_ERROR, Signal, Stage

TURNS_COMPARED = 1024  # beyond this, the pipeline's floats are coarser than the error allows for
_PERIOD_BITS = 20  # to which a period that is no whole number of counts is scaled up

_RUN = """
    /* Adds whole periods of $period counts to an angle. */
    static inline $out_type @($state *s, $type x, int *refused)
    {
        if (x == $missing) {
            return $out_missing;
        }
        if (!s->is_following) {
            if (s->turns != 0) { /* it has made too many */
                *refused = 1;
                return $out_missing;
            }
            s->last = x;
            s->is_following = 1;
        }
        const $move_type back = $back;

        s->last = x;
        if (back > $half || back < -$half) {
            s->turns += $wraps;
            if (s->turns > $most || s->turns < -$most) {
                s->is_following = 0;
                *refused = 1;
                return $out_missing;
            }
        }
        return $total;
    }
"""


class Unwrap(Stage):
    """`period` is in counts. It follows the angle for about `travel` of the output's counts."""

    def __init__(self, word: str, x: Signal, period: float, travel: int) -> None:
        self.word, self.inputs = word, [x]
        is_whole = abs(period - round(period)) <= period * FLOAT_ERROR
        self._period = Fraction(round(period) if is_whole else period)
        self._lift = 0 if is_whole else max(_PERIOD_BITS - floor(period).bit_length(), 0)
        lifted, start = self._period * 2**self._lift, x.limit << self._lift
        self._most = max(travel // ceil(lifted) - 2, 2 * x.limit // floor(self._period) + 2)
        # A period is its whole counts, and a fraction with as many bits as fit beside the turns.
        self._whole, self._places = floor(lifted), 62 - self._most.bit_length()
        self._fraction = floor(lifted % 1 * 2**self._places)
        self._guard = 0 if is_whole else max(61 - (2 * x.limit + ceil(period)).bit_length(), 0)
        size = x.size * 2**self._lift + TURNS_COMPARED * float(lifted)
        error = x.error * 2**self._lift + (0 if x.bits else size * FLOAT_ERROR)
        output = replace(
            x,
            variable=f"y_{word}",
            scale=x.scale / 2**self._lift,
            limit=start + self._most * ceil(lifted),
            span=floor(lifted / 2) + (0 if is_whole else 3),
            size=size,
            error=error if is_whole else error + 1 + TURNS_COMPARED / 2**self._places,
            noise=x.noise * 2**self._lift,
        )
        self.outputs = [output]
        self.note = (
            f"follows {self._most:,} turns either way. After that, each sample is a range error "
            "until the next init."
        )

    def members(self) -> list[Member]:
        return [
            Member("int64_t", "turns", is_reset=True),
            Member(self.inputs[0].type, "last"),
            Member("uint8_t", "is_following", is_reset=True),
        ]

    def write(self, code: Code, state: str, operations: Counter[str]) -> list[str]:
        x, y, move_type = self.inputs[0], self.outputs[0], c_type(2 * self.inputs[0].limit)
        wraps = "back > 0 ? 1 : -1"
        if x.span >= 1.5 * self._period:
            c_type(2 * (self._divisor + (2 * x.limit << self._guard)))
            over = shifted(cast("back", move_type, "int64_t"), -self._guard)
            wraps = f"{code.helper('quotient')}({over}, {self._divisor})"
            operations["divisions"] += 1
        total = f"{times(cast('x', x.type, 'int64_t'), 1 << self._lift)} + s->turns * {self._whole}"
        if self._fraction:
            total += f" + (s->turns * {self._fraction} >> {self._places})"
        operations.update(multiplications=5 if self._fraction else 2, additions=3)
        function = code.function(
            f"run_{self.word}",
            _RUN,
            period=f"{float(self._period):.15g}",
            state=state,
            type=x.type,
            missing=x.missing,
            out_type=y.type,
            out_missing=y.missing,
            move_type=move_type,
            back=f"{cast('s->last', x.type, move_type)} - x",
            half=min(floor(self._period / 2), 2 * x.limit),
            wraps=wraps,
            most=self._most,
            total=cast(total, "int64_t", y.type),
        )
        return [
            f"const {y.type} {y.variable} = {function}(&s->{self.member}, {x.variable}, &refused);"
        ]

    def answers(self, *columns: Ints) -> list[Ints]:
        out, turns, last = np.full(len(columns[0]), MISSING), 0, None
        for row in np.flatnonzero(columns[0] != MISSING):
            x = columns[0].item(row)
            if last is not None and abs(last - x) > self._period // 2:
                turns += round(Fraction((last - x) << self._guard, self._divisor))
            if abs(turns) > self._most:
                break
            whole = (x << self._lift) + turns * self._whole
            out[row], last = whole + (turns * self._fraction >> self._places), x
        return [out]

    @property
    def _divisor(self) -> int:
        return round(self._period * (1 << self._guard))
