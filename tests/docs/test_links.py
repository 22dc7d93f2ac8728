"""Every relative link leads to a file, and to a heading in it."""

import re

import pytest

from docs.manual import PAGES, prose


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each."""
    text = re.sub(r"`[^`]*`", "", prose(page))
    for target in re.findall(r"\]\(((?!https?:)[^)]+)\)", text):
        name, _, anchor = target.partition("#")
        yield (PAGES[page].parent / name).resolve() if name else PAGES[page], anchor


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    assert not [
        f"{file}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file.name))
    ]


def test_the_readme_lists_every_page():
    assert set(PAGES) - {file.name for file, _ in links("README.md")} == {"README.md"}
