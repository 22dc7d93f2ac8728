"""Fuzzes the file reader: `make fuzz`, or `python fuzz/tables.py -max_total_time=120`.

Any input must give rows or one of our own errors, and the bulk and careful paths must agree.
"""

import gzip
import io
import sys
import warnings

import atheris
import numpy  # noqa: F401  (imported first, so that it is not instrumented)

with atheris.instrument_imports(include=["slopeline.formats.tables"]):
    from slopeline.errors import SlopelineError
    from slopeline.formats.tables import Request, open_table
    from slopeline.formats.tables.text import rows

# Random bytes rarely get past the head of a file, so the first byte picks one to put before them.
HEADS = [
    b"",
    b"t,x,y\n0.0,1,2\n0.5,3,4.5\n",
    b"t;x;id\n0,0;1,5;a\n0,5;2,5;b\n",
    b"# time_ms x\n10 1.5\n20 2.5\n",
    b'"id","t (us)","x"\n"a",1.5,2\n"b",2.5,3\n',
    b"when\tx\n2024-01-31T12:00:00Z\t1\n2024-01-31T12:00:01Z\t2\n",
    b'{"t":0.5,"p":{"q":[1,2]}}\n{"t":1.5,"p":{"q":[3,4]}}\n',
    b"x,y,\n1,2,\n3,4,\n",
]
SETTINGS = [{}, {"rate": 2.0}, {"time_unit": 0.003}, {"columns": ["x"], "time_unit": "ns"}]


def read(data, settings, fewest_for_bulk):
    rows._FEWEST_FOR_BULK = fewest_for_bulk
    chunks, messages = [], []
    try:
        request = Request(report=lambda _, text: messages.append(text), **settings)
        table = open_table(io.BytesIO(data), request)
        messages += table.choices
        for chunk in table:
            if not len(chunk.values):
                continue
            assert chunk.values.shape[1] == len(chunk.signal or table.names)
            stamps = None if chunk.t is None else chunk.t.tolist()
            chunks.append((stamps, repr(chunk.values.tolist()), chunk.after_loss))
    except SlopelineError as error:
        messages.append(str(error))
    assert all(message.isprintable() for message in messages), messages
    return chunks, messages


def check(data):
    if not data:
        return
    settings = SETTINGS[data[0] >> 3 & 3]
    content = HEADS[data[0] & 7] + data[1:]
    if data[0] >> 5 == 7:
        content = gzip.compress(content)[: 40 + len(data)]
    chunks, messages = read(content, settings, 1)
    if chunks:
        assert (chunks, messages) == read(content, settings, sys.maxsize)


if __name__ == "__main__":
    warnings.simplefilter("error")
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
