"""Lines and binary records, as they come from a serial port, however they are cut up."""

import binascii
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feed_support import need, unopened
from slopeline import ConfigError
from slopeline.block.source import adapter_of
from slopeline.formats.messages.lines import MAX_LINE
from slopeline.frame import Gap
from support import gather

NAN = float("nan")


def read(data, query="", size=1 << 14):
    need("serial")
    source, frames = unopened(f"serial://none?arithmetic=float&{query}")
    for start in range(0, len(data), size):
        source.receive_bytes(data[start : start + size])
    source.finish()
    return gather(frames) if frames else {}, source.counters, frames


KINDS = {
    "plain": ("{t} {a} {b}\r\n", "fields=t,a,b"),
    "commas": ("{t}, {a},{b},\n", "fields=t,a,b"),
    "tabs": ("{t}\t{a}\t{b}\r", "fields=t,a,b"),
    "plotter": ("t:{t},a:{a},b:{b}\r\n", ""),
    "spaced plotter": ("b: {b} a: {a}\tclock: {t}\n", "time=clock"),
    "units": ("t:{t}ms,a:{a}°C,b:{b} m/s^2\n", ""),
    "teleplot": (">a:{t}:{a}§mm|g\nsome log text\n>b:{t}:{b}\n", ""),
    "teleplot with t": (">t:{t}\n>a:{a}\n>b:{b}\n", ""),
    "json": ('{{"t": {t}, "a": {a}, "b": {b}}}\n', ""),
    "nested time": ('{{"at": {{"ms": {t}}}, "a": {a}, "b": {b}}}\n', "time=at.ms"),
}


@pytest.mark.parametrize("size", [1, 7, 10_000])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_line(kind, size):
    form, query = KINDS[kind]
    text = "".join(form.format(t=10 * i, a=i + 0.5, b=-100 * i) for i in range(12))
    # It is joined in the middle of one number, and left in the middle of another.
    out, counters, _ = read(f"34\n{text}{text[:2]}".encode(), f"time_unit=ms&{query}", size)
    assert {name: column.tolist() for name, column in out.items()} == {
        "t": [10**7 * i for i in range(12)],
        "a": [i + 0.5 for i in range(12)],
        "b": [-100 * i for i in range(12)],
    }
    assert not counters


def test_start_up_messages_do_not_become_the_channels():
    boot = b"\n\xff\xfe\nBooting sensor\nCalibration: 5\n42\n"
    out, counters, _ = read(boot + b"1 2\n3 4\n5 6\n", "rate=10")
    assert out["column1"].tolist() == [1, 3, 5]
    assert counters["malformed"] == 4


def test_a_header_names_the_values_and_epoch_times_keep_their_digits():
    rows = "".join(f"1700000000.00000000{i},{2**60 + i}\n" for i in range(1, 5))
    source, frames = unopened("stdin://")
    source.receive_lines(f"t,x\n{rows}".encode().split())
    adapter_of(source).finish()  # so quick a start might be a burst
    assert gather(frames)["t"].tolist() == [1700000000_000000000 + i for i in range(1, 5)]
    assert [frame.data.item(-1) for frame in frames][-1] == 2**60 + 4


@pytest.mark.parametrize(
    "bad", [b"7", b"7 8 9", b"7 1_0", b"7 8.1.2", b"7 0x10", b"a:1", b"7 \xd9\xa3", b"{", b"1;2"]
)
def test_a_bad_line_is_counted_and_leaves_a_gap(bad):
    out, counters, frames = read(b"\n1 1\n2 2\n3 3\n" + bad + b"\n5 5\n", "rate=10")
    assert out["column2"].tolist() == [1, 2, 3, 5]
    assert counters["malformed"] == 1
    assert frames[-1].gap == Gap.LOSS


def test_a_bad_line_among_the_very_first_leaves_a_gap_too():
    _, _, frames = read(b"\n1\n2?\n3\n4\n5\n", "rate=10")
    assert [frame.values[0, 0] for frame in frames if frame.gap] == [3]


def test_an_endless_line_is_counted_once_and_its_tail_is_not_read():
    out, counters, _ = read(b"\n1\n2\n3\n" + b"0" * (3 * MAX_LINE) + b"7\n5\n", "rate=10")
    assert out["column1"].tolist() == [1, 2, 3, 5]
    assert counters["malformed"] == 1


def test_missing_values_keep_their_place():
    out, _, _ = read(b"\n1,2,3\n4,,6\n7,ovf,nan\n", "rate=10")
    np.testing.assert_array_equal(out["column2"], [2, NAN, NAN])
    np.testing.assert_array_equal(out["column3"], [3, 6, NAN])


