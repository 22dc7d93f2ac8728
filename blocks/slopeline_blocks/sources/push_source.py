import asyncio
import copy
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slopeline.engine import row_of
from slopeline.errors import ConfigError, Malformed, SlopelineError, suggest
from slopeline.frame import Ints
from slopeline.ingest.arrival import arrival_ns
from slopeline.ingest.fields import RESERVED, header_stamp
from slopeline.ingest.input_stage import as_rows, exact_rows
from slopeline.ingest.seq import SeqCounter
from slopeline.ingest.units import nanoseconds
from slopeline_blocks._shared.field_source import FieldSource

Rows = tuple[Ints | None, NDArray[Any]]  # times, if they were given, and values


class PushSource(FieldSource):
    """Takes the samples that your own program gives to `Pipeline.push` or `Chain.step`."""

    live = False  # `push` can wait
    in_main_process = True

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        return {}

    def setup(self) -> None:
        super().setup()
        self._seq = SeqCounter(self.interrupt, self.report, self._adapter.trust_seq)
        self._ended, self._has_ended = asyncio.Event(), False  # a flag is quicker to ask
        self._plain: tuple[str, ...] = ()  # the channels, if none of them can be a time
        self._failure: Exception | None = None
        self._first: tuple[Mapping[str, Any], int] | None = None  # a sample whose header says 0

    async def run(self) -> None:
        try:
            await self._ended.wait()
        finally:
            self._has_ended = True
        if self._failure:
            raise self._failure

    def push(self, sample: Mapping[str, Any], t: ArrayLike | None, t_ns: ArrayLike | None) -> None:
        if self._has_ended:
            raise SlopelineError(
                f"{self.name}: the stream has ended, so nothing more can be pushed."
            )
        if self._samples.by_header is None and not self._decide_on_header(sample, t, t_ns):
            return
        values = row_of(sample, self._plain)
        try:
            stamps = None if t is None and t_ns is None else nanoseconds(t, t_ns)
            if values is None or not (stamps is None or stamps.shape == (1,)):
                read = self._one_message if self._is_message(sample) else self._columns
                stamps, values = read(sample, stamps)
        except (Malformed, ConfigError) as why:
            self._refuse(why)
        if stamps is None and not self.rate:
            stamps = np.array([arrival_ns()])
        try:
            if (seq := sample.get("seq")) is None:
                self._adapter.take(self._samples.channels, stamps, values)
                return
            for run in self._seq.runs(np.atleast_1d(seq)):
                own = None if stamps is None else stamps[run]
                self._adapter.take(self._samples.channels, own, values[run])
        except SlopelineError as error:
            self._fail(error)

    def end(self) -> None:
        self._push_first(by_header=False)
        self._has_ended = True
        self._ended.set()

    def _decide_on_header(self, sample: Mapping[str, Any], *times: ArrayLike | None) -> bool:
        """Return False if it takes another sample: a time of 0 may be the start, or never set."""
        own = (sample.get(key) for key in ("t", "t_ns"))
        timed = self.settings.time or any(time is not None for time in (*times, *own))
        stamp = None if timed else header_stamp(sample)
        if stamp == 0 and not self._first:
            self._first = copy.deepcopy(sample), arrival_ns()
            return False
        self._samples.by_header = bool(stamp)
        self._push_first(by_header=bool(stamp))
        return True

    def _push_first(self, by_header: bool) -> None:
        if first := self._first:
            self._first, self._samples.by_header = None, by_header
            self.push(first[0], None, None if by_header or self.rate else first[1])

    def _is_message(self, sample: Mapping[str, Any]) -> bool:
        """Tell whether it is one sample as a feed would send it, rather than arrays."""
        arrays = False
        for value in sample.values():
            if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
                value, arrays = value[0] if len(value) else 0, True
            if isinstance(value, dict | str):
                return True
        return arrays and any(
            np.isscalar(sample.get(key)) for key in (*RESERVED, self.settings.time)
        )

    def _one_message(self, sample: Mapping[str, Any], stamps: Ints | None) -> Rows:
        reader = self._samples
        message = {k: v.item() if isinstance(v, np.generic) else v for k, v in sample.items()}
        if stamps is None and (own := reader.time(message)) is not None:
            stamps = np.array([own], np.int64)
        if stamps is not None and stamps.shape != (1,):
            raise Malformed("it is one sample, and has several times")
        return stamps, exact_rows([reader.row(message)])

    def _columns(self, sample: Mapping[str, Any], stamps: Ints | None) -> Rows:
        reader, rest = self._samples, {k: v for k, v in sample.items() if k != "seq"}
        if stamps is None:  # with a time of its own, a channel may be called t
            stamps = self._take_times(rest)
        channels = reader.channels or tuple(rest)
        for name in () if self.settings.columns else rest.keys() - channels:
            raise ConfigError(
                f"{self.name}: the first sample had no {name!r}. {suggest(name, channels)}"
            )
        columns = {name: as_rows(rest[name], ndmin=1) for name in channels if name in rest}
        seq = None if sample.get("seq") is None else np.atleast_1d(sample["seq"])
        shapes = {each.shape for each in (*columns.values(), stamps, seq) if each is not None}
        if stamps is None and not self.rate:
            shapes.add((1,))
        if not columns or len(shapes) > 1 or len(shape := shapes.pop()) > 1:
            raise ConfigError(
                f"{self.name}: give every channel, and t, the same number of samples."
            )
        exact = any(column.dtype != np.float64 for column in columns.values())
        values = np.full((shape[0], len(channels)), np.nan, object if exact else np.float64)
        for name, column in columns.items():
            values[:, channels.index(name)] = column
        reader.keep_to(channels)
        self._plain = () if self.settings.time or set(channels) & set(RESERVED) else channels
        return stamps, values

    def _take_times(self, columns: dict[str, Any]) -> Ints | None:
        field = self._samples.time_field
        t, t_ns = columns.pop(field or "t", None), None if field else columns.pop("t_ns", None)
        if t is None and field:
            raise Malformed(f"it has no time field {field!r}")
        if t_ns is not None or t is None:
            return nanoseconds(None, t_ns)
        if (given := np.atleast_1d(t)).dtype.kind in "Mm":
            return nanoseconds(given, None)
        return np.array(list(map(self._samples.nanoseconds, given.tolist())), np.int64)

    def _refuse(self, why: Exception) -> NoReturn:
        """Tell the caller, who may go on. Counted samples must not close up over the loss."""
        self.counters["malformed"] += 1
        try:
            if self.rate and self._seq.due is None:
                self.interrupt()
        except SlopelineError as error:
            self._fail(error)
        if isinstance(why, Malformed):
            raise ConfigError(f"{self.name}: the sample is refused, as {why}.") from None
        raise why

    def _fail(self, error: SlopelineError) -> NoReturn:
        """End the run, as a block has failed."""
        self._failure = error
        self.end()
        raise error
