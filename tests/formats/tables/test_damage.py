"""Bad cells, bad rows, cut-off files and input past the limits."""

import gzip
import io
import math
import random
import sys
import zlib

import pytest

from slopeline.errors import SettingError
from slopeline.formats.tables import Request, open_table
from slopeline.formats.tables.text import rows


def test_bad_cell_is_missing_and_reported(read):
    got = read("t,x,y\n0.1,1,2\n0.2,\x1b[2J,3\n0.3,,n/a\n0.4,1_0,-inf\n0.5,2,3\n")
    assert got.rows == [[1, 2], [None, 3], [None, None], [None, -math.inf], [2, 3]]
    assert [counter for counter, _ in got.reports] == ["bad_cells"] * 2
    assert "line 3, column 2 ('x'): '\\x1b[2J'" in got.reports[0][1]
    assert got.losses == []


@pytest.mark.parametrize("line", ["0.2,1", "0.2,1,2,3", "soon,1,2", ",1,2", "#N/A,1,2", "1e30,1,2"])
@pytest.mark.parametrize("place", [0, 1])
def test_bad_row_is_a_loss(read, line, place):
    lines = ["0.1,1,2", "0.3,3,4", "0.4,5,6"]
    lines.insert(place, line)
    got = read("t,x,y\n" + "\n".join(lines) + "\n")
    [(counter, message)] = got.reports
    assert (got.rows, got.losses, counter) == ([[1, 2], [3, 4], [5, 6]], [place], "skipped_rows")
    assert f"line {place + 2}" in message


@pytest.mark.parametrize("line", ['{"t": 0.2, "x"', "[1]", '{"x":' * 5000, "{", '{"x": 1}'])
def test_bad_json_line_is_a_loss(read, line):
    got = read('{"t": 0.1, "x": 1}\n' + line + "\n" + '{"t": 0.3, "x": 3}\n' * 2)
    assert (got.rows, got.losses, len(got.reports)) == ([[1], [3], [3]], [1], 1)


def test_empty_row_keeps_its_place_when_there_is_no_time(read):
    assert read("x\n1\n\n3\n\n", rate=1).rows == [[1], [None], [3]]
    assert read("x,y\n1,2\n,\n\n3,4\n,\n", rate=1).rows == [[1, 2], [None, None], [3, 4]]


def test_large_integers_keep_their_digits(read):
    got = read("t,n,x\n" + f"0.5,{2**53 + 1},1.5\n" * 20)
    assert got.rows == [[2**53 + 1, 1.5]] * 20
    [chunk] = open_table(io.BytesIO(b"t,n\n0.5,9007199254740992\n1.5,1e300\n"), Request())
    assert chunk.values.dtype == float


def series(form):
    values = [form(120 + 30 * math.sin(k / 9)) for k in range(40)]
    return values, "t,x\n" + "\n".join(f"{k / 10},{value}" for k, value in enumerate(values))


@pytest.mark.parametrize("form", ["{:.3f}".format, "{:.6e}".format, lambda v: str(round(v * 900))])
def test_half_a_number_is_never_read(read, form):
    values, text = series(form)
    assert read(text).rows == [[float(value)] for value in values]
    for lost in range(1, len(values[-1])):
        got = read(text[:-lost])
        assert got.rows == [[float(value)] for value in values[:-1]]
        assert "line 41" in got.reports[0][1]


def test_number_of_no_fixed_length_that_lost_much(read):
    values, text = series(repr)
    assert len(read(text).rows) == 40
    for lost in range(5, len(values[-1])):
        assert len(read(text[:-lost]).rows) == 39


@pytest.mark.parametrize(
    "values",
    [
        "12 11 10 9",
        "0.7 0.8 0.9 1",
        "1.5 2.25 3",
        "100 100 100 0",
        "0 1 4 9 16",
        "10 20 5",
        "0.8414709848078965 0.9092974268256817 0.1411200080598672 0.0",
        "1.5e-05 2.5e-05 0.0001",
    ],
)
def test_whole_last_number_needs_no_line_end(read, values):
    got = read("x\n" + values.replace(" ", "\n"), rate=1)
    assert (got.rows, got.reports) == ([[float(value)] for value in values.split()], [])


def test_cut_off_json(read):
    for text in '{"t": 0.5, "x": 1}\n{"t": 1.5, "x": 2', '{\n "t": 0.5,\n "x": 1\n}\n{\n "x": 2':
        got = read(text)
        assert (got.rows, len(got.reports)) == ([[1]], 1)


def test_truncated_gzip_gives_its_whole_lines(read):
    packer = zlib.compressobj(wbits=31)
    got = read(packer.compress(b"t,x\n0.1,1\n0.2,2\n0.3,3") + packer.flush(zlib.Z_SYNC_FLUSH))
    assert got.rows == [[1], [2]]
    assert "line 4: the gzip data is cut off" in got.reports[0][1]


REFUSED = {
    "is empty": b" \n",
    "no rows of numbers": b"t,x\n",
    "binary file": random.Random(0).randbytes(2000),
    "not text": bytes(2000),
    "spreadsheet": b"PK\x03\x04 and so on",
    "damaged gzip": gzip.compress(b"t,x\n0.5,1\n")[:-8] + bytes(8),
    "line 2 is longer than the limit": gzip.compress(b"t,x\n" + b"1" * 2_000_000),
    "4,096 columns": b"1," * 5000 + b"\n",
    "limit of 4,096": b'{"t": 0.5, "x": [' + b"1," * 5000 + b"1]}\n",
    "header has 2 names, but the rows have 4": b"t,x\n0,1,2,5\n0,2,3,5\n",
    "no column of numbers": b"t,x\n0.5,1 V\n",
    "no whole JSON object": b'[{"t": 0.5, "x": 1}, {"t": 1.5, "x": 1}]',
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(read, message):
    with pytest.raises(SettingError, match=message) as error:
        read(REFUSED[message])
    assert error.value.key == "path"


def test_path_that_is_no_file(tmp_path):
    for path in tmp_path, tmp_path / "absent.csv":
        with pytest.raises(SettingError, match="can't be opened"):
            open_table(path, Request())


ODD_CELLS = ["", " ", "nan", "-inf", "1e999", "1_0", "0x1", "1,5", "1.250", "1,250", '"2"', '"a,b"']
ODD_CELLS += ["#1", "٣", "1\0", " 7 ", "9007199254740993", "-0", "1e-12", "2 3", '"', "+.5", "5."]
ODD_CELLS += ["+nan"]


@pytest.mark.parametrize(("delimiter", "point"), [",.", ";,", "\t.", " ."])
def test_bulk_path_agrees_with_the_careful_one(read, monkeypatch, delimiter, point):
    monkeypatch.setattr(rows, "MAX_ROWS", 12)
    lines = [["id", "t", "x"]]
    for column in range(3):
        for odd in ODD_CELLS:
            lines += [["a", f"{len(lines) + k}{point}5", f"{k}{point}25"] for k in range(12)]
            lines[-5][column] = odd
    text = "".join(delimiter.join(cells) + "\n" for cells in lines)
    bulk = read(text)
    monkeypatch.setattr(rows, "_FEWEST_FOR_BULK", sys.maxsize)
    assert bulk == read(text)
    assert len(bulk.rows) > 750
