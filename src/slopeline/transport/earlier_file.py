"""Keeps the file of an earlier run that a new one is about to replace."""

import time
from itertools import count
from pathlib import Path

from slopeline.errors import log


def set_aside(path: Path) -> None:
    """Rename log.csv to one like log.20260131-235959.csv. An empty one is left."""
    if not path.is_file() or not (status := path.stat()).st_size:
        return
    when = time.strftime("%Y%m%d-%H%M%S", time.localtime(status.st_mtime))
    names = (path.with_stem(f"{path.stem}.{when}{f'-{n}' * (n > 1)}") for n in count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    log.info("the earlier %s is kept as %s", path.name, kept.name)
