"""Tunes a kernel for one recorded channel, and predicts its error."""

from dataclasses import dataclass, replace
from math import hypot

import numpy as np

from slopeline.errors import ConfigError, SettingError
from slopeline.kernels import MAX_TUNED_LENGTH, SHORT, Kernel
from slopeline.kernels.demand import Demand, foreseeable
from slopeline.kernels.designer import checked_lead
from slopeline.kernels.loop import MAX_PHASE_COST
from slopeline.kernels.loop_settings import UNSTATED, LoopSettings
from slopeline.tuning.arrays import Floats, convolve, delayed, longest_window, rms
from slopeline.tuning.centered import design_centered
from slopeline.tuning.exact import roundings
from slopeline.tuning.outliers import without_outliers
from slopeline.tuning.problem import Problem, pose
from slopeline.tuning.search import Choice, choose
from slopeline.tuning.spectrum import Spectrum, split_spectrum
from slopeline.tuning.timing import ClockVerdict, Timing

MAX_LAG = SHORT // 2
COSTLY = 2.0  # warn if the margins of an assumed loop multiply the error by more than this

_MEMORY = 6.0  # cycles at the motion's bandwidth; older samples say little more
_ROWS = 8000  # to fit on; more would change little
_LENGTHS = 8  # to choose from, in a stated loop
_CURVE = (0.02, 0.05, 0.12, 0.3)  # other lags to try, in the same cycles
# With no crossover given, a velocity must still hold a loop that could make the recorded motion.
_USUAL_LOOP = 4.0  # its crossover, in times the motion's bandwidth,
_ORDINARY_LOOP = 10.0  # but at most this in Hz,
_FASTEST_LOOP = 0.025  # and this in cycles a sample
_NO_SUCH_GAIN = "no kernel of a useful length keeps its gain so low. Raise it, or add lag."


@dataclass(frozen=True)
class Tuning:
    """A channel's kernel. Figures are in the channel's own unit, seconds and hertz.

    `errors` is the expected RMS error by lag, each with a kernel of its own, and `size` the RMS of
    the derivative. `bandwidth` is where motion sinks below `noise`. `notes` are warnings for the
    user.
    """

    kernel: Kernel
    rate: float
    errors: dict[int, float]
    size: float
    noise: float
    bandwidth: float
    clock: ClockVerdict
    notes: tuple[str, ...]

    @property
    def error(self) -> float:
        return self.errors[self.kernel.lag]


