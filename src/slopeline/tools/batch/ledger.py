"""Records each finished job in a small file, so that a batch can resume."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from slopeline.tools.batch.jobs import Job

FOLDER = ".slopeline-batch"
VERSION = 1


class Entry:
    """One job's record. Make it before the job runs, so that later changes are noticed."""

    def __init__(self, job: Job, out: Path) -> None:
        self.job = job
        self._path = out / FOLDER / f"{job.stem}.json"
        inputs = [_signature(file) for path in job.reads for file in _files(Path(path))]
        self._fingerprint = hashlib.sha256(f"{job.to_json()}{inputs}".encode()).hexdigest()
        self._stored = _read(self._path)

    @property
    def is_done(self) -> bool:
        """Whether the same job made the present outputs from the present inputs."""
        return self._stored == self._content()

    @property
    def other_owner(self) -> str | None:
        """Another recording whose outputs have the same names, and are still there."""
        owner = self._stored.get("recording", self.job.recording)
        is_other = os.path.realpath(str(owner)) != os.path.realpath(self.job.recording)
        return str(owner) if is_other and any(map(os.path.exists, self.job.outputs)) else None

    def mark_done(self) -> None:
        """Record the job as done. A truncated record only makes it run again."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.write_text(json.dumps(self._content(), indent=2) + "\n")

    def _content(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "recording": self.job.recording,
            "fingerprint": self._fingerprint,
            "outputs": {path.name: _signature(path)[:2] for path in self.job.outputs},
        }


def _read(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return stored if isinstance(stored, dict) else {}


def _files(path: Path) -> list[Path]:
    return sorted(path.rglob("*")) if path.is_dir() else [path]  # a ROS 2 bag is a folder


def _signature(path: Path) -> list[int]:
    """Return size, mtime and ctime. The ctime changes even if a copy keeps the other two."""
    try:
        stat = path.stat()
    except OSError:
        return []
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]
