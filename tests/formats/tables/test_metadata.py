"""What a binary format says about its own arrays, and reading only those that are needed."""

import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

from feed_support import need
from slopeline.errors import SlopelineError

T = np.arange(60) / 100
KNEE, ANKLE = 5 + 2 * T, 40 - 3 * T
SAMPLES = Path(__file__).parents[2] / "data" / "hdf5" / "samples.zip"
POOLS = []  # Arrow's memory pools, which must outlive their buffers


@pytest.fixture
def h5py(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return need("h5py")


def sample(name):
    Path("a").write_bytes(zipfile.Path(SAMPLES, name).read_bytes())
    return Path("a")


def check(got, name, want, t=T):
    times, values = np.array(got.samples[name], object).T
    np.testing.assert_allclose(values.astype(float), want, rtol=1e-7)
    np.testing.assert_allclose((times - times[0]).astype(float) / 1e9, t, atol=1e-9)


@pytest.mark.parametrize("form", ["fixed", "table"])
def test_pandas_names_and_dates_are_used_and_nothing_is_unpickled(read, h5py, monkeypatch, form):
    for name in "load", "loads", "Unpickler":
        monkeypatch.delattr(pickle, name)
    for kind in "dates", "column", "named", "rows":
        got = read(sample(f"{form}_{kind}.h5"))
        assert (set(got.names) - {"trial"}, got.reports) == ({"knee", "n", "ankle", "ok"}, [])
        for name, want in ("knee", KNEE), ("ankle", ANKLE), ("ok", T < 0.3):
            check(got, name, want)
    check(read(sample(f"{form}_levels.h5")), "ankle.x", ANKLE)
    check(read(sample(f"{form}_series.h5")), "knee", KNEE)


@pytest.mark.parametrize("name", ["version4.nc", "classic.nc"])
def test_netcdf_is_unpacked_and_goes_by_its_dimensions(read, h5py, name):
    got = read(sample(name), topic="knee")
    check(got, "knee", np.where((T == 0.3) | (T == 0.59), np.nan, KNEE))
    assert got.reports == []
    check(read(Path("a"), topic="ankle"), "ankle", np.where(T >= 0.5, np.nan, ANKLE))
    assert len(read(Path("a"), topic="profile").rows) == 60
    got = read(Path("a"), topic="tide")
    check(got, "tide", 3600 * np.arange(60), 3600 * np.arange(60))
    assert np.datetime64(got.t[0], "ns") == np.datetime64("1800-01-01T00") + 2_000_000


def test_unsigned_bytes_and_a_list_of_missing_values(read, h5py):
    with h5py.File("a", "w") as file:
        file["t"], file["x"] = T[:4], np.int8([127, -128, -2, -1])
        file["x"].attrs.update(_Unsigned="true", missing_value=np.int8([-2, -1]), scale_factor=2)
    assert read(Path("a")).rows == [[254], [256], [None], [None]]


def test_nwb_series_are_converted_and_may_share_timestamps(read, h5py):
    with pytest.raises(SlopelineError, match=r"groups: \S+ankle, \S+knee, \S+wide/data\. Choose"):
        read(sample("legs.nwb"))
    check(read(Path("a"), topic="acquisition/knee"), "data", KNEE)
    check(read(Path("a"), topic="acquisition/ankle"), "data", ANKLE)
    with h5py.File("a", "r+") as file:
        file["acquisition/wide/channel_conversion"] = np.arange(12.0)
    got = read(Path("a"), topic="acquisition/wide")
    assert got.rate == 100
    np.testing.assert_allclose(got.rows, np.outer(KNEE[:10], np.arange(12)))


@pytest.mark.parametrize("kind", ["vector", "matrix", "across", "records"])
def test_what_was_never_written_is_missing_and_a_true_zero_is_not(read, h5py, kind):
    x = np.arange(60.0) - 5
    is_written = (np.arange(60) < 13) | ((np.arange(60) >= 34) & (np.arange(60) < 45))
    shape, chunks = {"matrix": ((10**12, 2), (10, 1)), "across": ((2, 10**12), (2, 10))}.get(
        kind, ((10**12,), (10,))
    )
    with h5py.File("a", "w") as file:
        file.attrs["fs"] = 100
        dtype = [("p", float), ("q", float)] if kind == "records" else float
        data = file.create_dataset("x", shape, dtype, chunks=chunks)
        for k in np.flatnonzero(is_written):
            data[np.s_[:, k] if kind == "across" else k] = np.array(x[k]).astype(dtype)
    got = read(Path("a"))
    assert [row[-1] for row in got.rows] == np.where(is_written, x, None)[:50].tolist()
    assert "never written" in got.reports[0][1]


@pytest.mark.parametrize(("kind", "warns"), [("timetable", True), ("string", False)])
def test_a_matlab_object_that_may_hold_samples_is_reported(read, h5py, monkeypatch, kind, warns):
    import scipy.io

    scipy.io.savemat("a", {"t": T}, appendmat=False)
    fields = [(name, "O") for name in ("_TypeSystem", "_Class", "_ObjectMetadata")]
    opaque = scipy.io.matlab.MatlabOpaque(np.array([("MCOS", kind, None)], fields))
    content = {"t": T, "knee": KNEE, "log": opaque}  # as SciPy gives it since 1.18
    monkeypatch.setattr(scipy.io, "loadmat", lambda *_, **__: content)
    assert ["writetable" in text for _, text in read(Path("a")).reports] == [True] * warns


def bulky_parquet(how):
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows = np.arange(1100)
    codes = pa.array(0 * rows, mask=rows < (1000 if how == "late" else 0))
    note = pa.DictionaryArray.from_arrays(codes, ["a" * (1 << 16)])
    settings = {"use_dictionary": False} if how in ("plain", "delta") else {}
    settings |= {"column_encoding": {"note": "DELTA_BYTE_ARRAY"}} if how == "delta" else {}
    if how in ("plain", "delta"):
        note = note.dictionary_decode()
    elif how == "picture":
        note = pa.FixedSizeListArray.from_arrays(np.zeros(1100 << 12, "i1"), 1 << 12)
    elif how == "nested":
        note = pa.StructArray.from_arrays([note, rows], ["text", "n"])
    table = pa.table({"t": rows / 100, "note": note, "x": rows})
    pq.write_table(table, "a", store_schema=False, compression="zstd", **settings)


@pytest.mark.parametrize("how", ["shared", "late", "plain", "delta", "picture", "nested"])
def test_a_bulky_column_of_a_small_parquet_file_is_not_expanded(read, h5py, how):
    import pyarrow as pa

    bulky_parquet(how)
    usual = pa.default_memory_pool()
    pa.set_memory_pool(pool := pa.proxy_memory_pool(usual))
    POOLS.append(pool)
    try:
        got = read(Path("a"))
    finally:
        pa.set_memory_pool(usual)
    assert [row[-1] for row in got.rows] == list(range(1100))
    assert 0 < pool.max_memory() < 10 << 20


def test_bulky_arrays_beside_the_samples_are_not_read(read, h5py):
    records = np.zeros(60, [("t", float), ("note", "S300000"), ("knee", float)])
    records["t"], records["knee"] = T, KNEE
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("log", data=records, chunks=(1,), compression="lzf")
    np.savez_compressed("a.npz", t=T, knee=KNEE, frames=np.zeros((60, 500, 600), np.uint8))
    for name in "a.h5", "a.npz":
        tracemalloc.start()
        got = read(Path(name))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        check(got, "knee", KNEE)
        assert peak < 9 << 20


def test_a_sheet_that_repeats_a_long_text_past_the_limit_is_refused(read, h5py):
    import xlsxwriter

    with xlsxwriter.Workbook("a") as book:
        book.add_worksheet().write_column(0, 0, ["a" * 32_000] * 17_000)
    with pytest.raises(SlopelineError, match="limit for its format"):
        read(Path("a"))