def tune(
    values: Floats,
    timing: Timing,
    order: int,
    *,
    lag: int = 0,
    lead: float | None = None,
    rate: float | None = None,
    loop: LoopSettings = UNSTATED,
    max_gain: float | None = None,
    max_taps: int = MAX_TUNED_LENGTH,
    reference: Floats | None = None,
    other_lags: bool = True,
) -> Tuning:
    """Find the kernel with the least error for motion and noise like those in `values`.

    A `rate` declares the samples uniform, whatever their stamps say. The kernel is safe in the
    `loop`. `max_gain` caps the gain at every frequency, per second to the
    power `order`. `reference` is the derivative as another sensor measured it, row for row.
    `max_taps` caps the length. `lead` is the seconds to predict ahead. Error messages are worded
    to follow the channel's name.
    """
    _check_taps(max_taps, order, lag)
    lead = checked_lead(lead, lag > 0)
    check_motion(values[timing.rows])
    values, notes = cleaned(values, timing, fixed_rate=rate is not None)
    unit = float(np.ptp(values[np.isfinite(values)]))
    clock = timing.judge(values / unit)
    by_stamps = clock == "stamps" and rate is None
    room = longest_window(timing.unbroken(values, fixed_rate=rate is not None), 0.75)
    rate = rate or timing.rate
    scale = unit * rate**order  # the fit uses a range of 1 and a sample period of 1
    samples = timing.on_grid(values / unit, by_stamps=by_stamps)

    _check_room(room, lag)
    if lead * rate > room / 4:
        raise SettingError("lead", "is too long for this recording. Give it in seconds.")
    spectrum = split_spectrum(samples, rate)
    smoother = design_centered(spectrum, order, longest_window(np.isfinite(samples), 0.7) // 2)
    target, target_error = smoother.apply(samples), smoother.error
    size = rms(target)
    notes += signal_notes(samples, spectrum, rate) + _rate_notes(timing, rate)
    if reference is not None:
        measured = timing.on_grid(reference / scale, by_stamps=by_stamps)
        notes += _check_reference(measured, target)
        target, target_error = measured, 0.0
    cap = None if max_gain is None else max_gain / rate**order
    asked = loop.demand(order, rate) if loop.hertz else None
    asked, usual = asked and replace(asked, lead=lead * rate), None
    if (order, loop.crossover, cap) == (1, None, None):
        usual = usual_demand(spectrum, rate, lead * rate)

    def demand(n: int) -> Demand | None:
        return asked or (None if n else usual)

    def posed(n: int, lengths: range, rows: int, most: int = _LENGTHS) -> Problem:
        memory = max(_MEMORY / spectrum.bandwidth, 2 / asked.loop.crossover if asked else 0, 34)
        longest = min(lengths.stop, round(memory) + n, room, max_taps)
        lengths = range(min(lengths.start, longest), longest + 1)
        problem = pose(samples, target, order, n, lengths, rows, lead * rate)
        if not asked:
            return problem
        # Each fit within a loop's bounds takes long, so try only every other length.
        return replace(problem, spaces=dict([*problem.spaces.items()][::-2][:most][::-1]))

    def chosen(n: int, lengths: range, rows: int) -> Choice | None:
        return choose(posed(n, lengths, rows, most=1), spectrum, demand(n), cap)

    problem = posed(lag, range(max_taps), _ROWS)
    if (choice := choose(problem, spectrum, demand(lag), cap)) is None:
        if not asked:
            raise SettingError("max_gain", _NO_SUCH_GAIN)
        cures = "lower --lag, " * bool(lag) + "raise --max-gain, " * bool(cap)
        cures += "lower --lead, " * bool(lead)
        cures += "raise --max-taps, " * (len(problem.basis) == max_taps)
        raise loop.refusal(asked, rate, lambda each: choose(problem, spectrum, each, cap), cures)
    if usual and not lag and (free := choose(problem, spectrum, None, None)):
        cost = hypot(choice.error, target_error) / hypot(free.error, target_error)
        notes += [costly_margins(cost, usual, rate, "--crossover")] * (cost > COSTLY)
    others = (
        _other_lags(spectrum, min(room, max_taps)) - {lag} if other_lags and not lead else set()
    )
    if asked:  # a longer delay alone would cost the loop too much
        others = {n for n in others if 360 * asked.loop.crossover * n < MAX_PHASE_COST}
    taps = len(choice.weights)  # the others only make the curve, so a rough search near it will do
    near = {n: range(2 * taps // 3, max(3 * taps // 2, 16) + 2 * n) for n in others}
    choices = {lag: choice} | {n: chosen(n, lengths, _ROWS // 4) for n, lengths in near.items()}
    kernel = _to_integers(choice, samples, order, lag, cap, demand(lag))
    kernel = replace(kernel, rate=rate, lead=lead) if lead else kernel
    if hypot(choice.error, target_error) > size / 2:
        notes.append(
            "The expected error is over half the size of the derivative itself. "
            "It takes a lag, a lower order or a better sensor to do well."
        )
    if kernel.length > SHORT:
        notes.append(
            f"The kernel gives no estimate for {kernel.length / rate:.2g} s after a start or "
            "a gap. If that is too long, or too much for a small processor, lower --max-taps."
        )
    if kernel.length == max_taps:
        remedy = "At a lower rate" if max_taps == MAX_TUNED_LENGTH else "With more"
        notes.append(
            f"The kernel has the most taps allowed, {max_taps:,}. "
            f"{remedy} it could look further back, and may do better."
        )
    return Tuning(
        kernel=kernel,
        rate=rate,
        errors={n: scale * hypot(c.error, target_error) for n, c in sorted(choices.items()) if c},
        size=scale * size,
        noise=unit * spectrum.noise_rms,
        bandwidth=rate * spectrum.bandwidth,
        clock=clock,
        notes=tuple(notes),
    )


def cleaned(values: Floats, timing: Timing, *, fixed_rate: bool) -> tuple[Floats, list[str]]:
    """Return the values with their outliers interpolated, and a note if there were any."""
    by_stamps = (
        not fixed_rate and timing.judge(values / np.ptp(values[np.isfinite(values)])) == "stamps"
    )
    times = timing.times if by_stamps else timing.slots.astype(np.float64)
    values = values.astype(np.float64)
    values[timing.rows], mask = without_outliers(values[timing.rows], times)
    if not (count := int(mask.sum())):
        return values, []
    return values, [
        f"The fit leaves out {count} outlier{'s' * (count > 1)}, the first in sample "
        f"{timing.rows[mask.argmax()] + 1}. The kernel does not reject outliers, and the expected "
        "error does not include them."
    ]


def usual_demand(spectrum: Spectrum, rate: float, lead: float = 0.0) -> Demand:
    usual = min(_USUAL_LOOP * spectrum.bandwidth, _ORDINARY_LOOP / rate, _FASTEST_LOOP)
    return Demand.rigid(1, min(usual, foreseeable(lead)), safe=False, lead=lead)


def costly_margins(cost: float, demand: Demand, rate: float, setting: str) -> str:
    """Return advice on margins that multiply the error by `cost`. `setting` names the key."""
    return (
        f"The margins for a loop of {demand.loop.crossover * rate:.2g} Hz, which is assumed, make "
        f"the error about {cost:.1f} times as large. If the estimate closes a slower loop, give "
        f"`{setting} HZ`; if it closes none, `{setting} none`."
    )


def _check_taps(max_taps: int, order: int, lag: int) -> None:
    fewest = max(order, lag) + 1
    if not fewest <= max_taps <= MAX_TUNED_LENGTH:
        raise SettingError(
            "max_taps",
            f"must be from {fewest} to {MAX_TUNED_LENGTH} at this order and lag, not {max_taps}.",
        )


def check_motion(values: Floats) -> None:
    levels = len(np.unique(values[np.isfinite(values)]))
    if levels < 5:
        raise ConfigError(
            f"shows no motion: it takes on only {levels} different value{'s' * (levels != 1)}. "
            "Record it while it moves as it will in use."
        )


def _check_room(room: int, lag: int) -> None:
    if room < 12:
        raise ConfigError(
            "has too many gaps or missing values: few stretches reach 12 samples. "
            "Make a recording that loses fewer."
        )
    if lag >= room:
        raise SettingError(
            "lag", f"{lag} is too long for the recording's unbroken stretches. Stay below {room}."
        )


def _other_lags(spectrum: Spectrum, room: int) -> set[int]:
    lags = (max(round(cycles / spectrum.bandwidth), 1) for cycles in _CURVE)
    return {0, *(min(lag, MAX_LAG, room // 2) for lag in lags)}


def signal_notes(samples: Floats, spectrum: Spectrum, rate: float) -> list[str]:
    notes = []
    if np.nanmax(np.abs(np.diff(samples))) > 0.8:
        notes.append(
            "The signal jumps by nearly its whole range in one step. If it is an angle that wraps, "
            "unwrap it with --wrap; if that is a glitch, blank the cell. Such jumps spoil the fit."
        )
    if spectrum.tone:
        notes.append(
            f"A faint tone near {spectrum.tone * rate:.2g} Hz is taken for interference. If it is "
            "motion that matters, the error is larger than stated: tune with a reference."
        )
    if np.isfinite(samples).sum() * spectrum.bandwidth < 20:
        notes.append("The recording is short for motion this slow, so the figures are rough.")
    return notes


def _rate_notes(timing: Timing, rate: float) -> list[str]:
    if abs(timing.rate / rate - 1) < 0.02:
        return []
    return [f"The stamps say {timing.rate:.6g} Hz, not {rate:.6g} Hz. Check the rate."]


def _check_reference(measured: Floats, estimate: Floats) -> list[str]:
    """Refuse a reference in other units or of another quantity, and warn of a delayed one."""
    slope = (delayed(estimate, -1) - delayed(estimate, 1)) / 2
    rows = np.column_stack([estimate, slope, measured])
    rows = rows[np.isfinite(rows).all(axis=1)]
    (factor, lead), *_ = np.linalg.lstsq(rows[:, :2], rows[:, 2], rcond=None)
    if not 0.8 < factor < 1.25:
        raise SettingError(
            "reference",
            f"is {factor:.3g} times this derivative, where it should match. "
            "Check its unit, its sign and the order.",
        )
    if abs(lead) < 0.25:
        return []
    return [
        f"The reference is {abs(lead):.1f} samples {'early' if lead > 0 else 'late'}, "
        "and the kernel copies that."
    ]


def _to_integers(
    choice: Choice, samples: Floats, order: int, lag: int, cap: float | None, demand: Demand | None
) -> Kernel:
    """Return the smallest integer taps that match the chosen ones, to 1% of their error."""
    for kernel in roundings(choice.weights, order, lag):
        change = kernel.weights - choice.weights
        if (
            np.linalg.norm(change) <= 1e-3 * np.linalg.norm(choice.weights)
            and rms(convolve(samples, change)) <= 0.01 * choice.error
            and (cap is None or kernel.peak_gain <= cap)
            and (demand is None or demand.is_met(kernel.weights))
        ):
            break
    return kernel
