"""Matches each array to its time vector, or to a time in its own first column."""

import re

import numpy as np

from slopeline.formats.tables.arrays.leaf import Leaf
from slopeline.ingest.time_names import is_bare_unit, time_rank, words_in

_NO_NAME = re.compile(r"ans|arr_0|data", re.I)  # these say nothing of what a matrix holds


def split_by_clock(leaves: list[Leaf], depth: int) -> list[list[Leaf]]:
    """Split arrays of one length into a table for each named time vector, such as `t_imu`.

    An array that matches no name keeps the plain time vector, or else all of them. The first
    `depth` groups of the paths are common, and are ignored.
    """
    clocks = _clocks(leaves)
    if len(clocks) < 2:
        return [leaves]
    subject_of: dict[Leaf, frozenset[str]] = {}
    for leaf in (leaf for leaf in leaves if not any(leaf in own for own in clocks.values())):
        words = set(words_in(" ".join(leaf.place[depth:])))
        fits = sorted((subject for subject in clocks if subject <= words), key=len)
        if fits and fits[-1] and all(subject <= fits[-1] for subject in fits):
            subject_of[leaf] = fits[-1]
    tables = [
        clocks[subject] + [leaf for leaf, own in subject_of.items() if own == subject]
        for subject in dict.fromkeys(subject_of.values())
    ]
    plain = clocks.get(frozenset(), [])
    taken = {leaf for table in tables for leaf in table} if plain else set(subject_of)
    for table in tables:  # `t_motor` may be a temperature if its range differs
        if plain and table[0].is_t_prefixed and time_rank(table[0].name) is None:
            table += [] if _overlap(table[0], plain[0]) else plain
    rest = [leaf for leaf in leaves if leaf not in taken]
    return tables + [rest] * (not tables or not all(leaf.is_time for leaf in rest))


def rival_clocks(leaves: list[Leaf]) -> list[Leaf]:
    """Return a table's time vectors if there are several and the names favour none."""
    clocks = _clocks(leaves)
    names = [set(words_in(leaf.name)) for leaf in leaves if not leaf.is_time]
    is_claimed = any(subject and subject <= words for subject in clocks for words in names)
    has_doubt = len(clocks) > 1 and (is_claimed or frozenset() not in clocks)
    return [own[0] for own in clocks.values() if has_doubt]


def _overlap(one: Leaf, other: Leaf) -> bool:
    heads = [leaf.head for leaf in (one, other) if len(leaf.head)]
    return bool(max(head[0] for head in heads) <= min(head[-1] for head in heads))


def _clocks(leaves: list[Leaf]) -> dict[frozenset[str], list[Leaf]]:
    """Group the time vectors by subject (`imu` for `t_imu`). Empty if all are equal."""
    times = [leaf for leaf in leaves if leaf.is_time]
    running = [leaf for leaf in times if leaf.trends_upward] if len(times) > 1 else []
    if all(np.array_equal(leaf.head, running[0].head) for leaf in running):
        return {}
    subjects = dict.fromkeys(map(_subject, running))
    return {subject: [x for x in times if _subject(x) == subject] for subject in subjects}


def _subject(clock: Leaf) -> frozenset[str]:
    words = [] if clock.name == "tout" else words_in(clock.name)
    return frozenset(w for w in words if time_rank(w) is None and not is_bare_unit(w))


def starts_with_time(matrix: Leaf, rate: float | None) -> bool:
    """Tell whether a named matrix has its time in the first column, and not a rising position."""
    head = matrix.head
    if len(matrix.shape) != 2 or not matrix.is_increasing or not np.isfinite(head).all():
        return False
    steps = np.diff(head)
    step = 1 / rate if rate else float(np.median(steps))
    slack = step / 1000 + min(float(np.abs(head).max()) * 2**-22, step / 10)  # for a float32
    if np.mean(np.abs(steps - step) <= slack) < 0.95:
        return False
    if rate:
        return bool(abs(head[0]) <= step + slack)
    return bool(_NO_NAME.fullmatch("/".join(matrix.place)))
