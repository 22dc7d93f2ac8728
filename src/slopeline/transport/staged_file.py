"""Writes a file under a temporary name and renames it, so that a failure spoils no older one."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

from slopeline.errors import SettingError
from slopeline.transport.earlier_file import set_aside


class StagedFile:
    """Write to `stream`, and then `commit`. Its calls block, so make them from a thread."""

    def __init__(self, path: Path, keep: bool = False) -> None:
        self._path, self._keep = path.resolve(), keep
        try:
            if self._path.exists():
                os.close(os.open(self._path, os.O_WRONLY))
            self.scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=self._path.parent))
            self.stream = (self.scratch / "file").open("wb")
        except OSError as error:
            cure = "Make its folder" if isinstance(error, FileNotFoundError) else "Choose another"
            raise SettingError("path", f"cannot write {path}: {error.strerror}. {cure}.") from None

    def commit(self) -> None:
        self.stream.close()
        if self._path.exists():
            shutil.copymode(self._path, self.stream.name)
        if self._keep:
            set_aside(self._path)
        os.replace(self.stream.name, self._path)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.stream.close()
        shutil.rmtree(self.scratch, ignore_errors=True)
