"""Detects a file's format by its first bytes, and opens it."""

import zipfile
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from slopeline.errors import SettingError, printable
from slopeline.formats.can_logs import binary_kind
from slopeline.formats.mcap_file import MAGIC as MCAP
from slopeline.formats.mcap_file import is_ros
from slopeline.formats.recording import is_recording
from slopeline.formats.tables.reader import Reader, Request
from slopeline.formats.tables.text.table import TextTable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_STARTS = {  # the module in `binary` that reads a file which starts so
    b"\xd0\xcf\x11\xe0": "sheets",
    b"PAR1": "parquet",
    b"\x93NUMPY": "numpy_files",
    b"MATLAB 5.0 MAT": "mat",
    _HDF5: "hdf5",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"CDF\x05": "netcdf3",
    b"TDSm": "tdms",
    b"ULog\x01\x12\x35": "ulog",
    b"#ROSBAG": "bag",
    b"\xa3\x95\x80": "ardupilot",
    b"WPILOG\0": "wpilog",
    b"MDF     ": "mdf",
    b"UnFinMF ": "mdf",
}


def open_table(source: Path | BinaryIO, request: Request) -> Reader:
    """Open a file or a stream. A stream must hold text, and is left open."""
    file = _name_of(source)
    with ExitStack() as opened:
        if request.dbc and not (isinstance(source, Path) and source.is_file()):
            cure = "Save it first, or read the bus itself with --source can://..."
            raise SettingError("dbc", f"{file} is no file, and a CAN log is read twice. {cure}")
        if not isinstance(source, Path):
            return TextTable(source, file, request)
        try:
            module = "can_log" if request.dbc else format_of(source)
            # Unbuffered, so that closing never waits for a thread that is reading a named pipe.
            stream = None if module else opened.enter_context(source.open("rb", buffering=0))
        except OSError as error:
            problem = f"{file} can't be opened: {error.strerror}. Check the path."
            raise SettingError("path", problem) from None
        reader: Reader
        if stream:
            reader = TextTable(stream, file, request)
        else:
            binary = import_module(f"slopeline.formats.tables.binary.{module}")
            reader = binary.read(source, file, request, opened)
        reader.opened = opened.pop_all()
        return reader


def format_of(path: Path) -> str | None:
    """Return the name of the module in `binary` that reads the file, or None for text."""
    if path.is_dir():
        has_parts = any(part.suffix in (".db3", ".mcap") for part in path.iterdir())
        return "bag" if has_parts or (path / "metadata.yaml").exists() else None
    if not path.is_file():  # a pipe must not be read from
        return None
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(MCAP):
        return "recording" if is_recording(head) else "bag" if is_ros(head) else "json_mcap"
    if binary_kind(head) == "BLFReader":
        return "can_log"
    if head.startswith(b"SQLite") and path.suffix == ".db3":
        return "bag"
    if head.startswith(b"PK\x03\x04"):
        return _zipped_format(path)
    if head.startswith(_HDF5, 512):  # as in MATLAB's version 7.3
        return "hdf5"
    if b"\0" in head and head[1:2] == b"P" and (head[0] < 32 or path.suffix.lower() == ".c3d"):
        return "c3d"
    if b"\0" in head[:20] and path.suffix.lower() == ".mat":  # version 4 has no magic
        return "mat"
    return next((module for start, module in _STARTS.items() if head.startswith(start)), None)


def _zipped_format(path: Path) -> str | None:
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if any(name.startswith("xl/") and name.endswith("workbook.xml") for name in names):
            return "sheets"
        return "numpy_files" if any(name.endswith(".npy") for name in names) else None
    return {".npz": "numpy_files", ".xlsx": "sheets"}.get(path.suffix.lower())  # it is damaged


def _name_of(source: Path | BinaryIO) -> str:
    name = source if isinstance(source, Path) else getattr(source, "name", None)
    if name in ("<stdin>", 0):
        return "standard input"
    return printable(str(name)) if isinstance(name, str | Path) else "the input"
