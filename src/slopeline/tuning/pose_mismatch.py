"""Finds the axis, sign or unit that would make an IMU agree with a pose.

It tries each on a few seconds of raw samples, and names one only if that fits far better than the
settings do. It does not use the Kalman filter, whose state means little while they are wrong.
"""

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from slopeline.frame import Floats
from slopeline.kernels.quaternions import rotation_matrices, rotations

GRAVITY = 9.80665  # m/s²
AXES = dict(zip(("x", "y", "z", "-x", "-y", "-z"), np.r_[np.eye(3), -np.eye(3)], strict=True))
POSITION_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
ACCELERATION_UNITS = {"m/s2": 1.0, "g": GRAVITY, "mg": GRAVITY / 1000}
RATE_UNITS = {"rad/s": 1.0, "deg/s": np.pi / 180}

_STEP = 0.01  # s, of the grid on which the sensors are compared
_MOST_LAG = 25  # steps
_BETTER = 0.15  # a cure must leave at most this share of the squared error
_BIAS = 0.5  # m/s² that an accelerometer may be off by
_LEAST_ERROR = 0.25  # (m/s²)² beyond that, which are worth explaining
_UNRELATED = "both worked, on one body, with stamps within 0.25 s of each other"
_ANY_TURN = "it were turned by"  # begins a cure that fits anything, and so comes last


@dataclass(frozen=True)
class Setup:
    """What the settings say of the sensors. A unit is its size in SI."""

    mounting: Floats
    """The matrix from the IMU's frame to the body's."""
    lever_arm: Floats
    up: str
    position_unit: float
    acceleration_unit: float
    rate_unit: float


