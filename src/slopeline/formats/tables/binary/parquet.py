"""Streams a Parquet file."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.extras import require
from slopeline.formats.tables.arrays.table import Arrays, ArrayTable, Columns
from slopeline.formats.tables.layout import MAX_COLUMNS
from slopeline.formats.tables.reader import Reader, Request, reading, refuse_topic

_KIND = "Parquet"


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "pyarrow")
    import pyarrow.parquet

    refuse_topic(request, file)
    with reading(file, _KIND):
        source = pyarrow.parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)
        opened.callback(source.close)
        first = next(source.iter_batches(1000, use_threads=False), None)
        widths: dict[str, int] = {}
        names = [name for name, _ in _columns(first, widths)] if first else []

    def blocks(size: int) -> Iterator[Columns]:
        for batch in source.iter_batches(size, use_threads=False):
            yield [column for _, column in _columns(batch, widths)]

    return ArrayTable(Arrays(names, source.metadata.num_rows, blocks), file, _KIND, request)


def _columns(batch: Any, widths: dict[str, int]) -> Iterator[tuple[str, NDArray[Any]]]:
    for name, array in zip(batch.schema.names, batch.columns, strict=True):
        is_index = name.startswith("__index_level_") and str(array.type).startswith("int")
        yield from _flat("" if is_index else name, array, widths)


def _flat(name: str, array: Any, widths: dict[str, int]) -> Iterator[tuple[str, NDArray[Any]]]:
    """Flatten structs and lists to dotted names. `widths` keeps each list's first length."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind, types = array.type, pa.types
    if types.is_struct(kind):
        for inner, child in zip(kind, array.flatten(), strict=True):
            yield from _flat(f"{name}.{inner.name}", child, widths)
    elif types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy()
        starts, items = np.cumsum(lengths) - lengths, array.flatten()
        width = widths.setdefault(name, int(lengths.max(initial=0)))
        for k in range(width if width <= MAX_COLUMNS // 4 else 0):  # a longer one is a picture
            own = items.take(pa.array(starts + k, mask=lengths <= k))
            yield from _flat(f"{name}.{k}", own, widths)
    elif types.is_integer(kind) and array.null_count:  # floats could lose digits
        yield name, np.array(array.to_pylist(), object)
    elif types.is_boolean(kind):
        yield name, array.cast(pa.float64()).to_numpy(zero_copy_only=False)
    else:
        yield name, array.to_numpy(zero_copy_only=False)
