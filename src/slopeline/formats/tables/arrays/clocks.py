"""Which time an array goes by: one of several of its length, or its own first column."""

import re

import numpy as np

from slopeline.formats.tables.arrays.leaf import Leaf
from slopeline.ingest.time_names import is_bare_unit, time_rank, words_in

_NO_NAME = re.compile(r"ans|arr_0|data", re.I)  # these say nothing of what a matrix holds


def paired(leaves: list[Leaf], depth: int) -> list[list[Leaf]]:
    """Arrays of one length, in a table for each time that is named after some, like `t_imu`.

    The rest keep a plain time, or else all of them. `depth` groups are common to all the names.
    """
    clocks = _clocks(leaves)
    if len(clocks) < 2:
        return [leaves]
    owners: dict[Leaf, frozenset[str]] = {}
    for leaf in (leaf for leaf in leaves if not any(leaf in own for own in clocks.values())):
        words = set(words_in(" ".join(leaf.place[depth:])))
        fits = sorted((subject for subject in clocks if subject <= words), key=len)
        if fits and fits[-1] and all(subject <= fits[-1] for subject in fits):
            owners[leaf] = fits[-1]
    tables = [
        clocks[subject] + [leaf for leaf, own in owners.items() if own == subject]
        for subject in dict.fromkeys(owners.values())
    ]
    plain = clocks.get(frozenset(), [])
    taken = {leaf for table in tables for leaf in table} if plain else set(owners)
    for table in tables:  # far from the plain time, `t_motor` may be a temperature
        if plain and table[0].is_t_of and time_rank(table[0].name) is None:
            table += [] if _overlap(table[0], plain[0]) else plain
    rest = [leaf for leaf in leaves if leaf not in taken]
    return tables + [rest] * (not tables or not all(leaf.is_time for leaf in rest))


def rival_clocks(leaves: list[Leaf]) -> list[Leaf]:
    """The times of a table, if there are several and their names do not tell which one holds."""
    clocks = _clocks(leaves)
    names = [set(words_in(leaf.name)) for leaf in leaves if not leaf.is_time]
    is_claimed = any(subject and subject <= words for subject in clocks for words in names)
    has_doubt = len(clocks) > 1 and (is_claimed or frozenset() not in clocks)
    return [own[0] for own in clocks.values() if has_doubt]


def _overlap(one: Leaf, other: Leaf) -> bool:
    heads = [leaf.head for leaf in (one, other) if len(leaf.head)]
    return bool(max(head[0] for head in heads) <= min(head[-1] for head in heads))


def _clocks(leaves: list[Leaf]) -> dict[frozenset[str], list[Leaf]]:
    """The times by what each is the time of; none if they are all the same."""
    times = [leaf for leaf in leaves if leaf.is_time]
    running = [leaf for leaf in times if leaf.advances] if len(times) > 1 else []
    if all(np.array_equal(leaf.head, running[0].head) for leaf in running):
        return {}
    subjects = dict.fromkeys(map(_subject, running))
    return {subject: [x for x in times if _subject(x) == subject] for subject in subjects}


def _subject(clock: Leaf) -> frozenset[str]:
    words = [] if clock.name == "tout" else words_in(clock.name)
    return frozenset(w for w in words if time_rank(w) is None and not is_bare_unit(w))


def starts_with_time(matrix: Leaf, rate: float | None) -> bool:
    """Whether the first column of a named matrix is its time. A position may rise as well."""
    head = matrix.head
    if len(matrix.shape) != 2 or not matrix.climbs or not np.isfinite(head).all():
        return False
    steps = np.diff(head)
    step = 1 / rate if rate else float(np.median(steps))
    slack = step / 1000 + min(float(np.abs(head).max()) * 2**-22, step / 10)  # for a float32
    if np.mean(np.abs(steps - step) <= slack) < 0.95:
        return False
    if rate:
        return bool(abs(head[0]) <= step + slack)
    return bool(_NO_NAME.fullmatch("/".join(matrix.place)))
