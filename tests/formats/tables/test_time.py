"""Which column is the time, in what unit, and that no digit of it is lost."""

import math
from datetime import datetime
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slopeline import ConfigError
from slopeline.errors import SettingError
from slopeline.formats.tables import Request, open_table
from slopeline.formats.tables.time.stamps import TimeColumn

S, MS, US = 10**9, 10**6, 10**3


def table(name, stamps):
    return f"{name};x\n" + "".join(f"{stamp};7\n" for stamp in stamps.split())


@pytest.mark.parametrize(
    ("name", "stamps", "settings", "tick"),
    [
        ("t", "0 0.5 1", {}, S),
        ("TIME", "0.0 10.0 20.0", {}, S),
        ("t", "0 1 2", {}, S),
        ("time", "0 1 6 21", {}, S),
        ("Time (ms)", "0.5 1.5", {}, MS),
        ("time [µs]", "0 10", {}, US),
        ("timeUs", "0 10", {}, US),
        ("t/min", "0 10", {}, 60 * S),
        ("millis", "0 10", {}, MS),
        ("Zeit in s", "0 10", {}, S),
        ("Zeit in Millisekunden", "0.5 1.5", {}, MS),
        ("Время, мс", "0.5 1.5", {}, MS),
        ("time_ms_rel", "0.5 1.5", {}, MS),
        ("Time (us) since start", "0.5 1.5", {}, US),
        ("timems", "0.5 1.5", {}, MS),
        ("frame_time", "0.5 1.5", {}, S),
        ("time_of_day", "45321.5 45321.501", {}, S),
        ("time", "45321.5 45321.75", {"time_unit": 86400}, 86400 * S),
        ("timestamp", "1700000000 1700000005", {}, S),
        ("timestamp", "1700000000000 1700000000010", {}, MS),
        ("timestamp", "1700000000000000 1700000000010000", {}, US),
        ("%time", "1700000000000000001 1700000000010000002", {}, 1),
        ("t", "0 10 20", {"rate": 100}, MS),
        ("t", "0 10.5 20", {"rate": 100}, MS),
        ("t", "5 6 7", {"rate": 1000}, MS),
        ("t", "0 1 2 5 6", {"rate": 50}, 20 * MS),
        ("t_ms", "0 10", {"time_unit": "µs"}, US),
        ("clock", "3 4", {"time": "Clock", "time_unit": 1e-7}, 100),
        ("t", "0 32768", {"time_unit": 2**-15}, Fraction(S, 32768)),
    ],
)
def test_unit(read, name, stamps, settings, tick):
    got = read(table(name, stamps), **settings)
    assert (got.names, got.tick_ns) == (("x",), tick)
    assert got.t == [Fraction(stamp) * tick for stamp in stamps.split()]


@pytest.mark.parametrize("head", ["time,x\n(ms),(m)", "# Time unit: ms\ntime,x"])
def test_unit_on_another_line(read, head):
    assert read(head + "\n0.5,1\n1.5,2\n").t == [MS // 2, 3 * MS // 2]


@pytest.mark.parametrize(
    ("name", "stamps"),
    [
        ("t", "0 10 20"),
        ("t", "0.0e+00 1.0e+01 2.0e+01"),
        ("time", "52341 52342 52343"),
        ("timestamp", "0 1 2"),
        ("timestamp", "1700000000 1700001000"),  # a 32-bit microsecond clock
        ("timestamp", "1700000000000 1700001000000"),  # nanoseconds since a start
        ("time (days)", "0.5 1.5"),
        ("time (10 ms)", "0 1 2"),
        ("time_100us", "0.5 1.5"),
        ("time_100_ns", "0 1 2"),
        ("min_time", "0.5 1.5"),
        ("time", "5230.00 5240.00"),  # milliseconds, printed as floats
        ("DateTime", "45321.5 45321.50001157"),  # a spreadsheet's days
    ],
)
def test_ambiguous_unit(read, name, stamps):
    with pytest.raises(SettingError, match=r"ambiguous.*--time-unit") as error:
        read(table(name, stamps))
    assert error.value.key == "time_unit"


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"time_unit": "weeks"}, "time_unit"),
        ({"time_unit": math.nan}, "time_unit"),
        ({"time_unit": "s"}, "time_unit"),
        ({"time": "clock"}, "time"),
        ({"rate": 0}, "rate"),
    ],
)
def test_wrong_setting(read, settings, key):
    with pytest.raises(SettingError) as error:
        read(table("t", "1700000000000 1700000000010"), **settings)
    assert error.value.key == key


def test_no_time_column(read):
    with pytest.raises(SettingError, match=r"--time.*--rate"):
        read(table("position", "0.5 1.5"))
    for name in "position", "h", "s", "T", "index":
        got = read(table(name, "0.5 1.5"), rate=100)
        assert (got.names, got.t, got.tick_ns) == ((name, "x"), [], None)


