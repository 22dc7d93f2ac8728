"""The manual's Python, C and TOML."""

import re
import shutil
import socket

import pytest

from docs.manual import listings, prose, the_listing
from slopeline import Pipeline
from slopeline.cli import pipeline
from support import ROOT, free_port, tomllib


async def first_frame(config, **changes):
    async with Pipeline(config, **changes) as running:
        return await anext(running)


def test_all_python_compiles():
    shown = listings(language="python")
    assert shown
    assert all(compile(listing.text, listing.place, "exec") for listing in shown)


def test_the_python_page(capsys):
    names = {}
    for listing in listings("python.md", language="python"):
        exec(compile(listing.text, listing.place, "exec"), names)
    assert "velocity.elbow" in capsys.readouterr().out
    section = re.search(r"(?s)## Kernels\n.*?\n## ", prose("python.md"))[0]
    table = "".join(re.findall(r"(?m)^\| `[^|]+", section))
    assert all(hasattr(names["kernel"], name) for name in re.findall(r"`(\w+)", table))


def test_the_block_is_the_example():
    shown = the_listing("python.md", "python", "class Deadband")
    assert shown in (ROOT / "examples/custom_block/deadband.py").read_text()


async def test_the_source_of_ones_own(desk):
    desk.save("uptime.py", the_listing("python.md", "python", "class Uptime"))
    config = desk.save("uptime.yaml", 'blocks: {clock: {type: "uptime:Uptime"}}')
    frame = await first_frame(config)
    assert frame.channels == ("clock.seconds",)
    assert frame.values[0, 0] == pytest.approx(frame.t[0] / 1e9, abs=60)


def test_blocks_are_shared_under_the_real_entry_point():
    shown = tomllib.loads(the_listing("python.md", "toml", "entry-points"))
    ours = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert shown["project"]["entry-points"].keys() <= ours["project"]["entry-points"].keys()


async def test_the_zeromq_feeder(desk):
    desk.save("feeder.py", the_listing("tutorial.md", "python", "zmq.PUB"))
    desk.start("python feeder.py")
    config = {"blocks": {"arm": {"type": "simulator"}}}
    frame = await first_frame(config, source=desk.local("tcp://127.0.0.1:5555"))
    assert frame.channels == ("arm.elbow",)


async def test_the_udp_feeder(desk):
    port = free_port(socket.SOCK_DGRAM)
    code = the_listing("feeds.md", "python", "SOCK_DGRAM")
    code, swapped = re.subn(r'(?<="127\.0\.0\.1", )\d+', str(port), code)
    assert swapped

    async def scenario():
        config = {"blocks": {"arm": {"type": "simulator"}}}
        async with Pipeline(config, source=f"udp://127.0.0.1:{port}?rate=1000") as running:
            exec(code, names := {})
            names["sender"].close()
            return await anext(running)

    assert (await scenario()).values.tolist() == [[0.25]]


@pytest.mark.skipif(not shutil.which("gcc"), reason="there is no gcc")
def test_the_c_that_calls_an_export(desk):
    desk.furnish()
    shown = the_listing("fixed-point.md", "c", "slopeline_step")
    desk.save("main.c", "void steer(double);\n" + shown)
    config = desk.save("motor.yaml", the_listing("fixed-point.md", "yaml", "unwrap"))
    pipeline.main(["export", str(config), "--input-bits", "14", "-o", "."], standalone_mode=False)
    assert not desk.finish("gcc -std=c99 -Wall -Wextra -fsyntax-only main.c").stderr
