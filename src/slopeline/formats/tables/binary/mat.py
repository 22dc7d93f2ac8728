"""Reads MATLAB's files up to version 7, with their structs and cells."""

import struct
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from slopeline.errors import ignoring_warnings
from slopeline.extras import require
from slopeline.formats.tables.arrays.leaf import ArrayPath, as_text
from slopeline.formats.tables.arrays.table import ArrayTable
from slopeline.formats.tables.arrays.tree import ArrayTree
from slopeline.formats.tables.reader import Reader, Request, check_size, reading

_KIND = "a MAT file"
_COMPRESSED = 15  # the type of a variable that is zipped
_PIECE = 1 << 20


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "scipy")
    from scipy.io import loadmat

    tree = ArrayTree()
    with reading(file, _KIND), ignoring_warnings():
        check_size(path.stat().st_size, file)
        _check_unpacked_size(path, file)
        for name, value in loadmat(path, appendmat=False, simplify_cells=True).items():
            if not name.startswith("__"):
                _add(tree, (name,), value)
        arrays = tree.table(request, file)
    return ArrayTable(arrays, file, _KIND, request)


def _add(tree: ArrayTree, place: ArrayPath, value: Any) -> None:
    if type(value).__name__ == "MatlabOpaque":
        # Before SciPy 1.18 each is called None, so that the last one hides the others.
        about = np.asarray(value).ravel()[0]
        kind = about["_Class" if "_Class" in about.dtype.names else "s2"]
        tree.add_object(place, "" if place == ("None",) else as_text(kind))
    elif type(value).__name__ == "MatlabFunction" or hasattr(value, "toarray"):
        tree.skipped.append(".".join(place))
    elif isinstance(value, dict):
        for key, inner in value.items():
            _add(tree, (*place, key), inner)
    elif _is_samples(value):
        for key in value[0]:
            _add_field(tree, (*place, key), [sample[key] for sample in value])
    elif isinstance(value, list) or np.asarray(value).dtype == object:
        for k, inner in enumerate(value if isinstance(value, list) else np.ravel(value)):
            if inner is not value:
                _add(tree, (*place, str(k)), inner)
    else:
        tree.add(place, np.asarray(value))


def _is_samples(value: Any) -> bool:
    """Tell whether it is a struct array with a sample in each element, and not a signal in each."""
    if not isinstance(value, list) or len(value) < 2:
        return False
    alike = all(isinstance(each, dict) and each.keys() == value[0].keys() for each in value)
    return alike and max(map(_longest, value)) < len(value)


def _longest(value: Any) -> int:
    if isinstance(value, dict | list):
        return max(map(_longest, value.values() if isinstance(value, dict) else value), default=0)
    return max(getattr(value, "shape", ()), default=1)


def _add_field(tree: ArrayTree, place: ArrayPath, values: list[Any]) -> None:
    """Add one field of a struct array as a column. An empty element is a missing value."""
    if all(isinstance(value, dict) for value in values):
        _add(tree, place, values)
        return
    arrays = [np.asarray(None if isinstance(value, list) else value) for value in values]
    shapes = {array.shape for array in arrays if array.size}
    if len(shapes) == 1 and all(array.dtype.kind in "biuf" for array in arrays if array.size):
        missing = np.full(shapes.pop(), np.nan)
        tree.add(place, np.stack([array if array.size else missing for array in arrays]))
    else:
        tree.skipped.append(".".join(place))


def _check_unpacked_size(path: Path, file: str) -> None:
    """Refuse a file that unpacks to too much. Each variable is a type, a length and bytes."""
    with path.open("rb") as stream:
        head, size = stream.read(128), 0
        tag = struct.Struct("<II" if head.endswith(b"IM") else ">II")
        while head.startswith(b"MATLAB") and len(start := stream.read(tag.size)) == tag.size:
            kind, length = tag.unpack(start)
            rest, unzip = stream.read(length), zlib.decompressobj()
            size += 0 if kind == _COMPRESSED else len(rest)
            for at in range(0, len(rest) if kind == _COMPRESSED else 0, _PIECE // 100):
                size += len(unzip.decompress(rest[at : at + _PIECE // 100]))
                check_size(size, file)
