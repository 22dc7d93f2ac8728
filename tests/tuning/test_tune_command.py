import io
import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slopeline.formats.kernel_file import read_kernel_file
from slopeline.tuning import Timing, tune
from support import cli, started

T = np.arange(2000) / 100
VELOCITY = {"slow": 4 * np.cos(4 * T), "fast": 20 * np.cos(20 * T)}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("tune") / "arm.csv"
    slow, fast = np.random.default_rng(0).normal([np.sin(4 * T), np.sin(20 * T)], 0.003)
    table = np.column_stack([T, slow, fast, 0 * T])
    np.savetxt(path, table, "%.6f", ",", header="t,slow,fast,still", comments="")
    return path


@pytest.fixture(scope="module")
def tuned(recording):
    kernel = recording.with_name("arm.yaml")
    return kernel, cli("tune", recording, "--lag", 2, "-o", kernel)


def test_diff_gives_the_error_that_tune_predicted(recording, tuned):
    kernel, result = tuned
    predicted = re.findall(r"(?m)^expected error +(\S+)", result.stdout)
    flags = ("--columns", "slow,fast", "--kernel", kernel, "--boundary", "missing")
    rows = np.genfromtxt(io.StringIO(cli("diff", recording, *flags).stdout), delimiter=",")[1:]
    for estimate, truth, expected in zip(rows.T[1:], VELOCITY.values(), predicted, strict=True):
        measured = np.sqrt(np.nanmean((estimate - truth) ** 2))
        assert measured == pytest.approx(float(expected), rel=0.25)


def test_the_report_gives_the_true_gain_and_phase(tuned):
    kernel, result = tuned
    gain, phase = re.search(r"(?m)^  2 Hz +(\S+) +(\S+) deg", result.stdout).groups()
    taps = read_kernel_file(kernel).channels["slow"].weights * 100
    ratio = taps @ np.exp(-4j * np.pi * T[: len(taps)]) / (4j * np.pi)
    assert float(gain) == pytest.approx(abs(ratio), abs=1e-3)
    assert float(phase) == pytest.approx(np.degrees(np.angle(ratio)), abs=0.1)
    assert "like the recording's" in result.stderr


def test_a_still_column_is_skipped_and_gets_the_kernel_of_the_fastest(tuned):
    kernel, result = tuned
    content = read_kernel_file(kernel)
    assert "'still' is skipped" in result.stderr
    assert list(content.channels) == ["slow", "fast"]
    assert (content.rate, content.kernel) == (100, content.channels["fast"])


def test_another_rate_is_an_error(tuned, tmp_path):
    np.savetxt(
        tmp_path / "x.csv", np.column_stack([T / 2, T]), "%f", ",", header="t,x", comments=""
    )
    result = cli("diff", tmp_path / "x.csv", "--kernel", tuned[0], status=2)
    assert "tuned at 100 Hz" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--columns", "still"], "column 'still' shows no motion"),
        (["--columns", "slow", "--reference", "fast"], "--reference: is"),
        (["-o", "{recording}"], "is the input"),
    ],
)
def test_a_wrong_call_is_explained(recording, flags, message):
    before = recording.read_bytes()
    flags = [flag.format(recording=recording) for flag in flags]
    assert message in cli("tune", recording, *flags, status=2).stderr
    assert recording.read_bytes() == before


def test_real_motion_capture_agrees_with_an_accelerometer(recordings):
    table = np.loadtxt(recordings / "broad_mocap_pos_accel.csv", delimiter=",", skiprows=1)
    truth = Rotation.from_quat(table[:, [5, 6, 7, 4]]).apply(table[:, 8:11])[:, 2] - 9.81
    kernel = tune(table[:4000, 3], Timing.uniform(4000, 1 / 0.0035), 2, other_lags=False).kernel
    miss = np.convolve(table[:, 3], kernel.weights)[:8000] / 0.0035**2 - truth
    assert np.sqrt(np.mean(miss[4000:] ** 2)) < 2.6  # the best hand-tuned Kalman filter's


def test_the_kernel_is_saved_though_nobody_reads_the_report(recording, tmp_path):
    with started("tune", recording, "--columns", "fast", "-o", tmp_path / "k.yaml") as process:
        process.stdout.close()
        assert process.wait() == 0
    assert read_kernel_file(tmp_path / "k.yaml").rate == 100
