"""Splits a table whose channels were not sampled together, such as a merged log, into signals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from slopeline.formats.tables.cells import Kind
from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.reader import Chunk, Signal
from slopeline.formats.tables.time.stamps import TimeColumn

Mask = NDArray[np.bool_]

_MIN_OVERLAP = 0.9  # the least fraction of rows that two channels of one signal share


def is_merged(layout: Layout) -> bool:
    """Tell whether signals have rows of their own, and leave the others' cells empty there."""
    filled = layout.filled[:, [kind is Kind.NUMBER for kind in layout.kinds]]
    if filled.all():
        return False
    patterns = list({column.tobytes(): column for column in filled.T}.values())[:64]
    if layout.header[0] == "__time" or any(map(_is_sparse, patterns)):
        return True
    bursts = [each for each in patterns if len(_runs(each)) >= 4]
    return any((a ^ b).all() for k, a in enumerate(bursts) for b in bursts[:k])


def _runs(filled: Mask) -> list[int]:
    return [len(list(run)) for present, run in groupby(filled.tolist()) if present]


def _is_sparse(filled: Mask) -> bool:
    """Tell whether values recur, but never in three consecutive rows."""
    runs = _runs(filled)
    return len(runs) >= 4 and max(runs) < 3


@dataclass
class _Group:
    columns: list[int]
    clock: TimeColumn | None  # None: the time of the row
    has_every_row: bool  # if so, an empty cell is a missing value
    after_loss: bool = False


class Splitter:
    """Splits chunks that hold the columns `read` into a chunk for each signal.

    `clocks` has the time column of each channel that does not use the row's own time.
    """

    def __init__(
        self,
        layout: Layout,
        channels: Sequence[int],
        read: Sequence[int],
        clocks: dict[int, TimeColumn],
        merged: bool,
    ) -> None:
        self._place = {column: k for k, column in enumerate(read)}
        self._clocks, self._merged = clocks, merged
        self._groups: list[_Group] = []
        self._unseen = list(channels)
        filled = layout.filled
        slow = np.zeros(len(filled), np.bool_)  # the rows in which a rare signal has a value
        for column in {each.tobytes(): each for each in filled.T}.values():
            if 2 * column.sum() <= len(column) + 1 or _is_sparse(column):
                slow |= column
        self._group_new_channels(filled[:, read], slow)

    @property
    def signals(self) -> list[Signal]:
        return list(map(self._signal, self._groups))

    @property
    def is_one_signal(self) -> bool:
        return len(self._groups) == 1 and not self._unseen

    def split(self, chunk: Chunk) -> Iterator[Chunk]:
        filled: Mask = chunk.values == chunk.values
        if self._unseen:
            self._group_new_channels(filled, None)
        for group in self._groups:
            signal = self._signal(group)
            own = filled[:, signal].any(axis=1) | group.has_every_row
            t = chunk.t
            if group.clock:
                parts = [chunk.values[:, self._place[part.column]] for part in group.clock.parts]
                t, timed = group.clock.of_numbers(parts)
                own &= timed
            assert t is not None
            group.after_loss |= chunk.after_loss
            if own.any():
                values = chunk.values[own].take(signal, axis=1)
                yield Chunk(
                    t[own], values, group.after_loss, signal=None if self.is_one_signal else signal
                )
                group.after_loss = False

    def _signal(self, group: _Group) -> Signal:
        return tuple(self._place[column] for column in group.columns)

    def _group_new_channels(self, filled: Mask, slow: Mask | None) -> None:
        """Group the channels that have their first values in these rows."""
        found: list[tuple[_Group, Mask]] = []
        for column in list(self._unseen):
            own, clock = filled[:, self._place[column]], self._clocks.get(column)
            if self._merged and not own.any():
                continue
            self._unseen.remove(column)
            for group, rows in found:
                together = (own & rows).sum() >= _MIN_OVERLAP * (own | rows).sum()
                if group.clock == clock and (together or not self._merged):
                    group.columns.append(column)
                    break
            else:
                always = slow is not None and own[slow].all() and (own & ~slow).any()
                always = always and slow is not None and slow.any() and own.mean() >= _MIN_OVERLAP
                found.append((_Group([column], clock, bool(always or not self._merged)), own))
        self._groups += [group for group, _ in found]
