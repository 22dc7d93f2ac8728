"""Refits the kernel of a self-tuning filter. Frequencies are in cycles per sample.

Each refit is the tuner's fit on the recent past, with fewer lengths to choose from. A wideband
fallback kernel runs beside the tuned one, and follows motion that the past has not shown.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import ceil, hypot, log2

import numpy as np

from slopeline.errors import ConfigError
from slopeline.frame import Ints
from slopeline.kernels import MAX_SHIFT, Band, Kernel, design, specify
from slopeline.kernels.demand import Demand, foreseeable
from slopeline.kernels.for_loop import Shape, quietest_safe
from slopeline.kernels.period import steady_period
from slopeline.kernels.subspace import ExactSpace, responses
from slopeline.tuning.arrays import Floats, advanced, convolve, longest_window
from slopeline.tuning.centered import design_centered
from slopeline.tuning.edges import edge_speeds, through_edges
from slopeline.tuning.exact import roundings
from slopeline.tuning.problem import pose
from slopeline.tuning.regrid import regrid
from slopeline.tuning.search import choose
from slopeline.tuning.spectrum import Spectrum, split_spectrum

MAX_TAPS = 2049

# By order, in Hz and at most in cycles a sample.
_USUAL_CROSSOVER = (6.0, 0.01), (6.0, 0.01), (1.0, 0.005), (0.5, 0.0025)
_FALLBACK_BANDWIDTH = (20.0, 0.04), (12.0, 0.04), (5.0, 0.03), (3.0, 0.03)
_MIN_BANDWIDTH = 1 / MAX_TAPS  # the least bandwidth of the wideband kernel
_FASTER_LOOPS = 4, 2  # times the crossover: loops that the fallback should also keep safe,
_FASTEST_LOOP = 0.025  # up to this crossover times (loop delay + 1 sample)
_REST_WINDOW = 0.45  # periods of the crossover
_MEMORY = 3.0, 3.0, 1.0, 1.0  # by order, in cycles at the motion's bandwidth
_ROWS = 3000  # to fit on
_FEWEST = 100  # samples
_LENGTHS = 3  # to choose from
_ACTIVE_RANGE = 12.0  # times the noise; a signal with a smaller range is at rest
_DEVIATION_MARGIN = 1.5  # times the 99.9th percentile of the two kernels' past difference
_QUIETER = 0.8  # the share of the noise that is worth a change of kernel at rest
_GATE_TIMES = np.geomspace(28, 448, 13)  # samples; the noise gate's time constants to choose from
_AVERAGED = 0.075  # the share of the noise that may be left in its running means
_FREQUENCIES = np.geomspace(1e-4, 0.5, 200)
_PRECISION = 1e-5  # of the integer taps


@dataclass(frozen=True)
class Past:
    """One channel's latest samples, and what its kernel must do."""

    values: Floats
    t: Ints
    rate: float
    """In Hz."""
    wide: Floats
    at_rest: Floats
    demand: Demand
    closes_loop: bool
    """If not, the demand only limits the kernel of a sensor at rest."""
    weighs_margins: bool
    """Whether to compute how much error the demand adds."""


@dataclass(frozen=True)
class Tuned:
    """What runs on one channel. Sizes are per sample period."""

    kernel: Kernel
    bandwidth: float
    max_deviation: float = 0.0
    """Of its estimates from the wideband kernel's."""
    noise: float = 0.0
    """The RMS of that in its estimates."""
    gate_time: float = 0.0
    """The noise gate's time constant in samples, or 0 if no quieter estimate may take over."""
    times_edges: bool = False
    """Whether the times between a coarse counter's edges do better than the kernel."""
    cost: float = 1.0
    """Its error relative to that of a kernel with no margins, if that was asked for."""


def default_demand(order: int, rate: float, lead: float = 0.0) -> Demand:
    """Return the margins to keep when no loop is stated. `rate` is in Hz, `lead` in samples."""
    hertz, most = _USUAL_CROSSOVER[order]
    return Demand.rigid(order, min(hertz / rate, most, foreseeable(lead) / 2), lead=lead)


