import asyncio
import fcntl
import os
import select
import sys
import termios

import numpy as np
import pytest

from clock_support import spin
from feed_support import assert_right_or_missing, live
from slopeline import ConfigError
from support import started

TIOCGEXCL = 0x80045440
THIEF = """
import os, sys
port = os.open(sys.argv[1], os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
print(flush=True)
while True:
    try:
        os.read(port, 99)
    except BlockingIOError:
        pass
"""


def ramp(start, stop):
    return "".join(f"{1000 + i}\r\n" for i in range(start, stop))


async def test_a_port_may_come_late_be_unplugged_and_come_back(device):
    # With so long a max_gap, only the source itself can know of the outage.
    async with live(f"serial://{device.path}?rate=100&max_gap=100", "waiting for") as run:
        device.plug()
        await run.says("taking samples")
        device.print("99\r\n" + ramp(0, 20) + "10")
        await run.rows(20)
        device.unplug()
        await run.says("come back")
        device.plug()
        await run.says("taking samples", 2)
        device.print("99\r\n" + ramp(500, 520))
        await run.rows(40)
    assert run.out["in.column1"].tolist() == [*range(1000, 1020), *range(1500, 1520)]
    assert_right_or_missing(run.out["v.column1"], 100, at_least=32)
    assert run.counters()["outages"] == 1


async def in_bursts(device, query, burst):
    """A burst comes every 16 ms of simulated time, which stands still while it is on its way."""
    device.plug()
    with open(os.open(device.path, os.O_RDONLY | os.O_NOCTTY)) as port:
        async with live(f"serial://{device.path}?{query}") as run:
            device.print("\n")
            for start in range(0, 12 * burst, burst):
                device.print(ramp(start, start + burst))
                await spin(lambda: not select.select([port], [], [], 0)[0])
                await asyncio.sleep(0.016)
            await run.rows(12 * burst)
    return run


def test_usb_bursts_are_no_noise_with_a_rate(device, clock):
    run = clock.run(in_bursts(device, "rate=1000", 16))
    assert_right_or_missing(run.out["v.column1"], 1000, at_least=12 * 16 - 4)


@pytest.mark.parametrize("burst", [2, 16])
def test_bursts_without_a_rate_give_no_values_and_name_the_cure(device, burst, clock):
    run = clock.run(in_bursts(device, "", burst))
    assert np.isnan(run.out["v.column1"]).all()
    assert "bursts" in run.said
    assert "set `rate`" in run.said


async def test_a_port_in_use_and_a_plain_file_are_clear_errors(device, tmp_path):
    device.plug()
    (tmp_path / "file").touch()
    async with live(f"serial://{device.path}"):
        for path, cure in (device.path, "Another program"), (tmp_path / "file", "no serial"):
            with pytest.raises(ConfigError, match=cure):
                async with live(f"serial://{path}"):
                    pass


async def test_another_reader_is_named_and_is_no_outage(device):
    device.plug()
    with started("-c", THIEF, device.path, program=[sys.executable]) as thief:
        thief.stdout.readline()
        async with live(f"serial://{device.path}?fields=t,x") as run:
            for n in range(100_000):
                device.print(f"{n},{2 * n}\n")
                await asyncio.sleep(0)
                if "too, and takes" in run.said:
                    break
    assert f"(process {thief.pid}) reads" in run.said
    assert "outages" not in run.counters()


async def test_the_port_is_exclusive_and_dtr_can_stay_as_it_is(device):
    device.plug()
    with open(os.open(device.path, os.O_RDONLY | os.O_NOCTTY)) as port:
        flags = termios.tcgetattr(port)
        termios.tcsetattr(port, termios.TCSANOW, [*flags[:2], flags[2] | termios.HUPCL, *flags[3:]])
        async with live(f"serial://{device.path}?dtr=false"):
            assert any(fcntl.ioctl(port, TIOCGEXCL, bytes(4)))
            assert not termios.tcgetattr(port)[2] & termios.HUPCL
        assert not any(fcntl.ioctl(port, TIOCGEXCL, bytes(4)))
