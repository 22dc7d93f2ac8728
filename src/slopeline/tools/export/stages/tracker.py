"""The tracker in C: the Kalman filter with its steady gains.

Its states are the motion's Taylor coefficients, in counts and samples, so that it predicts with
additions alone. The position is kept relative to the latest sample, so travel costs no bits.
The filter is linear, so the absolute sums of its impulse responses bound every state and error.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, comb, factorial, floor, log2, tau

import numpy as np

from slopeline import engine
from slopeline.errors import SettingError
from slopeline.frame import SECOND, Floats, Frame, Ints, Stream
from slopeline.kernels.random_walk import DERIVATIVES, model_terms, steady_gains
from slopeline.tools.export.code import Code, Member, Overflow, c_type, cast, shifted
from slopeline.tools.export.stages.stage import (
    FLOAT_ERROR,
    Signal,
    Stage,
    as_counts,
    as_floats,
    unbroken,
)

_SLOWEST = 20_000  # samples in a period of the bandwidth
_MEMORY = 128  # radians of the bandwidth, in which an impulse response falls by 2**-64
_GAIN_ERROR = 1e-10  # of the engine's gains, once it takes them to be steady
_TRUNCATIONS = 16  # LSBs that one prediction and correction can drop from a state

_RUN = """
    /* A tracking loop of $bandwidth Hz. Each state is a term of the motion's Taylor series. */
    static inline void @($state *s, $type x,
        $parameters)
    {
        $missing_outputs
        if (x == $missing) {
            s->age = 0;
            return;
        }
        if (s->age == 0) {
            $zeros = 0;
            s->last = x;
        }

        /* Predict. The position is relative to the latest sample, so it then is the error. */
        $predict
        s->last = x;

        /* Correct. */
        const $error_type error = $error;
        $correct

        if (s->age < $wait) {
            s->age++;
            return;
        }
        $outputs
    }
