"""A second sensor that gives samples, but wrong ones."""

import numpy as np
import pytest
from scipy import signal

from filter_support import cut, frame_of, jittery, make, run
from fusion_support import KINDS, encoder, fuse, motion, sensor
from slopeline.formats.fused_file import FusedFile, write_fused_file
from slopeline.kernels.fused_probes import expected_gain
from slopeline.tuning import Timing
from slopeline.tuning.fused_tuner import tune_fused
from support import assert_same_bits

T = np.arange(1000) / 200
STEP = 5_000_000
PEAK = np.abs(motion(T, 1)).max()


def noise(size, count=None):
    return np.random.default_rng(2).normal(0, size, count or len(T))


def fine(t):
    return motion(t).round(5)


FAULTS = {
    "dead": (lambda t, m: 9.81 + noise(0.02, len(t)), "sensor_dead", "seems dead"),
    "frozen": (lambda t, m: 0 * t + 0.4, "sensor_dead", "seems dead"),
    "clipped": (lambda t, m: sensor(t, m).clip(-(m**2) / 2, m**2 / 2), "sensor_clipped", "wider"),
    "late": (lambda t, m: sensor(t, m, 0.04), "sensor_late", "late by about 40 ms"),
    "reversed": (lambda t, m: -sensor(t, m), "mismatch", "Multiply it by -1,"),
}


def fused(x, u, measures=2, t=None, chunk=10**9, **settings):
    settings = settings or {"bandwidth": 2}
    block = make("fusion", **{KINDS[measures]: "u"} | settings)
    out = run(block, *cut([frame_of({"x": x, "u": u}, t, step=STEP)], chunk))
    return out, set(block.counters)


def error(out, key="x.velocity"):
    """Return it as a share of the peak speed."""
    return np.abs(out[key] - motion(out["t"] / 1e9, 1)) / PEAK


@pytest.mark.parametrize(("measures", "t"), [(2, None), (1, jittery(400, STEP))])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_from_the_start_gives_no_wrong_value_and_is_named(fault, measures, t, caplog):
    seconds, (read, counter, words) = T[:400] if t is None else t / 1e9, FAULTS[fault]
    out, counters = fused(fine(seconds), read(seconds, measures), measures, t)
    assert counters == {"distrusted", counter}
    assert "second sensor" in caplog.text
    assert words in caplog.text
    assert error(out)[105:].max() < 0.03
    assert np.nanmax(error(out)) < 0.03
    assert np.isnan(out["x.acceleration"]).all()


def test_a_wrong_unit_is_named(caplog):
    assert "mismatch" in fused(encoder(T[:400]), sensor(T[:400]) / 9.81)[1]
    assert "by 9.80665," in caplog.text


@pytest.mark.parametrize("fault", ["frozen", "clipped", "late"])
def test_a_fault_in_mid_run_is_left_out_until_it_ends(fault):
    u = np.where((T > 1.5) & (T < 2.5), FAULTS[fault][0](T, 2), sensor(T))
    (out, _), (good, _) = fused(fine(T), u), fused(fine(T), sensor(T))
    assert np.isnan(out["x.bias"][330:500]).all()
    assert error(out)[330:].max() < 0.04
    for rows in slice(300), slice(900, None):
        assert_same_bits(*({key: each[key][rows] for key in out} for each in (out, good)))
    assert_same_bits(out, fused(fine(T), u, chunk=7)[0])


@pytest.mark.parametrize("rates", [(100, 800), (400, 100)])
def test_a_dead_sensor_at_another_rate_is_left_out_between_positions_too(rates):
    tx, tu = np.arange(2 * rates[0]) / rates[0], np.arange(2 * rates[1]) / rates[1] + 0.0003
    feeds = {"e": (tx, {"x": fine(tx)}), "i": (tu, {"u": 9.81 + noise(0.02, len(tu))})}
    out, counters = fuse({"bandwidth": 2, "acceleration": "u"}, feeds)
    assert counters.keys() == {"distrusted", "sensor_dead"}
    assert error(out, "velocity")[out["t"] > 0.52e9].max() < 0.05


def test_values_are_missing_where_the_position_alone_is_too_noisy():
    x = 0.1 * np.sin(8 * np.pi * T[:400]) + noise(0.005, 400)
    out, counters = fused(x, 1e3 * np.sin(8 * np.pi * T[:400]))
    assert "distrusted" in counters
    assert np.isnan(out["x.velocity"][150:]).all()


def test_a_wrong_sign_is_noticed_in_motion_that_is_small_against_the_noise():
    x = 0.1 * np.sin(8 * np.pi * T)
    assert "mismatch" in fused(x + noise(0.02), (8 * np.pi) ** 2 * x)[1]


def test_tuned_taps_are_judged_by_their_own_delay_and_gain(tmp_path):
    t = np.arange(2000) / 200
    u = 1.3 * sensor(t, 2, 0.03)
    kernel = tune_fused(encoder(t), u, 2, Timing.uniform(len(t), 200), max_taps=96).kernel
    write_fused_file(path := tmp_path / "k.yaml", FusedFile(200, 1, ("x", "u"), kernel))
    assert expected_gain(kernel) == pytest.approx(1.3, rel=0.05)
    assert not fused(encoder(T), u[: len(T)], kernel=path)[1]
    out, counters = fused(fine(T[:400]), noise(0.02, 400), kernel=path)
    assert counters == {"distrusted", "sensor_dead"}
    assert np.nanmax(error(out)) < 0.03
    assert "sensor_late" in fused(fine(T[:400]), 1.3 * sensor(T[:400], 2, 0.07), kernel=path)[1]


GOOD = {
    "rest": (0 * T, 9.81 + noise(0.05)),
    "filtered noise at rest": (signal.lfilter(*signal.butter(2, 0.2), noise(1e-4)), 0 * T),
    "a count that flickers": ((5e-4 + 2e-4 * np.sin(5 * T)).round(3), noise(1e-3)),
    "nearly a count a sample": ((0.2006 * T).round(3), noise(1e-3)),
    "a coarse encoder": (motion(T).round(2), sensor(T)),
    "a noisy accelerometer": (motion(T), motion(T, 2) + 3 + noise(1) + noise(0.01).cumsum()),
    "vibration": (fine(T), sensor(T) + 10 * np.sin(2 * np.pi * 47 * T) * (T > 2)),
    "a glitch in the position": (encoder(T) + 0.05 * (T == 2), sensor(T)),
    "a step in the position": (encoder(T) + 0.05 * (T > 2), sensor(T)),
}


@pytest.mark.parametrize("bandwidth", [1, 5])
@pytest.mark.parametrize("name", GOOD)
def test_a_good_sensor_is_never_doubted(name, bandwidth):
    out, counters = fused(*GOOD[name], bandwidth=bandwidth)
    assert not counters
    assert np.isfinite(out["x.bias"][200:]).all()
