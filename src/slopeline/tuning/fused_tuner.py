"""Tunes a kernel for a recorded position and a second sensor, and predicts its error."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from math import frexp, hypot, ldexp

import numpy as np

from slopeline.errors import SettingError
from slopeline.kernels import MAX_TUNED_LENGTH, Kernel
from slopeline.kernels.demand import Demand
from slopeline.kernels.fused import (
    BIAS,
    FEWEST_TAPS,
    STATES,
    FusedKernel,
    Pair,
    as_pair,
    scaled,
    shortest,
)
from slopeline.kernels.loop_settings import UNSTATED, LoopSettings
from slopeline.tuning.agreement import Agreement, agree
from slopeline.tuning.arrays import Floats, longest_window, rms
from slopeline.tuning.command_model import identify
from slopeline.tuning.fused_fit import Fit, Fitter
from slopeline.tuning.fused_target import fused_target
from slopeline.tuning.search import length_penalty
from slopeline.tuning.spectrum import split_spectrum
from slopeline.tuning.timing import Timing
from slopeline.tuning.tuner import (
    COSTLY,
    check_motion,
    cleaned,
    costly_margins,
    signal_notes,
    usual_demand,
)

_LONGEST = 2048  # taps
_MEMORY = 16  # cycles at the handover frequency; older samples say little more
_LONG = 512  # taps, beyond which length is penalised more
_TOO_SHORT = 1.5  # times the least error
_SUSPECT_GAIN = 1.25
_DOUBTFUL_GAIN = 0.2  # its standard error, as a share of it
_TAP_BITS = 28


@dataclass(frozen=True)
class FusedTuning:
    """The RMS `error` and `size` are those of the derivative `order`, per second."""

    kernel: FusedKernel
    rate: float
    order: int
    agreement: Agreement
    handover: float
    error: float
    size: float
    notes: tuple[str, ...]


def tune_fused(
    position: Floats,
    sensor: Floats,
    measures: int,
    timing: Timing,
    *,
    order: int = 1,
    rate: float | None = None,
    loop: LoopSettings = UNSTATED,
    max_taps: int = MAX_TUNED_LENGTH,
    is_command: bool = False,
    lead: float = 0.0,
) -> FusedTuning:
    """Tune as `tune` does, with a `sensor` that `measures` derivative 1 or 2, row for row.

    Every state gets taps. The length, and the loop, are judged on the derivative `order`, `lead`
    seconds ahead. A sensor that `is_command` is a torque or a current, of any gain.
    """
    if order > 2:
        raise SettingError("order", "two fused sensors give orders 0 to 2. Choose from those.")
    if max_taps < FEWEST_TAPS:
        raise SettingError("max_taps", f"must be {FEWEST_TAPS} or more for two sensors.")
    check_motion(position[timing.rows])
    position, notes = cleaned(position, timing, fixed_rate=rate is not None)
    unit = float(np.ptp(position[np.isfinite(position)]))
    by_stamps = rate is None and timing.judge(position / unit) == "stamps"
    rate = float(f"{rate or timing.rate:.9g}")  # as it is stored
    asked = Demand(order, loop.at(rate), lead=lead * rate) if loop.hertz else None
    x = timing.on_grid(position / unit, by_stamps=by_stamps)
    key = "command" if is_command else STATES[measures]
    u, room = _on_grid(sensor / unit / rate**measures, x, timing, by_stamps, key)
    if lead * rate > room / 4:
        raise SettingError("lead", "is too long for this recording. Give it in seconds.")

    spectrum = split_spectrum(x, rate)
    notes += signal_notes(x, spectrum, rate)
    command_gain = None
    if is_command:
        # A row has the last cycle's command, which acts in the middle of a period after its delay.
        expected = 0.5 - (asked.loop.delay if asked else 1.0)
        found, doubt = identify(x, u, spectrum.bandwidth, rate, room, expected)
        if doubt > _DOUBTFUL_GAIN:
            notes.append(
                f"The command's gain is known only to {doubt:.0%}, as other forces are large. "
                "Record brisker moves, for longer, with any other joints at rest."
            )
        command_gain, u, found = float(f"{found.gain:.6g}"), u / found.gain, replace(found, gain=1)
    else:
        found = agree(x, u, measures, spectrum.bandwidth, rate)
    if not 1 / _SUSPECT_GAIN < found.gain < _SUSPECT_GAIN:
        notes.append(
            f"The second sensor is {found.gain:.2f} times its {STATES[measures]}. The taps allow "
            "for that, but check the sensor's axis and calibration."
        )
    target = fused_target(x, u, measures, found, rate, room // 2)
    demands = {} if loop.crossover == "none" else {1: usual_demand(spectrum, rate, lead * rate)}
    demands |= {order: asked} if asked else {}

    longest = min(max(round(_MEMORY / target.handover), 32), room // 2, max_taps, _LONGEST)
    new_fitter = partial(
        Fitter, x, u, measures, found, target, spectrum, is_command=is_command, lead=lead * rate
    )
    errors: dict[int, float] = {}
    for length in _lengths(longest):
        if fit := new_fitter(length, longest).fit(order, demands.get(order), ahead=True):
            errors[length] = hypot(fit.error, target.errors[order])
            if is_command and errors[length] > _TOO_SHORT * min(errors.values()):
                break  # as a fit in the command's loop takes long
    if not errors and asked:
        fit_longest = partial(new_fitter(longest, longest).fit, order, ahead=True)
        raise loop.refusal(asked, rate, fit_longest)
    for length in sorted(errors, key=lambda n: errors[n] * length_penalty(n, _LONG)):
        fitter = new_fitter(length, length)
        fits = [fit for n in range(BIAS) if (fit := fitter.fit(n, demands.get(n), ahead=True))]
        if len(fits) == BIAS:
            break
    else:
        raise SettingError("max_taps", "no kernel so short keeps a loop stable. Raise it.")
    # With a lead, the present states only bridge dropouts and the time between samples.
    present = [] if lead else fits.copy()
    present += filter(None, (fitter.fit(n, None) for n in range(len(present), len(STATES))))
    pairs = tuple(_to_integers(fit, shortest(measures, n)) for n, fit in enumerate(present))
    ahead = tuple(as_pair(*fit.weights) for fit in fits if lead)
    if (order, loop.crossover) == (1, None) and (free := fitter.fit(1, None, ahead=True)):
        cost = hypot(fits[1].error, target.errors[1]) / hypot(free.error, target.errors[1])
        notes += [costly_margins(cost, demands[1], rate, "--crossover")] * (cost > COSTLY)
    scale, size = unit * rate**order, rms(target.states[order])
    if errors[length] > size / 2:
        cure = "a lower --crossover" if asked else "a lower order"
        notes.append(
            "The expected error is over half the size of the derivative itself. "
            f"It takes {cure} or better sensors to do well."
        )
    return FusedTuning(
        kernel=FusedKernel(
            measures, pairs, round(found.delay, 3), command_gain, lead * rate, ahead
        ),
        rate=rate,
        order=order,
        agreement=found,
        handover=rate * target.handover,
        error=scale * errors[length],
        size=scale * size,
        notes=tuple(notes),
    )


def _on_grid(
    sensor: Floats, position: Floats, timing: Timing, by_stamps: bool, key: str
) -> tuple[Floats, int]:
    """Return the sensor on the grid, and the longest window that the dropouts mostly allow."""
    if np.isfinite(sensor[timing.rows]).sum() >= 100:
        samples = timing.on_grid(sensor, by_stamps=by_stamps)
        both = np.isfinite(samples + position)
        if both.any() and (room := longest_window(both, 0.75)) >= 4 * FEWEST_TAPS:
            return samples, room
    raise SettingError(
        key,
        "it has too few unbroken samples at the times of the position's. Record both on one "
        "clock, for longer and with fewer gaps.",
    )


def _lengths(longest: int) -> list[int]:
    lengths = (round(longest / 2 ** (n / 2)) for n in range(16))
    return [length for length in lengths if length >= FEWEST_TAPS]


def _to_integers(fit: Fit, likes: Pair) -> Pair:
    kernels = []
    for weights, like in zip(fit.weights, likes, strict=True):
        shift = max(_TAP_BITS - frexp(np.abs(weights).max())[1], 0)
        denominator = 6 << min(shift, 56)  # exactness on a cubic takes thirds
        taps = [round(ldexp(weight, 128)) for weight in weights.tolist()]
        whole = scaled(taps, Fraction(denominator, 1 << 128), like, Fraction(denominator))
        kernels.append(Kernel(tuple(whole), denominator))
    return kernels[0], kernels[1]
