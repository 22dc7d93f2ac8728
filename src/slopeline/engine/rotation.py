"""Vectors and unit quaternions (w, x, y, z), each given as an array and the index of its start."""

from slopeline.engine.native import Doubles, sqrt


def dot3(a: Doubles, i: int, b: Doubles, j: int) -> float:
    return a[i] * b[j] + a[i + 1] * b[j + 1] + a[i + 2] * b[j + 2]


def distance3(a: Doubles, i: int, b: Doubles, j: int) -> float:
    x, y, z = a[i] - b[j], a[i + 1] - b[j + 1], a[i + 2] - b[j + 2]
    return sqrt(x * x + y * y + z * z)


def cross3(a: Doubles, i: int, b: Doubles, j: int, out: Doubles, k: int) -> None:
    x, y = a[i + 1] * b[j + 2] - a[i + 2] * b[j + 1], a[i + 2] * b[j] - a[i] * b[j + 2]
    z = a[i] * b[j + 1] - a[i + 1] * b[j]
    out[k], out[k + 1], out[k + 2] = x, y, z


def rotate3(q: Doubles, i: int, v: Doubles, j: int, out: Doubles, k: int) -> None:
    """Rotate a vector by a quaternion. The result may replace the vector."""
    w, x, y, z = q[i], q[i + 1], q[i + 2], q[i + 3]
    a, b, c = v[j], v[j + 1], v[j + 2]
    tx, ty, tz = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    out[k] = a + w * tx + y * tz - z * ty
    out[k + 1] = b + w * ty + z * tx - x * tz
    out[k + 2] = c + w * tz + x * ty - y * tx


def rotation_matrix(q: Doubles, i: int, out: Doubles, k: int) -> None:
    """Write a quaternion's matrix, column by column: where it takes each axis."""
    for n in range(9):
        out[k + n] = 0.0 if n % 4 else 1.0
    for axis in range(3):
        rotate3(q, i, out, k + 3 * axis, out, k + 3 * axis)


def multiply_quaternions(a: Doubles, i: int, b: Doubles, j: int, out: Doubles, k: int) -> None:
    """Write the product a b, scaled to unit length. It may replace either."""
    w = a[i] * b[j] - a[i + 1] * b[j + 1] - a[i + 2] * b[j + 2] - a[i + 3] * b[j + 3]
    x = a[i] * b[j + 1] + a[i + 1] * b[j] + a[i + 2] * b[j + 3] - a[i + 3] * b[j + 2]
    y = a[i] * b[j + 2] - a[i + 1] * b[j + 3] + a[i + 2] * b[j] + a[i + 3] * b[j + 1]
    z = a[i] * b[j + 3] + a[i + 1] * b[j + 2] - a[i + 2] * b[j + 1] + a[i + 3] * b[j]
    scale = 1 / sqrt(w * w + x * x + y * y + z * z)
    out[k], out[k + 1], out[k + 2], out[k + 3] = w * scale, x * scale, y * scale, z * scale


def quaternion_of(v: Doubles, j: int, factor: float, out: Doubles, k: int) -> None:
    """Write the quaternion of the rotation vector `factor * v`. Its error at 1 rad is 1e-5 rad.

    It takes a series for the tangent of a quarter of the angle, which needs no sine or cosine.
    """
    square = min(dot3(v, j, v, j) * factor * factor / 16, 1e6)
    ratio = 1 + square * (1 / 3.0 + square * (2 / 15.0 + square * 17 / 315.0))
    tangent_squared = square * ratio * ratio
    scale = factor * ratio / (2 * (1 + tangent_squared))
    out[k] = (1 - tangent_squared) / (1 + tangent_squared)
    out[k + 1], out[k + 2], out[k + 3] = v[j] * scale, v[j + 1] * scale, v[j + 2] * scale


def rotation_between(a: Doubles, i: int, b: Doubles, j: int, out: Doubles, k: int) -> None:
    """Write the shortest rotation from a to b in the world's frame, using four places of `out`.

    Its length is 4 tan(angle / 4): the angle while that is small, and 4 for half a turn.
    """
    out[k], out[k + 1], out[k + 2], out[k + 3] = a[i], -a[i + 1], -a[i + 2], -a[i + 3]
    multiply_quaternions(b, j, out, k, out, k)
    scale = (4.0 if out[k] >= 0 else -4.0) / (1 + abs(out[k]))
    for n in range(3):
        out[k + n] = out[k + n + 1] * scale
