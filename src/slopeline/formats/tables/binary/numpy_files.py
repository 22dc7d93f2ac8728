"""Reads NumPy's npy, which is streamed, and npz. Nothing is ever unpickled."""

import math
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SettingError
from slopeline.formats.tables.arrays.leaf import LazyArray
from slopeline.formats.tables.arrays.table import ArrayTable
from slopeline.formats.tables.arrays.tree import ArrayTree
from slopeline.formats.tables.reader import (
    Reader,
    Report,
    Request,
    check_size,
    reading,
    refuse_topic,
)

_KIND = "a NumPy file"


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    tree = ArrayTree()
    with reading(file, _KIND):
        stream = opened.enter_context(path.open("rb"))
        if stream.peek(2).startswith(b"PK"):
            _add_zipped(tree, opened.enter_context(zipfile.ZipFile(stream)), file)
        else:
            refuse_topic(request, file)
            tree.add((), _mapped(stream, path, file, request.report))
        arrays = tree.table(request, file)
    return ArrayTable(arrays, file, _KIND, request)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _mapped(stream: IO[bytes], path: Path, file: str, report: Report) -> NDArray[Any]:
    shape, by_column, dtype = _header(stream)
    if dtype.hasobject:
        raise _pickled(file)
    room = (path.stat().st_size - stream.tell()) // max(dtype.itemsize * math.prod(shape[1:]), 1)
    if shape and not by_column and max(shape[1:], default=0) < room < shape[0]:
        report("skipped_rows", f"{file} is cut off after {room:,} of its {shape[0]:,} rows.")
        shape = (room, *shape[1:])
    return np.memmap(path, dtype, "r", stream.tell(), shape, "F" if by_column else "C")


def _add_zipped(tree: ArrayTree, archive: zipfile.ZipFile, file: str) -> None:
    """Add each member. It is unpacked when it is first read, and only then counts to the limit."""
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    sizes: dict[zipfile.ZipInfo, int] = {}
    unpacked: dict[zipfile.ZipInfo, NDArray[Any]] = {}

    def get(member: zipfile.ZipInfo, index: tuple[slice, ...]) -> NDArray[Any]:
        if member not in unpacked:
            check_size(sum(sizes[each] for each in (member, *unpacked)), file)
            with archive.open(member) as stream:
                unpacked[member] = np.lib.format.read_array(stream, allow_pickle=False)
        return unpacked[member][index]

    for member in members:
        place = tuple(member.filename.removesuffix(".npy").split("/"))
        with archive.open(member) as stream:
            shape, _, dtype = _header(stream)
        sizes[member] = math.prod(shape) * dtype.itemsize
        if dtype.hasobject:
            tree.skipped.append(".".join(place))
        else:
            tree.add(place, LazyArray(dtype, shape, partial(get, member)))
    if len(tree.skipped) == len(members):
        raise _pickled(file)


def _pickled(file: str) -> SettingError:
    problem = "holds pickled objects, and opening those could run any code"
    return SettingError("path", f"{file} {problem}. Save plain arrays of numbers.")
