"""One table, saved in many ways, reads the same."""

import gzip
import json

import pytest

from slopeline.errors import SettingError, SlopelineError

BODY = "0.0,1.5,-2\n0.25,2.25,3\n0.5,1234.5,4\n"
CLEAN = "t,x,y\n" + BODY
T = [0, 250_000_000, 500_000_000]
ROWS = [[1.5, -2], [2.25, 3], [1234.5, 4]]
RECORDS = [{"t": t / 1e9, "x": x, "y": y} for t, (x, y) in zip(T, ROWS, strict=True)]
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SPELLINGS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "doubled tabs": CLEAN.replace(",", "\t\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "decimal commas, tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas, spaces": EUROPEAN.replace(";", " "),
    "decimal commas, quoted": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typeset minus": CLEAN.replace("-", "−"),
    "minus at the end": CLEAN.replace("-2", "2.0-"),
    "minus as brackets": CLEAN.replace("-2", "(2.0)"),
    "Fortran": CLEAN.replace("2.25", "0.225D+01"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "DOS end mark": CLEAN + "\x1a",
    "no final line end": CLEAN[:-1],
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:15].encode()) + gzip.compress(CLEAN[15:].encode()),
    "title": "Run 3 of the time trial\n\n" + CLEAN,
    "padded title": "Time trial,,\n,,\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "long preamble": "Gain,2,3\nRate,1000\nStart time,12:00:00,\n" * 20 + CLEAN,
    "numbers in the preamble": "Device,a,b\n1,2,3\n" + CLEAN,
    "comments": "# time x z\n" + CLEAN.replace("\n0.5", "\n# a,1,2\n0.5"),
    "header in a comment": "# made today\n# t,x,y\n" + BODY,
    "spaced header in a comment": "% t x y\n% more words here\n" + BODY,
    "header with commas over spaces": "# t, x, y\n" + BODY.replace(",", " "),
    "units row": "t,x,y\ns,m,m/s\n" + BODY,
    "groups above the names": "Clock,Arm,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the header": "t,x,y,\n" + BODY,
    "trailing delimiters in rows": "t,x,y\n" + BODY.replace("\n", ",\n"),
    "text column": "id,t,x,y\n" + "".join(f'"a, 1",{line}\n' for line in BODY.split()),
    "line break in a cell": 't,x,y,"a\nnote"\n' + BODY.replace("\n", ',"one\n1,2,3,two"\n'),
    "pandas index": ",t,x,y\n" + "".join(f"{k},{line}\n" for k, line in enumerate(BODY.split())),
    "JSON Lines": JSON_LINES,
    "JSON Lines, no final line end": JSON_LINES[:-1],
    "JSON Lines, UTF-16": JSON_LINES.encode("utf-16"),
    "JSON array": json.dumps(RECORDS, indent=2),
    "JSON array, an object a line": "[" + JSON_LINES.replace("}\n{", "},\n{").strip() + "]",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling(read, spelling):
    got = read(SPELLINGS[spelling])
    assert (got.names, got.t, got.rows, got.reports) == (("x", "y"), T, ROWS, [])


def test_no_header(read):
    got = read("# just a note\n#\n" + BODY)
    assert (got.names, got.t, got.rows) == (("column2", "column3"), T, ROWS)


def test_instruments(read):
    labview = (
        "LabVIEW Measurement\t\nTime\t10:11:12,5\nX_Dimension\tTime\t\nDelta_X\t0,25\t\n"
        "***End_of_Header***\t\t\nX_Value\tVoltage\tComment\n0,00\t1,5\n0,25\t2,5\n"
    )
    scope = "x-axis,1\nsecond,Volt\n+0.0E+00,+1.5\n+250.0E-03,+2.5\n"
    for text, name in (labview, "Voltage"), (scope, "Volt"):
        got = read(text, columns=[name])
        assert (got.t, got.rows) == (T[:2], [[1.5], [2.5]])
    assert read("Time,10:11:12\nx,y\n1,2\n3,4\n", rate=1).names == ("x", "y")


def test_channel_that_is_mostly_bad_is_still_one(read):
    assert read("t,x\n0.1,1\n0.2,ERR\n0.3,ERR\n").rows == [[1], [None], [None]]


def test_whole_numbers_are_not_decimal_commas(read):
    got = read("t_ms,n\nabout 1000,5\n1010,1200\n1020,14500\n")
    assert got.rows == [[1200], [14500]]
    assert read("1,5\n2,7\n", rate=10).rows == [[1, 5], [2, 7]]
    assert read("x\n1,5\n2,7\n", rate=10).rows == [[1.5], [2.7]]


