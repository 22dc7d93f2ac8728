"""Reads one topic of PX4's ULog."""

import io
from contextlib import ExitStack, redirect_stdout
from mmap import ACCESS_READ, mmap
from pathlib import Path

import numpy as np

from slopeline.extras import require
from slopeline.formats.tables.arrays.table import Arrays, ArrayTable, sliced
from slopeline.formats.tables.reader import Reader, Request, check_size, choose_topic, reading

_KIND = "a ULog"


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "pyulog")
    from pyulog import ULog

    check_size(path.stat().st_size, file)
    with reading(file, _KIND), path.open("rb") as stream, redirect_stdout(io.StringIO()):
        log = ULog(stream)
    if log.file_corruption:
        request.report("damaged", f"skipped a damaged part of {file}.")
    elif not log.has_data_appended and _is_cut_off(path):
        request.report("skipped_rows", f"{file} is cut off, so its last samples are lost.")
    topics = {d.name + (f"_{d.multi_id}" if d.multi_id else ""): d.data for d in log.data_list}
    fields = dict(topics[choose_topic(request.topic, topics, file, "topic")])
    # Prefer the time of sampling to the time of publishing.
    if request.time is None and np.any(fields.get("timestamp_sample", 0)):
        del fields["timestamp"]
    columns = {name: column for name, column in fields.items() if "_padding" not in name}
    rows = min(map(len, columns.values()))
    stored = list(columns.values())
    blocks = sliced(rows, lambda part, wanted: [stored[k][part] for k in wanted])
    units = {"timestamp": "us", "timestamp_sample": "us"}
    return ArrayTable(Arrays(list(columns), rows, blocks, units=units), file, _KIND, request)


def _is_cut_off(path: Path) -> bool:
    """Tell whether the last message is incomplete. Each is a 2-byte length, a type and a body."""
    with path.open("rb") as stream, mmap(stream.fileno(), 0, access=ACCESS_READ) as content:
        size, end = len(content), 16
        while end + 3 <= size:
            end += 3 + content[end] + 256 * content[end + 1]
    return end != size