@lru_cache(maxsize=64)
def wide_kernel(demand: Demand, rate: float) -> Kernel | None:
    """Return a kernel that meets the demand and follows fast motion, or None if there is none."""
    order, loop = demand.order, demand.loop
    hertz, most = _FALLBACK_BANDWIDTH[order]
    bandwidth = max(min(hertz / rate, most, foreseeable(demand.lead)), _MIN_BANDWIDTH)
    if order == 1 and (loop.span or loop.delay):
        return _wideband_velocity(demand, bandwidth)
    while bandwidth < min(1, 1.1 * foreseeable(demand.lead)) and loop.crossover < 0.5:
        band = specify(order, bandwidth=bandwidth, lead=demand.lead)
        assert isinstance(band, Band)
        kernel = band.at(1.0)[0]
        # With one degree less, a kernel lags a little, but overshoots far less.
        plainer = design(order, length=kernel.length, degree=order, family="savgol")
        for candidate in (kernel,) if demand.lead else (kernel, plainer):
            if candidate.length <= MAX_TAPS and demand.is_met(candidate.weights):
                return candidate
        bandwidth *= 1.4
    return quietest_safe(demand, _shape(demand), most=MAX_TAPS)


def _wideband_velocity(demand: Demand, bandwidth: float) -> Kernel | None:
    """Design the velocity fallback: if possible, safe in faster and more flexible loops too."""
    loop = demand.loop
    fastest = min(_FASTEST_LOOP / (loop.delay + 1), bandwidth)
    faster = [max(min(times * loop.crossover, fastest), loop.crossover) for times in _FASTER_LOOPS]
    loops = [loop.at(crossover) for crossover in [*faster, loop.crossover]]
    if loop.sensor == "motor" and loop.crossover <= fastest:
        loops = [replace(each, resonance=None) for each in loops] + loops
    for followed, each in product((bandwidth, bandwidth / 2, 0.0), dict.fromkeys(loops)):
        kernel = quietest_safe(replace(demand, loop=each), _shape(demand), followed, MAX_TAPS)
        if kernel and demand.is_met(kernel.weights):
            return kernel
    return None


def _shape(demand: Demand) -> Shape:
    """Return the shape. Position and velocity get no delay, which would be a tracking error."""
    return Shape(demand.order, demand.order + (demand.order < 2 or demand.lead > 0))


def refit(past: Past) -> Tuned | None:
    """Fit a kernel, if the past shows enough. With no motion, it is the quietest safe one."""
    present, demand = np.isfinite(past.values), past.demand
    if present.sum() < _FEWEST:
        return None
    times = (past.t - past.t[0]) / steady_period(past.t)
    with np.errstate(all="ignore"):
        if not (unit := float(np.ptp(past.values[present]))) < np.inf:
            return None
        samples = (past.values - past.values[present][0]) / (unit or 1)
        if through_edges(samples) is None:  # or else interpolation would blur the edges
            samples = regrid(times[present], samples[present], round(times[-1]) + 1)
        if np.isfinite(np.diff(samples, 3)).sum() < _FEWEST // 2:
            return None
        try:
            found = _best(samples, past)
        except (ConfigError, np.linalg.LinAlgError, ArithmeticError, ValueError, IndexError):
            found = None  # as for a sensor at rest, or one that is mostly gaps
        tuned = found or assess(as_integers(past.at_rest, demand.order))
        weights = tuned.kernel.weights
        if past.closes_loop and not demand.is_met(weights):
            return None
        deviation = _max_deviation(samples, weights, past.wide, is_proven=found is not None)
        if past.closes_loop and not _may_blend(weights, past):
            tuned = replace(tuned, gate_time=0.0)
        return replace(tuned, max_deviation=unit * deviation, noise=unit * tuned.noise)


def assess(kernel: Kernel, spectrum: Spectrum | None = None) -> Tuned:
    """Find a kernel's noise, and how long that takes to average out. By default it is white."""
    frequency = _FREQUENCIES if spectrum is None else spectrum.frequency
    power = np.abs(responses(kernel.weights[:, None], frequency)[:, 0]) ** 2
    power *= np.gradient(frequency) * (1 if spectrum is None else spectrum.noise)
    step = 1 - np.exp(-2j * np.pi * frequency)
    fast, slow = (1 / (1 + step * (n * _GATE_TIMES[:, None] - 1)) for n in (1, 6))
    shares = (np.abs(fast - slow) ** 2 @ power) / (np.abs(1 - fast) ** 2 @ power)
    time = _GATE_TIMES[np.r_[shares[:-1] < _AVERAGED**2, True].argmax()]
    noise = 0.0 if spectrum is None else float(np.sqrt(power.sum()))
    return Tuned(kernel, kernel.bandwidth(), noise=noise, gate_time=float(time))


