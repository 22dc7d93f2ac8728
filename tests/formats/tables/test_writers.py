"""A CSV's numbers are exact, and spelled the same for any chunking."""

import numpy as np
import pytest

from slopeline.formats.tables.write.text import CsvText
from slopeline.frame import Frame, Stream

RANDOM, COUNT = np.random.default_rng(0), 10_000
ROUND = np.r_[10.0 ** np.arange(-8, 20), 2.0 ** np.arange(-30, 60)]

VALUES = {
    "any size": RANDOM.normal(size=COUNT) * 10 ** RANDOM.uniform(-6, 17, COUNT),
    "few digits": RANDOM.integers(-(10**7), 10**7, COUNT) / 10.0 ** RANDOM.integers(0, 12, COUNT),
    "ties": RANDOM.integers(0, 2**53, COUNT) / 2.0 ** RANDOM.integers(0, 20, COUNT),
    "nearly round": (ROUND.view(np.int64)[:, None] + np.arange(-5, 5)).view(np.float64),
    "special": RANDOM.choice([0.0, -0.0, np.nan, np.inf, 5e-324, -1.7e308], COUNT),
}


@pytest.mark.parametrize("kind", VALUES)
def test_numbers_are_spelled_as_python_does(kind):
    values = VALUES[kind].reshape(-1, 2)
    t = (np.arange(len(values)) - 100) ** 5
    frame = Frame(t, values, Stream(("a", "b")))
    lines = (
        f"{'-' * (ns < 0)}{abs(ns) // 10**9}.{abs(ns) % 10**9:09},{a!r},{b!r}\n".replace("nan", "")
        for ns, (a, b) in zip(t.tolist(), values.tolist(), strict=True)
    )
    expected = ("t,a,b\n" + "".join(lines)).encode()
    for rows in 50, len(t):
        text = CsvText(print)
        assert (
            b"".join(text.encode(frame[n : n + rows]) for n in range(0, len(t), rows)) == expected
        )
