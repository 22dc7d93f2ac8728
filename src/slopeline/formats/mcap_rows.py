"""Frames as MCAP topics that viewers can plot: a JSON object for each row, with a schema.

PlotJuggler needs a schema on every channel, and stops at a NaN. Foxglove takes no null in a schema.
So a missing value is left out of its row.
"""

import json
import math
from typing import Any

from slopeline.frame import SECOND, Frame


class McapRows:
    def __init__(self, writer: Any) -> None:
        self._writer = writer
        self._topics: dict[str, tuple[tuple[str, ...], int, list[str]]] = {}
        self._shift: int | None = None  # MCAP has no times before zero

    def add_topic(self, topic: str, properties: dict[str, Any]) -> int:
        schema = json.dumps({"type": "object", "properties": properties}).encode()
        number = self._writer.register_schema(topic, "jsonschema", schema)
        return int(self._writer.register_channel(topic, "json", number))

    def add(self, topic: str, frame: Frame, logged: int | None = None) -> None:
        """Write a message for each row. Its log time is `logged` (ns), or else the row's time."""
        if topic not in self._topics or self._topics[topic][0] != frame.channels:
            names = [f"{name}_" if name in ("t", "t_ns") else name for name in frame.channels]
            kinds = {"t": "number", "t_ns": "integer"} | dict.fromkeys(names, "number")
            channel = self.add_topic(topic, {name: {"type": kind} for name, kind in kinds.items()})
            self._topics[topic] = frame.channels, channel, [f",{json.dumps(n)}:" for n in names]
        _, channel, keys = self._topics[topic]
        if self._shift is None:
            self._shift = max(-frame.t.item(0), 0)
        for t, row in zip(frame.t.tolist(), frame.values.tolist(), strict=True):
            cells = [f"{k}{v!r}" for k, v in zip(keys, row, strict=True) if math.isfinite(v)]
            text = f'{{"t":{t / SECOND!r},"t_ns":{t}{"".join(cells)}}}'
            published = max(t + self._shift, 0)
            self._writer.add_message(channel, logged or published, text.encode(), published)
