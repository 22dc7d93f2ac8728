"""A fusion in its recursive form, whose cost does not grow with its window.

The taps of a fusion with a `bandwidth` lie on a few polynomials. So each output is a combination of
a few moments of the window, which can be updated from the samples that enter and leave it. Those
updates are exact in integers: nothing drifts, and only the last combination is rounded.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil, factorial, floor, log2, prod

import numpy as np

from slopeline.frame import MISSING, Ints
from slopeline.kernels.fused import STATES, FusedKernel
from slopeline.tools.export.code import Code, Member, Overflow, c_type, cast, shifted, times
from slopeline.tools.export.stages.fir import Fir
from slopeline.tools.export.stages.history import History
from slopeline.tools.export.stages.stage import Stage

_DEGREES = 6  # moments of one window, at most
_PIECES = 2
_SENSORS = "position", "sensor"

_OLDER = """
    static inline $type @(const $state *h, unsigned age)
    {
        const unsigned at = h->newest + age;

        return h->samples[at < ${size}u ? at : at - ${size}u];
    }
"""
_RUN = """
    /* A fusion over $length samples. Its taps lie on polynomials, so it needs only a few moments
     * of each sensor's window. They are exact, and so never drift. */
    static inline void @($state *s, const $position *position, const $sensor *sensor,
        $parameters)
    {
        $missing_outputs
        if (position->unbroken == 0 || sensor->unbroken == 0) {
            s->age = 0;
            $zeros
            return;
        }
        s->age += s->age <= $length;

        $update
        if (s->age < $length) {
            return;
        }

        $outputs
    }
