"""Streams netCDF's classic format. Version 4 is HDF5."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slopeline.extras import require
from slopeline.formats.tables.arrays.leaf import ArrayPath
from slopeline.formats.tables.arrays.packing import Attributes, unpacked
from slopeline.formats.tables.arrays.table import ArrayTable
from slopeline.formats.tables.arrays.tree import ArrayTree
from slopeline.formats.tables.reader import Reader, Request, reading

_KIND = "netCDF"
_CURE = "Copy it again, or convert it with `nccopy -k nc4`."
# What an unwritten element holds, by its type, unless `_FillValue` says otherwise.
_DEFAULT_FILLS = {"h": -32767, "i": -2147483647, "f": 15 * 2.0**119, "d": 15 * 2.0**119}


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "scipy")
    from scipy.io import netcdf_file

    tree = ArrayTree()
    with reading(file, _KIND, _CURE):
        stream = opened.enter_context(path.open("rb"))
        if stream.peek(4).startswith(b"CDF\x05"):
            raise ValueError("its variant, CDF-5, is not supported")
        source = netcdf_file(stream, mmap=True)
        opened.callback(_close, source)
        _add_attributes(tree, (), source)
        for name, variable in source.variables.items():
            attributes = _add_attributes(tree, (name,), variable)
            if variable.typecode() == "c":
                tree.skipped.append(name)
                continue
            fill = None if "_FillValue" in attributes else _DEFAULT_FILLS.get(variable.typecode())
            array, about = unpacked(variable.data, attributes, fill)
            tree.add((name,), array, replace(about, dimensions=variable.dimensions))
        arrays = tree.table(request, file)
    return ArrayTable(arrays, file, _KIND, request)


def _add_attributes(tree: ArrayTree, place: ArrayPath, owner: Any) -> Attributes:
    attributes = {key: np.asarray(value) for key, value in owner._attributes.items()}
    tree.add_settings(place, attributes)
    return attributes


def _close(source: Any) -> None:
    with warnings.catch_warnings():  # that the mapping stays until its last array has gone
        warnings.simplefilter("ignore", RuntimeWarning)
        source.close()
