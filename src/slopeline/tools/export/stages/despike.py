"""The engine's `Despike` in C, with exact integers in the place of its floats."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction
from math import floor, log2

import numpy as np

from slopeline.frame import MISSING, SECOND, Ints
from slopeline.tools.export.code import Code, Member, c_type, cast, template
from slopeline.tools.export.stages.stage import FLOAT_ERROR, Signal, Stage

_SIGMAS, _MARGIN, _COARSE = Fraction("1.4826"), Fraction("1.001"), Fraction("0.03")
_SHORTEST = 9
_GAIN = 7  # the absolute sum of a parabola's weights, at most

_FIXED = """
static int @_is_large(const $state *s, int64_t deviation)
{
    (void)s;
    return deviation > $least;
}

"""
_LEARNED = """
/* Learns the sensor's step: the smallest change that has lasted for three samples. */
static void @_learn($state *s)
{
    const $type *x = s->samples;
    int64_t rise = INT64_MAX, fall = INT64_MAX, lasting;
    int newer, older;

    for (newer = 0; newer < 3; newer++) {
        for (older = 3; older < 6; older++) {
            const int64_t change = (int64_t)x[newer] - x[older];

            rise = change < rise ? change : rise;
            fall = -change < fall ? -change : fall;
        }
    }
    lasting = rise > fall ? rise : fall;
    if (lasting > 0 && (s->step == 0 || lasting < s->step)) {
        s->step = lasting;
    }
}

static int @_is_large(const $state *s, int64_t deviation)
{
    return s->step > 0 ? exceeds(deviation, s->step, $steps) : deviation > $least;
}

