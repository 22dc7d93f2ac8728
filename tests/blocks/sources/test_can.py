import asyncio
import importlib
import inspect
import os
import time

import numpy as np
import pytest

from can_support import DBC, J1939, encoder, speed
from feed_support import assert_right_or_missing, live, need, unopened, until
from slopeline import ConfigError
from support import ROOT, assert_same_bits, cli, free_endpoint, read_output, read_until, started

GROUP = "239.74.163.2"
FIRST, SECOND = "Axis0_Encoder.Position", "Axis1_Encoder.Position"


@pytest.fixture
def can():
    need("cantools")
    return need("can")


async def test_each_message_is_a_stream_on_the_interfaces_stamps(can):
    """The virtual interface keeps the sender's stamps, and has no descriptor to wait on."""
    async with live(f"can://virtual/robot?dbc={DBC}") as run:
        with can.Bus("robot", "virtual", preserve_timestamps=True) as bus:
            for n in range(60):
                bus.send(encoder(0, n / 4, 100 + n / 100))
                bus.send(can.Message(100 + n / 100, 0x700, is_extended_id=False, data=[1]))
                if n % 3 == 0:
                    bus.send(encoder(1, -n / 2, 100.0002 + n / 100))
                if n == 30:
                    bus.send(can.Message(100.305, 0x09, is_extended_id=False, data=[1, 2]))
                    bus.send(can.Message(100.306, is_error_frame=True))
                    await run.rows(42)
            await run.rows(80)
            assert bus.recv(0) is None
    assert run.out["t"][:3].tolist() == [100 * 10**9, 100_000_200_000, 100_010_000_000]
    assert_right_or_missing(run.out[f"v.{FIRST}"], 25, at_least=56)
    assert_right_or_missing(run.out[f"v.{SECOND}"], -50, at_least=16)
    assert run.counters()["malformed"] == 2


async def test_a_message_that_stops_is_reported_and_holds_up_no_other(can):
    async with live(f"can://virtual/robot?dbc={DBC}&rate=100") as run:
        with can.Bus("robot", "virtual", preserve_timestamps=True) as bus:
            for n in range(1000):
                bus.send(encoder(0, n / 4, n / 100))
                if n < 30 and n not in (20, 21):
                    bus.send(encoder(1, n / 4, n / 100 + 0.001))
                if n >= 30:
                    await run.rows(n + 29)
                    await asyncio.sleep(0.01)
                if "no value since 0.291 s" in run.said:
                    break
    (fault,) = run.pipeline.stats["faults"]
    assert (fault["kind"], fault["channel"]) == ("vanished", SECOND)
    assert run.counters()["lost"] == 2
    assert_right_or_missing(run.out[f"v.{SECOND}"], 25, at_least=20)


async def test_a_rate_holds_only_for_the_messages_that_come_at_it(can):
    async with live(f"can://virtual/robot?dbc={DBC}&rate=100") as run:
        with can.Bus("robot", "virtual", preserve_timestamps=True) as bus:
            for n in range(60):
                bus.send(encoder(7 if n % 3 else 1, n / 4, n / 100))
                bus.send(encoder(0, n / 4, n / 100 + 0.001))
            await run.rows(80)
    assert_right_or_missing(run.out[f"v.{SECOND}"], 25, at_least=16)
    assert run.counters()["lost"] == 0


async def test_an_slcan_adapter_may_come_late_garble_and_be_unplugged(can, device):
    def lines(steps):
        return "".join(f"t0098{encoder(0, n / 4).data.hex()}\r" for n in steps)

    settings = {"channel": str(device.path), "interface": "slcan", "dbc": DBC, "rate": 100}
    settings |= {"type": "can_source", "max_gap": 100, "options": {"sleep_after_open": 0}}
    async with live([], "waiting for", **{"in": settings}) as run:
        device.plug()
        await run.says("taking samples")
        device.print(lines(range(20)))
        await run.rows(20)
        for times, noise in enumerate([b"t00Z8\r", b"t\xff\r"], 1):
            device.print(noise)
            await until(lambda times=times: run.counters().get("malformed") == times)
            device.print(lines(range(30 * times, 30 * times + 20)))
            await run.rows(20 + 20 * times)
        assert os.read(device.end, 999) == b"O\r"  # it opens the adapter, and sends no frame
        device.unplug()
        await run.says("come back")
        device.plug()
        await run.says("taking samples", 2)
        device.print(lines(range(500, 520)))
        await run.rows(80)
    assert_right_or_missing(run.out[f"v.{FIRST}"], 25, at_least=64)


