"""The kernel file that has taps on a position and on a second sensor.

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

It is of version 3 only if it has one of these, which a reader of version 2 must not overlook:

columns: {position: x, command: u}
gain: 0.37       # of the command, for an acceleration of 1 per second²
lead: 0.004      # seconds
ahead: ...       # as `states`, but that much later, and with no bias
"""

import reprlib
from dataclasses import dataclass, replace
from fractions import Fraction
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
from slopeline.kernels.fused import BIAS, FEWEST_TAPS, STATES, FusedKernel, Pair, moments

_EXTENDED_VERSION = 3
_TOLERANCE = 1e-12  # of the moments of taps with a lead, for time in windows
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
    kinds = PlainKey("position"), PlainKey(kernel.kind)
    document: dict[str, Any] = {
        "version": _EXTENDED_VERSION if kernel.command_gain or kernel.ahead else FUSED_VERSION,
        "rate": float(content.rate),
        "order": content.order,
        PlainKey("columns"): dict(zip(kinds, content.columns, strict=True)),
        PlainKey("delay"): float(kernel.delay),
    }
    if kernel.command_gain:
        document[PlainKey("gain")] = kernel.command_gain
    if kernel.ahead:
        document[PlainKey("lead")] = float(f"{kernel.lead / content.rate:.14g}")
        document[PlainKey("ahead")] = _entries(kernel.ahead)
    document[PlainKey("states")] = _entries(kernel.pairs)
    _parse(document)
    replace_file(path, _HEADER + as_yaml(document))


def _entries(pairs: tuple[Pair, ...]) -> dict[str, Any]:
    return {
        PlainKey(state): {
            PlainKey(side): {PlainKey("denominator"): each.denominator, "taps": list(each.taps)}
            for side, each in zip(_SIDES, pair, strict=True)
        }
        for state, pair in zip(STATES, pairs, strict=False)
    }


def _is_fused(document: object) -> bool:
    if not isinstance(document, dict):
        return False
    version = document.get("version")
    return version == FUSED_VERSION or (version == _EXTENDED_VERSION and "states" in document)


def _parse(document: Any) -> FusedFile:
    if not _is_fused(document):
        raise ConfigError(
            f"this is not a kernel file for two sensors, of version {FUSED_VERSION} or "
            f"{_EXTENDED_VERSION}. `pipeline tune` writes one, with --acceleration, --velocity or "
            "--command."
        )
    columns, is_extended = document.get("columns"), document["version"] == _EXTENDED_VERSION
    kinds = ["velocity", *["command"] * is_extended]
    kind = next((k for k in kinds if isinstance(columns, dict) and k in columns), "acceleration")
    keys = ["version", "rate", "order", "columns", "delay", "states"]
    keys += ["gain"] * (kind == "command") + ["lead", "ahead"] * (
        is_extended and "lead" in document
    )
    _check_map("", document, tuple(keys))
    rate, delay = _number("rate", document["rate"], 1e-9), _number("delay", document["delay"], -1e9)
    _check_map("columns.", document["columns"], ("position", kind))
    names = document["columns"]["position"], document["columns"][kind]
    if not all(isinstance(name, str) for name in names) or names[0] == names[1]:
        raise ConfigError("columns: must be two different names, as text.")
    measures = 1 if kind == "velocity" else 2
    kernel = FusedKernel(measures, _pairs("states", document, measures, 0.0), delay)
    if kind == "command":
        if type(gain := document["gain"]) not in (int, float) or not 1e-30 < abs(gain) < 1e30:
            raise ConfigError(f"gain: must be a number other than 0. {TUNE_AGAIN}")
        kernel = replace(kernel, command_gain=float(gain))
    if "lead" in keys:
        lead = _number("lead", document["lead"], 1e-9) * rate
        kernel = replace(kernel, lead=lead, ahead=_pairs("ahead", document, measures, lead))
    if len({each.length for pair in kernel.pairs + kernel.ahead for each in pair}) > 1:
        raise ConfigError(f"states: all must have the same number of taps. {TUNE_AGAIN}")
    return FusedFile(rate, whole_number("order", document["order"], 2), names, kernel)


def _pairs(key: str, document: Any, measures: int, lead: float) -> tuple[Pair, ...]:
    names, pairs = STATES[:BIAS] if lead else STATES, []
    _check_map(f"{key}.", document[key], names)
    for state, name in enumerate(names):
        _check_map(f"{key}.{name}.", entry := document[key][name], _SIDES)
        x, u = (_kernel(f"{key}.{name}.{side}", entry[side]) for side in _SIDES)
        sides = zip(_SIDES, (x, u), moments(measures, state, lead), strict=True)
        for side, kernel, wanted in sides:
            _check_exact(f"{key}.{name}.{side}", kernel, wanted, _TOLERANCE if lead else 0.0)
        pairs.append((x, u))
    return tuple(pairs)


def _kernel(place: str, entry: Any) -> Kernel:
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
    return Kernel(tuple(taps), denominator)


def _check_exact(place: str, kernel: Kernel, wanted: list[float], tolerance: float) -> None:
    size = tolerance * float(abs(kernel.weights).sum())
    for power, moment in enumerate(wanted):
        if abs(kernel.moment(power) - Fraction(moment)) > size * kernel.length**power:
            raise ConfigError(
                f"{place}: the taps are not exact on t**{power}, so they would give wrong values. "
                f"Was the file edited? {TUNE_AGAIN}"
            )


def _check_map(prefix: str, entry: object, keys: tuple[str, ...]) -> None:
    if not isinstance(entry, dict):
        raise ConfigError(f"{prefix.rstrip('.')}: must have {', '.join(keys)}. {TUNE_AGAIN}")
    check_keys(prefix, entry, keys, ())


def _number(place: str, value: Any, least: float) -> float:
    if type(value) not in (int, float) or not least <= value <= 1e9:
        raise ConfigError(f"{place}: must be from {least:g} to 1e9, not {reprlib.repr(value)}.")
    return float(value)
