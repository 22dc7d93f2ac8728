"""An FIR filter in C: the exact sum of taps times samples, rounded once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import floor, hypot, log2

import numpy as np

from slopeline import core
from slopeline.frame import MISSING, SECOND, Ints, Stream
from slopeline.kernels import Kernel
from slopeline.kernels.fixed_point import EXPECTED_BITS, TAP_BITS, FixedPoint
from slopeline.tools.export.code import Code, bits_of, c_type, cast
from slopeline.tools.export.stages.history import History
from slopeline.tools.export.stages.stage import FLOAT_ERROR, Signal, Stage, unbroken

_RUN = """
    static $type @($parameters)
    {
        $declare
        if ($is_short) {
            return $missing;
        }
        $body
    }
"""


class Fir(Stage):
    """Sums over one history, or over a fusion's two. `like` has the output's scale and order.

    `resolution` is that to which the pipeline rounds an input of floats.
    """

    def __init__(
        self,
        word: str,
        inputs: list[Signal],
        parts: Sequence[tuple[History, Sequence[int]]],
        shift: int,
        like: Signal,
        resolution: float,
    ) -> None:
        self.word, self.inputs = word, inputs
        self.taps = [taps for _, taps in parts]
        self._parts = [(history, *history.taps_for(taps)) for history, taps in parts]
        self._largest = sum(
            abs(newest) * h.signal.limit + h.limit * sum(map(abs, kept))
            for h, newest, kept in self._parts
        )
        sums = [(x, sum(map(abs, t)), sum(t)) for x, t in zip(self.inputs, self.taps, strict=True)]
        lsb = max(x.pipeline_lsb if x.bits else resolution / abs(x.scale) for x in self.inputs)
        size = sum(x.size * gain for x, gain, _ in sums)
        error, fine = sum(input_error(x, resolution) * gain for x, gain, _ in sums), shift
        if error or like.error:
            # It is not bit for bit, so bits below the error are dropped.
            error += (like.error + lsb / 2) * 2**shift + size * FLOAT_ERROR
            carried = sum(x.error * gain for x, gain, _ in sums if x.rounded_by)
            shift = min(max(shift, floor(log2(carried or 1))), TAP_BITS)
            error += 2**shift
        self._shift, unit = shift, 2.0**shift
        scale, limit = like.scale * 2.0 ** (shift - fine), -(-self._largest >> shift)
        pairs = zip(self.inputs, self.taps, strict=True)
        output = replace(
            like,
            variable=f"y_{word}",
            scale=scale,
            limit=limit,
            span=min((sum(x.span * gain for x, gain, _ in sums) >> shift) + 2, 2 * limit),
            size=size / unit,
            pipeline_lsb=lsb * 2.0 ** (fine - shift),
            offset=sum(x.offset / x.scale * total for x, _, total in sums) / unit * scale,
            error=error / unit,
            noise=hypot(*(x.noise * hypot(*taps) for x, taps in pairs)) / unit,
            wait=max(x.wait for x in self.inputs) + len(self.taps[0]) - 1,
            rounded_by=max(x.rounded_by for x in self.inputs),
        )
        self.outputs = [output]

    def write(self, code: Code, state: str, operations: Counter[str]) -> list[str]:
        y, shift, terms = self.outputs[0], self._shift, []
        names = ["h"] if len(self._parts) == 1 else ["position", "sensor"]
        histories = [(name, part[0]) for name, part in zip(names, self._parts, strict=True)]
        wide: list[str] = []
        for name, (history, newest, kept) in zip(names, self._parts, strict=True):
            if any(kept):
                call, result = history.dot(code, self.word, name, kept, operations)
                if result:
                    terms.append((call, result))
                wide.append(f"add_shifted(&sum, {call}, 0);" if result else f"{call};")
            if newest:
                terms.append((f"{newest} * (int64_t){name}->last", "int64_t"))
                wide.append(f"add_product(&sum, {newest}, {name}->last);")
                operations["multiplications"] += 4
        declare, largest = [], self._largest + (1 << shift)
        if len(terms) == len(wide) and largest < 2**63:
            kind = max([c_type(largest), *(result for _, result in terms)], key=bits_of)
            total = " + ".join(cast(call, result, kind) for call, result in terms) or "0"
            if shift:
                total = f"{code.helper(f'rounded{bits_of(kind)}')}({total}, {shift})"
            body = [f"return {cast(total, kind, y.type)};"]
        else:
            for line in wide:
                if line.startswith("add_"):
                    code.helper(line.partition("(")[0])
            total = f"{code.helper('rounded128')}(&sum, {shift})"
            declare = ["two_words sum;", ""]
            body = ["sum.high = sum.low = 0;", *wide, f"return {cast(total, 'int64_t', y.type)};"]
        function = code.function(
            f"run_{self.word}",
            _RUN,
            type=y.type,
            missing=y.missing,
            parameters=", ".join(f"const {h.state} *{name}" for name, h in histories),
            is_short=" || ".join(f"{name}->unbroken < {len(self.taps[0])}u" for name in names),
            declare=declare,
            body=body,
        )
        arguments = ", ".join(f"&s->{history.member}" for _, history in histories)
        return [f"const {y.type} {y.variable} = {function}({arguments});"]

    def answers(self, *columns: Ints) -> list[Ints]:
        return [convolved(self.taps, self._shift, columns)]


def plan_fir(word: str, x: Signal, history: History, kernel: Kernel, resolution: float) -> Fir:
    """Take the taps and the shift that the pipeline has for this kernel."""
    stream = Stream(("",), SECOND / x.rate, True, (x.scale,), x.bits or EXPECTED_BITS)
    fixed = FixedPoint(kernel, stream, refitted=False)
    like = replace(
        x,
        scale=fixed.output.scales.item(0),
        bits=fixed.output.bits,
        error=0.0,
        order=x.order + kernel.order,
        lag=x.lag + kernel.lag,
    )
    return Fir(word, [x], [(history, fixed.taps.tolist())], fixed.shift, like, resolution)


def input_error(x: Signal, resolution: float) -> float:
    """Return the counts by which a signal may differ from what the pipeline's filter takes."""
    return x.error + (0 if x.bits else resolution / abs(x.scale) / 2)


def convolved(taps: Sequence[Sequence[int]], shift: int, columns: Sequence[Ints]) -> Ints:
    """Filter each column with its taps, and round the sum, with the pipeline's own inner loop."""
    length, out = len(taps[0]), np.full(len(columns[0]), MISSING)
    samples = np.column_stack(columns).reshape(-1, 1)
    both = np.array(taps[::-1], np.int64).T.ravel()
    whole = np.r_[False, unbroken(*columns) >= length, False]
    for start, end in np.flatnonzero(np.diff(whole)).reshape(-1, 2):
        sums = core.fir(both, shift, samples[(start - length + 1) * len(taps) : end * len(taps)])
        assert sums is not None
        out[start:end] = sums[:: len(taps), 0]
    return out
