"""The kernel file: what `pipeline tune` writes, and `kernel:` and `--kernel` read.

    version: 1
    rate: 200.0      # Hz; the taps suit no other
    order: 1
    lag: 0
    kernel: {shift: 2, taps: [3, -2, -1]}
    channels:        # optional: kernels for single columns
      elbow: {shift: 1, taps: [1, 0, -1]}

Taps are newest first, over the denominator `2**shift`. Those of a long kernel are written as one
text of numbers and spaces, which reads many times as fast as a list.

Version 2 has taps on two sensors: see `fused_file`. Version 3 is version 1 with a `lead`, the
seconds by which the taps predict.
"""

import os
import re
import reprlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import factorial
from pathlib import Path
from typing import Any
from uuid import uuid4

import yaml

from slopeline.engine import AtOneRate, Fir, Operation, PerChannel
from slopeline.errors import ConfigError, Report, SlopelineError, suggest
from slopeline.formats import yaml_text
from slopeline.kernels import MAX_SHIFT, MAX_TUNED_LENGTH, SHORT, Kernel
from slopeline.kernels.designer import checked_lead
from slopeline.kernels.options import Options

VERSION = 1
FUSED_VERSION = 2
LEAD_VERSION = 3
TUNE_AGAIN = "Write the file again with `pipeline tune`."

_MAX_TAP_SUM = 1 << 62
_MAX_BYTES = 8 << 20
_TAP = re.compile(r"-?[0-9]{1,30}")
_HEADER = (
    "# A slopeline kernel. Taps are newest first, and the estimate for sample n - lag is\n"
    "# sum(taps[k] * x[n-k]) / 2**shift * rate**order.\n"
)


@dataclass(frozen=True)
class KernelFile:
    """Kernels fitted at `rate` Hz. They share one order, lag and length.

    `channels` holds kernels by column name, and `kernel` serves every other channel.
    """

    rate: float
    kernel: Kernel
    channels: Mapping[str, Kernel] = field(default_factory=dict)

    def new_filter(self, options: Options, report: Report) -> Operation:
        """Make a filter that runs each channel's kernel, and refuses samples at another rate."""
        # A window spans whole moves, which no polynomial of the kernel's degree follows.
        new_fir = partial(Fir, options=replace(options, boundary="missing"), report=report)
        new_fir(self.kernel)  # refuses options that cannot run it
        return AtOneRate(PerChannel(self.for_channel, new_fir), self.rate)

    def for_channel(self, name: str | None) -> Kernel:
        """Return a channel's kernel, without the zeros that pad it to the file's length."""
        kernel = self.kernel if name is None else self.channels.get(name, self.kernel)
        last = max(k for k, tap in enumerate(kernel.taps) if tap or k <= kernel.lag)
        return replace(kernel, taps=kernel.taps[: last + 1])


def read_kernel_file(path: Path) -> KernelFile:
    """Read and check a kernel file. Taps that no longer give the derivative are refused."""
    document = load_document(path)
    try:
        return _parse(document)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def write_kernel_file(path: Path, content: KernelFile) -> None:
    """Write the file whole or not at all, and only if it would read back as it is."""
    document: dict[str, Any] = {
        "version": LEAD_VERSION if content.kernel.lead else VERSION,
        "rate": float(content.rate),
        "order": content.kernel.order,
        "lag": content.kernel.lag,
        **({PlainKey("lead"): content.kernel.lead} if content.kernel.lead else {}),
        "kernel": _entry(content.kernel, content.kernel),
    }
    if content.channels:
        document["channels"] = {
            name: _entry(kernel, content.kernel) for name, kernel in content.channels.items()
        }
    _parse(document)
    text = _HEADER + as_yaml(document)
    if len(text) > _MAX_BYTES or _values(document) > yaml_text.MAX_VALUES:
        raise ConfigError(
            f"{path}: {len(content.channels)} kernels of {content.kernel.length:,} taps are too "
            "much for one file. Tune fewer columns at a time, or lower --max-taps."
        )
    replace_file(path, text)


def as_yaml(document: dict[str, Any]) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=96)


def load_document(path: Path) -> Any:
    """Load the YAML. A file with our own header may be larger than other YAML."""
    raw = b""
    with suppress(OSError):  # `yaml_text` tells of it
        if yaml_text.MAX_BYTES < path.stat().st_size <= _MAX_BYTES:
            raw = path.read_bytes()
    if raw.startswith(_HEADER.partition("\n")[0].encode()):
        return yaml_text.parse(raw.decode(errors="replace"), str(path)).data
    return yaml_text.load(path)


def _values(node: object) -> int:
    """Count the values as the YAML reader would."""
    inner = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return 1 + sum(map(_values, inner))


class PlainKey(str):
    """A key that needs no quotes."""


class _TapText(str):
    """The taps of a long kernel."""


class _Dumper(yaml.SafeDumper):
    """Quotes each string but the format's own keys: a column may well be named `1e3` or `on`."""

    def represent_name(self, name: str) -> yaml.ScalarNode:
        own = name in ("version", "rate", "order", "lag", "kernel", "channels", "shift", "taps")
        own = own or isinstance(name, PlainKey)
        return self.represent_scalar("tag:yaml.org,2002:str", name, style=None if own else '"')

    def represent_taps(self, taps: _TapText) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", str(taps), style=">")


_Dumper.add_representer(str, _Dumper.represent_name)
_Dumper.add_representer(PlainKey, _Dumper.represent_name)
_Dumper.add_representer(_TapText, _Dumper.represent_taps)