def test_thousands(read):
    assert read("t_ms;n\n1.000;5\n1.010;1.200\n").rows == [[5], [1200]]
    assert read('t_ms,n\n"1,000",5\n"1,010","1,200"\n').t == [10**9, 101 * 10**7]
    assert "'1.125' is read as 1.125" in read("t_ms;x\n1;1.125\n2;1.250\n").choices
    with pytest.raises(SettingError, match=r"'1,125' in column 'x'.*ambiguous"):
        read("t_ms\tx\n1\t1,125\n2\t1,375\n")


def test_legacy_code_page(read):
    got = read("t,Höhe (µm)\n0.5,1\n".encode("cp1252"))
    assert got.names == ("Höhe (µm)",)
    assert "Windows-1252" in got.choices


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("t, - a , b (m)", ("- a", "b (m)")),
        ("t,'=a,'-b", ("=a", "-b")),
        ("t,x,x", ("x", "x_2")),
        ("t,,y", ("column2", "y")),
        ("time,1,2", ("1", "2")),
        ("t,x,y,Comment", ("x", "y", "Comment")),
    ],
)
def test_names(read, header, names):
    got = read(f"{header}\n{BODY}")
    assert (got.names, [row[:2] for row in got.rows]) == (names, ROWS)


def test_columns_match_exactly_then_forgivingly(read):
    text = "t,- arm,X (m),p,P,v (m/s),v (km/h),id\n0.5,1,2,3,4,5,6,a\n"
    got = read(text, columns=["P", "x", "arm", "t"])
    assert (got.names, got.rows) == (("P", "X (m)", "- arm", "t"), [[4, 2, 1, 0.5]])
    for columns, message in [
        (["v"], "could be"),
        (["x (mm)"], "no column"),
        (["armm"], "Did you mean '- arm'"),
        (["id"], "holds text"),
        (["p", "p"], "twice"),
    ]:
        with pytest.raises(SettingError, match=message) as error:
            read(text, columns=columns)
        assert error.value.key == "columns"


def test_own_output_with_a_long_warm_up(read):
    lines = [f"{k}.000000000,{'' if k < 3000 else k},\n" for k in range(3100)]
    got = read("t,'-v.x,a.x\n" + "".join(lines))
    assert (got.names, got.reports) == (("-v.x", "a.x"), [])
    assert got.t == [k * 10**9 for k in range(3100)]
    assert got.rows[2999:3001] == [[None, None], [3000, None]]


def test_json_fields_match_by_name(read):
    got = read(
        '{"t": 1.0, "t_ns": 1700000000000000001, "seq": 0, "p": {"q": [1, 2]}, "x": 3, "id": "a"}\n'
        '{"x": null, "p": {"q": [4, NaN]}, "t_ns": 1700000000000000002, "t": 2.0}\n'
    )
    assert got.names == ("p.q.0", "p.q.1", "x")
    assert got.t == [1700000000000000001, 1700000000000000002]
    assert got.rows == [[1, 2, 3], [4, None, None]]


def test_json_field_that_comes_late_is_reported_once(read):
    got = read('{"t": 0.5, "x": 1}\n' * 1000 + '{"t": 1.5, "x": 2, "y": 3}\n' * 2)
    [(counter, message)] = got.reports
    assert (counter, got.rows[-1]) == ("ignored_fields", [2])
    assert "line 1001: the field 'y'" in message


def test_json_stamp_in_two_parts(read):
    got = read('{"header": {"stamp": {"sec": 1700000000, "nanosec": 5}}, "x": 1}\n')
    assert (got.names, got.t) == (("x",), [1700000000000000005])


def test_joined_files(read):
    got = read(CLEAN + CLEAN)
    assert (got.rows, got.losses) == (ROWS + ROWS, [3])
    with pytest.raises(SlopelineError, match=r"line 5: .* another order"):
        read(CLEAN + "t,y,x\n" + BODY)


@pytest.mark.parametrize(
    ("name", "channels", "rows", "first"),
    [
        ("broad_mocap_pos_accel.csv", 10, 8000, 33_250_000_000),
        ("broad_mocap_quat_gyro.csv", 7, 8000, 24_500_000_000),
        ("dfki_pendulum_pos_vel.csv", 3, 8000, 0),
        ("pendulum_encoder_10khz.csv", 1, 50000, 60 * 10**9),
        ("phyphox_linear_accel.csv", 4, 622, 7_359_827),
        ("rocket_hedy_baro.csv", 2, 6000, -756_000_000),
        ("tiago_arm_position.csv", 8, 7500, 0),
        ("tracker_ball_toss.txt", 2, 22, 0),
        ("tum_fr2_desk_groundtruth.txt", 7, 20957, 1311868163_869_700_000),
    ],
)
def test_recording(read, recordings, name, channels, rows, first):
    got = read(recordings / name)
    assert (len(got.names), len(got.rows), got.t[0], got.reports) == (channels, rows, first, [])
