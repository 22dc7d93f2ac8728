"""The command line's event loop, which runs a source's reader as soon as it wakes."""

import asyncio
import select
import socket

import pytest

from slopeline.transport.loop import run_loop
from slopeline.transport.pump import pump


@pytest.mark.skipif(not hasattr(select, "epoll"), reason="only epoll has the shortcut")
def test_a_sample_goes_ahead_of_other_work():
    order = []

    async def main():
        ear, bell = socket.socketpair()
        with ear, bell:
            pumping = asyncio.create_task(pump(ear.fileno(), lambda: order.append(ear.recv(1)), []))
            await asyncio.sleep(0)
            asyncio.get_running_loop().call_soon(order.append, "upkeep")
            bell.send(b"x")
            await pumping

    run_loop(main())
    assert order == [b"x", "upkeep"]


def test_a_flood_starves_no_timer_or_other_reader_and_stops_at_a_shut_gate():
    async def main():
        loop, gate, reads = asyncio.get_running_loop(), asyncio.Event(), []
        (ear, bell), (other, other_bell) = socket.socketpair(), socket.socketpair()
        with ear, bell, other, other_bell:
            other.setblocking(False)
            gate.set()
            bell.send(b"never read, so always ready")
            flood = asyncio.create_task(pump(ear.fileno(), lambda: not reads.append(1), [gate]))
            loop.call_later(0.01, other_bell.send, b"x")
            assert await loop.sock_recv(other, 1) == b"x"
            gate.clear()
            before = len(reads)
            await asyncio.sleep(0.01)
            assert 0 < before <= len(reads) <= before + 1
            flood.cancel()
            await asyncio.wait([flood])

    run_loop(main())


def test_a_readers_error_ends_its_pump_and_its_descriptor_can_be_used_again():
    async def main():
        ear, bell = socket.socketpair()
        with ear, bell:
            ear.setblocking(False)
            bell.send(b"x")
            with pytest.raises(ZeroDivisionError):
                await pump(ear.fileno(), lambda: 1 / 0, [])
            assert await asyncio.get_running_loop().sock_recv(ear, 1) == b"x"

    run_loop(main())
