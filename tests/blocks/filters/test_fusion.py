import numpy as np
import pytest

from filter_support import cut, frame_of, jittery, make, run
from fusion_support import KINDS, encoder, fuse, motion, sensor
from slopeline import SettingError
from slopeline.frame import Gap
from support import assert_same_bits, rms, run_pushed

STATES = "position", "velocity", "acceleration", "bias"
T = np.arange(1500) / 500
STEP = 2_000_000


def fusion(measures=2, **settings):
    return make("fusion", **{"bandwidth": 4, KINDS[measures]: "u"} | settings)


def error(out, key="x.velocity"):
    return out[key] - motion(out["t"] / 1e9, 1)


@pytest.mark.parametrize("arithmetic", ["fixed", "float"])
@pytest.mark.parametrize("measures", [1, 2])
def test_it_is_a_least_squares_fit_to_what_the_integral_leaves(measures, arithmetic):
    x, u = np.random.default_rng(1).normal(size=(2, 25))
    block = fusion(measures, bandwidth=20, arithmetic=arithmetic)
    out = run(block, frame_of({"x": x, "u": u}, step=STEP))
    t, fine = T[:25] - T[24], np.linspace(-T[24], 0, 24_001)
    integrals = [np.interp(fine, t, u)]
    for _ in range(measures):
        mean = (integrals[0][1:] + integrals[0][:-1]) / 2
        integrals.insert(0, np.r_[0, np.cumsum(mean * np.diff(fine))])
    rest = np.polynomial.Polynomial.fit(t, x - integrals[0][::1000], measures + 1)
    for order, integral in enumerate(integrals):
        expected = integral[-1] + rest.deriv(order)(0)
        assert out[f"x.{STATES[order]}"][-1] == pytest.approx(expected, rel=1e-6)
    assert out["x.bias"][-1] == pytest.approx(-rest.deriv(measures)(0), rel=1e-6)
    assert np.isnan(out["x.velocity"][:-1]).all()


@pytest.mark.parametrize("t", [None, jittery(300, STEP)], ids=["even", "jittery"])
@pytest.mark.parametrize("measures", [1, 2])
def test_a_drifting_bias_reaches_only_the_bias(measures, t):
    seconds = T[:300] if t is None else t / 1e9
    x, u, bias = motion(seconds), motion(seconds, measures), 40 - 30 * seconds
    plain, biased = (
        run(fusion(measures), frame_of({"x": x, "u": u + b}, t, step=STEP)) for b in (0, bias)
    )
    assert rms(error(plain)[130:]) < 1e-3
    for state in STATES:
        change = (biased[f"x.{state}"] - plain[f"x.{state}"])[130:]
        np.testing.assert_allclose(change, bias[130:] * (state == "bias"), atol=1e-6)


@pytest.mark.parametrize(
    ("rates", "declared", "most"),
    [((500, 500), True, 0.005), ((50, 800), True, 0.008), ((500, 125), False, 0.01)],
)
@pytest.mark.parametrize("measures", [1, 2])
def test_each_sensor_has_its_own_rate_and_phase(measures, rates, declared, most):
    tx, tu = np.arange(rates[0]) / rates[0], np.arange(rates[1]) / rates[1] + 0.0003
    feeds = {"e": (tx, {"x": encoder(tx)}), "i": (tu, {"u": sensor(tu, measures)})}
    sources = {"e": {"rate": rates[0]}, "i": {"rate": rates[1]}} if declared else None
    settings = {"bandwidth": 2, KINDS[measures]: "u"}
    out, counters = fuse(settings, feeds, sources)
    assert (len(out["t"]), counters) == (sum(rates), {})
    assert rms(error(out, "velocity")[out["t"] > 0.53e9]) < most
    assert_same_bits(out, fuse(settings, feeds, sources, chunk=37)[0])
    early = {
        name: (t[t < 0.8], {k: v[t < 0.8] for k, v in c.items()}) for name, (t, c) in feeds.items()
    }
    first = fuse(settings, early, sources)[0]
    assert_same_bits(first, {key: column[: len(first["t"])] for key, column in out.items()})


def test_a_fast_sensor_does_not_alias_its_vibration():
    tx, tu = np.arange(100) / 50, np.arange(2000) / 1000
    shaken = motion(tu, 2) + 20 * np.sin(2 * np.pi * 201 * tu)
    feeds = {"e": (tx, {"x": motion(tx)}), "i": (tu, {"accel": shaken})}
    out, counters = fuse({"bandwidth": 1}, feeds, {"e": {"rate": 50}, "i": {"rate": 1000}})
    assert not counters
    assert rms(error(out, "velocity")[1000:]) < 0.25
    run(thinned := fusion(bandwidth=1), frame_of({"x": motion(tx), "u": shaken[::20]}, step=2e7))
    assert "distrusted" in thinned.counters  # its alias at 1 Hz is larger than the motion