def test_teleplot_joined_in_mid_round_never_mixes_two_rounds():
    lines = [f">{name}:{10 * i}:{i}" for i in range(9) for name in "abc"]
    del lines[16:19]  # the end of one round and the start of the next, lost without trace
    out, _, _ = read("\n".join([*lines, ""]).encode())
    for name in "abc":
        known = ~np.isnan(out[name])
        assert known.sum() == 7
        np.testing.assert_array_equal(out[name][known], out["t"][known] / 1e7)


def test_a_counter_that_wraps_is_no_loss():
    text = "".join(f"seq:{i % 256},x:{i}\n" for i in [*range(250, 260), 262])
    _, counters, frames = read(f"\n{text}".encode(), "rate=10")
    assert counters == {"lost": 2}
    assert [frame.values[0, 0] for frame in frames if frame.gap] == [262]


def record(i, checksum):
    body = struct.pack("<Ihf", 1000 * i, i, i / 4)
    trailers = {
        None: b"",
        "sum8": bytes([sum(body) % 256]),
        "xor8": bytes([np.bitwise_xor.reduce(list(body))]),
        "crc16": struct.pack("<H", binascii.crc_hqx(body, 0xFFFF)),
    }
    return b"\xaa\x55" + body + trailers[checksum]


RECORDS = "record=Ihf&sync=aa55&fields=t,i,x&time_unit=us"


@given(
    st.sampled_from([None, "sum8", "xor8", "crc16"]),
    st.integers(0, 11),
    st.integers(100, 200),
    st.integers(1, 11),
    st.integers(1, 40),
)
def test_records_are_found_again_after_lost_bytes(checksum, start, hole, lost, size):
    data = b"".join(record(i, checksum) for i in range(30))
    query = RECORDS + (f"&checksum={checksum}" if checksum else "")
    out, counters, _ = read(data[start:hole] + data[hole + lost :], query, size)
    assert len(out["t"]) >= 25
    assert counters["malformed"] >= 1
    np.testing.assert_array_equal(out["i"], out["t"] / 1e6)
    np.testing.assert_array_equal(out["x"], out["i"] / 4)


def test_a_checksum_catches_a_changed_byte_and_costs_no_wait():
    data = bytearray(b"".join(record(i, "crc16") for i in range(10)))
    data[14 * 4 + 6] ^= 1
    out, _, _ = read(bytes(data), RECORDS + "&checksum=crc16")
    assert out["i"].tolist() == [0, 1, 2, 3, 5, 6, 7, 8, 9]


def test_a_value_that_looks_like_the_sync_byte_is_not_locked_on():
    values = [0xAA00 + i for i in range(6)] + [0xAB00 + i for i in range(6)]
    data = b"".join(b"\xaa" + struct.pack(">H", value) for value in values)
    out, _, _ = read(data[1:], "record=>H&sync=aa&rate=10")
    assert set(values[6:-1]) <= set(out["column1"]) <= set(values)


@pytest.mark.parametrize(
    ("query", "cure"),
    [
        ("record=Ihh", "sync: is missing"),
        ("sync=aa", "record: is missing"),
        ("record=Ihh&sync=xyz", "hexadecimal"),
        ("record=5s&sync=aa", "no layout"),
        ("record=99999d&sync=aa", "up to 65536 bytes"),
        ("record=Ihh&sync=aa&fields=a,b", "3 values"),
        ("bawd=9600", "Did you mean 'baud'"),
        ("baud", "one value"),
    ],
)
def test_wrong_settings_name_their_cure(query, cure):
    need("serial")
    with pytest.raises(ConfigError, match=cure):
        unopened(f"serial://none?{query}")


def test_a_value_in_another_unit_is_not_believed():
    cells = ["1V", "2V", "3V", "4000mV", "5", "0x6", "7V", "nan", "9e0V"]
    text = "".join(f"\nt:{n},a:{cell}\n" for n, cell in enumerate(cells, 1))
    out, counters, _ = read(text.encode())
    np.testing.assert_array_equal(out["a"], [1, 2, 3, 7, NAN, 9])
    assert counters["malformed"] == 3


def test_a_unit_on_the_time_is_the_times_unit():
    out, counters, _ = read("".join(f"\nt:{10 * n}ms,a:{n}m\n" for n in range(5)).encode())
    assert (out["t"].tolist(), counters) == ([10**7 * n for n in range(5)], {})
