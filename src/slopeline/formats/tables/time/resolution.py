"""Checks that whole nanoseconds resolve a table's axis, and asks for a stretch if they don't."""

from fractions import Fraction
from statistics import median_low

from slopeline.errors import SettingError
from slopeline.formats.tables.axis import Axis, NeedsStretch, is_too_fine, stretch_for
from slopeline.formats.tables.time.stamp_column import StampColumn
from slopeline.frame import SECOND
from slopeline.ingest.units import MAX_RATE

OLD_STRETCH = 10**6  # which users set by hand, where results cannot be converted back


def check_resolution(
    column: StampColumn | None,
    tick: Fraction,
    rate: float | None,
    axis: Axis,
    stretch: Fraction | None,
    file: str,
) -> None:
    """Check the steps of `column`, whose unit is `tick` ns, or those of an even `rate` in Hz."""
    steps = [abs(step) * tick for step in [*filter(None, column.steps)][:100]] if column else []
    steps = [SECOND / Fraction(str(rate))] if rate else steps
    if not steps:
        return
    usual = median_low(steps)
    steps = [step for step in steps if 2 * step > usual]
    falls = not axis.is_time and column and 3 * len(column.positive_steps) < _moves(column)
    if stretch:
        reach = max(map(abs, column.values[:: len(column.values) - 1 or 1])) if column else 0
        wanted = stretch_for(steps, reach * tick, bool(rate), axis.is_time)
        while not axis.is_time and max(reach * tick, 10**4 * usual) * wanted > 10**17:
            wanted /= 1000
        if (wanted := -wanted if falls else wanted) != stretch:
            request = NeedsStretch("path", f"the axis of {file} cannot be resolved.")
            request.stretch = wanted
            raise request
        if not is_too_fine([usual * abs(stretch)]) or rate:
            return
    if not axis.is_time and (falls or is_too_fine(steps)):
        raise SettingError(
            "axis",
            f"the axis of {file} {'falls' if falls else 'has steps under a millionth of its unit'}"
            ", which only `pipeline diff` on a file can follow. Use that, or rescale the column.",
        )
    if is_too_fine([usual]) and (not rate or rate > MAX_RATE):
        key, value = ("rate", rate / OLD_STRETCH) if rate else ("time_unit", float(tick / 1000))
        raise SettingError(
            key,
            f"the samples of {file} are {float(usual):.3g} ns apart, and time counts in whole "
            f"nanoseconds. {stretch_advice(key, value)}",
        )


def stretch_advice(key: str, value: float) -> str:
    return (
        f"Set `{key}` (--{key.replace('_', '-')}) to {value:.9g}, which stretches time a million "
        "times: derivatives are then per microsecond. `pipeline diff` on a file needs no setting."
    )


def _moves(column: StampColumn) -> int:
    return sum(map(bool, column.steps))