def _may_blend(weights: Floats, past: Past) -> bool:
    """Tell whether the kernel for a rest is quieter, and their blends keep the margins too."""
    apart = difference(past.at_rest, weights)
    blends = (difference(weights, -share * apart) for share in (0.25, 0.5, 0.75))
    is_quieter = np.linalg.norm(past.at_rest) < _QUIETER * np.linalg.norm(weights)
    return bool(is_quieter) and all(map(past.demand.is_met, blends))


def difference(first: Floats, second: Floats) -> Floats:
    """Subtract taps that may differ in length."""
    taps = np.zeros(max(len(first), len(second)))
    taps[: len(first)] += first
    taps[: len(second)] -= second
    return taps


def as_integers(weights: Floats, order: int) -> Kernel:
    """Round to exact integer taps over a power of two, as a kernel file holds them."""
    rounding = 2**order * len(weights) ** 0.5  # the size of its errors, at a shift of 0
    shift = ceil(log2(rounding / (_PRECISION * float(np.linalg.norm(weights)))))
    return next(roundings(weights, order, 0, min(shift, MAX_SHIFT)))


@lru_cache(maxsize=64)
def at_rest(demand: Demand, wide: Kernel) -> Kernel:
    """Return the quietest kernel that meets the demand."""
    most = min(max(ceil(_REST_WINDOW / demand.loop.crossover), wide.length), MAX_TAPS)
    return quietest_safe(demand, _shape(demand), most=most) or wide


def _best(samples: Floats, past: Past) -> Tuned | None:
    """Fit taps, if there is motion to fit them to."""
    order, lead, present = past.demand.order, past.demand.lead, np.isfinite(samples)
    smooth = through_edges(samples)
    spectrum = split_spectrum(samples if smooth is None else smooth, past.rate)
    if _ACTIVE_RANGE * max(spectrum.noise_rms, _quantisation_noise(samples)) > 1:
        return None
    smoother = design_centered(spectrum, order, longest_window(present, 0.7) // 2)
    target = smoother.apply(samples if smooth is None else smooth)
    useful = max(round(_MEMORY[order] / spectrum.bandwidth), 34)
    longest = min(useful, longest_window(present, 0.75), MAX_TAPS)
    problem = pose(samples, target, order, 0, range(order + 3, longest + 1), _ROWS, lead)
    lengths, degree = sorted(problem.spaces)[::-2][:_LENGTHS][::-1], _shape(past.demand).degree
    spaces = {n: ExactSpace.of(problem.spaces[n].basis, order, -lead, degree) for n in lengths}
    problem = replace(problem, spaces=spaces)
    choice = choose(problem, spectrum, past.demand if past.closes_loop else None, None)
    free = choose(problem, spectrum, None, None) if past.weighs_margins else None
    # A fit to a short past may still do worse than a designed kernel.
    candidates = [*([choice.weights] if choice else []), past.at_rest, past.wide]
    candidates = [weights for weights in candidates if len(weights) < len(samples) // 2]
    outputs = [convolve(samples, weights) for weights in candidates]
    if smooth is not None and order == 1 and not past.closes_loop:
        outputs.append(edge_speeds(samples))
    misses = np.array(outputs) - advanced(target, lead)
    errors = np.sqrt(np.square(misses[:, np.isfinite(misses).all(axis=0)]).mean(axis=1))
    cost = hypot(errors.min(), smoother.error) / hypot(free.error, smoother.error) if free else 1.0
    weights = candidates[int(errors[: len(candidates)].argmin())]
    tuned = assess(as_integers(weights, order), spectrum)
    return replace(tuned, times_edges=int(errors.argmin()) == len(candidates), cost=cost)


def _max_deviation(samples: Floats, tuned: Floats, wideband: Floats, is_proven: bool) -> float:
    """Return the clamp's limit: the kernels' past difference if `is_proven`, or the noise's."""
    taps = difference(tuned, wideband)
    # An encoder at rest shows none of the noise that it will have once it moves.
    least = 3 * float(np.linalg.norm(taps)) * _quantisation_noise(samples)
    apart = np.abs(convolve(samples, taps))
    apart = apart[np.isfinite(apart) & is_proven]
    return _DEVIATION_MARGIN * max(float(np.quantile(apart, 0.999)) if len(apart) else 0.0, least)


def _quantisation_noise(samples: Floats) -> float:
    """Return the RMS quantisation error, taking the smallest change as one LSB."""
    steps = np.abs(np.diff(samples))
    return float(steps[steps > 0].min(initial=1.0) / 12**0.5)
