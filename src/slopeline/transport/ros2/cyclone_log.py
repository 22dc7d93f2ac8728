"""Watches Cyclone DDS's log, the only place that reports a message which does not fit its type."""

import os
import re
import threading
from collections.abc import Callable

from slopeline.errors import log

_BAD_MESSAGE = re.compile(rb"deserialization (\S+)/[^/\s]+ failed")


class CycloneLog:
    """Give Cyclone `path` as its trace file, and `close` this once it has opened that."""

    def __init__(self) -> None:
        self.on_bad_message: dict[object, tuple[str, Callable[[], None]]] = {}
        """For each reader, its topic and what to call, on another thread."""
        ours, self._theirs = os.pipe()
        self.path = f"/dev/fd/{self._theirs}"
        if not os.path.exists(self.path):
            self.path = os.devnull
            log.info("On this system, Cyclone DDS drops malformed messages without a count.")
        threading.Thread(target=self._read, args=[ours], daemon=True).start()

    def close(self) -> None:
        os.close(self._theirs)

    def _read(self, descriptor: int) -> None:
        with open(descriptor, "rb") as lines:
            for match in filter(None, map(_BAD_MESSAGE.search, lines)):
                for topic, tell in list(self.on_bad_message.values()):
                    if topic.encode() == match[1]:
                        tell()