"""


class Despike(Stage):
    """Deviations are in `_parts` of a count, in which every parabola's value is whole."""

    def __init__(
        self,
        word: str,
        x: Signal,
        window: int,
        threshold: float,
        tolerance: float | None,
        blanks: bool,
    ) -> None:
        self.word, self.inputs, self._blanks = word, [x], blanks
        self._window, self._learns = max(window, _SHORTEST), tolerance is None
        self._count = self._window // 3
        self._parts = 2 * self._count**2
        sigmas = Fraction(threshold).limit_denominator(10**4)
        self._factor, self._steps = _SIGMAS * sigmas, _MARGIN * sigmas * self._parts
        c_type(2 * x.limit)
        c_type(2 * _GAIN * self._parts * min(self._window * x.span, 2 * x.limit))
        # Until its step is learned, a sensor has one of 1 where its values are whole, or else 0.03.
        unit, self._mask = Fraction(abs(x.scale)), None
        if x.offset % 1 == 0 and (unit.denominator == 1 or log2(unit) % 1 == 0):
            self._mask = min(unit.denominator - 1, 2 * 2 ** x.limit.bit_length() - 1)
        least = [self._steps, self._steps * _COARSE]
        if tolerance is not None:
            least = [Fraction(tolerance) * self._parts] * 2
        self._least = [min(floor(each / unit), 2**63 - 1) for each in least]

        move = 0 if blanks else 4 * x.span
        error = x.error if blanks else _GAIN * x.error
        is_even = (SECOND / x.rate) % 1 == 0
        is_exact = x.bits and is_even and self._count % 2 and x.size < 2**40 and not x.error
        if not (blanks or is_exact):  # a tie in rounding, or stamps that are a nanosecond off
            jitter = 0 if is_even else 4 * _GAIN * self._window * x.span * x.rate / SECOND
            error += max(1, x.pipeline_lsb) + jitter + 4 * _GAIN * x.size * FLOAT_ERROR
        limit = x.limit + min(move, _GAIN * x.limit)
        span = min(x.span + 2 * move, 2 * limit)
        self.outputs = [replace(x, variable=f"y_{word}", limit=limit, span=span, error=error)]
        self.note = (
            f"gives nothing for {self._window} samples after a missing one. A sample exactly on "
            "a threshold is no spike here; in the pipeline, rounding decides."
        )

    def members(self) -> list[Member]:
        return [
            *[Member("int64_t", "step", "0 until it is learned", is_reset=True)] * self._learns,
            Member(self.inputs[0].type, "samples", "newest first", self._window + 1),
            Member("uint16_t", "seen", is_reset=True),
            Member("uint16_t", "blank", "samples until a hole has left the window", is_reset=True),
        ]

    def write(self, code: Code, state: str, operations: Counter[str]) -> list[str]:
        x, y, (whole, fractional) = self.inputs[0], self.outputs[0], self._least
        for helper in "magnitude", "ranked", "exceeds":
            code.helper(helper)
        least = str(whole if self._mask == 0 else fractional)
        if self._mask and self._learns:
            least = f"((s->samples[0] | s->samples[1]) & {self._mask} ? {fractional} : {whole})"
        replacement = y.missing
        if not self._blanks:
            # An even base keeps the sum small, and leaves ties as they are.
            off = f"{code.helper('quotient')}((x & 1) * {self._parts} + off, {self._parts})"
            replacement = cast(f"x - (x & 1) + {off}", "int64_t", y.type)
        sorting = (self._window - 2) ** 2 // 2 + self._count**2
        operations.update(
            multiplications=40 + 12 * self._count,
            additions=3 * self._window + 7 * self._count + sorting,
            divisions=int(not self._blanks),
        )
        function = code.function(
            f"run_{self.word}",
            (_LEARNED if self._learns else _FIXED) + template("despike"),
            state=state,
            type=x.type,
            missing=x.missing,
            out_type=y.type,
            out_missing=y.missing,
            window=self._window,
            residuals=self._window - 2,
            count=self._count,
            parts=self._parts,
            factor=f"{self._factor.numerator}, {self._factor.denominator}",
            steps=f"{self._steps.numerator}, {self._steps.denominator}",
            least=least,
            learn=["if (s->seen >= 6) {", "    @_learn(s);", "}"] * self._learns,
            replacement=replacement,
            passed=cast("x", x.type, y.type),
        )
        return [f"const {y.type} {y.variable} = {function}(&s->{self.member}, {x.variable});"]

    def answers(self, *columns: Ints) -> list[Ints]:
        """Decide in integers too, as the engine's floats would settle a tie by chance."""
        out, step, blank = columns[0].copy(), 0, 0
        x: list[int] = []
        for row, sample in enumerate(columns[0].tolist()):
            if sample == MISSING:
                blank = self._window if x else 0
                continue
            x = [sample, *x[: self._window]]
            if self._learns and len(x) >= 6:
                lasting = max(min(x[:3]) - max(x[3:6]), min(x[3:6]) - max(x[:3]))
                step = lasting if lasting > 0 and not 0 < step < lasting else step
            if blank:
                out[row], blank = MISSING, blank - 1
            elif len(x) > 2 and x[0] - x[1] != x[1] - x[2] and (off := self._off(x, step)):
                out[row] = MISSING if self._blanks else round(sample + Fraction(off, self._parts))
        return [np.asarray(out)]

    def _off(self, x: list[int], step: int) -> int:
        """Return how far a spike is from where it should be, or 0 for any other sample."""
        n, middle = self._count, (self._window - 2) // 2
        is_whole = self._mask is not None and not (x[0] | x[1]) & self._mask
        least = step * self._steps or self._least[not is_whole]
        own, *others = (
            self._parts * abs(x[k] - 2 * x[k + 1] + x[k + 2]) for k in range(len(x) - 2)
        )
        points = [(a, a + n, a + 2 * n) for a in range(1, n + 1) if a + 2 * n < len(x)]
        offs = sorted(
            x[a] * b * c - 2 * x[b] * a * c + x[c] * a * b - self._parts * x[0]
            for a, b, c in points
        )
        if len(others) <= middle or len(offs) <= n // 2:
            return 0
        least, off = max(least, sorted(others)[middle] * self._factor), offs[n // 2]
        spread = sorted(abs(each - off) for each in offs)[n // 2]
        return off if own > least and max(least, spread * self._factor) < abs(off) < 2 * own else 0