"""


@dataclass(frozen=True)
class _Responses:
    gain: Floats
    powers: Floats
    """How the states at one sample show in those of each later one."""
    moved: Floats
    """For each sample after a step of the input: the states, and then the innovation."""
    start: Floats
    """The largest first state that the engine can infer from innovations of up to 1."""


@lru_cache(maxsize=16)
def _responses(size: int, step: float) -> _Responses:
    (factors, _), (exponents, _) = model_terms(size)
    motion, units = factors * step**exponents, factors[0] * step ** np.arange(size)
    # At an infinite imaginary frequency, a response is the first term of the impulse response.
    gain = steady_gains(size, step, np.array([-500j / step]))[0].real
    kept = motion - np.outer(gain, motion[0])
    powers = np.eye(size)[None]
    while len(powers) < _MEMORY / min(step, 1):
        powers = np.concatenate([powers, powers @ (powers[-1] @ kept)])
    seen = motion[0] @ powers
    start = np.abs(np.linalg.pinv(seen)).sum(axis=1)
    moved = np.column_stack([powers @ kept[:, 0] * units, seen[:, 0]])
    return _Responses(gain * units, powers * np.outer(units, 1 / units), moved, start * units)


@dataclass(frozen=True)
class _Format:
    """Fraction bits of the states, the innovation and the gains, and the error that they leave."""

    states: list[int]
    innovation: int
    gains: list[int]
    is_wide: bool
    error: Floats


class Tracker(Stage):
    def __init__(self, word: str, name: str, x: Signal, bandwidth: float, order: int) -> None:
        if x.rate / bandwidth > _SLOWEST:
            raise SettingError(
                "bandwidth", f"is too low to export. Use {x.rate / _SLOWEST:g} Hz or more."
            )
        self.word, self.inputs, self._bandwidth = word, [x], bandwidth
        self._names = DERIVATIVES[: order + 1]
        self._model = model = _responses(order + 1, tau * bandwidth / x.rate)
        by_steps = np.abs(model.moved).sum(axis=0) * float(x.span)
        by_values = np.abs(np.diff(model.moved, axis=0, prepend=0)).sum(axis=0) * float(x.limit)
        bounds = np.minimum(by_steps, by_values)
        self._bounds, self._innovation = bounds[:-1], float(bounds[-1])
        self._spread, impulse = np.abs(model.powers).sum(axis=0), model.powers @ model.gain
        self._passed = np.abs(impulse).sum(axis=0)
        noise = x.noise * np.sqrt((impulse**2).sum(axis=0))

        # Take the quickest arithmetic whose worst error is well below the input's own rounding.
        formats = [self._format(*each) for each in ((True, False), (False, False), (False, True))]
        self._in = own = next((f for f in formats if (f.error <= noise / 2).all()), formats[-1])
        if own.states[0] < 0 or (own.error > self._bounds / 8).any():
            raise Overflow
        places = [ceil(-log2(each)) for each in np.maximum(noise / 16, own.error)]
        room = 62 - (x.limit + ceil(2 * self._bounds[0])).bit_length()
        places[0] = max(min(places[0], room), 0)
        self._places = [min(pair) for pair in zip(places, own.states, strict=True)]

        lsb, sizes = 2.0 ** -np.array(self._places), self._bounds.copy()
        sizes[0] += x.size + abs(x.offset / x.scale)
        rounding = 2 * sizes * FLOAT_ERROR + model.gain * self._innovation * _GAIN_ERROR
        error = own.error + self._spread @ rounding + self._passed * x.error + lsb
        # The engine starts with larger gains. Wait until that no longer shows.
        transient = np.abs(model.powers) @ model.start * 2 * self._innovation
        self._wait = 2 + int(np.flatnonzero((transient > error / 2).any(axis=1)).max(initial=0))
        self._wait = max(self._wait, ceil(x.rate / bandwidth) + 1, 2 * len(lsb))
        self.outputs = []
        for n, state in enumerate(self._names):
            limit = ceil(1.25 * self._bounds[n] / lsb[n]) + 1
            span = 2 * limit + (0 if n else x.span << self._places[0])
            limit += 0 if n else x.limit << self._places[0]
            output = replace(
                x,
                variable=f"y_{word}_{state}",
                scale=float(x.scale * lsb[n] * factorial(n) * x.rate**n),
                limit=limit,
                span=min(span, 2 * limit),
                size=float(sizes[n] / lsb[n]),
                bits=0,
                offset=0.0 if n else x.offset,
                error=float(1.5 * error[n] / lsb[n]),
                noise=float(noise[n] / lsb[n]),
                order=x.order + n,
                wait=x.wait + self._wait,
                rounded_by=name,
            )
            self.outputs.append(output)
        self.note = f"settles for {self._wait} samples at the start, and after a missing one."

    def _format(self, is_shared: bool, is_wide: bool) -> _Format:
        """Fill each word to within a factor of 2, which is the room for the errors of rounding."""
        gain, size, word = self._model.gain, len(self._names), 62 if is_wide else 31
        motion = np.array([[comb(j, i) for j in range(size)] for i in range(size)])
        largest = motion @ self._bounds + np.abs(gain) * self._innovation
        largest[0] += self.inputs[0].span
        fits = [floor(62 - log2(each)) for each in largest]
        innovation = min(floor(word - 1 - log2(self._innovation)), *fits)
        gains = [floor(word - 0.001 - log2(abs(each))) for each in gain]
        fits = [min(fit, innovation + each) for fit, each in zip(fits, gains, strict=True)]
        states = [min(fits[0 if is_shared else n :]) for n in range(size)]
        innovation = states[0] if is_wide else min(innovation, states[0])
        if states[0] - innovation == 32:  # GCC would make products of 64 bits with a whole word
            states[0 : size if is_shared else 1] = [states[0] - 1] * (size if is_shared else 1)
        gains = [min(each, 62 + own - innovation) for each, own in zip(gains, states, strict=True)]
        lsb = 2.0 ** -np.array(states)
        dropped = _TRUNCATIONS * (lsb + np.abs(gain) * lsb[0])
        dropped += 2.0 ** -np.array(gains) * 0.75 * self._innovation
        error = self._spread @ dropped + self._passed * 2.0**-innovation
        return _Format(states, innovation, gains, is_wide, error)

    def members(self) -> list[Member]:
        pairs = zip(self._names, self._in.states, strict=True)
        return [
            *(Member("int64_t", state, f"with {bits} fraction bits") for state, bits in pairs),
            Member(self.inputs[0].type, "last", "the latest sample"),
            Member("int32_t", "age", "in samples, until it has settled", is_reset=True),
        ]

    def write(self, code: Code, state: str, operations: Counter[str]) -> list[str]:
        x, own, size = self.inputs[0], self._in, len(self._names)
        s, bits = [f"s->{name}" for name in self._names], own.states
        predict = [
            f"{s[n]} += {shifted(s[n + 1], min(bits[n + 1] - bits[n], 63))};"
            for first in range(size - 1)
            for n in range(size - 2, first - 1, -1)
        ]
        move_type = c_type(x.span)
        wider = max(x.type, move_type)
        move = cast(f"({cast('x', x.type, wider)} - s->last)", wider, move_type)
        predict.append(f"{s[0]} -= {move} * (INT64_C(1) << {bits[0]});")
        correct, outputs = [], []
        for n, y in enumerate(self.outputs):
            gain = round(self._model.gain.item(n) * 2.0 ** own.gains[n])
            shift = own.gains[n] + own.innovation - bits[n]
            change = shifted(f"(int64_t)error * {gain}", shift)
            if own.is_wide:
                change = f"{code.helper('product')}(error, {gain}, {shift})"
            correct.append(f"{s[n]} -= {change};")
            largest = 1.25 * self._bounds[n] * 2.0 ** self._places[n] + 1
            value = code.nearest(s[n], bits[n] - self._places[n], largest, y.type)
            if not n:
                value += f" + {shifted(cast('x', x.type, y.type), -self._places[0])}"
            outputs.append(f"*{self._names[n]} = {value};")
        operations.update(
            multiplications=size * (4 if own.is_wide else 1), additions=len(predict) + 2 * size + 2
        )
        pairs = list(zip(self._names, self.outputs, strict=True))
        error_type = "int64_t" if own.is_wide else "int32_t"
        function = code.function(
            f"run_{self.word}",
            _RUN,
            bandwidth=f"{self._bandwidth:g}",
            state=state,
            type=x.type,
            missing=x.missing,
            parameters=", ".join(f"{y.type} *{name}" for name, y in pairs),
            missing_outputs=[f"*{name} = {y.missing};" for name, y in pairs],
            zeros=" = ".join(s),
            predict=predict,
            error_type=error_type,
            error=cast(shifted(s[0], bits[0] - own.innovation), "int64_t", error_type),
            correct=correct,
            wait=self._wait,
            outputs=outputs,
        )
        results = ", ".join(f"&{y.variable}" for y in self.outputs)
        declarations = [f"{y.type} {y.variable};" for y in self.outputs]
        return [*declarations, f"{function}(&s->{self.member}, {x.variable},\n    {results});"]

    def answers(self, *columns: Ints) -> list[Ints]:
        x, (counts,) = self.inputs[0], columns
        t = np.rint(np.arange(len(counts)) * (SECOND / x.rate)).astype(np.int64)
        tracker = engine.Tracker(self._bandwidth, len(self._names) - 1, 0, 0.0, lambda *_: None)
        (out,) = tracker.feed(Frame(t, as_floats(counts), Stream(("",), SECOND / x.rate, True)))
        states = out.data * [x.scale / y.scale for y in self.outputs]
        states[unbroken(counts) <= self._wait] = np.nan
        return [as_counts(column) for column in states.T]
