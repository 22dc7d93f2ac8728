"""Streams HDF5, which includes MATLAB's version 7.3 and NetCDF 4."""

import math
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from slopeline.extras import require
from slopeline.formats.tables.arrays.table import ArrayTable
from slopeline.formats.tables.arrays.tree import ArrayTree
from slopeline.formats.tables.reader import Reader, Request, check_size, reading

_KIND = "HDF5"


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "h5py")
    import h5py

    tree = ArrayTree()

    def visit(name: str, item: Any) -> None:
        place = tuple(filter(None, name.split("/")))
        if name.startswith("#"):  # MATLAB's own bookkeeping
            return
        notes = _attributes(item)
        for key, value in notes.items():
            tree.add_setting((*place, key), value)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        is_code = notes.get("MATLAB_class") == "char" or "MATLAB_object_decode" in notes
        if is_code or item.external or item.is_virtual:  # those two would open other files
            tree.skipped.append(name)
        else:
            check_size(math.prod(item.chunks or ()) * item.dtype.itemsize, f"a chunk of {file}")
            tree.add(place, item, notes.get("units") or notes.get("unit", ""))

    with reading(file, _KIND):
        root = opened.enter_context(h5py.File(path, "r", locking=False, rdcc_nbytes=16 << 20))
        visit("", root)
        root.visititems(visit)
        arrays = tree.table(request, file)
    return ArrayTable(arrays, file, _KIND, request)


def _attributes(item: Any) -> dict[str, str]:
    """Return the attributes that are a single number or text."""
    found = {}
    for key in item.attrs:
        shape = item.attrs.get_id(key).shape
        if shape is not None and math.prod(shape) == 1:
            with suppress(OSError, TypeError):
                value = np.asarray(item.attrs[key]).item()
                found[key] = value.decode(errors="replace") if type(value) is bytes else str(value)
    return found