class Comparison:
    """Recent poses and IMU samples, as the `setup` has converted them, with times in seconds."""

    def __init__(self, setup: Setup, pose_t: Floats, poses: Floats, imu_t: Floats, imu: Floats):
        self._setup, self._pose_t, self._poses, self._imu_t = setup, pose_t, poses, imu_t
        margin, period = _MOST_LAG * _STEP, float(np.median(np.diff(pose_t)))
        start, stop = max(pose_t[0], imu_t[0] + margin), min(pose_t[-1], imu_t[-1] - margin)
        self._grid = np.arange(start, stop, _STEP)
        self._span = max(10, round(2 * period / _STEP))  # steps in one difference
        self.delay = np.nan
        """The seconds by which the gyro is late, if `cures` has found that it fits."""
        self._dropouts = np.diff(pose_t) > 3.5 * period
        raw = np.c_[imu[:, :3] @ setup.mounting, imu[:, 3:] @ setup.mounting]
        areas = (raw[1:] + raw[:-1]) / 2 * np.diff(imu_t)[:, None]
        self._integral = np.r_[np.zeros((1, 6)), areas.cumsum(axis=0)]

    def cures(self, delay: float) -> dict[str, list[str]]:
        """Return the simplest changes with which each of the IMU's sensors would fit.

        `delay` is how many seconds later its stamps probably are.
        """
        gyro = self._gyro_cures(delay)
        delay = delay if np.isnan(self.delay) else self.delay
        is_misread = any(cure.startswith(("the quaternion", _UNRELATED)) for cure in gyro)
        return {"gyro": gyro, "accelerometer": [] if is_misread else self._force_cures(delay)}

    def _gyro_cures(self, delay: float) -> list[str]:
        if len(self._grid) < 6 * self._span:
            return []
        span, q = self._span, self._poses[:, 3:7]
        wider = self._grid[0] + _STEP * np.arange(-_MOST_LAG, len(self._grid) + _MOST_LAG)
        path = _resampled(wider, self._imu_t, self._integral[:, 3:])
        rates = (path[span:] - path[:-span]) / (span * _STEP)
        lagged = np.lib.stride_tricks.sliding_window_view(rates, len(self._grid) - span, axis=0)
        readings = {
            "": q,
            "the quaternion were inverted: it must turn the body's frame into the world's": q
            * [1, -1, -1, -1],
            "the quaternion's scalar part were at its other end: check `orientation`": np.roll(
                q, 1, 1
            ),
        }
        found, present, is_turning = [], np.inf, False
        for reading, quaternions in readings.items():
            steps = rotations(quaternions, "body")
            jumps = np.linalg.norm(steps, axis=1) > 0.3 + 20 * np.diff(self._pose_t)
            path = _resampled(self._grid, self._pose_t[1:], steps.cumsum(axis=0))
            if (usable := self._clear_of(self._dropouts | jumps, span)).sum() < 4 * span:
                return []
            seen = (path[span:] - path[:-span])[usable] / (span * _STEP)
            felt = lagged[:, :, usable]
            seen, felt = seen - seen.mean(axis=0), felt - felt.mean(axis=2, keepdims=True)
            power, own = (seen**2).sum(), (felt**2).sum(axis=(1, 2))[:, None] + 1e-30
            if power < 0.01 * len(seen):
                return []
            if not reading:  # differences of noise alternate in sign, and those of motion do not
                is_turning = (seen[span:] * seen[:-span]).sum() > 0.3 * power
            products = felt @ seen
            matrices = self._mountings(products[(products**2).sum(axis=(1, 2)).argmax()].T)
            matrices = matrices[:1] if reading else matrices
            shared = np.einsum("mij,lji->lm", matrices, products)
            as_set = (power - 2 * shared + own).min(axis=0) / power
            if not reading and (present := as_set[0]) < _BETTER:
                errors = (power - 2 * shared + own)[:, 0] / power
                lags = _STEP * np.arange(-_MOST_LAG, _MOST_LAG + 1)
                is_right = np.interp(delay, lags, errors) < 3 * present + 0.02
                self.delay = delay if is_right else lags.item(errors.argmin())
                return []
            for n, lag in enumerate((shared / np.sqrt(own)).argmax(axis=0)):
                changes = [reading, self._axes_cure(matrices[n], "angular_velocity")]
                found.append((as_set[n], changes))
                if (gain := shared[lag, n] / own[lag, 0]) > 0:
                    left = 1 - gain * shared[lag, n] / power
                    found.append((left, [*changes, self._rate_cure(gain)]))
        cures = _simplest([each for each in found if each[0] < _BETTER * min(present, 1)], 0.02)
        return cures or [_UNRELATED] * bool(present > 0.7 and is_turning)

    def _force_cures(self, delay: float) -> list[str]:
        setup, span = self._setup, self._span
        if len(self._grid) < 6 * span:
            return []
        if (usable := self._clear_of(self._dropouts, 2 * span)).sum() < 3 * span:
            return []
        turned = rotation_matrices(self._poses[:, 3:7])
        path = _resampled(self._grid, self._pose_t, self._poses[:, :3] + turned @ setup.lever_arm)
        seen = (path[2 * span :] - 2 * path[span:-span] + path[: -2 * span])[usable]
        seen /= (span * _STEP) ** 2
        turned = _resampled(self._grid, self._pose_t, turned.reshape(-1, 9)).reshape(-1, 3, 3)

        def terms(lag: float) -> Floats:
            """Return what each cell of the mounting adds to the world's specific force."""
            ends = (self._grid + lag + half for half in (-_STEP / 2, _STEP / 2))
            before, after = (_resampled(t, self._imu_t, self._integral[:, :3]) for t in ends)
            cells = turned[..., None] * (after - before)[:, None, None] / _STEP
            twice = cells.reshape(-1, 3, 9).cumsum(axis=0).cumsum(axis=0)
            twice = np.r_[np.zeros((1, 3, 9)), twice[:-1]]
            smoothed: Floats = twice[2 * span :] - 2 * twice[span:-span] + twice[: -2 * span]
            return smoothed[usable] / float(span * span)

        error = terms(delay) @ setup.mounting.ravel() - seen - GRAVITY * AXES[setup.up]
        if _beyond_bias((error**2).sum(axis=1).mean(), error.mean(axis=0)) < _LEAST_ERROR:
            return []
        lags = delay, *np.linspace(-0.1, 0.1, 9 * np.isnan(self.delay))
        return self._try_settings([np.concatenate((terms(t), -seen[..., None]), 2) for t in lags])

    def _try_settings(self, tables: list[Floats]) -> list[str]:
        """Each table has the `terms` at one lag, and minus the pose's acceleration."""
        setup, matrices = self._setup, self._mountings(None)
        forces = {name: size / setup.acceleration_unit for name, size in ACCELERATION_UNITS.items()}
        lengths = {name: size / setup.position_unit for name, size in POSITION_UNITS.items()}
        ups = {name: GRAVITY * axis for name, axis in AXES.items()} | {"": np.zeros(3)}
        gravity = np.array(list(ups.values()))
        means = np.array([table.mean(axis=0) for table in tables])
        grams = np.array([t.reshape(-1, 10).T @ t.reshape(-1, 10) / len(t) for t in tables])
        found, present = [], np.inf
        for (force, gain), (length, scale) in product(forces.items(), lengths.items()):
            weights = np.c_[gain * matrices.reshape(-1, 9), np.full(len(matrices), scale)]
            mean = (means @ weights.T).transpose(0, 2, 1)  # by lag, mounting and axis
            square = ((weights @ grams) * weights).sum(axis=2)[..., None] - 2 * mean @ gravity.T
            square += (gravity**2).sum(axis=1)
            errors = _beyond_bias(square, mean[:, :, None] - gravity).min(axis=0)
            if gain == scale == 1:
                present = errors[0, list(ups).index(setup.up)]
            motion = grams[0, 9, 9] * scale**2  # which must stand out, to tell the position's unit
            signal = motion + (gravity**2).sum(axis=1) * (scale == 1)
            for n, k in np.argwhere((errors < _BETTER * signal) & (signal > _LEAST_ERROR)):
                up = list(ups)[k]
                changes = [
                    f"you set `acceleration_unit: {force}`" * (gain != 1),
                    f"you set `position_unit: {length}`" * (scale != 1),
                    f"you set `up: {up}`" * (up not in ("", setup.up)),
                    "gravity were not taken out of it: give its raw readings" * (not up),
                    self._axes_cure(matrices[n], "acceleration"),
                ]
                turn = ((matrices[n] - setup.mounting) ** 2).sum()  # puts the smallest first
                found.append((errors[n, k] + 0.004 * turn, changes))
        fitting = [each for each in found if each[0] < _BETTER * present]
        return _simplest(fitting, 0.05) if present > _LEAST_ERROR else []

    def _clear_of(self, faults: NDArray[np.bool_], span: int) -> NDArray[np.bool_]:
        """Tell for each run of `span` steps on the grid whether the pose has no fault in it."""
        count = np.interp(self._grid, self._pose_t, np.r_[0, faults.cumsum()])
        clear: NDArray[np.bool_] = count[span:] == count[:-span]
        return clear

    def _mountings(self, products: Floats | None) -> Floats:
        """Return the present one, each swap of axes and signs, and the best for `products`."""
        found = [self._setup.mounting[None], _signed_permutations()]
        if products is not None:
            left, _, right = np.linalg.svd(products)
            left[:, 2] *= np.sign(np.linalg.det(left @ right))
            found.append((left @ right)[None])
        return np.concatenate(found)

    def _axes_cure(self, matrix: Floats, key: str) -> str:
        change = matrix.T @ self._setup.mounting
        if abs(change - np.eye(3)).max() < 1e-6:
            return ""
        if abs(matrix).max(axis=1).min() < 1:
            angle = np.degrees(np.arccos(np.clip((np.trace(change) - 1) / 2, -1, 1)))
            return f"{_ANY_TURN} {angle:.0f} degrees: give its `mounting` as a quaternion"
        names = [next(name for name in AXES if AXES[name] @ row == 1) for row in matrix]
        if np.linalg.det(matrix) > 0:
            return f"you set `mounting: [{', '.join(names)}]`"
        if (signs := np.diag(change)).round(6).prod() == -1:
            wrong = " and ".join(axis for axis, sign in zip("xyz", signs, strict=True) if sign < 0)
            return f"its {wrong} had the other sign: change that with a `scale` block"
        return f"its axes were {', '.join(names)}: check the order in `{key}`, and the signs"

    def _rate_cure(self, gain: float) -> str:
        for name, size in RATE_UNITS.items():
            if 0.8 < gain * self._setup.rate_unit / size < 1.25:
                return f"you set `angular_velocity_unit: {name}`" * (size != self._setup.rate_unit)
        return f"it read {gain:.3g} times as much: correct it with a `scale` block"


@cache
def _signed_permutations() -> Floats:
    orders, signs = permutations(np.eye(3)), list(product((1, -1), repeat=3))
    return np.array([np.array(order) * sign for order in orders for sign in signs])


def _resampled(grid: Floats, t: Floats, table: Floats) -> Floats:
    return np.column_stack([np.interp(grid, t, column) for column in table.T])


def _beyond_bias(square: Floats, mean: Floats) -> Floats:
    """Take from a mean square error the part that a sound accelerometer's bias explains."""
    size = np.linalg.norm(mean, axis=-1)
    left: Floats = square - size**2 + np.maximum(size - _BIAS, 0) ** 2
    return left


def _simplest(found: list[tuple[float, list[str]]], slack: float) -> list[str]:
    """Of the cures that fit about as well as the best, word up to three with the fewest changes."""
    best = min((error for error, _ in found), default=0.0)
    near = [
        list(filter(None, changes)) for error, changes in sorted(found) if error < 2 * best + slack
    ]
    near = [each for each in near if not any(c.startswith(_ANY_TURN) for c in each)] or near
    fewest = min(map(len, near), default=0)
    cures = dict.fromkeys(", and ".join(each) for each in near if len(each) == fewest > 0)
    return list(cures)[:3]
