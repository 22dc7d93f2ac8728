"""Tells a number that lost its end from the last number of a file with no final line end.

Nothing in the file marks the difference, so the cells above it in its column have to.
"""

import math
from collections.abc import Sequence
from itertools import pairwise


def is_cut_off(number: str, above: Sequence[str]) -> bool:
    """Whether `number` looks like the start of a longer one. All are spelled as Python does."""
    if not above:
        return False
    return _breaks_format(number.lower(), [n.lower() for n in above]) or _breaks_trend(
        number, above
    )


def _decimals(number: str) -> str:
    return number.partition("e")[0].partition(".")[2]


def _breaks_format(number: str, above: list[str]) -> bool:
    if number.endswith("."):
        return not any(n.endswith(".") for n in above)
    exponent = len(number.partition("e")[2])
    shortest = min(len(n.partition("e")[2]) for n in above)
    if exponent and shortest:
        return exponent < shortest and any(n.partition("e")[2][1:2] == "0" for n in above)
    lengths = {len(_decimals(n)) for n in above}
    lacking = min(lengths) - len(_decimals(number))
    # Only a fixed format writes zeros at the end, or the same many decimals time after time.
    padded = any(_decimals(n).endswith("0") for n in above)
    fixed = len(lengths) == 1 and (padded or (min(lengths) >= 3 and len(above) >= 3))
    if fixed:
        return lacking > 0 or shortest > exponent
    if padded and not exponent and "." not in number:
        return lacking > 0
    return lacking >= 3 and _decimals(number).strip("0") != ""


def _breaks_trend(number: str, above: Sequence[str]) -> bool:
    """Whether `number` is far from where the column was going, and more digits could mend that."""
    values = [float(n) for n in above[-16:]]
    if len(values) < 2 or not all(map(math.isfinite, values)):
        return False
    steps = [b - a for a, b in pairwise(values)]
    bends = [b - a for a, b in pairwise(steps)] or steps
    expected = values[-1] + steps[-1]
    last_place = 10.0 ** -len(_decimals(above[-1].lower())) if "e" not in above[-1].lower() else 0
    reach = 3 * max(map(abs, bends)) + 2 * last_place + 1e-12 * abs(expected)
    value = float(number)
    if abs(value - expected) <= reach:
        return False
    if "e" in above[-1].lower():
        return len(number.lower().partition("e")[2]) < len(above[-1].lower().partition("e")[2])
    if "e" in number.lower() or len(number) >= max(map(len, above[-16:])):
        return False
    # Further digits would put the size of the number in one of these ranges.
    size, target = abs(value), -expected if number.startswith("-") else expected
    ranges = [(size, size + 10.0 ** -len(_decimals(number)))]
    if "." not in number and size:
        ranges += [(size * 10**k, (size + 1) * 10**k) for k in range(1, 20)]
    return any(low - reach <= target <= high + reach for low, high in ranges)
