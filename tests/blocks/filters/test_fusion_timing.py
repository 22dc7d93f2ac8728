"""A fusion's `latency` and `lead`."""

import numpy as np
import pytest

from filter_support import cut, frame_of, make, run
from fusion_support import KINDS, encoder, motion, sensor, write_csv
from slopeline import Chain, SettingError
from support import cli, read_output, rms, write_config

T = np.arange(500) / 500
STEP = 2_000_000
BLOCK = {"type": "fusion", "input": ["m", "i"], "position": "x", "acceleration": "a"}
BLOCK |= {"bandwidth": 4, "latency": 0.021}


def fusion(measures=2, **settings):
    return make("fusion", **{"bandwidth": 5, KINDS[measures]: "u"} | settings)


def live(late, block=BLOCK, lost=()):
    """Steps a position at 100 Hz, `late` seconds after its stamps, and an IMU at 500 Hz."""
    sources = {"m": {"type": "push_source", "rate": 100}, "i": {"type": "push_source", "rate": 500}}
    events = [(t + late, "m", t, {"x": encoder(t)}) for t in np.delete(T[::5], lost)]
    events += [(t, "i", t, {"a": a}) for t, a in zip(T, sensor(T), strict=True)]
    with Chain({"blocks": sources | {"f": block}}) as chain:
        velocity = []
        for _, source, t, values in sorted(events, key=lambda event: event[:2]):
            out = chain.step(values, t, source=source)
            if source == "i":
                velocity.append(out.get("f.m.x.velocity", np.nan))
                assert t < 0.03 or chain.t_ns["f"] == round(t * 1e9)
        return np.array(velocity), chain.counters["f"]


@pytest.mark.parametrize("lost", [[], [60, 61]], ids=["whole", "dropout"])
def test_it_is_the_same_live_and_from_files(lost, tmp_path):
    t = np.delete(T[::5], lost)
    write_csv(tmp_path / "m.csv", t, x=encoder(t))
    write_csv(tmp_path / "i.csv", T, a=sensor(T))
    blocks = {
        name: {"type": "file_source", "path": f"{name}.csv", "rate": rate}
        for name, rate in [("m", 100), ("i", 500)]
    }
    sink = {"type": "file_sink", "input": "f", "path": "out.csv"}
    cli("run", write_config(tmp_path, blocks | {"f": BLOCK, "o": sink}), cwd=tmp_path)
    out = read_output(tmp_path / "out.csv")
    np.testing.assert_array_equal(out["t"], np.arange(500) * STEP)
    assert rms((out["f.m.x.velocity"] - motion(T, 1))[140:]) < 0.02
    for late in 0.001, 0.02:
        velocity, counters = live(late, lost=lost)
        np.testing.assert_allclose(velocity, out["f.m.x.velocity"], atol=1e-7)
        assert counters.keys() <= ({"coasted"} if lost else set())


def test_a_position_that_comes_later_still_is_counted_and_used():
    velocity, counters = live(0.035)
    assert counters.keys() == {"late_samples"}
    assert counters["late_samples"] > 90
    assert rms((velocity - motion(T, 1))[150:]) < 0.02


def test_the_position_need_not_be_named():
    unnamed = {key: value for key, value in BLOCK.items() if key != "position"}
    np.testing.assert_array_equal(live(0.02, unnamed)[0], live(0.02)[0])


def test_a_row_uses_no_newer_position():
    x, u = motion(T), motion(T, 2)
    plain, moved = (
        run(fusion(latency=0.02), *cut([frame_of({"x": each, "u": u}, step=STEP)], size))
        for each, size in [(x, 500), (x + 1e-4 * (np.arange(500) >= 300), 7)]
    )
    differs = np.abs(plain["x.velocity"] - moved["x.velocity"]) > 0
    assert differs.argmax() == 310


@pytest.mark.parametrize("latency", [None, 0.013])
@pytest.mark.parametrize("measures", [1, 2])
def test_a_lead_is_exact_on_the_same_polynomials(measures, latency):
    x = np.polynomial.Polynomial([100, 2, -3, 4][: measures + 2])
    frame = frame_of({"x": x(T), "u": x.deriv(measures)(T) + 7}, step=STEP)
    out = run(fusion(measures, lead=0.0123, latency=latency), frame)
    for order, state in enumerate(["position", "velocity", "acceleration"]):
        expected = x.deriv(order)(T + 0.0123)
        np.testing.assert_allclose(out[f"x.{state}"][110:], expected[110:], atol=1e-5)


@pytest.mark.parametrize("settings", [{"lead": 0.01}, {"latency": 0.02, "lead": 0.005}])
@pytest.mark.parametrize("measures", [1, 2])
def test_check_has_the_response_that_it_runs_with(measures, settings):
    block, omega = fusion(measures, **settings), 2 * np.pi * 17
    wave = 1e-6 * np.exp(1j * omega * T)  # too small for a verdict on the sensor
    sensed = 1.04 * (1j * omega) ** measures * wave
    out = run(block, frame_of({"x": wave.real, "u": sensed.real}, step=STEP))
    for state, transfer in block.transfers(500, None).items():
        (whole,), (own,) = transfer.ratio(np.array([17.0])), transfer.noise(np.array([17.0]))
        expected = (own + 1.04 * (whole - own)) * (1j * omega) ** transfer.order * wave
        assert rms((out[f"x.{state}"] - expected.real)[120:]) < 2e-3 * abs(expected[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"lead": 5}, "lead: is longer than"), ({"latency": 0, "uncertainty": True}, "Remove one")],
)
def test_what_cannot_be_done_is_refused(settings, message):
    with pytest.raises(SettingError, match=message):
        run(fusion(**settings), frame_of({"x": T, "u": T}, step=STEP))
