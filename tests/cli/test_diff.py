import csv
import io
import os
import subprocess
from decimal import Decimal

import numpy as np
import pytest

from support import PIPELINE, cli, read_output, rms, started, write_config

PARABOLA = "t,x\n" + "".join(f"{n / 10},{n * n / 100}\n" for n in range(20))


def diff(*args, **options):
    return read_output(cli("diff", *args, **options).stdout)


def test_orders_columns_and_fitted_ends():
    out = diff("-", "--order", "0,1,2", input=PARABOLA)
    t = np.arange(20) / 10
    assert list(out) == ["t", "d0.x", "d1.x", "d2.x"]
    assert out["t"].tolist() == [n * 10**8 for n in range(20)]
    np.testing.assert_allclose(out["d1.x"], 2 * t, atol=1e-7)
    np.testing.assert_allclose(out["d2.x"], 2, atol=1e-6)


def test_a_wrapping_angle_makes_no_spike():
    text = "angle\n" + "".join(f"{(300 + 7 * n) % 360}\n" for n in range(100))
    np.testing.assert_allclose(diff("-", "--rate", 10, "--wrap", 360, input=text)["d1.angle"], 70)


def test_a_wrapping_microsecond_clock():
    text = "time_us,x\n" + "".join(f"{(2**32 - 9500 + 1000 * n) % 2**32},{n}\n" for n in range(20))
    np.testing.assert_allclose(diff("-", input=text)["d1.x"], [1000] * 20)


def test_integers_near_full_scale_lose_no_digit():
    text = "x\n" + "".join(f"{2**63 - 1 - n * n}\n" for n in range(20))
    np.testing.assert_allclose(
        diff("-", "--rate", 1, input=text)["d1.x"], -2 * np.arange(20), atol=1e-4
    )


def test_the_output_never_overwrites_the_input(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text(PARABOLA)
    os.link(path, tmp_path / "alias.csv")
    assert "is the input" in cli("diff", path, "-o", tmp_path / "alias.csv", status=2).stderr
    with path.open() as redirected:
        assert "is the input" in cli("diff", "-", "-o", path, stdin=redirected, status=2).stderr
    assert path.read_text() == PARABOLA


def test_a_config_never_overwrites_an_input_that_the_shell_redirects(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text(PARABOLA)
    for source, sink, stream in ("-", "in.csv", "stdin"), ("in.csv", "-", "stdout"):
        blocks = {
            "in": {"type": "file_source", "path": source},
            "out": {"type": "file_sink", "input": "in", "path": sink},
        }
        with path.open("a+") as file:
            command = [*PIPELINE, "run", write_config(tmp_path, blocks)]
            done = subprocess.run(command, stderr=subprocess.PIPE, text=True, **{stream: file})
        assert (done.returncode, path.read_text()) == (2, PARABOLA)
        assert "out.path" in done.stderr


def test_an_output_with_no_value_says_why():
    assert "every value is missing" in cli("diff", "-", input="t,x\n0.1,1\n0.2,2\n").stderr


def test_a_refused_call_leaves_the_old_output(tmp_path):
    (tmp_path / "in.csv").write_text(PARABOLA)
    (tmp_path / "out.csv").write_text("precious")
    done = cli("diff", "in.csv", "--columns", "xx", "-o", "out.csv", cwd=tmp_path, status=2)
    assert done.stderr.startswith("error: --columns: ")
    assert (tmp_path / "out.csv").read_text() == "precious"


def test_a_name_never_becomes_a_formula_or_steers_a_terminal():
    text = 't,=cmd(),"a;@SUM(1)",b\x1b[2J\n' + "".join(f"{n / 10},1,2,3\n" for n in range(9))
    done = cli("diff", "-", input=text)
    assert "\x1b" not in done.stdout + done.stderr
    for delimiter in ",;":
        header = next(csv.reader(io.StringIO(done.stdout), delimiter=delimiter))
        assert not any(cell.startswith(tuple("=+-@")) for cell in header)


def test_a_closed_pipe_is_a_clean_stop(tmp_path):
    (tmp_path / "in.csv").write_text("x\n" + "1.5\n" * 200_000)
    with started("diff", tmp_path / "in.csv", "--rate", 1) as run:
        assert run.stdout.readline() == "t,d1.x\n"
        run.stdout.close()
        assert "error" not in run.stderr.read().lower()
        assert run.wait() == 0


@pytest.mark.parametrize(
    ("name", "columns", "rows"),
    [
        ("tiago_arm_position.csv", "arm_1_joint_position", 7500),
        ("broad_mocap_pos_accel.csv", "opt_pos_x", 8000),
        ("broad_mocap_quat_gyro.csv", "opt_quat_w", 8000),
        ("pendulum_encoder_10khz.csv", "theta1", 50_000),
        ("phyphox_linear_accel.csv", "Linear Acceleration x", 622),
        ("rocket_hedy_baro.csv", "P", 6000),
    ],
)
def test_real_recordings(recordings, name, columns, rows):
    _, *derivatives = diff(recordings / name, "--order", "1,2,3", "--columns", columns).values()
    assert np.shape(derivatives) == (3, rows)
    assert np.isfinite(derivatives).mean() > 0.99


def test_pendulum_velocity_matches_the_drives_own(recordings):
    path = recordings / "dfki_pendulum_pos_vel.csv"
    ours = diff(path, "--length", 7, "--columns", "position")["d1.position"]
    assert rms(ours - np.loadtxt(path, delimiter=",", skiprows=1)[:, 2]) < 0.15


def test_a_thrown_ball_falls_at_g(recordings):
    out = diff(recordings / "tracker_ball_toss.txt", "--order", 2, "--length", 9)
    assert -10.3 < np.median(out["d2.y"]) < -9.5


def test_no_estimate_spans_a_gap_and_an_epoch_changes_nothing(recordings, tmp_path):
    """Each stretch between gaps is lifted by its own offset, which must change no derivative."""
    path = recordings / "tum_fr2_desk_groundtruth.txt"
    original = diff(path, "--columns", "tx")
    assert not np.isinf(original["d1.tx"]).any()
    assert np.isfinite(original["d1.tx"]).mean() > 0.97

    rows = [line.split()[:2] for line in path.read_text().splitlines()[3:]]
    t = np.array([Decimal(row[0]) - Decimal("1311868163") for row in rows])
    stretch = np.r_[0, np.diff(t) > 5 * np.median(np.diff(t)) + Decimal("0.0006")].cumsum()
    lines = (
        f"{time},{Decimal(row[1]) + 10 * int(n)}\n"
        for time, row, n in zip(t, rows, stretch, strict=True)
    )
    (tmp_path / "lifted.csv").write_text("t,tx\n" + "".join(lines))
    lifted = diff(tmp_path / "lifted.csv")
    np.testing.assert_allclose(lifted["d1.tx"], original["d1.tx"], atol=1e-6)
