"""Chooses an output format by the file's suffix."""

from pathlib import Path
from typing import Literal

Format = Literal["csv", "tsv", "json", "parquet", "xlsx", "mcap"]

SUFFIXES: dict[str, Format] = {
    "csv": "csv",
    "tsv": "tsv",
    "jsonl": "json",
    "ndjson": "json",
    "parquet": "parquet",
    "pq": "parquet",
    "xlsx": "xlsx",
    "mcap": "mcap",
}
_OTHERS = (
    "xls xlsm xlsb ods h5 hdf hdf5 nc mat npy npz tdms lvm c3d trc ulg bag db3 db sqlite feather "
    "arrow orc avro pkl pickle json xml yaml yml html zip gz bz2 xz zst png jpg jpeg svg pdf wav"
)


def format_for(path: Path) -> Format:
    return SUFFIXES.get(path.suffix[1:].lower(), "csv")


def unwritable(path: Path) -> str | None:
    """Return an error message if the suffix belongs to a format that cannot be written."""
    if path.suffix[1:].lower() not in _OTHERS.split():
        return None
    return f"cannot write {path.suffix} files. Use .csv, .tsv, .jsonl, .parquet, .xlsx or .mcap."
