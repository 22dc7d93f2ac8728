"""Streams HDF5, with the conventions of netCDF 4, NWB, pandas and MATLAB's version 7.3."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from slopeline.extras import require
from slopeline.formats.tables.arrays.leaf import ArrayPath
from slopeline.formats.tables.arrays.packing import Attributes, text_of, unpacked
from slopeline.formats.tables.arrays.table import ArrayTable
from slopeline.formats.tables.arrays.tree import ArrayTree
from slopeline.formats.tables.binary.hdf5 import nwb, pandas_frames
from slopeline.formats.tables.binary.hdf5.datasets import Dataset, attributes_of, is_readable
from slopeline.formats.tables.reader import Reader, Request, reading

_KIND = "HDF5"


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "h5py")
    import h5py

    with reading(file, _KIND):
        root = opened.enter_context(h5py.File(path, "r", locking=False, rdcc_nbytes=16 << 20))
        items = {"": root}
        root.visititems(items.__setitem__)
        arrays = _Contents(items, file, request).tree.table(request, file)
    return ArrayTable(arrays, file, _KIND, request)


class _Contents:
    """Adds a file's groups and datasets, which `items` has by their paths, to `tree`."""

    def __init__(self, items: dict[str, Any], file: str, request: Request) -> None:
        import h5py

        self.tree = ArrayTree()
        self._file, self._report = file, request.report
        items = items | nwb.linked_datasets(items)
        datasets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        self._dimensions = {name: _dimensions(item) for name, item in datasets.items()}
        self._lengths: dict[str, int] = {}  # netCDF's variables may stop short of a dimension's end
        for name, dimensions in self._dimensions.items():
            for dimension, length in zip(dimensions, datasets[name].shape or (), strict=False):
                self._lengths[dimension] = max(length, self._lengths.get(dimension, 0))
        done: tuple[str, ...] = ("#",)  # MATLAB's bookkeeping, and the insides of pandas' frames
        for name, item in items.items():
            if name.startswith(done):
                continue
            place, attributes = tuple(filter(None, name.split("/"))), attributes_of(item)
            self.tree.add_settings(place, attributes)
            if "MATLAB_object_decode" in attributes:
                self.tree.add_object(place, text_of(attributes, "MATLAB_class"))
            elif name in datasets:
                self._add_dataset(place, item, attributes)
            elif pandas_frames.is_frame(attributes):
                pandas_frames.add(self.tree, place, item, self._open)
                done += (f"{name}/" if name else "",)

    def _open(self, item: Any, shape: tuple[int, ...] | None = None) -> Dataset:
        return Dataset(item, shape or item.shape, self._file, self._report)

    def _add_dataset(self, place: ArrayPath, item: Any, attributes: Attributes) -> None:
        if text_of(attributes, "NAME").startswith("This is a netCDF dimension but not"):
            return
        if text_of(attributes, "MATLAB_class") == "char" or not is_readable(item):
            self.tree.skipped.append("/".join(place))
            return
        dimensions = self._dimensions["/".join(place)]
        is_growing = [most is None for most in item.maxshape] if dimensions else []
        sizes = zip(dimensions, is_growing, item.shape, strict=False)
        stored = self._open(item, tuple(self._lengths[d] if grows else n for d, grows, n in sizes))
        # netCDF takes any byte for a reading, unless an attribute says otherwise.
        has_fill = item.dtype.kind in "iuf" and item.dtype.itemsize > 1 and item.fillvalue != 0
        array, about = unpacked(stored, attributes, item.fillvalue if has_fill else None)
        if nwb.is_data(place, attributes):
            array, about = nwb.converted(array, item, attributes), replace(about, is_series=True)
        self.tree.add(place, array, replace(about, dimensions=dimensions, written=stored.written))


def _dimensions(item: Any) -> tuple[str, ...]:
    """Identify the dimension scale of each axis, or return nothing if one has none."""
    if item.dtype.names:
        return ()
    scales = [item] if item.is_scale else []
    if "DIMENSION_LIST" in item.attrs:
        with suppress(LookupError, ValueError, TypeError):  # a scale is absent, or was deleted
            scales = [item.file[own[0]] for own in item.attrs["DIMENSION_LIST"]]
    # Asking for the path of a referenced dataset would search the whole file.
    return tuple(str(hash(scale.id)) for scale in scales) if len(scales) == item.ndim else ()
