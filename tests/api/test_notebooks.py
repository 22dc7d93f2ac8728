"""DataFrames, dates and axes that are not time, as they come in a notebook."""

import numpy as np
import pytest

from feed_support import need
from slopeline import ConfigError, Filter, design, differentiate, smooth

pytestmark = pytest.mark.filterwarnings("error", "ignore:Using the NumPy core")

T = np.arange(60) / 100
LEGS = {"knee": 5 + 2 * T, "ankle": 40 - 3 * T}
SLOPES = np.tile([2.0, -3.0], (60, 1))


def check(got, want=SLOPES):
    assert (type(got), got.shape) == (np.ndarray, want.shape)
    np.testing.assert_allclose(got, want, rtol=1e-6)


def dates():
    """These cross the change to summer time."""
    index = need("pandas").date_range("2024-03-31 00:59:59.8", periods=60, freq="10ms", tz="UTC")
    return index.tz_convert("Europe/Paris")


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_dataframe_goes_down_its_rows_and_a_column_may_be_its_axis(library):
    table = need(library).DataFrame
    check(differentiate(table(LEGS), rate=100))
    check(differentiate(table(LEGS), T, axis="rows"))
    check(differentiate(table({"stroke": T, **LEGS}), axis="stroke"))
    timed = table({"when": list(dates().to_pydatetime()), **LEGS})
    check(differentiate(timed, "when"))
    check(differentiate(timed["knee"], timed["when"]), SLOPES[:, 0])
    check(Filter(design(order=1, length=5)).feed(table(LEGS), timed["when"])[4:], SLOPES[4:])
    with pytest.raises(ConfigError, match=r"'when' does not hold numbers.*t='when'"):
        differentiate(timed, rate=100)


def test_an_index_gives_the_times_and_nullable_numbers_may_be_missing():
    frame = need("pandas").DataFrame(LEGS, dates()).astype("Float64")
    check(differentiate(frame))
    check(differentiate(frame.set_index(T), "index"))
    check(differentiate(frame.T, T), SLOPES.T)
    frame.iloc[30, 0] = None
    got = differentiate(frame, list(frame.index))
    assert np.isnan(got[30, 0])
    check(np.where(np.isnan(got), 2, got))


def test_large_integers_in_a_dataframe_keep_their_digits():
    frame = need("pandas").DataFrame({"a": 2**60 + 2 * np.arange(60), "b": -3 * np.arange(60)})
    check(differentiate(frame, rate=1))


def test_only_an_array_that_looks_transposed_gets_a_warning():
    chance = np.random.default_rng(1)
    for channels in 3, 40:
        waves = np.sin(np.outer(chance.uniform(1, 5, channels), np.arange(300) / 100))
        waves += chance.normal(size=(channels, 1))
        with pytest.warns(RuntimeWarning, match="pass axis=0"):
            smooth(waves.T)
        smooth(waves)
        smooth(waves[:, :30])
        smooth(waves.T, axis=-1)
    with pytest.raises(ConfigError, match="pass axis=0"):
        differentiate(SLOPES, T)


@pytest.mark.parametrize(
    "wrong",
    [
        {"x": {"a": T}},
        {"x": [[1, 2], [3]]},
        {"x": [object()] * 60},
        {"t": "time"},
        {"t": ["soon"] * 60},
        {"t": T * 1j},
        {"t": iter(T)},
        {"t": 1.7e12 + 1000 * T},
        {"rate": "100"},
        {"axis": 1},
        {"axis": 0.5},
        {"axis": "rows"},
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_a_wrong_argument_is_a_config_error(wrong):
    with pytest.raises(ConfigError):
        differentiate(**{"x": T, "t": T} | wrong)


@pytest.mark.parametrize("step", [1e-13, 0.5e-9, 12.5e-9, 1 / 3e6, 1e9])
def test_an_axis_may_have_any_scale(step):
    n = np.arange(60.0)
    check(differentiate(n**2, (n + 7) * step, order=2), np.full(60, 2 / step**2))


@pytest.mark.parametrize("has_rate", [False, True])
@pytest.mark.parametrize("step", [1e-13, 0.5e-9, 12.5e-9, 1 / 3e6])
def test_a_stream_finer_than_nanoseconds_is_right_however_it_is_cut(step, has_rate):
    n, results = np.arange(30.0), []
    for size in 1, 30:
        ramp = Filter(
            design(order=1, length=5, mode="centered"), rate=1 / step if has_rate else None
        )
        parts = [
            ramp.feed(n[k : k + size], (n[k : k + size] - 9) * step) for k in range(0, 30, size)
        ]
        results.append(np.concatenate([*parts, ramp.flush()]))
        np.testing.assert_allclose(ramp.t_ns, (n[-2:] - 9) * step * 1e9, atol=0.51)
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0][2:-2], np.full(26, 1 / step), rtol=1e-5)