def _entry(kernel: Kernel, like: Kernel) -> dict[str, Any]:
    if kernel.denominator.bit_count() != 1:
        raise ConfigError(f"a stored denominator is a power of two, not {kernel.denominator}.")
    if (kernel.order, kernel.lag) != (like.order, like.lag):
        raise ConfigError("the kernels of one file must share their order and lag.")
    long = kernel.length > SHORT
    taps = _TapText(" ".join(map(str, kernel.taps))) if long else list(kernel.taps)
    return {"shift": kernel.denominator.bit_length() - 1, "taps": taps}


def replace_file(path: Path, text: str) -> None:
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must stay what it is
            path.write_text(text, encoding="utf-8")
            return
        target = Path(os.path.realpath(path))
        scratch = target.with_name(f".{uuid4().hex}.tmp")
        try:
            scratch.write_text(text, encoding="utf-8")
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise SlopelineError(f"{path}: cannot be written: {error.strerror}.") from None


def _parse(document: object) -> KernelFile:
    if not isinstance(document, dict) or "version" not in document:
        raise ConfigError("this is not a kernel file. `pipeline tune -o FILE` writes one.")
    version = document["version"]
    if version == FUSED_VERSION or (version == LEAD_VERSION and "states" in document):
        raise ConfigError(
            f"version: this file of version {version} has taps on two sensors, and a filter reads "
            "one. Give it to a `fusion` block."
        )
    if type(version) is not int or version not in (VERSION, LEAD_VERSION):
        raise ConfigError(
            f"version: this slopeline reads up to {LEAD_VERSION}, not {reprlib.repr(version)}. "
            "Upgrade slopeline, or tune again."
        )
    keys = ("version", "rate", "order", "lag", "kernel") + ("lead",) * (version == LEAD_VERSION)
    check_keys("", document, keys, ("channels",))
    rate = document["rate"]
    if type(rate) not in (int, float) or not 0 < rate <= 1e9:
        raise ConfigError(f"rate: must be above 0 and at most 1e9 Hz, not {reprlib.repr(rate)}.")
    order = whole_number("order", document["order"], 3)
    lag = whole_number("lag", document["lag"], SHORT - 1)
    kernel = _kernel("kernel", document["kernel"], order, lag)

    entries = document.get("channels", {})
    if not isinstance(entries, dict) or not all(isinstance(name, str) for name in entries):
        raise ConfigError("channels: must map column names, as text, to kernels.")
    channels = {}
    for name, entry in entries.items():
        place = f"channels.{reprlib.repr(name)}"
        channels[name] = _kernel(place, entry, order, lag)
        if channels[name].length != kernel.length:
            raise ConfigError(
                f"{place}: has {channels[name].length} taps, but the file's kernel has "
                f"{kernel.length}. Add zeros to the end of the shorter one."
            )
    if lead := checked_lead(document.get("lead"), lag > 0):
        ahead = partial(replace, rate=float(rate), lead=lead)
        kernel, channels = ahead(kernel), {name: ahead(own) for name, own in channels.items()}
    return KernelFile(float(rate), kernel, channels)


def _kernel(place: str, entry: object, order: int, lag: int) -> Kernel:
    if not isinstance(entry, dict):
        raise ConfigError(f"{place}: must have a shift and taps. {TUNE_AGAIN}")
    check_keys(f"{place}.", entry, ("shift", "taps"), ())
    shift = whole_number(f"{place}.shift", entry["shift"], MAX_SHIFT)
    taps = entry["taps"]
    if isinstance(taps, str):
        taps = [int(word) if _TAP.fullmatch(word) else word for word in taps.split()]
    if not isinstance(taps, list) or not all(type(tap) is int for tap in taps):
        raise ConfigError(f"{place}.taps: must be a list of whole numbers. {TUNE_AGAIN}")
    fewest = max(order, lag) + 1
    if not fewest <= len(taps) <= MAX_TUNED_LENGTH:
        problem = f"needs {fewest} to {MAX_TUNED_LENGTH} taps, not {len(taps)}."
        raise ConfigError(f"{place}.taps: {problem} {TUNE_AGAIN}")
    if sum(map(abs, taps)) >= _MAX_TAP_SUM:
        raise ConfigError(f"{place}.taps: their sizes must add up to less than 2**62. {TUNE_AGAIN}")

    kernel = Kernel(tuple(taps), 1 << shift, order=order, lag=lag, degree=order)
    for power in range(order + 1):
        if kernel.moment(power) != (factorial(order) if power == order else 0):
            raise ConfigError(
                f"{place}: the taps and shift are not exact on t**{power}, so they would give "
                f"wrong values of order {order}. Was the file edited? {TUNE_AGAIN}"
            )
    return kernel


def check_keys(
    prefix: str, found: dict[Any, Any], needed: tuple[str, ...], optional: tuple[str, ...]
) -> None:
    for key in found:
        if key not in needed + optional:
            raise ConfigError(
                f"{prefix}{reprlib.repr(key)} is not a known key. {suggest(key, needed + optional)}"
            )
    for key in needed:
        if key not in found:
            raise ConfigError(f"{prefix}{key} is missing. {TUNE_AGAIN}")


def whole_number(place: str, value: object, highest: int) -> int:
    if type(value) is not int or not 0 <= value <= highest:
        raise ConfigError(
            f"{place}: must be a whole number from 0 to {highest}, not {reprlib.repr(value)}."
        )
    return value
