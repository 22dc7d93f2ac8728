"""A feed's sample counter shows every loss, and lets no old sample through."""

import json

import pytest

from feed_support import unopened

CASES = {  # what is sent, the rows skipped, the rows after a gap, and the counters
    "floats": ([1.0, 2.0, 5.0, 6.0], [], [2], {"lost": 2}),
    "a loss across a wrap": ([252, 253, 2, 3], [], [2], {"lost": 4}),
    "a long loss at a known width": ([255, 0, 1, 200, 100], [], [3, 4], {"lost": 198 + 155}),
    "a long loss at a first wrap": ([65400, 65401, 40, 41], [], [2], {"lost": 174}),
    "signed": ([32766, 32767, -32768, -32766], [], [3], {"lost": 1}),
    "swapped": ([5, 7, 6, 8], [2], [1, 3], {"lost": 1, "repeats": 1}),
    "swapped at a wrap": ([254, 0, 255, 1], [2], [1, 3], {"lost": 1, "repeats": 1}),
    "repeated": ([5, 6, 6, 7], [2], [], {"repeats": 1}),
    "begun afresh": ([5000, 5001, 40, 41, 0], [], [2, 4], {"seq_resets": 2}),
    "text": (["1", "2"], [], [], {"bad_values": 2}),
}


@pytest.mark.parametrize(("seqs", "skipped", "gaps", "counters"), CASES.values(), ids=CASES)
def test_what_a_step_in_seq_means(seqs, skipped, gaps, counters):
    source, frames = unopened("stdin://?rate=1&max_gap=1000")
    for row, seq in enumerate(seqs):
        source.receive([json.dumps({"seq": seq, "x": row}).encode()])
    assert [f.values.item() for f in frames] == [r for r in range(len(seqs)) if r not in skipped]
    assert [f.values.item() for f in frames if f.gap] == gaps
    assert source.counters == counters
