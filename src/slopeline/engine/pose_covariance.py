"""The covariance of the errors in a `Strapdown` state, and the Kalman filter's steps on it."""

import numpy as np

from slopeline.engine.native import Doubles, doubles, longs
from slopeline.engine.rotation import cross3, rotate3, rotation_matrix
from slopeline.engine.strapdown import (
    AT_ANGLE,
    AT_DELAY,
    AT_FORCE_BIAS,
    AT_GRAVITY,
    AT_LEVER_ARM,
    AT_MISALIGNMENT,
    AT_ORIENTATION,
    AT_POSITION,
    AT_RATE_BIAS,
    AT_VELOCITY,
    ERROR_STATES,
    STATE_SIZE,
    Strapdown,
)
from slopeline.frame import Floats, Ints

MOVING_STATES = 9  # position, velocity and angle come first; the rest are nearly constant
_CELLS = ERROR_STATES * ERROR_STATES
# For each part of the state: the standard deviation at the start, and its drift in a second.
_PRIORS = (10.0, 30.0, 1.0, 0.3, 0.03, 0.05, 0.05, 0.04, 0.05)
_DRIFTS = (0.0, 0.0, 0.0, 3e-3, 1e-4, 1e-4, 2e-4, 1e-4, 1e-4)
_BIAS_SHARE = 0.3  # per s²: what looks like more noise may be a bias that has changed


