"""Version 2 of the kernel file, which has taps on a position and on a second sensor.

version: 2
rate: 200.0      # Hz, of the position
order: 1         # what it was tuned for, and what `diff` gives
columns: {position: x, acceleration: a}     # or a `velocity`
delay: 1.0       # steps by which the second sensor is late
states:
  position:
    position: {denominator: 6, taps: [...]}
    sensor: {denominator: 6, taps: [...]}
  ...            # and velocity, acceleration and bias
"""

import reprlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from slopeline.errors import ConfigError
from slopeline.formats.kernel_file import (
    FUSED_VERSION,
    TUNE_AGAIN,
    PlainKey,
    as_yaml,
    check_keys,
    load_document,
    replace_file,
    whole_number,
)
from slopeline.kernels import MAX_TUNED_LENGTH, Kernel
from slopeline.kernels.fused import FEWEST_TAPS, STATES, FusedKernel, shortest

_SIDES = "position", "sensor"
_LARGEST = 1 << 63
_HEADER = (
    "# A slopeline kernel for two sensors. Taps are newest first. For a step of 1, each state\n"
    "# is the sum over both of sum(taps[k] * sample[n-k]) / denominator.\n"
)


@dataclass(frozen=True)
class FusedFile:
    """`columns` names the position and the second sensor."""

    rate: float
    order: int
    columns: tuple[str, str]
    kernel: FusedKernel


def is_fused_file(path: Path) -> bool:
    """Tell whether it is a fused kernel file.

    False if unreadable, which the plain reader reports.
    """
    try:
        return _is_fused(load_document(path))
    except ConfigError:
        return False


def read_fused_file(path: Path) -> FusedFile:
    """Read and check it. Taps that would let a bias through are refused."""
    document = load_document(path)
    try:
        return _parse(document)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def write_fused_file(path: Path, content: FusedFile) -> None:
    """Write the file whole or not at all, and only if it would read back as it is."""
    kernel = content.kernel
    kinds = PlainKey("position"), PlainKey(STATES[kernel.measures])
    document: dict[str, Any] = {
        "version": FUSED_VERSION,
        "rate": float(content.rate),
        "order": content.order,
        PlainKey("columns"): dict(zip(kinds, content.columns, strict=True)),
        PlainKey("delay"): float(kernel.delay),
        PlainKey("states"): {
            PlainKey(state): {
                PlainKey(side): {PlainKey("denominator"): each.denominator, "taps": list(each.taps)}
                for side, each in zip(_SIDES, pair, strict=True)
            }
            for state, pair in zip(STATES, kernel.pairs, strict=True)
        },
    }
    _parse(document)
    replace_file(path, _HEADER + as_yaml(document))


def _is_fused(document: object) -> bool:
    return isinstance(document, dict) and document.get("version") == FUSED_VERSION


def _parse(document: Any) -> FusedFile:
    if not _is_fused(document):
        raise ConfigError(
            f"this is not a kernel file for two sensors, of version {FUSED_VERSION}. "
            "`pipeline tune` writes one, with --acceleration or --velocity."
        )
    _check_map("", document, ("version", "rate", "order", "columns", "delay", "states"))
    rate, delay = _number("rate", document["rate"], 1e-9), _number("delay", document["delay"], -1e9)
    columns = document["columns"]
    measures = 1 if isinstance(columns, dict) and "velocity" in columns else 2
    _check_map("columns.", columns, ("position", STATES[measures]))
    names = columns["position"], columns[STATES[measures]]
    if not all(isinstance(name, str) for name in names) or names[0] == names[1]:
        raise ConfigError("columns: must be two different names, as text.")
    _check_map("states.", document["states"], STATES)
    pairs = []
    for state, name in enumerate(STATES):
        _check_map(f"states.{name}.", entry := document["states"][name], _SIDES)
        sides = zip(_SIDES, shortest(measures, state), strict=True)
        x, u = (_kernel(f"states.{name}.{side}", entry[side], like) for side, like in sides)
        pairs.append((x, u))
    if len({each.length for pair in pairs for each in pair}) > 1:
        raise ConfigError(f"states: all must have the same number of taps. {TUNE_AGAIN}")
    order = whole_number("order", document["order"], 2)
    return FusedFile(rate, order, names, FusedKernel(measures, tuple(pairs), delay))


def _kernel(place: str, entry: Any, like: Kernel) -> Kernel:
    _check_map(f"{place}.", entry, ("denominator", "taps"))
    taps, denominator = entry["taps"], entry["denominator"]
    if type(denominator) is not int or not 0 < denominator < _LARGEST:
        raise ConfigError(f"{place}.denominator: must be a positive whole number. {TUNE_AGAIN}")
    if not (
        isinstance(taps, list)
        and FEWEST_TAPS <= len(taps) <= MAX_TUNED_LENGTH
        and all(type(tap) is int and abs(tap) < _LARGEST for tap in taps)
    ):
        raise ConfigError(
            f"{place}.taps: must be {FEWEST_TAPS} to {MAX_TUNED_LENGTH} whole numbers. {TUNE_AGAIN}"
        )
    kernel = Kernel(tuple(taps), denominator)
    for power in range(like.length):
        if kernel.moment(power) != like.moment(power):
            raise ConfigError(
                f"{place}: the taps are not exact on t**{power}, so they would give wrong values. "
                f"Was the file edited? {TUNE_AGAIN}"
            )
    return kernel


def _check_map(prefix: str, entry: object, keys: tuple[str, ...]) -> None:
    if not isinstance(entry, dict):
        raise ConfigError(f"{prefix.rstrip('.')}: must have {', '.join(keys)}. {TUNE_AGAIN}")
    check_keys(prefix, entry, keys, ())


def _number(place: str, value: Any, least: float) -> float:
    if type(value) not in (int, float) or not least <= value <= 1e9:
        raise ConfigError(f"{place}: must be from {least:g} to 1e9, not {reprlib.repr(value)}.")
    return float(value)
