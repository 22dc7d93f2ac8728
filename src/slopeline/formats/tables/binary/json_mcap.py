"""Reads one topic of an MCAP file of JSON messages, such as our own results, as JSON Lines."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from slopeline.extras import require
from slopeline.formats.mcap_file import McapFile, Topic
from slopeline.formats.tables.reader import Reader, Request, choose_topic
from slopeline.formats.tables.text.lines import LineSource
from slopeline.formats.tables.text.table import TextTable


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("record", "mcap")
    source = McapFile(opened.enter_context(path.open("rb")), file, request.report)
    topics = {n: topic for n, topic in source.topics().items() if topic.encoding == "json"}
    names = dict.fromkeys(topic.name for topic in topics.values())
    name = choose_topic(request.topic, names, file, "JSON or ROS topic")
    lines = _Lines(source, {n: topic for n, topic in topics.items() if topic.name == name})
    return TextTable(lines, file, replace(request, topic=None))


class _Lines(LineSource):
    def __init__(self, source: McapFile, topics: dict[int, Topic]) -> None:
        self._source, self._topics = source, topics
        self.size = sum(topic.messages for topic in topics.values())

    def __iter__(self) -> Iterator[list[str]]:
        # A field may be left out of the first rows, so an empty row names them all.
        batch = [json.dumps(dict.fromkeys(self._fields()))]
        messages = self._source.messages(self._topics.keys())
        while batch := batch + list(map(_line, islice(messages, 1000))):
            self.position += len(batch)
            yield batch
            batch = []

    def _fields(self) -> Iterator[str]:
        for topic in self._topics.values():
            with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
                for name, about in json.loads(topic.schema.data)["properties"].items():
                    yield from [name] * (about.get("type") in ("number", "integer"))


def _line(message: Any) -> str:
    """Return a message as one line. A damaged one becomes a bad row, and so a gap."""
    return message.data.decode(errors="replace").replace("\n", " ") if message else "{"
