"""The manual's commands. Each page's run in order, at a desk with stand-ins for files and feeds."""

import re
import shutil
from importlib import import_module
from pathlib import Path

import pytest

from docs.desk import parse, publishing
from docs.manual import PAGES, listings, pipeline_arguments, prose, words
from slopeline.cli import pipeline
from slopeline.config import load
from support import ROOT, tomllib


def commands(page):
    return [command for listing in listings(page) for command in listing.commands]


def mentions(page):
    """What the text has in backquotes."""
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose(page))]


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p != "tutorial.md" and any(map(pipeline_arguments, commands(p)))],
)
def test_a_page_of_commands(page, desk):
    desk.furnish()
    for listing in listings(page):
        if listing.saved_as:
            desk.save(listing.saved_as, listing.text)
    for command in commands(page):
        if command.startswith("gcc") and shutil.which("gcc"):
            assert desk.finish(command).stdout.endswith("passed\n")
        if not (arguments := pipeline_arguments(desk.local(command))):
            continue
        name, flags = arguments[0], parse(arguments)
        if "run.bag" in command:
            desk.add_bags()
        if flags.get("record"):
            flags["record"].unlink(missing_ok=True)

        if name == "scope" or flags.get("scheduler"):
            continue  # they need a screen or a cluster, which their own tests set up
        if flags.get("only"):  # its other part is on another host
            assert load(flags["config"], only=flags["only"]).local_nodes
        elif name == "echo":
            with publishing(endpoint := desk.local(flags["endpoint"])):
                shown = desk.finish(command.replace("echo", f"echo {endpoint}")).stdout
            assert shown.count('"elbow"') == flags["count"]
        else:
            desk.run(command)
        for written in map(flags.get, ["output", "plot", "record", "stats"]):
            assert written in (None, "-") or Path(written).exists(), command


@pytest.mark.parametrize("page", PAGES)
def test_what_a_page_names_exists(page):
    """Commands and flags, make's targets, pip's extras, and files of the checkout."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    targets = re.search(r"(?m)^\.PHONY: (.*)", (ROOT / "Makefile").read_text())[1].split()
    for text in [*commands(page), *mentions(page)]:
        if found := re.match(r"pipeline ([a-z]+)(.*)", text):
            command = pipeline.get_command(None, found[1])
            assert command, text
            known = {flag for option in command.params for flag in option.opts} | {"--help"}
            assert set(re.findall(r"(?<= )--?[a-z][a-z-]*", found[2])) <= known, text
        if found := re.match(r"make ([a-z]+)", text):
            assert found[1] in targets, text
        if found := re.match(r'pip install .*"\.\[(.+)\]"', text):
            assert set(found[1].split(",")) <= set(project["optional-dependencies"]), text
        for path in re.findall(
            r"(?<![\w/])(?:benchmarks|configs|examples|src|tests)/[\w/.]*", text
        ):
            assert (ROOT / path).exists(), text


def test_dask_takes_its_commands():
    shown = [words(command) for command in commands("config.md") if command.startswith("dask")]
    assert shown
    for _, name, *arguments in shown:
        command = import_module(f"distributed.cli.dask_{name}").main
        context = command.make_context(name, arguments)
        assert not context.params["preload_argv"]  # which takes whatever no flag does
