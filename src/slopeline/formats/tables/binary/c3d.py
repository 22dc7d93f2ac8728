"""Streams the `points` or the `analogs` of a C3D motion-capture file."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import ignoring_warnings
from slopeline.extras import require
from slopeline.formats.tables.arrays.table import Arrays, ArrayTable, Columns
from slopeline.formats.tables.reader import Reader, Request, choose_topic, reading

_KIND = "C3D"


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "c3d")
    with reading(file, _KIND), ignoring_warnings():
        source = _open(opened.enter_context(path.open("rb")))
        counts = {"points": int(source.point_used), "analogs": int(source.analog_used)}
        topic = choose_topic(request.topic, [t for t in counts if counts[t]], file, "group")
        is_points = topic == "points"
        names = _labels(source, "POINT" if is_points else "ANALOG", counts[topic])
        within = 1 if is_points else int(source.header.analog_per_frame)  # samples in a frame
        frames, rate = int(source.last_frame) - int(source.first_frame) + 1, str(source.point_rate)
        start = (int(source.first_frame) - 1) / float(rate)

    def blocks(size: int, wanted: Sequence[int]) -> Iterator[Columns]:
        size = min(size, 2**20 // (len(names) + 1))  # a frame can only be read whole
        rest, count = source.read_frames(), 0
        while True:
            with ignoring_warnings():
                batch = list(islice(rest, size // within + 1))
            if not batch:
                break
            count += len(batch)
            if is_points:
                columns = _coordinates(np.array([points for _, points, _ in batch]))
            else:
                columns = list(np.concatenate([analogs for _, _, analogs in batch], axis=1))
            yield [columns[k] for k in wanted]
        if count < frames:
            request.report(
                "skipped_rows", f"{file} is cut off after {count:,} of its {frames:,} frames."
            )

    names = [f"{name}.{axis}" for name in names for axis in "XYZ"] if is_points else names
    settings = [("rate", repr(float(rate) * within)), ("start", f"{start!r} s")]
    return ArrayTable(Arrays(names, frames * within, blocks, settings), file, _KIND, request)


def _open(stream: BinaryIO) -> Any:
    import c3d

    class Lenient(c3d.Reader):  # type: ignore[misc]
        def _check_metadata(self) -> None:
            """Check only the frame size. The library's check refuses rates such as 59.94 Hz."""
            header = self.header
            sizes = int(self.point_used), int(self.analog_used) * int(header.analog_per_frame)
            if (header.point_count, header.analog_count) != sizes:
                raise ValueError("its header and its parameters disagree on the size of a frame")

    source = Lenient(stream)
    for each in filter(None, map(source.get, ("ANALOG:OFFSET", "ANALOG:SCALE"))):
        each.dimensions = each.dimensions or [1]  # that of a single channel may be no list
    return source


def _labels(source: Any, group: str, count: int) -> list[str]:
    """Return the labels. Beyond 255, they continue in LABELS2 and so on."""
    lists = (source.get(f"{group}:LABELS{n if n > 1 else ''}") for n in range(1, count // 255 + 2))
    labels = [str(label).strip("\0 ") for each in lists if each for label in each.string_array]
    return (labels + [""] * count)[:count]


def _coordinates(points: NDArray[Any]) -> Columns:
    """Return the X, Y, Z columns, with NaN for a negative residual or a marker at 0, 0, 0."""
    unseen = (points[..., 3] < 0) | (points[..., :3] == 0).all(axis=2)
    return list(np.where(unseen[..., None], np.nan, points[..., :3]).reshape(len(points), -1).T)
