"""Finding a quaternion among channels, and the rotation from one quaternion to the next."""

import re
from collections.abc import Sequence

import numpy as np

from slopeline.errors import SettingError
from slopeline.frame import Floats

_COMPONENT = re.compile(r"(.*)([wxyz])(\s*[(\[].*[)\]])?", re.IGNORECASE | re.DOTALL)

# Component i of conj(a) * b (body) or b * conj(a) (world) is the sum over j of
# _SIGNS[j, i] * a[j] * b[_PARTNERS[j, i]].
_PARTNERS = np.array([[0, 1, 2, 3], [1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
_SIGNS = {
    "body": np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, -1, -1, 1], [1, 1, -1, -1.0]]),
    "world": np.array([[1, 1, 1, 1], [1, -1, -1, 1], [1, 1, -1, -1], [1, -1, 1, -1.0]]),
}


def find_columns(channels: Sequence[str]) -> Sequence[str]:
    """Find four channels: the only ones, or those whose names differ in w, x, y and z."""
    if len(channels) == 4:
        return channels
    groups: dict[str, list[str]] = {}
    for name in channels:
        if match := _COMPONENT.fullmatch(name):
            groups.setdefault(match[1], []).append(name)
    found = [names for names in groups.values() if sorted(_letters(names)) == list("wxyz")]
    if len(found) != 1:
        many = "several quaternions" if found else "no names that show a quaternion"
        raise SettingError("columns", f"the input has {many}. Name the four channels.")
    return found[0]


def in_wxyz_order(names: Sequence[str], order: str | None) -> list[str]:
    """Sort the names. The order is never guessed, as a wrong one gives plausible numbers."""
    letters = _letters(names)
    if sorted(letters) != list("wxyz"):
        if order is None:
            raise SettingError(
                "order",
                f"the names {', '.join(names)} do not tell which is the scalar part. Set it to "
                "wxyz if that is the first, or xyzw if it is the last.",
            )
        letters = order
    elif order not in (None, letters):
        raise SettingError("order", f"is {order}, but the names say {letters}. Remove it.")
    return [names[letters.index(letter)] for letter in "wxyz"]


def rotations(q: Floats, frame: str) -> Floats:
    """Return the shortest rotation vector from each row to the next, at any sign or length."""
    products = q[:-1, :, None] * q[1:, _PARTNERS] * _SIGNS[frame]
    change = np.add.accumulate(products, axis=1)[:, -1]
    w, axis = change[:, :1], change[:, 1:]
    sine = np.sqrt(np.add.accumulate(axis * axis, axis=1)[:, -1:])
    angle = np.copysign(2 * np.arctan2(sine.copy(), np.abs(w)), w)
    vectors: Floats = axis * (angle / np.maximum(sine, 1e-300))
    return vectors


def rotation_matrices(q: Floats) -> Floats:
    """Return the matrix of each row, which is a unit quaternion in the order w, x, y, z."""
    w, v = q[:, 0, None, None], q[:, 1:]
    skew = np.cross(np.eye(3), v[:, None])
    matrices: Floats = np.eye(3) + 2 * (w * skew + skew @ skew)
    return matrices


def _letters(names: Sequence[str]) -> str:
    return "".join(m[2].lower() if (m := _COMPONENT.fullmatch(name)) else "?" for name in names)
