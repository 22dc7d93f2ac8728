"""`pose_fusion` against a simulated body's exact motion."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pose_support import COLUMNS, Body, Run
from support import rms

BODY = Body()
SKEWED = BODY.but(pose_delay=0.03, lever_arm=(0.06, -0.03, 0.02), mounting=(0.03, -0.02, 0.04))


def during(rows, start, stop):
    return (rows[:, 0] >= start) & (rows[:, 0] < stop)


def test_it_learns_the_sensors_and_gives_the_present_state_with_its_error():
    run = Run(SKEWED, uncertainty=True)
    delay, force, rate, arm = run.kalman.calibration()
    assert delay == pytest.approx(-0.03, abs=5e-4)
    assert arm == pytest.approx(SKEWED.lever_arm, abs=3e-3)
    assert force == pytest.approx(SKEWED.biases[:3], abs=0.04)
    assert rate == pytest.approx(SKEWED.biases[3:], abs=3e-3)
    for name, most in zip(COLUMNS, (4e-4, 3e-3, 0.05, 4e-3), strict=True):
        assert run.error(name) < most
        assert 0.25 < run.error(name) / run.stated(name) < 1.3
    assert run.error("orientation") < 1.5e-3
    assert np.isnan(run.values[run.t < 0.08]).all()
    assert np.isfinite(run.values[run.t > 0.2]).all()
    assert not run.counters


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({"imu_delay": 0.015}, 4e-3),
        ({"imu_delay": 0.035}, 6e-3),  # more than the latency
        ({"pose_delay": 0.15}, 8e-3),
        ({"pose_rate": 10}, 6e-3),
        ({"pose_rate": 120, "imu_rate": 50}, 3e-3),
        ({"pose_noise": 0.2, "pose_rate": 10}, 0.2),
        ({"jitter": 0.002}, 8e-3),
        ({"imu_noise": 1}, 0.025),
        ({"pace": 3}, 6e-3),
        ({"still": 3, "pose_delay": 0.03}, 8e-3),
        ({"still": 9, "pose_noise": 0, "imu_noise": 0}, 1e-4),
    ],
    ids=str,
)
def test_other_sensors_and_motion_need_no_tuning_and_give_no_warning(changes, most):
    run = Run(BODY.but(**changes))
    assert run.error("velocity") < most
    assert not run.counters


def test_the_delay_does_not_wander_at_rest():
    assert abs(Run(BODY.but(still=9)).kalman.delay()) < 1e6


def test_a_lead_gives_the_state_at_the_time_on_its_row():
    run = Run(BODY, lead=0.02)
    assert run.t == pytest.approx(BODY.imu()[:, 0] + 0.02)
    late = BODY.truth(run.t) - BODY.truth(run.t - 0.02)
    for name, column in COLUMNS.items():
        assert run.error(name) < 0.5 * rms(late[:, column : column + 3])


@pytest.mark.parametrize(
    ("turn", "mounting"),
    [((0, 0, np.pi / 2), ["-y", "x", "z"]), ((2, 0, 0), [0.5403, 0.8415, 0, 0])],
)
def test_a_mounting_units_and_another_up_can_be_given(turn, mounting):
    body = BODY.but(mounting=turn, lever_arm=(0.5, 0, 0))
    poses, imu, world = body.poses(), body.imu(), Rotation.from_rotvec([-np.pi / 2, 0, 0])
    poses[:, 1:4] = 1000 * world.apply(poses[:, 1:4])
    poses[:, 4:] = (world * Rotation.from_quat(poses[:, [5, 6, 7, 4]])).as_quat()[:, [3, 0, 1, 2]]
    imu[:, 1:] /= np.repeat([9.80665, np.pi / 180], 3)
    units = {"position_unit": "mm", "acceleration_unit": "g", "angular_velocity_unit": "deg/s"}
    run = Run(body, poses, imu, mounting=mounting, lever_arm=[0.5, 0, 0], up="y", **units)
    run.values[:, 3:6] = world.inv().apply(run.values[:, 3:6])
    assert run.error("velocity") < 4e-3
    assert run.error("angular_velocity") < 4e-3
    assert not run.counters


@pytest.mark.parametrize(
    ("of_pose", "of_imu", "settings", "cure"),
    [
        (1, [1, 1, 1, 57.3, 57.3, 57.3], {}, "you set `angular_velocity_unit: deg/s`."),
        (1, [0.102, 0.102, 0.102, 1, 1, 1], {}, "you set `acceleration_unit: g`."),
        ([1000, 1000, 1000, 1, 1, 1, 1], 1, {}, "you set `position_unit: mm`."),
        (1, [1, 1, 1, 1, 1, -1], {}, "its z had the other sign"),
        (1, [-1, 1, 1, 1, 1, 1], {}, "its x had the other sign"),
        (1, [1, 1, 1, 2, 2, 2], {}, "it read 0.5"),
        (1, [1, -1, -1, 1, -1, -1], {}, "you set `mounting: [x, -y, -z]`."),
        (1, 1, {"mounting": ["y", "-x", "z"]}, "you set `mounting: [x, y, z]`."),
        (1, [1, 1, 1, 0, 0, 0], {}, "both worked"),
        (1, 1, {"up": "-z"}, "you set `up: z`."),
        ([1, 1, 1, 1, -1, -1, -1], 1, {}, "the quaternion were inverted"),
    ],
)
def test_a_wrong_axis_sign_or_unit_is_named(of_pose, of_imu, settings, cure, caplog):
    body = BODY.but(seconds=4.1)
    poses, imu = body.poses(), body.imu()
    poses[:, 1:] *= of_pose
    imu[:, 1:] *= of_imu
    Run(body, poses, imu, **settings)
    named = [each.partition("would agree if ")[2] for each in caplog.messages if "agree if" in each]
    assert named
    assert all(each.startswith(cure) for each in named), named


def swapped(poses, rows):
    poses[rows, 1] += 0.03


def flipped(poses, rows):
    poses[rows, 4:] = poses[rows][:, [5, 4, 7, 6]] * [-1, 1, 1, -1]


def frozen(poses, rows):
    poses[rows, 1:] = poses[rows.argmax() - 1, 1:]


def unseen(poses, rows):
    poses[rows, 1:] = np.where(np.arange(rows.sum()) % 2, np.nan, 0)[:, None]


def garbled(poses, rows):
    poses[rows, 1:] *= 1e30


@pytest.mark.parametrize(
    ("spoil", "counter"),
    [
        (swapped, "rejected_poses"),
        (flipped, "rejected_poses"),
        (frozen, "repeated_poses"),
        (garbled, "invalid_poses"),
        (unseen, None),
    ],
)
def test_it_coasts_through_faulty_poses(spoil, counter):
    poses = BODY.poses()
    spoil(poses, during(poses, 3.99, 4.29))
    run = Run(BODY, poses)
    assert abs(run.errors("velocity")).max() < 0.01
    assert abs(run.errors("position")).max() < 2e-3
    assert abs(run.errors("orientation")).max() < 4e-3
    assert run.counters == ({counter: 15} if counter else {})


def test_a_quaternions_sign_changes_nothing():
    poses = BODY.poses()
    poses[1::3, 4:] *= -1
    np.testing.assert_array_equal(Run(BODY, poses).values, Run(BODY).values)


def test_a_first_pose_that_is_flipped_is_not_believed():
    poses = BODY.poses()
    flipped(poses, during(poses, 0, 0.03))
    assert abs(Run(BODY, poses).errors("orientation", 0.3)).max() < 0.03


def test_a_jump_that_lasts_is_followed_and_leaves_the_velocity_alone():
    poses = BODY.poses()
    poses[during(poses, 4, 9), 1] += 0.5
    run = Run(BODY, poses)
    assert abs(run.errors("velocity")).max() < 0.02
    assert abs(run.errors("position", 5) - [0.5, 0, 0]).max() < 2e-3
    assert run.counters["followed_jumps"] == 1


def test_in_a_dropout_the_uncertainty_grows_and_then_values_are_missing():
    poses = BODY.poses()
    run = Run(BODY, poses[~during(poses, 3.01, 4.5)], uncertainty=True, max_coast=0.8)
    coasting = (run.t > 3.05) & (run.t < 3.81)
    assert (np.diff(run.values[coasting, 16][::10]) > 0).all()
    assert run.stated("velocity", 3.7, 3.8) > 2 * run.stated("velocity", 2.9, 3)
    assert (abs(run.errors("velocity", 3.0501, 3.81)) < 3 * run.values[coasting, 19:22]).all()
    assert np.isnan(run.values[(run.t > 3.83) & (run.t < 4.52)]).all()
    assert run.error("velocity", 4.7) < 4e-3
    assert run.counters == {"pose_outages": 1}


@pytest.mark.parametrize("seconds", [0.1, 1.5])
def test_a_gap_in_the_imu_gives_no_wrong_value(seconds):
    imu = BODY.imu()
    run = Run(BODY, imu=imu[~during(imu, 3, 3 + seconds)], uncertainty=True)
    assert np.nanmax(abs(run.errors("velocity", 0)) / run.values[:, 19:22]) < 4
    assert run.error("velocity", 3.2 + seconds) < 4e-3


def test_a_bad_sample_of_the_imu_blanks_only_its_own_row():
    imu = BODY.imu()
    imu[[700, 800, 801], [1, 5, 6]] = np.nan, 1e30, np.nan
    run = Run(BODY, imu=imu)
    assert np.flatnonzero(np.isnan(run.values[100:]).any(axis=1)).tolist() == [600, 700, 701]
    assert np.nanmax(abs(run.errors("velocity"))) < 0.01


@pytest.mark.parametrize(("column", "size"), [(1, 300), (4, 30)])
def test_it_recovers_from_a_shock_that_the_imu_misread(column, size):
    imu = BODY.imu()
    imu[800:802, column] += size
    run = Run(BODY, imu=imu)
    assert run.error("velocity", 4.3) < 0.02
    assert run.error("orientation", 4.3) < 3e-3


def test_poses_on_another_clock_give_missing_values_and_a_warning(caplog):
    poses = BODY.poses()
    poses[:, 0] += 1000
    assert np.isnan(Run(BODY, poses).values).all()
    assert "one clock" in caplog.text