@pytest.mark.parametrize("measures", [1, 2])
@pytest.mark.parametrize(
    ("column", "rows", "counters", "missing", "most"),
    [
        ("x", 25, {"coasted"}, [], 0.02),
        ("x", 300, {"coasted", "position_lost"}, range(531, 924), 0.02),
        ("u", 2, {"extended"}, [], 0.04),
        ("u", 100, {"extended", "unaided"}, [], 0.2),
        ("u", 300, {"extended", "unaided", "sensor_lost"}, range(752, 924), 0.2),
    ],
)
def test_a_dropout(measures, column, rows, counters, missing, most):
    columns = {"x": encoder(T[:1000]), "u": sensor(T[:1000], measures)}
    columns[column][500 : 500 + rows] = np.nan
    frame = frame_of(columns, step=STEP)
    out = run(block := fusion(measures), frame)
    assert set(block.counters) == counters
    assert np.flatnonzero(np.isnan(out["x.velocity"])).tolist() == [*range(124), *missing]
    assert np.nanmax(np.abs(error(out))) < most
    assert np.abs(error(out)[930:]).max() < 0.015
    assert_same_bits(out, run(fusion(measures), *cut([frame], 7)))


@pytest.mark.parametrize("stride", [1, 5])
def test_a_feed_that_falls_silent_in_a_join(stride):
    tx, tu = np.delete(T[:600], np.s_[300:320]), T[:600:stride]
    feeds = {"e": (tx, {"x": encoder(tx)}), "i": (tu, {"u": sensor(tu)})}
    out, counters = fuse({"bandwidth": 4, "position": "e.x", "acceleration": "u"}, feeds)
    assert counters.keys() == {"coasted"}
    assert np.abs(error(out, "velocity")[130:]).max() < 0.01 + 0.01 * stride


@pytest.mark.parametrize(("start", "lost"), [(300, 0), (400, 100), (0, 0)])
def test_no_window_spans_a_gap_in_both(start, lost):
    first = frame_of({"x": encoder(T[:300]), "u": sensor(T[:300])}, step=STEP)
    columns = {"x": encoder(T[start:][:200]) + 5, "u": sensor(T[start:][:200])}
    out = run(fusion(), first, frame_of(columns, start=start, step=STEP, gap=Gap.LOSS, lost=lost))
    assert np.isnan(out["x.velocity"][300:424]).all()
    assert np.abs(error(out)[424:]).max() < 0.015


def test_large_values(each_core):
    x = encoder(T[:200]) + 1e9
    x[150] = 1e30
    out = run(block := fusion(), frame_of({"x": x, "u": sensor(T[:200])}, step=STEP))
    assert block.counters["out_of_range"] == 1
    assert np.abs(error(out)[124:]).max() < 0.015
    assert np.abs(out["x.position"] - 1e9 - motion(T[:200]))[124:].max() < 1e-3


@pytest.mark.parametrize(
    ("settings", "names", "message"),
    [
        ({}, "xa", "bandwidth: give either"),
        ({"bandwidth": 2, "velocity": "a", "acceleration": "b"}, "xab", "only one second"),
        ({"bandwidth": 2}, "xy", "name the accelerometer's channel"),
        ({"bandwidth": 2}, "xya", "position: name the channel"),
        ({"bandwidth": 2, "acceleration": "acel"}, ["x", "accel"], "Did you mean 'accel'"),
        ({"bandwidth": 2, "acceleration": "a"}, ["e.a", "i.a"], "Name it in full"),
        ({"bandwidth": 600}, "xa", "over half"),
        ({"bandwidth": 0.01}, "xa", "Use 0.13 Hz or more"),
    ],
)
def test_mistakes(settings, names, message):
    with pytest.raises(SettingError, match=message):
        run(make("fusion", **settings), frame_of({name: [0, 1] for name in names}))


def test_sensors_that_are_mounted_backwards_can_be_scaled_first():
    t, fusion = np.arange(800) / 1000, {"position": "x", "acceleration": "a", "bandwidth": 5}
    blocks = {
        "turned": {"type": "scale", "input": "in", "gain": -1},
        "f": {"type": "fusion", "input": "turned", **fusion},
    }
    out, _ = run_pushed(blocks, {"x": -encoder(t), "a": -sensor(t)}, rate=1000)
    assert out["f.x.velocity"][250:] == pytest.approx(motion(t, 1)[250:], abs=0.02)
