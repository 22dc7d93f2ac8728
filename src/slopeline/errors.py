"""Errors and warnings for users to read. Each names the place, the cause and the cure."""

import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol

log = logging.getLogger("slopeline")


class Report(Protocol):
    """Adds to a named counter, and tells the user what happened and how to cure it."""

    def __call__(self, counter: str, message: str, count: int = 1) -> None: ...


class SlopelineError(Exception):
    """A failure while running, and the base of our other errors. The command line exits with 1.

    Parameters
    ----------
    message : str
        The place, the cause and the cure.

    Examples
    --------
    >>> import slopeline
    >>> try:
    ...     slopeline.differentiate([1, 2, 3])
    ... except slopeline.SlopelineError as error:
    ...     print(error)
    a derivative needs a spacing. Pass t, or rate (rate=1: per sample).
    """

    block: str | None = None
    """The block that it began in, once that is known."""


class OutputClosed(SlopelineError):
    """The reader of a pipe has had enough, as `head` does. On the command line, a clean stop."""


class BlockCrashed(SlopelineError):
    """An exception that a block did not expect. Starting its process afresh may cure it."""


class ConfigError(SlopelineError, ValueError):
    """A wrong config, setting or call. The command line exits with 2.

    Parameters
    ----------
    message : str
        The place, the cause and the cure.

    Examples
    --------
    >>> import slopeline
    >>> try:
    ...     slopeline.differentiate([1, 2, 3], t=[0, 1])
    ... except slopeline.ConfigError as error:
    ...     print(error)
    t has the shape (2,), but x has 3 samples along the axis.
    """


class SettingError(ConfigError):
    """A wrong setting. It knows its key, so that a config can point at the line.

    Parameters
    ----------
    key : str
        The setting's name.
    problem : str
        What is wrong with it and the cure, as words that follow the name.

    Examples
    --------
    >>> from slopeline import SettingError
    >>> print(SettingError("width", "must be positive."))
    width: must be positive.
    """

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


class Malformed(ValueError):
    """A message that cannot be read. Its text says why."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or lists them when none is near."""
    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    if near := difflib.get_close_matches(str(word).casefold(), folded, n=1):
        return f"Did you mean {folded[near[0]]!r}?"
    if not known:
        return "There is nothing to choose from."
    more = ", ..." if len(known) > 30 else ""
    return f"Choose from: {', '.join(known[:30])}{more}."


def printable(text: str) -> str:
    """Spell out control characters, so that the text cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def mostly_noise(channel: str, times: float) -> str:
    size = f", about {float(f'{times:.2g}'):,.10g} times the signal" if times < 1e9 else ""
    return f"the result for {channel!r} is mostly noise{size}."
