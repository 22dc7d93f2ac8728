"""A guessed layout is checked against the file, and flags settle what stays in doubt."""

import gzip
import re

import pytest

from slopeline.errors import SettingError

MS = 10**6


def rows(form, count=30):
    return "".join(
        form.format(n=n, t=n / 100, k=5 + n, a=40 - n, ms=7000 + 10 * n) + "\n"
        for n in range(count)
    )


def values(got, name):
    return [value for _, value in got.samples[name]]


KNEE = list(range(5, 35))
TAGGED = "$COL,IMU,time,knee\n$UNIT,IMU,s,deg\n$COL,BARO,time,p\n$UNIT,BARO,s,Pa\n$DATA\n"
TAGGED += rows("$IMU,{t},{k}\n$BARO,{t},{a}")


@pytest.mark.parametrize(
    ("text", "readings", "settings"),
    [
        (
            "time,knee\n" + rows("{t},{k}") + "\ntime,a,b\n" + rows("{t},{k},{a}", 50),
            ["--header-row 1: 'time' = '0.0', 'knee' = '5'", "--header-row 33: 'time'"],
            {"header_row": 1},
        ),
        (
            "Time base,internal\nknee,ankle\n" + rows("{k},{a}"),
            ["--header-row 1: 'Time base' = '5'", "--header-row 2: 'knee' = '5'"],
            {"header_row": 2, "rate": 100},
        ),
        (
            "knee,time,x,y\n" + rows("{k},{t},{a}"),
            ["--header-row 1: 'knee' = '5', 'time' = '0.0'", "names: 'time' = '5', 'x' = '0.0'"],
            {"header_row": 1},
        ),
        (
            "when,knee\n" + rows("4 Mär 2019 10:11:{n:02},{k}"),
            ["--delimiter ',': 'when' = '4 Mär", "--delimiter space: 'column1' = '4'"],
            {"delimiter": ",", "rate": 1},
        ),
        (
            "Rig 2\n\nknee\n" + rows("{k},00"),
            ["--delimiter ',': 'column1' = '5', 'column2' = '00'", "';': 'column1' = '5,00'"],
            {"delimiter": ";", "rate": 1},
        ),
    ],
)
def test_two_readings_are_shown_and_a_flag_chooses(read, text, readings, settings):
    with pytest.raises(SettingError, match="(?s)" + ".*".join(map(re.escape, readings))):
        read(text, rate=settings.get("rate"))
    assert values(read(text, **settings), "knee") == KNEE


def test_skipped_lines_keep_their_numbers(read):
    junk = "1,2\n" * 3000
    for text, settings in [
        (junk + "t,knee\n", {"skip_rows": 3000}),
        (junk + "t,knee\n", {"header_row": 3001}),
        ("t,knee\n" + junk, {"header_row": 1, "skip_rows": 3001}),
    ]:
        got = read(text + rows("{t},{k}") + "0.3,bad\n", **settings)
        assert values(got, "knee") == [*KNEE, None]
        assert "line 3032," in got.reports[0][1]


def test_any_delimiter_and_no_header(read):
    got = read("a:b\n" + rows("{t}:{k}"), delimiter=":", header_row=0)
    assert values(got, "column2") == KNEE


@pytest.mark.parametrize("settings", [{"delimiter": "ab"}, {"header_row": 99}, {"skip_rows": 99}])
def test_a_wrong_flag_is_named(read, settings):
    with pytest.raises(SettingError) as error:
        read("t,x\n" + rows("{t},{k}"), **settings)
    assert [error.value.key] == list(settings)


def test_tagged_lines_are_tables_to_choose_from(read):
    with pytest.raises(SettingError, match="several tags: IMU, BARO"):
        read(TAGGED)
    got = read(TAGGED, topic="IMU")
    assert (got.names, values(got, "knee"), got.reports) == (("knee",), KNEE, [])


def test_a_row_of_odd_units_is_no_header(read):
    head = "TIMESTAMP,RECORD,knee\nTS,RN,deg\n,,Avg\n"
    assert values(read(head + rows("2024-01-31 06:00:{n:02},{n},{k}")), "knee") == KNEE


def test_a_column_goes_on_after_the_first_time_column_ends(read):
    lines = (
        f"{n / 100},{n}," * (n < 1100) + ",," * (n >= 1100) + f"{n / 100},{n}\n"
        for n in range(1200)
    )
    got = read("t,a,t,b\n" + "".join(lines) + ",,,7\n")
    assert got.samples["b"] == [(n * 10 * MS, n) for n in range(1200)]
    assert "values of 'b' are skipped where 't_2' is empty" in got.reports[0][1]


def test_events_between_samples_take_no_time(read):
    lines = rows("{k}\t{a}\t...").splitlines(keepends=True)
    got = read("".join(["RATE\t100\n", *lines[:9], "EFIX\t7000\t300\n", *lines[9:]]))
    assert (values(got, "column1"), got.losses) == (KNEE, [9])
    assert read("RATE\t100\n" + rows("{ms}\t{k}\t...")).t[:2] == [7000 * MS, 7010 * MS]


def test_a_time_that_goes_up_and_down_is_refused(read):
    with pytest.raises(SettingError, match="goes up and down"):
        read("time,x\n" + "".join(f"{n * 7 % 5 / 10},{n}\n" for n in range(30)))


@pytest.mark.parametrize(
    ("head", "stamps"),
    [
        ("time", ["23 May 2013 23:59:59", "24 May 2013 00:00:00"]),
        ("time", ["Thu May 23 23:59:59 2013", "Fri May 24 00:00:00 2013"]),
        ("time", ["May 23, 2013 11:59:59 PM", "May 24, 2013 12:00:00 AM"]),
        ("time", ["05/23/13 23:59:59", "05/24/13 00:00:00"]),
        ("time", ["03/04/15 23:59:59", "04/04/15 00:00:00"]),
        ("time", ["03/04/2015 10:00:00", "03/04/2015 10:00:01"]),
        ("time", ["95559.00", "95600.00"]),
        ("time;ms", ["2013/05/23 10:00:00;100", "2013/05/23 10:00:01;101"]),
    ],
)
def test_stamps_a_second_apart(read, head, stamps):
    got = read(f"{head};x\n" + "".join(f"{stamp};1\n" for stamp in stamps))
    assert (got.names, got.t[1] - got.t[0]) == (("x",), (1000 + (head != "time")) * MS)


def test_endless_blank_lines_are_refused(read):
    with pytest.raises(SettingError, match="blank lines"):
        read(gzip.compress(b"t,x\n0,1\n0.5,2\n" + b"\n" * 3_000_000, 1))
