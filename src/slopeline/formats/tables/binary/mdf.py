"""Streams the signals in an ASAM MDF file, version 3 or 4 (.mf4), in physical units."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.extras import require
from slopeline.formats.can_logs import mdf_errors, needs_dbc
from slopeline.formats.tables.arrays.groups import Group, read_groups
from slopeline.formats.tables.arrays.table import Columns, skipped_note, with_missing
from slopeline.formats.tables.reader import Reader, Request, reading
from slopeline.frame import SECOND

_KIND = "MDF"
_BUS_EVENT = 2  # a channel group's flag
_TIME = 1  # a master channel's sync type; others are angle, distance and index


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("mdf", "asammdf")
    from asammdf import MDF

    with reading(file, _KIND), mdf_errors():
        stream = opened.enter_context(path.open("rb"))
        # Given a path, the library finishes an unfinished file in a copy.
        is_unfinished = stream.peek(8).startswith(b"UnFin")
        settings: dict[str, Any] = {"process_bus_logging": False}
        source = MDF(path if is_unfinished else stream, **settings)
        opened.callback(source.close)
        frames = [k for k, group in enumerate(source.groups) if _is_frames(group)]
        groups = [
            _group(source, k, file, request) for k in range(len(source.groups)) if k not in frames
        ]
    found = [group for group in groups if group and group.rows > 1 and len(group.names) > 1]
    if frames and not found:
        raise needs_dbc(file)
    counts = Counter(group.topic for group in found)
    for number, group in enumerate(groups):
        if group and (counts[group.topic] > 1 or not group.topic):
            group.topic = f"{group.topic or 'group'}[{number}]"
    reader = read_groups(found, file, _KIND, "group", request)
    reader.choices += ["Its bus frames are skipped. `dbc` (--dbc) decodes those."] * bool(frames)
    return reader


def _is_frames(group: Any) -> bool:
    """Tell whether a group holds raw bus frames. It may also hold the signals in them."""
    names = (channel.name for channel in group.channels)
    is_event = getattr(group.channel_group, "flags", 0) & _BUS_EVENT
    return bool(is_event) and any(
        name.startswith(("CAN_", "LIN_", "FLX_", "ETH_")) for name in names
    )


def _group(source: Any, number: int, file: str, request: Request) -> Group | None:
    group, master = source.groups[number], source.masters_db.get(number)
    if master is None:
        return None
    is_version_4 = source.version >= "4"
    # The members of an array or a structure are also listed as channels.
    plain = [k for k, own in enumerate(group.channel_dependencies) if k != master and not own]
    numbers = {k for k in plain if _is_number(group.channels[k], is_version_4)}
    skipped = [group.channels[k].name for k in plain if k not in numbers]
    indexes = [master, *sorted(numbers)]
    channels = [group.channels[k] for k in indexes]
    rows = _stored_rows(group)
    if rows < group.channel_group.cycles_nr:
        request.report("skipped_rows", f"{file} is cut off, so its last samples are lost.")

    def columns(part: slice, wanted: Sequence[int]) -> Columns:
        chosen = [k for k in wanted if k] or [1]
        with mdf_errors():
            signals = source.select(
                [(None, number, indexes[k]) for k in chosen],
                record_offset=part.start,
                record_count=part.stop - part.start,
                raw=True,
                copy_master=False,
            )
        values = {k: _physical(signal) for k, signal in zip(chosen, signals, strict=True)}
        return [values[k] if k else signals[0].timestamps for k in wanted]

    return Group(
        getattr(group.channel_group, "acq_name", ""),
        [channel.name for channel in channels],
        rows,
        columns,
        SECOND if getattr(channels[0], "sync_type", _TIME) == _TIME else 0,
        [channel.unit or getattr(channel.conversion, "unit", "") for channel in channels],
        notes=skipped_note("Channels of text or states", skipped),
    )


def _stored_rows(group: Any) -> int:
    """Count the records that the data blocks hold. Beyond those the library gives stale memory."""
    about = group.channel_group
    size = about.samples_byte_nr + getattr(about, "invalidation_bytes_nr", 0) * (not group.uses_ld)
    stored = sum(block.original_size or 0 for block in group.get_data_blocks())
    return int(min(about.cycles_nr, stored // size) if size else about.cycles_nr)


def _is_number(channel: Any, is_version_4: bool) -> bool:
    """Tell whether a channel holds quantities, and not text, bytes or the codes of states."""
    is_stored_so = channel.data_type <= 5 if is_version_4 else channel.data_type not in (7, 8)
    if not is_stored_so or (is_version_4 and channel.channel_type == 1):  # of varying length
        return False
    targets = getattr(channel.conversion, "referenced_blocks", None) or {}
    if not targets or not all(isinstance(target, bytes) for target in targets.values()):
        return True
    # A table of states starts at 0 or 1. One that names only codes like 65535 marks faults.
    listed = (getattr(channel.conversion, f"{key}_0", None) for key in ("val", "lower"))
    return any(first is not None and first > 1 for first in listed)


def _physical(signal: Any) -> NDArray[Any]:
    """Convert raw values. One that is flagged invalid, or that converts to text, is missing."""
    values = raw = signal.samples
    if conversion := signal.conversion:
        # Scaling in the stored type could round, but only for integers does a range hold its end.
        has_ranges = hasattr(conversion, "upper_0")
        values = conversion.convert(raw if has_ranges else raw.astype(np.float64), as_object=True)
    if values.dtype.kind not in "biuf":  # a value with no text of its own is left as it is
        pairs = zip(values.tolist(), raw.tolist(), strict=True)
        values = np.array([(np.nan if x else r) if isinstance(x, bytes) else x for x, r in pairs])
    if signal.invalidation_bits is None:
        return np.asarray(values)
    return with_missing(values, np.asarray(signal.invalidation_bits, np.bool_))
