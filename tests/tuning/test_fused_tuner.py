import json

import numpy as np
import pytest
from click.testing import CliRunner

from filter_support import frame_of, make, run
from fusion_support import KINDS, encoder, motion, sensor, write_csv
from slopeline import SettingError
from slopeline.cli import pipeline
from slopeline.formats.fused_file import FusedFile, write_fused_file
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.tuning import Timing
from slopeline.tuning.fused_tuner import tune_fused
from support import cli, read_output, rms, write_config

T = np.arange(3000) / 250


def tuned(x, u, measures=2, rate=250, **settings):
    timing = Timing.uniform(len(x), rate)
    return tune_fused(x, u, measures, timing, **{"max_taps": 128} | settings)


def as_block(tuning, folder):
    content = FusedFile(tuning.rate, tuning.order, ("x", "u"), tuning.kernel)
    write_fused_file(folder / "k.yaml", content)
    return make("fusion", kernel=folder / "k.yaml")


@pytest.mark.parametrize(("measures", "delay"), [(2, 0.009), (2, -0.005), (1, 0.003)])
def test_it_finds_the_delay_and_ignores_a_new_bias(measures, delay, tmp_path):
    tuning = tuned(encoder(T), sensor(T, measures, delay), measures)
    assert tuning.agreement.delay / 250 == pytest.approx(delay, abs=2e-4)
    assert not tuning.notes
    t = T[:600] + 20
    plain, biased = (
        run(as_block(tuning, tmp_path), frame_of({"x": encoder(t), "u": u}, step=4e6))
        for u in (sensor(t, measures, delay), sensor(t, measures, delay) - 9.8 + 3 * t)
    )
    error = rms((plain["x.velocity"] - motion(t, 1))[128:])
    assert tuning.error / 2 < error < min(2 * tuning.error, 0.004)
    np.testing.assert_allclose(biased["x.velocity"], plain["x.velocity"], atol=1e-8)
    assert rms((plain["x.bias"] - 0.3 - 0.01 * t)[128:]) < 0.05


@pytest.mark.parametrize(
    ("measures", "values", "message"),
    [
        (2, -sensor(T), "sign is reversed. Multiply it by -1,"),
        (2, sensor(T) / 9.81, "in g, .* by 9.80665,"),
        (2, sensor(T) / 1000, "position is in mm, .* by 1000,"),
        (1, np.degrees(sensor(T, 1)), "in deg/s, .* by 0.0174533,"),
        (2, sensor(T, 1), "Use --velocity"),
        (2, sensor(1.37 * T), "Name the axis"),
        (2, T * np.nan, "too few unbroken samples"),
    ],
)
def test_a_sensor_that_does_not_match(measures, values, message):
    with pytest.raises(SettingError, match=f"{KINDS[measures]}: .*{message}"):
        tuned(encoder(T), values, measures)


def test_a_simulated_loop_holds_with_twice_the_gain(tmp_path):
    crossover, step = 8, 1 / 250
    tuning = tuned(encoder(T), sensor(T, 2, 2 * step), loop=LoopSettings(crossover, 0.0, ()))
    on_x, on_u = (each.weights for each in tuning.kernel.pairs[1])
    natural = 2 * np.pi * crossover / 1.645
    x, force, velocity = np.zeros(1500), np.zeros(1500), 1.0
    for n in range(200, 1500):
        x[n] = x[n - 1] + (velocity + force[n - 1] * step / 2) * step
        velocity += force[n - 1] * step
        sensed = (force[n - 2 :: -1][: len(on_u)] + force[n - 3 :: -1][: len(on_u)]) / 2
        estimate = on_x @ x[n::-1][: len(on_x)] / step + on_u @ sensed * step
        force[n] = -1.9 * natural * (natural * x[n] + 1.6 * estimate)
    assert np.abs(x[-100:]).max() < 1e-3 * np.abs(x).max()

    as_block(tuning, tmp_path)
    fusion = {"type": "fusion", "input": "in", "kernel": "k.yaml"}
    config = write_config(tmp_path, {"in": {"type": "push_source", "rate": 250}, "f": fusion})
    loop = "--crossover", "8", "--loop-delay", "0", "--resonance", "none"
    shown = CliRunner().invoke(pipeline, ["check", str(config), *loop, "--json"])
    figures = json.loads(shown.stdout)["outputs"]["f"]
    assert figures["crossover"]["safe"]
    assert figures["noise_gain"] == pytest.approx(np.linalg.norm(on_x), rel=0.01)


def test_the_commands_on_a_merged_log(tmp_path):
    tx, tu = T[:2000:2], T[:2000] + 0.001
    rows = np.argsort(t := np.r_[tx, tu])
    x, a = np.r_[encoder(tx), tu * np.nan], np.r_[tx * np.nan, sensor(tu, 2, 0.004)]
    log, kernel = (
        write_csv(tmp_path / "log.csv", t[rows], x=x[rows], a=a[rows]),
        tmp_path / "k.yaml",
    )
    flags = "--columns", "x", "--acceleration", "a", "--max-taps", 100
    report = cli("tune", log, *flags, "-o", kernel).stdout
    assert float(report.partition("a is ")[2].partition(" ms late")[0]) == pytest.approx(4, abs=0.4)
    done = cli("diff", log, "--kernel", kernel)
    out = read_output(done.stdout)
    assert (list(out), "warning" in done.stderr) == (["t", "d1.x"], False)
    assert rms((out["d1.x"] - motion(out["t"] / 1e9, 1))[300:]) < 0.006
    refused = cli("diff", log, "--kernel", kernel, "--bandwidth", 3, status=2)
    assert "--bandwidth: does not apply" in refused.stderr


def test_a_real_gyro_against_a_real_angle(recordings):
    table = np.genfromtxt(recordings / "broad_mocap_quat_gyro.csv", delimiter=",", names=True)
    w, x, y, z = (table[f"opt_quat_{part}"] for part in "wxyz")
    turn = w[:-1] * x[1:] - x[:-1] * w[1:] - y[:-1] * z[1:] + z[:-1] * y[1:]
    same_sign = np.sign(w[:-1] * w[1:] + x[:-1] * x[1:] + y[:-1] * y[1:] + z[:-1] * z[1:])
    angle = np.r_[0, np.nancumsum(2 * turn * same_sign)]
    found = tuned(angle, table["imu_gyr_x"], 1, 1 / 0.0035).agreement
    assert found.gain == pytest.approx(1, abs=0.05)
    assert 0 < found.delay < 2
    with pytest.raises(SettingError, match="axis"):
        tuned(angle, table["imu_gyr_y"], 1, 1 / 0.0035)


def test_a_tuned_lead_beats_extrapolation(tmp_path):
    t, u = T[:600] + 20, sensor(T[:600] + 20)
    frame, errors = frame_of({"x": encoder(t), "u": u}, step=4e6), []
    for lead in 0.0, 0.018:
        as_block(tuned(encoder(T), sensor(T), lead=lead, max_taps=45), tmp_path)
        out = run(make("fusion", kernel=tmp_path / "k.yaml", lead=0.018), frame)
        errors.append(rms((out["x.velocity"] - motion(t + 0.018, 1))[128:]))
    assert errors[1] < errors[0] < 0.2 * rms(motion(t + 0.018, 1) - motion(t, 1))
    with pytest.raises(SettingError, match=r"is tuned for 0\.018 s"):
        make("fusion", kernel=tmp_path / "k.yaml", lead=0.01)
