"""The signals of CAN frames, beside cantools' own decoder."""

import numpy as np
import pytest

from feed_support import need
from slopeline.errors import Malformed
from slopeline.formats.messages.can import CanDecoder


def signal(name, start, bits, form="1+", scale=(1, 0), page=""):
    return f' SG_ {name} {page} : {start}|{bits}@{form} ({scale[0]},{scale[1]}) [0|0] "" X\n'


def decoder_for(tmp_path, length, text):
    """Return a function from a frame's bytes to its values by name, and the warnings' counters."""
    can, told = need("can"), []
    need("cantools")
    (dbc := tmp_path / "bus.dbc").write_text(f"BO_ 1 M: {length} X\n{text}")
    decoder = CanDecoder(dbc, (), lambda counter, words: told.append(counter))

    def decode(data):
        samples = decoder.samples(can.Message(0, 1, is_extended_id=False, data=data))
        pairs = (pair for own, _, values, _ in samples for pair in zip(own, values, strict=True))
        return {decoder.names[channel][2:]: value for channel, value in pairs}

    return decode, told


@pytest.mark.parametrize("seed", range(20))
def test_any_signals_read_as_each_does_alone_in_cantools(tmp_path, seed):
    """They overlap, so that cantools would refuse them together."""
    random, lines, types = np.random.default_rng(seed), {}, {}
    length = int(random.choice([8, 8, 12, 64]))
    for name in (f"S{n}" for n in range(12)):
        bits = min(random.choice([1, 3, 8, 12, 16, 31, 32, 32, 63, 64, 64, 80]), 8 * length)
        form, first = (
            random.choice(["0+", "0-", "1+", "1-"]),
            random.integers(8 * length - bits + 1),
        )
        scale = [(1, 0), (1, 0), (0.1, 0), (2, -40), (1.0, 0.5)][random.integers(5)]
        lines[name] = signal(name, first ^ 7 if form[0] == "0" else first, bits, form, scale)
        is_float = bits in (32, 64) and random.random() < 0.5
        types[name] = f"SIG_VALTYPE_ 1 {name} : {bits // 32};\n" * bool(is_float)
    decode, _ = decoder_for(tmp_path, length, "".join([*lines.values(), *types.values()]))
    load = need("cantools").database.load_string
    alone = [load(f"BO_ 1 M: {length} X\n{lines[name]}{types[name]}", "dbc") for name in lines]
    for data in (random.bytes(length) for _ in range(10)):
        expected = {k: v for each in alone for k, v in each.decode_message(1, data).items()}
        np.testing.assert_equal(decode(data), expected)
        np.testing.assert_equal(decode(data + b"\xff\xff"), expected)


NESTED = (
    signal("Outer", 0, 8, page="M")
    + signal("Inner", 8, 8, page="m1M")
    + signal("A", 16, 8, page="m0")
    + signal("B", 16, 8, scale=(2, 0), page="m4")
    + "SG_MUL_VAL_ 1 Inner Outer 1-1;\nSG_MUL_VAL_ 1 A Outer 0-0;\nSG_MUL_VAL_ 1 B Inner 4-6;\n"
    + 'VAL_ 1 Outer 2 "idle" ;\n'
)


@pytest.mark.parametrize(
    ("data", "values", "is_known"),
    [
        ([0, 5, 7], {"Outer": 0, "A": 7}, True),
        ([1, 5, 7], {"Outer": 1, "Inner": 5, "B": 14}, True),
        ([1, 0, 7], {"Outer": 1, "Inner": 0}, False),
        ([2, 5, 7], {"Outer": 2}, True),
        ([3, 5, 7], {"Outer": 3}, False),
    ],
)
def test_a_frame_gives_the_pages_that_it_selects(tmp_path, data, values, is_known):
    decode, told = decoder_for(tmp_path, 3, NESTED)
    assert decode(data) == values
    assert told == ([] if is_known else ["unknown_pages"])


def test_a_page_is_selected_by_its_multiplexers_raw_value(tmp_path):
    pages = signal("A", 8, 8, page="m0") + signal("B", 8, 8, page="m1")
    decode, _ = decoder_for(tmp_path, 2, signal("Cell", 0, 8, scale=(1, 1), page="M") + pages)
    assert decode([0, 7]) == {"Cell": 1, "A": 7}


@pytest.mark.parametrize(
    "text",
    [
        signal("A", 12, 8),
        signal("A", 11, 8, "0+"),
        signal("A", 0, 8) + signal("A", 8, 8),
        signal("A", 0, 8) + "SIG_VALTYPE_ 1 A : 1;\n",
        signal("A", 12, 8, page="M") + signal("B", 0, 8, page="m0"),
    ],
)
def test_a_signal_that_cannot_be_in_its_message_is_named(tmp_path, text):
    with pytest.raises(
        Malformed, match=r"M: A (does not fit|is the name of two) .*Check the DBC file"
    ):
        decoder_for(tmp_path, 2, text)[0]([0, 0])