class PoseCovariance:
    """An error-state Kalman filter, which takes its measurements one axis at a time."""

    matrix: Floats
    transition: Floats
    """The rows of the moving states, as `linearise` last made them."""
    correction: Floats
    """What the measurements so far would add to the state."""
    holds_delay: bool
    """Whether measurements leave the delay as it is, and only allow for it (Schmidt's filter)."""
    _drifts: Floats
    _work: Floats
    _used: Ints

    def __init__(self) -> None:
        self.matrix, self.transition, self._work = np.zeros((3, _CELLS))
        self.correction, self._used = np.zeros(ERROR_STATES), np.zeros(ERROR_STATES, np.int64)
        self.holds_delay = True
        self._drifts = np.repeat(_DRIFTS, 3)[:ERROR_STATES] ** 2

    def reset(self, states: int) -> None:
        """Forget all that is known about the first so many states."""
        matrix = self.matrix.reshape(ERROR_STATES, ERROR_STATES)
        matrix[:states], matrix[:, :states] = 0.0, 0.0
        matrix[:states, :states] = np.diag(np.repeat(_PRIORS, 3)[:states] ** 2)

    def widen(self, first: int, variance: float) -> None:
        """Add to the variance of three states."""
        p = doubles(self.matrix, _CELLS)
        for n in range(first, first + 3):
            p[n * ERROR_STATES + n] += variance

    def linearise(self, before: Strapdown, after: Strapdown, seconds: float) -> None:
        """Work out how the errors of one state carry over to a later one."""
        x, y = doubles(before.state, STATE_SIZE), doubles(after.state, STATE_SIZE)
        f, w = doubles(self.transition, _CELLS), doubles(self._work, _CELLS)
        old, new, gained, moved, unit, turned = 0, 9, 18, 21, 24, 27  # places in w
        rotation_matrix(x, AT_ORIENTATION, w, old)
        rotation_matrix(y, AT_ORIENTATION, w, new)
        rotate3(x, AT_ORIENTATION, x, AT_LEVER_ARM, w, unit)
        rotate3(y, AT_ORIENTATION, x, AT_LEVER_ARM, w, turned)
        for n in range(MOVING_STATES * ERROR_STATES):
            f[n] = 0.0
        for n in range(3):  # what the specific force alone has added to velocity and position
            fall = x[AT_GRAVITY + n] * seconds
            w[gained + n] = y[AT_VELOCITY + n] - x[AT_VELOCITY + n] - fall
            w[moved + n] = y[n] - x[n] - (x[AT_VELOCITY + n] + fall / 2) * seconds
            w[moved + n] += w[turned + n] - w[unit + n]
        for j in range(3):
            for n in range(3):
                w[unit + n] = 1.0 if n == j else 0.0
            for part in range(2):
                row, change = AT_VELOCITY * part, gained if part else moved
                cross3(w, unit, w, change, w, turned)
                _set_column(f, row, AT_ANGLE + j, w, turned)
                cross3(w, old + 3 * j, w, change, w, turned)
                _set_column(f, row, AT_MISALIGNMENT + j, w, turned)
            for i in range(3):
                was, now = w[old + 3 * j + i], w[new + 3 * j + i]
                p, v = (AT_POSITION + i) * ERROR_STATES, (AT_VELOCITY + i) * ERROR_STATES
                angle = (AT_ANGLE + i) * ERROR_STATES
                f[p + AT_FORCE_BIAS + j] = -(2 * was + now) * seconds * seconds / 6
                f[v + AT_FORCE_BIAS + j] = f[angle + AT_RATE_BIAS + j] = -(was + now) * seconds / 2
                f[p + AT_LEVER_ARM + j] = f[angle + AT_MISALIGNMENT + j] = was - now
            p, v = (AT_POSITION + j) * ERROR_STATES, (AT_VELOCITY + j) * ERROR_STATES
            f[p + AT_VELOCITY + j] = f[v + AT_GRAVITY + j] = seconds
            f[p + AT_GRAVITY + j] = seconds * seconds / 2
        for n in range(MOVING_STATES):
            f[n * ERROR_STATES + n] = 1.0

    def predict(self, seconds: float, of_velocity: float, of_angle: float) -> None:
        """Apply the `transition`, and add the variances that the IMU's noise gave in that time."""
        p, f = doubles(self.matrix, _CELLS), doubles(self.transition, _CELLS)
        fp, drifts = doubles(self._work, _CELLS), doubles(self._drifts, ERROR_STATES)
        for i in range(MOVING_STATES):
            row = i * ERROR_STATES
            for j in range(ERROR_STATES):
                fp[row + j] = 0.0
            for k in range(ERROR_STATES):
                factor = f[row + k]
                for j in range(ERROR_STATES if factor != 0 else 0):
                    fp[row + j] += factor * p[k * ERROR_STATES + j]
        for i in range(MOVING_STATES):
            row = i * ERROR_STATES
            for j in range(i, ERROR_STATES):
                total = fp[row + j]
                if j < MOVING_STATES:
                    total = 0.0
                    for k in range(ERROR_STATES):
                        total += fp[row + k] * f[j * ERROR_STATES + k]
                p[row + j] = p[j * ERROR_STATES + i] = total
        for n in range(MOVING_STATES, ERROR_STATES):
            p[n * ERROR_STATES + n] += drifts[n] * seconds
        self.widen(AT_POSITION, of_velocity * seconds * seconds / 3)
        self.widen(AT_VELOCITY, of_velocity)
        self.widen(AT_FORCE_BIAS, of_velocity * _BIAS_SHARE)
        self.widen(AT_RATE_BIAS, of_angle * _BIAS_SHARE)
        self.widen(AT_ANGLE, of_angle)
        for n in range(3):
            p[(AT_POSITION + n) * ERROR_STATES + AT_VELOCITY + n] += of_velocity * seconds / 2
            p[(AT_VELOCITY + n) * ERROR_STATES + AT_POSITION + n] += of_velocity * seconds / 2

    def measured_variance(self, state: int, speed: float) -> float:
        """Return the variance of a state as a pose sees it, if it changes at this rate."""
        p = doubles(self.matrix, _CELLS)
        shared, delay = p[state * ERROR_STATES + AT_DELAY], p[AT_DELAY * ERROR_STATES + AT_DELAY]
        return max(p[state * ERROR_STATES + state] + speed * (2 * shared + speed * delay), 0.0)

    def remaining(self, state: int, speed: float, innovation: float) -> float:
        """Return the part of an innovation that the `correction` does not explain yet."""
        correction = doubles(self.correction, ERROR_STATES)
        return innovation - correction[state] - speed * correction[AT_DELAY]

    def update(self, state: int, speed: float, innovation: float, variance: float) -> None:
        """Take a `remaining` innovation of this variance, which includes the pose's noise."""
        p, column = doubles(self.matrix, _CELLS), doubles(self._work, _CELLS)
        correction, weight = doubles(self.correction, ERROR_STATES), 1 / variance
        for i in range(ERROR_STATES):
            column[i] = p[state * ERROR_STATES + i] + speed * p[AT_DELAY * ERROR_STATES + i]
        for i in range(ERROR_STATES):
            is_held: bool = i == AT_DELAY and self.holds_delay
            gain = column[i] * weight
            correction[i] += 0.0 if is_held else gain * innovation
            for j in range(i if is_held else i + 1):
                value = p[i * ERROR_STATES + j] - gain * column[j]
                p[i * ERROR_STATES + j] = p[j * ERROR_STATES + i] = value

    def follow_rates(self, changes: Doubles, at: int) -> None:
        """Allow for a correction that has changed the moving states' rates by so much.

        A state's error plus its rate times the delay's error must stay the same. Otherwise the
        change would pass for motion, and make the filter sure of a delay that it has not seen.
        """
        p, delay = doubles(self.matrix, _CELLS), AT_DELAY * ERROR_STATES
        for i in range(MOVING_STATES):
            for j in range(ERROR_STATES):
                p[i * ERROR_STATES + j] -= changes[at + i] * p[delay + j]
        for i in range(MOVING_STATES):
            for j in range(i, ERROR_STATES):
                value = p[i * ERROR_STATES + j]
                if j < MOVING_STATES:
                    value -= changes[at + j] * p[i * ERROR_STATES + AT_DELAY]
                p[i * ERROR_STATES + j] = p[j * ERROR_STATES + i] = value

    def variance_of(self, weights: Doubles) -> float:
        """Return the variance of a weighted sum of the errors."""
        p, used = doubles(self.matrix, _CELLS), longs(self._used, ERROR_STATES)
        count: int = 0
        total: float = 0.0
        for n in range(ERROR_STATES):
            used[count] = n
            count += weights[n] != 0
        for i in range(count):
            for j in range(count):
                total += weights[used[i]] * weights[used[j]] * p[used[i] * ERROR_STATES + used[j]]
        return max(total, 0.0)


def _set_column(matrix: Doubles, row: int, column: int, vector: Doubles, at: int) -> None:
    for n in range(3):
        matrix[(row + n) * ERROR_STATES + column] = vector[at + n]
