"""A library's thread may work for the command line's event loop while that sleeps."""

import asyncio
import select
import threading

import pytest

from slopeline.transport.inbox import Inbox
from slopeline.transport.loop import run_loop

pytestmark = pytest.mark.skipif(not hasattr(select, "epoll"), reason="only epoll's loop is shared")


def run(send, take, gates=(), allowed=True):
    """Call `send` with an inbox on a thread, until it returns. Give each message to `take`."""

    async def main():
        loop, inbox = asyncio.get_running_loop(), Inbox()
        loop.allows_other_threads = allowed

        def work():
            inbox.share(loop)
            try:
                send(inbox)
            finally:
                inbox.end()

        (thread := threading.Thread(target=work)).start()
        try:
            await inbox.run(lambda messages: [*map(take, messages)], None, gates)
        finally:
            await asyncio.to_thread(thread.join)
            inbox.close()

    run_loop(main())


def insist(inbox, message):
    while not inbox.offer(message):
        threading.Event().wait(0.001)


def test_messages_keep_their_order_and_never_meet_the_loops_own_work():
    taken, threads, upkeep = [], set(), threading.Lock()

    def keep_up():
        with upkeep:
            threading.Event().wait(1e-4)

    def take(n):
        taken.append((n, upkeep.locked()))
        threads.add(threading.current_thread())
        asyncio.get_running_loop().call_soon(keep_up)

    def send(inbox):
        for n in range(300):
            if n % 3 == 2:
                insist(inbox, n)
            elif n % 3 or not inbox.offer(n):
                inbox.put(n, 1)

    run(send, take)
    assert taken == [(n, False) for n in range(300)]
    assert len(threads) == 2


def test_a_timer_that_is_set_from_there_wakes_the_loop():
    rang, waits = threading.Event(), []

    def send(inbox):
        insist(inbox, 0.001)
        waits.append(rang.wait(30))

    run(send, lambda seconds: asyncio.get_running_loop().call_later(seconds, rang.set))
    assert waits == [True]


def test_an_error_from_there_ends_the_run():
    with pytest.raises(ZeroDivisionError):
        run(lambda inbox: insist(inbox, 0), lambda n: 1 / n)


@pytest.mark.parametrize("allowed", [True, False])
def test_nothing_is_taken_there_behind_a_shut_gate_or_unless_the_loop_allows_it(allowed):
    taken = []

    def send(inbox):
        if allowed:
            insist(inbox, "first")
        for _ in range(50):
            inbox.offer("more")
            threading.Event().wait(0.001)

    run(send, taken.append, [asyncio.Event()] if allowed else [], allowed)
    assert taken == ["first"] * allowed
