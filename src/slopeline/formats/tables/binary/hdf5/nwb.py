"""Applies the conventions of a TimeSeries in Neurodata Without Borders (NWB)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.formats.tables.arrays.leaf import ArrayPath, LazyArray
from slopeline.formats.tables.arrays.packing import Attributes, number_of
from slopeline.formats.tables.binary.hdf5.datasets import is_readable


def is_data(place: ArrayPath, attributes: Attributes) -> bool:
    return place[-1:] == ("data",) and "conversion" in attributes


def linked_datasets(items: dict[str, Any]) -> dict[str, Any]:
    """Return the data and timestamps that a series shares with another, by a link in the file."""
    import h5py

    found = {}
    for name, group in items.items():
        if isinstance(group, h5py.Group) and "neurodata_type" in group.attrs:
            for key in "data", "timestamps":
                link, path = group.get(key, getlink=True), f"{name}/{key}".lstrip("/")
                if isinstance(link, h5py.SoftLink) and link.path.strip("/") in items:
                    found[path] = items[link.path.strip("/")]
                elif isinstance(link, h5py.HardLink):
                    found[path] = group[key]
    return found


def converted(array: Any, item: Any, attributes: Attributes) -> Any:
    """Return `data * conversion * channel_conversion + offset`, which is in the series' unit."""
    import h5py

    scale = np.asarray(number_of(attributes, "conversion", 1) or 1)
    offset = number_of(attributes, "offset", 0)
    if isinstance(item.parent.get("channel_conversion", getlink=True), h5py.HardLink):
        gains = item.parent["channel_conversion"]
        if not is_readable(gains) or gains.shape != ((*array.shape, 1)[1],):
            raise ValueError(f"{gains.name} does not have one value for each channel")
        scale = scale * gains[()].astype(np.float64).reshape(-1, *[1] * (len(array.shape) - 2))
    if array.dtype.kind not in "iuf" or ((scale == 1).all() and not offset):
        return array

    def get(index: tuple[slice, ...]) -> NDArray[Any]:
        return np.asarray(array[index].astype(np.float64) * scale + offset)

    return LazyArray(np.dtype(np.float64), array.shape, get)
