"""Streams the wanted columns of a Parquet file."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.extras import require
from slopeline.formats.tables.arrays.table import Arrays, ArrayTable, Columns, skipped_note
from slopeline.formats.tables.layout import HEAD_ROWS, MAX_COLUMNS, too_many_columns
from slopeline.formats.tables.reader import Reader, Request, reading, refuse_topic

_KIND = "Parquet"
_WIDEST = MAX_COLUMNS // 4  # values in a row of one column; more are a picture
_LONGEST_TEXT = 1024  # bytes in a cell; a longer one is no number, date or label
_SHOWN = 100  # bytes of a text cell that are kept


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "pyarrow")
    refuse_topic(request, file)
    with reading(file, _KIND):
        source = _Parquet(path, file, opened)
    notes = skipped_note("Columns of pictures or long text", source.skipped)
    arrays = Arrays(source.names, source.rows, source.blocks, notes=notes)
    return ArrayTable(arrays, file, _KIND, request)


class _Parquet:
    """A file's fields, flattened to columns. A field is stored as one or more leaves.

    A small file can hold a great deal, so the sizes in its footer are checked before any read.
    """

    def __init__(self, path: Path, file: str, opened: ExitStack) -> None:
        import pyarrow.parquet as pq

        about = pq.read_metadata(path)
        self.rows: int = about.num_rows
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        self._groups = [k for k, group in enumerate(groups) if group.num_rows]
        large: set[int] = set()
        self._dictionaries: set[int] = set()  # leaves of text that is stored once for many rows
        self._prefixed: set[int] = set()  # those of text that repeats the start of the row before
        for leaf in range(about.num_columns):
            column = about.schema.column(leaf)
            is_text = column.physical_type == "BYTE_ARRAY"
            if not (is_text or column.max_repetition_level):
                large |= {leaf} if column.length > _LONGEST_TEXT else set()
                continue
            chunks = [group.column(leaf) for group in groups]
            count = sum(chunk.num_values for chunk in chunks)
            size = sum(chunk.total_uncompressed_size for chunk in chunks)
            encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
            if (
                count > _WIDEST * self.rows
                or max(size / (count + 1), column.length) > _LONGEST_TEXT
            ):
                large.add(leaf)
            elif is_text and encodings & {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}:
                self._prefixed |= {leaf} if "DELTA_BYTE_ARRAY" in encodings else set()
            elif is_text and encodings & {"PLAIN_DICTIONARY", "RLE_DICTIONARY"}:
                self._dictionaries.add(leaf)
        self._source = pq.ParquetFile(
            path,
            metadata=about,
            read_dictionary=sorted(self._dictionaries),
            buffer_size=1 << 20,
            pre_buffer=False,
        )
        opened.callback(self._source.close)
        self.skipped: list[str] = []
        self.names: list[str] = []
        self._places: list[tuple[tuple[int, ...], int]] = []  # field, and column within it
        self._widths: dict[str, int] = {}  # of each list, by the longest in its first rows
        self._values: dict[tuple[int, ...], int] = {}  # in a row of each field
        stop = 0
        for field in self._source.schema_arrow:
            leaves = range(stop, stop := stop + _leaf_count(field.type))
            self.skipped += [about.schema.column(leaf).path for leaf in leaves if leaf in large]
            self._add_field(tuple(leaf for leaf in leaves if leaf not in large))
            if len(self.names) > MAX_COLUMNS:
                raise too_many_columns(file)

    def blocks(self, size: int, wanted: Sequence[int]) -> Iterator[Columns]:
        places = [self._places[k] for k in wanted]
        fields = list(dict.fromkeys(leaves for leaves, _ in places))
        size = min(size, 2**20 // (sum(self._values[leaves] for leaves in fields) + 1))
        for batch in self._batches(size, [leaf for leaves in fields for leaf in leaves]):
            columns = {
                leaves: [column for _, column in _flat(name, array, self._widths)]
                for leaves, name, array in zip(
                    fields, batch.schema.names, batch.columns, strict=True
                )
            }
            yield [columns[leaves][k] for leaves, k in places]

    def _add_field(self, leaves: tuple[int, ...]) -> None:
        for batch in self._batches(HEAD_ROWS, leaves):
            name, array = batch.schema.names[0], batch.column(0)
            is_index = name.startswith("__index_level_") and str(array.type).startswith("int")
            names = [own for own, _ in _flat(name, array, self._widths)]
            self.names += [""] if is_index else names
            self._places += [(leaves, k) for k in range(len(names))]
            self._values[leaves] = len(names)
            break

    def _batches(self, size: int, leaves: Sequence[int]) -> Iterator[Any]:
        size = min(size, 16) if self._prefixed.intersection(leaves) else size
        # Each row group has a dictionary of its own, and a batch can have only one.
        apart = self._dictionaries.intersection(leaves)
        for groups in [[k] for k in self._groups] if apart else [self._groups] * bool(leaves):
            yield from self._source.reader.iter_batches(size, groups, leaves, use_threads=False)


def _leaf_count(kind: Any) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(k).type) for k in range(kind.num_fields)) or 1


def _flat(name: str, array: Any, widths: dict[str, int]) -> Iterator[tuple[str, NDArray[Any]]]:
    """Flatten structs and lists to dotted names. `widths` keeps each list's first length."""
    import pyarrow as pa
    import pyarrow.compute as pc

    array = getattr(array, "storage", array)
    kind, types = array.type, pa.types
    if types.is_struct(kind):
        for inner, child in zip(kind, array.flatten(), strict=True):
            yield from _flat(f"{name}.{inner.name}", child, widths)
    elif types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy()
        starts, items = np.cumsum(lengths) - lengths, array.flatten()
        width = widths.setdefault(name, int(lengths.max(initial=0)))
        for k in range(width if width <= _WIDEST else 0):
            own = items.take(pa.array(starts + k, mask=lengths <= k))
            yield from _flat(f"{name}.{k}", own, widths)
    elif types.is_dictionary(kind):  # only the entries in use are converted, and each once
        used = pc.unique(array.indices)
        for own, entries in _flat(name, array.dictionary.take(used), widths):
            yield own, entries[pc.index_in(array.indices, used).to_numpy()]
    elif str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary"):
        start = pc.binary_slice(array.cast(pa.large_binary()), 0, _SHOWN)
        yield name, start.to_numpy(zero_copy_only=False)
    elif types.is_map(kind):
        yield name, np.full(len(array), "a map")
    elif types.is_integer(kind) and array.null_count:  # floats could lose digits
        yield name, np.array(array.to_pylist(), object)
    elif types.is_boolean(kind):
        yield name, array.cast(pa.float64()).to_numpy(zero_copy_only=False)
    else:
        yield name, array.to_numpy(zero_copy_only=False)