"""


class NoPolynomial(Exception):
    """The taps lie on none."""


@dataclass(frozen=True)
class _Moment:
    """The sum over `length` ages of a sample times a binomial coefficient of its age.

    The age is counted from the middle, where the moments are smallest and cancel least.
    """

    sensor: int
    length: int
    degree: int

    def weight(self, age: int) -> int:
        top = age - self.length // 2 + 1
        return prod(range(top - self.degree + 1, top + 1)) // factorial(self.degree)

    @property
    def name(self) -> str:
        return f"{_SENSORS[self.sensor]}{self.length}_{self.degree}"


Term = _Moment | tuple[int, int]
"""A moment, or the sensor and age of a single sample."""


def _terms(sensor: int, taps: Sequence[int]) -> dict[Term, int]:
    """Split taps into polynomials that each reach from the newest sample, and a few single taps."""
    terms: dict[Term, int] = {}
    rest = np.trim_zeros(np.array(taps, dtype=object), "b")
    for _ in range(_PIECES):
        if len(rest) <= _DEGREES:
            break
        length = len(rest)
        # Newton's formula extends the oldest taps to the middle, and so gives the factors.
        tail = [np.diff(rest[-_DEGREES:], n)[0] for n in range(_DEGREES)]
        back = length // 2 - 1 - (length - _DEGREES)
        steps = [prod(range(back - n + 1, back + 1)) // factorial(n) for n in range(_DEGREES)]
        for degree in range(_DEGREES):
            if factor := sum(a * b for a, b in zip(tail[degree:], steps, strict=False)):
                terms[moment := _Moment(sensor, length, degree)] = factor
                rest = rest - [factor * moment.weight(age) for age in range(length)]
        rest = np.trim_zeros(rest, "b")
    if len(rest) > _DEGREES:
        raise NoPolynomial
    return terms | {(sensor, age): tap for age, tap in enumerate(rest) if tap}


class RunningSums(Stage):
    """Gives nearly what `exact` gives, which are the same fusion's filters with taps."""

    def __init__(
        self, word: str, name: str, histories: list[History], kernel: FusedKernel, exact: list[Fir]
    ) -> None:
        self.word, self.inputs = word, exact[0].inputs
        self._histories, self._length, self.exact = histories, kernel.length, exact
        x, u = self.inputs
        worths = (
            Fraction(1),
            Fraction(u.scale) / Fraction(x.scale) / Fraction(x.rate) ** kernel.measures,
        )
        self._factors: list[dict[Term, float]] = []
        for pair in kernel.pairs:
            self._factors.append({})
            for sensor, (each, worth) in enumerate(zip(pair, worths, strict=True)):
                newest, taps = histories[sensor].taps_for([*each.taps, 0])
                is_position = x.travels and each is kernel.pairs[0][0]
                if newest != each.denominator * is_position:
                    raise NoPolynomial
                for term, factor in _terms(sensor, taps).items():
                    self._factors[-1][term] = float(factor * worth / each.denominator)
        used = list(dict.fromkeys(term for factors in self._factors for term in factors))
        self._moments = sorted(
            {
                replace(m, degree=n)
                for m in used
                if isinstance(m, _Moment)
                for n in range(m.degree + 1)
            },
            key=lambda m: (m.sensor, m.length, -m.degree),
        )
        self._limits = {term: self._limit(term) for term in [*used, *self._moments]}
        self._types = {moment: c_type(self._largest_update(moment)) for moment in self._moments}

        # In counts of the position, and samples.
        units = [x.scale * x.rate ** kernel.order(n) for n in range(len(STATES))]
        likes = [fir.outputs[0] for fir in exact]
        ratios = [like.scale / unit for like, unit in zip(likes, units, strict=True)]
        noises = [like.noise * abs(ratio) for like, ratio in zip(likes, ratios, strict=True)]
        for self._is_wide in False, True:
            word_bits = 62 if self._is_wide else 31
            self._drops = {t: self._limits[t].bit_length() - word_bits for t in used}
            if self._is_wide:
                self._drops = dict.fromkeys(used, 0)
            found = [
                self._precision(f, noise) for f, noise in zip(self._factors, noises, strict=True)
            ]
            if all(error <= noise / 2 for (_, _, error), noise in zip(found, noises, strict=True)):
                break
        self._formats, self.outputs = [], []
        for n, (like, (inner, places, error)) in enumerate(zip(likes, found, strict=True)):
            own = sum(abs(factor) * self._limits[term] for term, factor in self._factors[n].items())
            if x.travels and not n:
                places = max(min(places, 62 - (x.limit + ceil(2 * own)).bit_length()), 0)
            if not 0 < inner - places < 63:
                raise Overflow
            ratio = abs(ratios[n]) * 2.0**places
            # The pipeline rounds its taps and its output, too.
            slack = ratio * (like.error + 1 + like.size * 2.0**-40) + error * 2.0**places + 1
            limit = ceil(like.limit * ratio * (1 + 2.0**-30) + slack)
            output = replace(
                like,
                variable=f"y_{word}_{STATES[n]}",
                scale=units[n] * 2.0**-places,
                limit=limit,
                span=min(ceil(like.span * ratio * (1 + 2.0**-30) + 2 * slack), 2 * limit),
                size=like.size * ratio,
                error=slack,
                noise=like.noise * ratio,
                rounded_by=name,
            )
            self._formats.append((inner, places, min(limit, 2 * own * 2.0**places + 1)))
            self.outputs.append(output)

    def _limit(self, term: Term) -> int:
        if not isinstance(term, _Moment):
            return self._histories[term[0]].limit
        weights = sum(abs(term.weight(age)) for age in range(term.length))
        return self._histories[term.sensor].limit * weights

    def _largest_update(self, moment: _Moment) -> int:
        lower = self._limits[replace(moment, degree=moment.degree - 1)] if moment.degree else 0
        ends = abs(moment.weight(0)) + abs(moment.weight(moment.length))
        return self._limits[moment] + lower + ends * self._histories[moment.sensor].limit

    def _precision(self, factors: dict[Term, float], noise: float) -> tuple[int, int, float]:
        """Return the fraction bits of an output's sum and of the output, and the sum's error."""
        word_bits, sum_bits = (62, 125) if self._is_wide else (31, 62)
        largest = sum(abs(factor) * self._limits[term] for term, factor in factors.items())
        widest = max(abs(factor) * 2.0 ** self._drops[term] for term, factor in factors.items())
        inner = floor(min(sum_bits - log2(largest), word_bits - 0.001 - log2(widest)))
        places = min(ceil(-log2(noise / 16)), floor(61 - log2(largest)), inner - 1)
        inner = min(inner, places + 62)
        error = largest * 2.0**-52
        for term, factor in factors.items():
            drop = self._drops[term]
            error += (self._limits[term] / 2.0**drop + 1) * 2.0 ** -(inner + 1)
            error += abs(factor) * 2.0**drop if drop > 0 else 0
        return inner, places, error

    def members(self) -> list[Member]:
        age = Member("int32_t", "age", "in samples, until one has left the window", is_reset=True)
        return [
            *(Member(self._types[moment], moment.name, is_reset=True) for moment in self._moments),
            age,
        ]

    def write(self, code: Code, state: str, operations: Counter[str]) -> list[str]:
        def sample(sensor: int, age: int) -> str:
            h = self._histories[sensor]
            if not age:
                return f"{_SENSORS[sensor]}->samples[{_SENSORS[sensor]}->newest]"
            older = code.function("older", _OLDER, type=h.type, state=h.state, size=h.size)
            return f"{older}({_SENSORS[sensor]}, {age})"

        update: list[str] = []
        for sensor, length in dict.fromkeys((m.sensor, m.length) for m in self._moments):
            kind, lines = c_type(self._histories[sensor].limit), []
            for m in (m for m in self._moments if (m.sensor, m.length) == (sensor, length)):
                own = self._types[m]
                ends = (m.weight(0), "enters"), (-m.weight(length), "leaves")
                parts = [times(cast(end, kind, own), weight) for weight, end in ends]
                lower = [f"s->{replace(m, degree=m.degree - 1).name}"] * bool(m.degree)
                if lower:
                    lower = [cast(lower[0], self._types[replace(m, degree=m.degree - 1)], own)]
                total = " + ".join(lower + parts) if m.degree else f"{parts[0]} - leaves"
                lines.append(f"    s->{m.name} += {total};")
                operations.update(multiplications=2 * bool(m.degree), additions=3)
            update += [
                "{",
                f"    const {kind} enters = {sample(sensor, 0)};",
                f"    const {kind} leaves = {sample(sensor, length)} * (s->age > {length});",
                "",
                *lines,
                "}",
            ]
        outputs = self._combine(code, sample)
        products = len(STATES) * len(self._drops) * (4 if self._is_wide else 1)
        operations.update(multiplications=products, additions=products)
        pairs = list(zip(STATES, self.outputs, strict=True))
        function = code.function(
            f"run_{self.word}",
            _RUN,
            state=state,
            position=self._histories[0].state,
            sensor=self._histories[1].state,
            length=self._length,
            parameters=", ".join(f"{y.type} *{name}_out" for name, y in pairs),
            missing_outputs=[f"*{name}_out = {y.missing};" for name, y in pairs],
            zeros=[f"s->{moment.name} = 0;" for moment in self._moments],
            update=update,
            outputs=outputs,
        )
        given = ", ".join(f"&s->{each.member}" for each in (self, *self._histories))
        results = ", ".join(f"&{y.variable}" for y in self.outputs)
        declarations = [f"{y.type} {y.variable};" for y in self.outputs]
        return [*declarations, f"{function}({given},\n    {results});"]

    def _combine(self, code: Code, sample: Callable[[int, int], str]) -> list[str]:
        """Return the statements that make the outputs from the moments."""
        kind, count = "int64_t" if self._is_wide else "int32_t", len(self._drops)
        sum_type, lines = "two_words" if self._is_wide else "int64_t", []
        for n, (term, drop) in enumerate(self._drops.items()):
            if isinstance(term, _Moment):
                value, own = f"s->{term.name}", self._types[term]
            else:
                value, own = sample(*term), self._histories[term[0]].type
            value = cast(shifted(value, max(drop, 0)), own, kind)
            lines.append(f"const {kind} term{n} = {shifted(value, min(drop, 0))};")
        rows = [
            round(factors.get(term, 0) * 2.0 ** (inner + drop))
            for factors, (inner, _, _) in zip(self._factors, self._formats, strict=True)
            for term, drop in self._drops.items()
        ]
        start, steps = "sums[state] = 0;", "sums[state] += (int64_t)factors[{0}] * term{0};"
        if self._is_wide:
            start = "sums[state].high = sums[state].low = 0;"
            steps = code.helper("add_product") + "(&sums[state], factors[{0}], term{0});"
        table = code.table(f"factors_{self.word}", kind, rows)
        lines += [
            f"{sum_type} sums[{len(STATES)}];",
            "",
            f"for (int state = 0; state < {len(STATES)}; state++) {{",
            f"    const {kind} *factors = &{table}[{count} * state];",
            "",
            *(f"    {line}" for line in (start, *map(steps.format, range(count)))),
            "}",
        ]
        for n, (state, y) in enumerate(zip(STATES, self.outputs, strict=True)):
            inner, places, largest = self._formats[n]
            if self._is_wide:
                value = f"{code.helper('rounded128')}(&sums[{n}], {inner - places})"
                value = cast(value, kind, y.type)
            else:
                value = code.nearest(f"sums[{n}]", inner - places, largest, y.type)
            if state == STATES[0] and self.inputs[0].travels:
                last = cast("position->last", self.inputs[0].type, y.type)
                value += f" + {shifted(last, -places)}"
            lines.append(f"*{state}_out = {value};")
        return lines

    def answers(self, *columns: Ints) -> list[Ints]:
        answers = []
        for fir, y in zip(self.exact, self.outputs, strict=True):
            ratio = Fraction(fir.outputs[0].scale) / Fraction(y.scale)
            counts = fir.answers(*columns)[0].tolist()
            answers.append(np.array([n if n == MISSING else round(n * ratio) for n in counts]))
        return answers
