"""The linear system behind every kernel, solved in exact arithmetic.

With taps h[k], newest sample first:

1. sum(h[k] * (lag - k)**p) is order! for p == order, and 0 for the other p up to `degree`.
   A kernel that predicts has a `lag` below 0, which need not be whole.
2. sum(h[k] * (-1)**k * k**p) is 0 for p below `zeros`.
3. sum(h[k] * exp(2j * pi * f * k)) is 0 for the frequency f of each notch: see notch.py.
4. Any freedom that is left minimises sum(h[k]**2).
"""

from collections.abc import Sequence
from fractions import Fraction
from math import comb, floor, lcm, perm
from operator import mul

import numpy as np

Taps = tuple[list[int], int]
"""Integer taps and their common denominator, not yet in lowest terms."""
Lag = int | Fraction


def solve(order: int, length: int, lag: Lag, degree: int, zeros: int) -> Taps:
    if degree + 1 + zeros == length:
        return determined(order, lag, degree, zeros)
    return nearest(([0] * length, 1), order, lag, degree, zeros)


def determined(
    order: int, lag: Lag, degree: int, zeros: int, notches: Sequence[Fraction] = ()
) -> Taps:
    """Solve in closed form the case in which rules 1 to 3 leave no freedom.

    Write the taps as a polynomial in the one-sample delay w. Rule 2 makes (1 + w)**zeros a factor.
    Rule 1 says that near w = 1 the whole agrees with the ideal w**lag * (-log w)**order. So the
    other factor is the Taylor series of ideal / (1 + w)**zeros in u = 1 - w, cut off at `degree`.
    A notch at f is given as s = 4 * sin(pi * f)**2, and is one more factor, u**2 + s * w.
    """
    terms = degree + 1
    unit = lcm(*range(1, terms + 1))
    minus_log = [0] + [unit // n for n in range(1, terms)]  # -log(1 - u), times unit
    binomials = [Fraction(1)]  # (1 - u)**lag
    for n in range(degree):
        binomials.append(binomials[-1] * (n - lag) / (n + 1))
    whole = lcm(*(each.denominator for each in binomials))
    series = [int(each * whole) for each in binomials]
    for _ in range(order):
        series = [sum(map(mul, series[: n + 1], minus_log[n::-1])) for n in range(terms)]

    series = [term << degree for term in series]  # makes room for the halving below
    for _ in range(zeros):  # divide by 1 - u/2, which is (1 + w) / 2
        for n in range(1, terms):
            series[n] += series[n - 1] // 2

    denominator = whole * unit**order << (degree + zeros)
    for s in notches:
        a, b = s.as_integer_ratio()  # divide by a - a*u + b*u**2, with room made as above
        quotient = [0, 0]
        for term in series:
            quotient.append(term * a**degree + quotient[-1] - b * quotient[-2] // a)
        series, denominator = quotient[2:], denominator * a**terms

    taps = [series[-1]]
    for term in series[-2::-1]:  # Horner's rule, with u = 1 - w
        taps = [a - b for a, b in zip([*taps, 0], [0, *taps], strict=True)]
        taps[0] += term
    for _ in range(zeros):
        taps = [a + b for a, b in zip([*taps, 0], [0, *taps], strict=True)]
    for s in notches:
        a, b = s.as_integer_ratio()
        shifted = zip([*taps, 0, 0], [0, *taps, 0], [0, 0, *taps], strict=True)
        taps = [b * (x - 2 * y + z) + a * y for x, y, z in shifted]
    return taps, denominator


def nearest(start: Taps, order: int, lag: Lag, degree: int, zeros: int) -> Taps:
    """Make the least change to `start` that obeys rules 1 and 2.

    That change is a combination of the rules' own rows, which are the powers of the time u = lag -
    k: plain for rule 1, and times (-1)**u for rule 2.
    """
    taps, unit = np.array(start[0], dtype=object), start[1]
    length, lead, lag = len(taps), Fraction(floor(lag) - lag), floor(lag)
    u = np.arange(lag, lag - length, -1).astype(object)
    rows = [(p, False) for p in range(degree + 1)] + [(p, True) for p in range(zeros)]
    sums = _power_sums(lag - length + 1, lag + 1, 2 * max(degree, zeros))
    gram = [[sums[a != b][p + q] for q, b in rows] for p, a in rows]
    wanted = [0 if a or p < order else perm(p, order) * lead ** (p - order) * unit for p, a in rows]
    if taps.any():
        signed = taps, taps * (1 - 2 * (u % 2))
        wanted = [goal - signed[a] @ u**p for goal, (p, a) in zip(wanted, rows, strict=True)]
    weights = eliminate(gram, wanted)
    denominator = lcm(*(weight.denominator for weight in weights))
    if taps.any():  # cancel no factor by the luck of its last bits, which vary by machine
        inverse = (eliminate(gram, column) for column in np.eye(len(rows), dtype=int).tolist())
        denominator = lcm(denominator, *(each.denominator for row in inverse for each in row))
    whole = [int(weight * denominator) for weight in weights]
    parts = np.split(np.array(whole, dtype=object), [degree + 1])
    plain, alternating = (np.polyval(part[::-1], u) for part in parts)
    alternating[1 - lag % 2 :: 2] *= -1
    return (taps * denominator + plain + alternating).tolist(), denominator * unit


def _power_sums(start: int, stop: int, highest: int) -> tuple[list[int], list[int]]:
    """Return the sums of u**p and of (-1)**u * u**p over a range, for p up to `highest`.

    Each follows from the lower ones, as the sums of differences of powers telescope.
    """
    plain: list[int] = []
    signed: list[int] = []
    for p in range(highest + 1):
        lower = sum(comb(p + 1, j) * total for j, total in enumerate(plain))
        plain.append((stop ** (p + 1) - start ** (p + 1) - lower) // (p + 1))
        ends = (-1) ** (start % 2) * start**p - (-1) ** (stop % 2) * stop**p
        signed.append((ends - sum(comb(p, j) * total for j, total in enumerate(signed))) // 2)
    return plain, signed


def eliminate(matrix: list[list[int]], wanted: Sequence[Lag]) -> list[Fraction]:
    """Gaussian elimination. The matrix is positive definite, so no pivot is zero."""
    rows = [[*map(Fraction, row), Fraction(b)] for row, b in zip(matrix, wanted, strict=True)]
    for i, pivot in enumerate(rows):
        for row in rows[i + 1 :]:
            factor = row[i] / pivot[i]
            row[i:] = [a - factor * b for a, b in zip(row[i:], pivot[i:], strict=True)]
    solution: list[Fraction] = []
    for i, row in reversed(list(enumerate(rows))):
        solution.insert(0, (row[-1] - sum(map(mul, row[i + 1 : -1], solution))) / row[i])
    return solution