@pytest.mark.usefixtures("isolated")
def test_the_odrive_example_records_and_replays(can, tmp_path):
    first, second, recording = tmp_path / "a.csv", tmp_path / "b.csv", tmp_path / "run.mcap"
    example = (
        "run",
        ROOT / "examples/odrive/odrive.yaml",
        "--set",
        f"control.bind={free_endpoint()}",
    )
    feed = "--source", f"can://udp_multicast/{GROUP}", "--record", recording, "-o", first
    with can.Bus(GROUP, "udp_multicast") as bus, started(*example, *feed) as run:
        read_until(run.stderr, "taking samples")
        start = time.monotonic()
        for n in range(60):
            time.sleep(max(start + n / 100 - time.monotonic(), 0))  # the device's own pace
            bus.send(encoder(0, n / 4))
        read_until(run.stderr, "stale")
        run.send_signal(2)
        assert run.wait() == 0
    cli(*example, "--source", recording, "-o", second)
    assert_same_bits(out := read_output(first), read_output(second))
    assert len(out["t"]) == 60
    assert np.nanmedian(out[f"velocity.{FIRST}"]) == pytest.approx(25)


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("can://socketcan/can0", "dbc: is missing"),
        ("can://socketcan/can0?dbc=absent.dbc", "cannot read"),
        (f"can://socketcan/can0?dbc={ROOT / 'README.md'}", "is no DBC file"),
        (f"can://socetcan/can0?dbc={DBC}", "Did you mean 'socketcan'"),
        (f"can://can0?dbc={DBC}&columns=Axis0_Encoder.Positon", f"Did you mean '{FIRST}'"),
    ],
)
def test_wrong_urls_are_refused(can, url, message):
    with pytest.raises(ConfigError, match=message):
        unopened(url)


PAGED = """BO_ 1 Paged: 3 X
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" X
 SG_ Count : 8|8@1+ (1,0) [0|0] "" X
 SG_ Angle m0 : 16|8@1+ (1,0) [0|0] "" X
BO_ 2 Plain: 1 X
 SG_ x : 0|8@1+ (1,0) [0|0] "" X
BO_ 3 Short: 2 X
 SG_ y : 0|16@1+ (1,0) [0|0] "" X
"""


async def test_an_unknown_page_or_a_short_frame_restarts_no_other_signal(
    can, tmp_path, monkeypatch
):
    """As on slcan, no stamps would show a lost sample."""
    monkeypatch.setattr("slopeline_blocks.sources.can_source._WITHOUT_STAMPS", ["virtual"])
    (dbc := tmp_path / "a.dbc").write_text(PAGED)
    async with live(f"can://virtual/pages?dbc={dbc}&rate=100") as run:
        with can.Bus("pages", "virtual", preserve_timestamps=True) as bus:
            for n in range(40):
                for number, data in (1, [n % 2, n, n]), (2, [n]), (3, [0]):
                    bus.send(can.Message(1 + n / 100 + number / 1e4, number, False, data=data))
            await until(lambda: run.counters().get("malformed") == 40)
    assert "page that the DBC file lacks" in run.said
    assert_right_or_missing(run.out["v.Plain.x"], 100, at_least=36)
    assert_right_or_missing(run.out["v.Paged.Count"], 100, at_least=36)
    assert np.isfinite(run.out["in.Paged.Angle"]).sum() == 20


async def test_a_j1939_message_restarts_when_the_dbcs_own_sender_takes_over(can, tmp_path):
    (dbc := tmp_path / "a.dbc").write_text(J1939)
    async with live(f"can://virtual/truck?dbc={dbc}") as run:
        with can.Bus("truck", "virtual", preserve_timestamps=True) as bus:
            for n in range(20):
                bus.send(speed(0x18FEF117, 500 + n, n / 100))
            await run.rows(20)
            for n in range(20, 40):
                bus.send(speed(0x18FEF100, n, n / 100 - 0.009))
                bus.send(speed(0x18FEF117, 500 + n, n / 100))
            await run.rows(39)
    assert "now comes from 0x00" in run.said
    assert_right_or_missing(run.out["v.CCVS.Speed"], 100, at_least=30)


@pytest.mark.parametrize(
    ("interface", "passed", "warns"),
    [
        ("socketcan", {"fd": True}, True),
        ("pcan", {"state": "PASSIVE"}, False),
        ("kvaser", {"driver_mode": False}, False),
        ("slcan", {"listen_only": True}, False),
    ],
)
async def test_options_reach_python_can_in_the_form_that_each_interface_reads(
    interface, passed, warns, can, monkeypatch
):
    given, real = {}, can.Bus
    monkeypatch.setattr(can, "Bus", lambda *_, **own: given.update(own) or real("a", "virtual"))
    settings = {"type": "can_source", "interface": interface, "channel": "can0", "dbc": DBC}
    async with live([], **{"in": settings | {"options": {"listen_only": True}}}) as run:
        assert ("ip link set can0 type can listen-only on" in run.said) == warns
    assert {key: getattr(given[key], "name", given[key]) for key in passed} == passed
    module, name = can.interfaces.BACKENDS[interface]
    bus = getattr(importlib.import_module(module), name)
    assert all(key in inspect.getsource(bus.__init__) for key in passed)
