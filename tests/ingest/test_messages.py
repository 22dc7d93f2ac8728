"""What any message feed does with odd messages, whatever carries them."""

import gc
import json
import time
from itertools import pairwise

import numpy as np
import pytest

from feed_support import unopened
from slopeline.formats.messages.frames import FrameEncoder
from slopeline.frame import Frame, Gap, Stream


def test_a_senders_names_cannot_forge_or_flood_a_warning(caplog):
    source, _ = unopened("stdin://?time=clock")
    source.receive([json.dumps({f"{i}\nerror: \x1b[2J" + "x" * 900: 1 for i in range(9)}).encode()])
    (message,) = caplog.messages
    assert message.isprintable()
    assert len(message) < 600


def test_a_long_name_over_a_long_list_is_refused_before_it_fills_the_memory():
    source, frames = unopened("stdin://")
    source.receive([json.dumps({"t": 0, "x" * 100_000: [0] * 4000}).encode()])
    assert (source.counters, frames) == ({"malformed": 1}, [])


def test_messages_leave_nothing_for_the_garbage_collector_to_pause_for():
    source, frames = unopened("tcp://127.0.0.1:5555")
    nested = [json.dumps({"t": n / 100, "arm": {"q": [n, 0.5]}}).encode() for n in range(200)]
    source.receive([nested[0], b"[1]"])
    gc.collect()
    gc.disable()
    try:
        for message in nested[1:]:
            source.receive([message, b'{"t": "noon", "x": 1}', b'{"t": 9, "other": {}}', b"{"])
        assert gc.collect() < 100
    finally:
        gc.enable()
    assert sum(map(len, frames)) == 200


def test_a_step_back_of_more_than_the_counter_holds_is_no_wrap():
    source, frames = unopened("stdin://?time_unit=ms&time_bits=16")
    source.receive([b'{"t": %d, "x": 1}' % t for t in (500_000, 500_001, 7, 500_002)])
    assert [t // 10**6 for frame in frames for t in frame.t] == [500_000, 500_001, 500_002]


@pytest.mark.parametrize("order", [1, -1])
def test_frames_and_single_samples_do_not_mix_into_one_stream(order):
    source, frames = unopened("stdin://")
    frame = Frame(np.array([5]), np.ones((1, 1)), Stream(("x",), 1e6))
    source.receive([FrameEncoder().encode(frame), b'{"t": 0, "x": 9}'][::order])
    assert (len(frames), source.counters) == (1, {"malformed": 1})


def test_a_sender_of_frames_that_starts_again_leaves_a_gap():
    source, frames = unopened("stdin://")
    for step in 1e6, 0.0:  # a stream's step is 0 until its second sample
        frame = Frame(np.array([5]), np.ones((1, 1)), Stream(("x",), step))
        source.receive([FrameEncoder().encode(frame)])
    stepless = Frame(np.array([6, 7]), np.ones((2, 1)), Stream(("x",)))
    source.receive([FrameEncoder().encode(stepless)])
    assert [frame.gap for frame in frames] == [Gap.NONE, Gap.LOSS]
    assert source.counters == {"malformed": 1}


def test_a_feed_with_neither_stamps_nor_rate_is_told_of_rate_at_once(caplog):
    source, frames = unopened("stdin://")
    source.receive([b'{"x": 1}'])
    assert abs(frames[0].t[0] - time.time_ns()) < 60e9
    assert "set `rate`" in caplog.text


def test_only_samples_that_crowd_in_on_the_last_count_as_a_burst(clock):
    source, frames = unopened("stdin://")
    milliseconds = [0, 10, 21, 30, 5000, 5010, 5020, 5039, 5040, 5050]
    for earlier, t in pairwise([0, *milliseconds]):
        clock.advance((t - earlier) / 1000)
        source.receive([b'{"x": %d}' % t])
    source.finish()
    assert [frame.values[0, 0] for frame in frames if frame.gap] == [5000, 5040]
    assert source.counters["bursts"] == 1  # the other gap is the silence
