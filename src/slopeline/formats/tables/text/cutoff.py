"""Detects a truncated last number in a file that has no final line end.

The file does not mark the truncation, so the number is compared with the cells above it.
"""

import math
from collections.abc import Sequence
from itertools import pairwise


def is_cut_off(number: str, above: Sequence[str]) -> bool:
    """Tell whether `number` looks like the start of a longer one. All are in Python's notation."""
    number, above = number.lower(), [n.lower() for n in above]
    if not above:
        return False
    return _breaks_format(number, above) or _breaks_trend(number, above)


def _decimals(number: str) -> str:
    return number.partition("e")[0].partition(".")[2]


def _breaks_format(number: str, above: list[str]) -> bool:
    if number.endswith("."):
        return not any(n.endswith(".") for n in above)
    exponent = len(number.partition("e")[2])
    shortest = min(len(n.partition("e")[2]) for n in above)
    if exponent and shortest:
        return exponent < shortest and any(n.partition("e")[2][1:2] == "0" for n in above)
    lengths = sorted(len(_decimals(n)) for n in above)
    lacking = lengths[0] - len(_decimals(number))
    alike = lengths[0] == lengths[-1]
    # Only a fixed format writes zeros at the end, or as many decimals time after time.
    padded = any(_decimals(n).endswith("0") for n in above)
    if alike and (padded or (lengths[0] >= 3 and len(above) >= 20)):
        return lacking > 0 or shortest > exponent
    if "." not in number:
        return not exponent and lacking > 0 and (padded or (lacking >= 3 and len(above) >= 3))
    if not _decimals(number).strip("0"):
        return False
    # The shortest spelling of a float varies in length, but seldom by this much.
    return lengths[len(lengths) // 10] - len(_decimals(number)) >= (
        2 if alike and len(above) >= 3 else 4
    )


def _breaks_trend(number: str, above: Sequence[str]) -> bool:
    """Tell whether `number` is far from the extrapolated value, and more digits could fix that."""
    values = [float(n) for n in above[-16:]]
    if len(values) < 2 or not all(map(math.isfinite, values)):
        return False
    steps = [b - a for a, b in pairwise(values)]
    second_differences = [b - a for a, b in pairwise(steps)] or steps
    expected = values[-1] + steps[-1]
    last_place = 10.0 ** -len(_decimals(above[-1])) if "e" not in above[-1] else 0
    scatter = max(map(abs, second_differences))
    tolerance = 3 * scatter + 2 * last_place + 1e-12 * abs(expected)
    # A number shorter than all before it gets less benefit of the doubt.
    short = len(above) >= 3 and len(number) < min(map(len, above[-16:]))
    value = float(number)
    if abs(value - expected) <= tolerance - 2 * scatter * short:
        return False
    if "e" in above[-1]:
        mantissa, _, exponent = number.partition("e")
        return 1 <= abs(float(mantissa)) < 10 and len(exponent) < len(above[-1].partition("e")[2])
    if "e" in number or len(number) >= max(map(len, above[-16:])):
        return False
    if "." in number and len(_decimals(number)) >= min(len(_decimals(n)) for n in above):
        return False
    # Further digits would put the size of the number in one of these ranges.
    size, target = abs(value), -expected if number.startswith("-") else expected
    ranges = [(size, size + 10.0 ** -len(_decimals(number)))]
    if "." not in number and size:
        ranges += [(size * 10**k, (size + 1) * 10**k) for k in range(1, 20)]
    return any(low - tolerance <= target <= high + tolerance for low, high in ranges)