@pytest.mark.parametrize("rate", [2, 100, 500])
def test_row_counter_is_no_time(read, rate):
    got = read(table("t", "0 1 2"), rate=rate)
    assert (got.names, got.t) == (("x",), [])


def test_temperature_is_no_time(read):
    assert read("T,ts,x\n20.5,0.1,1\n20.6,0.2,2\n").names == ("T", "x")


def test_repeated_and_backward_stamps_are_kept(read):
    assert read(table("t_ns", "5 5 9 7 12")).t == [5, 5, 9, 7, 12]


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-01-31T13:00:05.123456789Z",
        "2024-01-31 13:00:05,123456789",
        "2024-01-31T07:30:05.123456789-05:30",
        "20240131T130005.123456789",
        "31.01.2024 13:00:05.123456789",
        "1/31/2024 1:00:05.123456789 PM",
        "31/01/2024 13:00:05.123456789",
    ],
)
def test_dates(read, stamp):
    seconds = int(datetime.fromisoformat("2024-01-31T13:00:05+00:00").timestamp())
    assert read("x;when\n" + f"1;{stamp}\n" * 20).t == [seconds * S + 123456789] * 20


@pytest.mark.parametrize("stamp", ["01:05.25", "0 days 00:01:05.250000", "00:01:05:250"])
def test_elapsed_times(read, stamp):
    assert read("time,x\n" + f"{stamp},1\n" * 20).t == [65_250 * MS] * 20


@pytest.mark.parametrize("rows", [3, 20])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,time,x", "1970-01-{day:02},00:00:00.{ms:03},1"),
        ("Zeit;Datum;x", "00:00:00,{ms:03};{day:02}.01.1970;1"),
        ("time x", "1970-01-{day:02} 00:00:00.{ms:03} 1"),
        ("sec,nanosec,x", "{s},{ms}000000,1"),
        ("x,stamp.secs,stamp.usecs", "1,{s},{ms}000"),
    ],
)
def test_a_stamp_in_two_columns(read, header, row, rows):
    lines = [row.format(day=n + 1, s=n * 86400, ms=n + 1) for n in range(rows)]
    got = read("\n".join([header, *lines, ""]))
    assert (got.names, got.t) == (("x",), [n * 86400 * S + (n + 1) * MS for n in range(rows)])


def test_an_ambiguous_day_is_left_out_only_where_that_is_harmless(read):
    text = "date,time,x\n01/02/2024,00:01:00,1\n01/02/2024,00:01:01,2\n"
    assert read(text).t == [60 * S, 61 * S]
    with pytest.raises(SettingError, match="ambiguous"):
        read(text + "01/03/2024,00:01:02,3\n")


def test_one_time_in_two_units_is_not_added_up(read):
    assert read("time_s,time_ms,x\n0.0,0,1\n0.5,500,2\n").t == [0, S // 2]


def test_newest_first_is_refused(read):
    with pytest.raises(SettingError, match="oldest first"):
        read(table("t", "0.4 0.3 0.2 0.1"))


def test_a_serial_monitors_stamps(read):
    got = read("".join(f"00:00:01.{n:03} -> {n},5\n" for n in range(20)))
    assert (got.t, got.rows) == ([S + n * MS for n in range(20)], [[n, 5] for n in range(20)])


def test_ambiguous_date(read):
    with pytest.raises(SettingError, match="ISO 8601"):
        read(table("date", "01/02/2024 01/03/2024"))


def test_an_offset_changes_no_step(read):
    stamps = [f".{k:03}0000005" for k in range(50)]
    near = read(table("t", " ".join("0" + stamp for stamp in stamps)))
    far = read(table("t", " ".join("1700000000" + stamp for stamp in stamps)))
    assert [t - 1_700_000_000 * S for t in far.t] == near.t == [k * MS + 1 for k in range(50)]


DECIMALS = st.builds(
    "{}{}.{}{}".format,
    st.sampled_from(["", "-", "+"]),
    st.integers(0, 10**10),
    st.text("0459", max_size=12),
    st.sampled_from(["", "e-03", "E2", "e+09"]),
)


@given(st.lists(DECIMALS, min_size=1, max_size=4), st.sampled_from([1, US, S, Fraction(7, 3)]))
def test_stamps_match_exact_arithmetic(cells, tick):
    clock = TimeColumn(0, Fraction(tick))
    exact = [math.floor(Fraction(cell) * tick + Fraction(1, 2)) for cell in cells]
    expected = [t if abs(t) < 2**63 else None for t in exact]
    assert [clock.read(cell) for cell in cells] == expected
    together = clock.read_all(np.array(cells, "S48"))
    assert together is None if None in expected else together.tolist() == expected


def test_the_rate_of_rows_that_were_thinned_out_is_not_theirs(tmp_path):
    rows = "".join(f"{n / 100},{n}\n" for n in range(50))
    (path := tmp_path / "a.csv").write_text(f"# sample rate: 1000 Hz, decimated by 10\n{rows}")
    with pytest.raises(ConfigError, match="--rate"):
        open_table(path, Request())
