"""Reads the manual: its pages, their listings, and the commands in those."""

import re
import shlex
from dataclasses import dataclass

from support import ROOT

PAGES = {
    page.name: page
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
}

_FENCE = re.compile(r"(?ms)^```(\w*)\n(.*?)^```$")
_PROMPT = re.compile(r"\w*\$ +")


@dataclass(frozen=True)
class Listing:
    place: str
    language: str
    text: str
    saved_as: str | None
    """The file in which the text before it tells the reader to save it."""

    @property
    def commands(self):
        """Its shell commands, with their comments and without prompts or output."""
        if self.language not in ("sh", "console"):
            return []
        lines = self.text.replace("\\\n", " ").splitlines()
        if self.language == "console":
            lines = filter(_PROMPT.match, lines)
        return [re.sub(f"^{_PROMPT.pattern}", "", line) for line in lines if words(line)]


def listings(*pages, language=None):
    """Those of the named pages, or else of all."""
    found = []
    for page in pages or PAGES:
        text = PAGES[page].read_text()
        for fence in _FENCE.finditer(text):
            before = text[: fence.start()]
            name = re.search(r"(?i)save\s+this\s+as\s+`([^`]+)`:\s*\Z", before)
            line = before.count("\n") + 1
            found.append(Listing(f"{page}:{line}", fence[1], fence[2], name and name[1]))
    return [listing for listing in found if language in (None, listing.language)]


def the_listing(page, language, holding):
    """The one listing that holds some text."""
    (text,) = (each.text for each in listings(page, language=language) if holding in each.text)
    return text


def prose(page):
    return _FENCE.sub("", PAGES[page].read_text())


def words(command):
    return shlex.split(command, comments=True)


def pipeline_arguments(command):
    """What follows `pipeline` in a shell command, or None if it runs something else."""
    found = re.search(r"(?:^|\| )pipeline ([^|>&]*(?:&[^& ][^|>&]*)*)", command)
    return words(found[1]) if found else None
