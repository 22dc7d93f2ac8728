"""A noise-robust image gradient from separable passes: python examples/image_gradient.py

Each component differentiates along one axis and smooths along the other.
"""

import numpy as np
from numpy.typing import NDArray

import slopeline

Image = NDArray[np.float64]


def gradient(image: Image, length: int = 9) -> list[Image]:
    """The change per pixel down the rows and along the columns."""
    return [
        slopeline.differentiate(
            slopeline.smooth(image, axis=1 - axis, length=length), rate=1, axis=axis, length=length
        )
        for axis in (0, 1)
    ]


if __name__ == "__main__":
    y, x = np.mgrid[-100:100, -150:150]
    blob = np.exp(-(x**2 + y**2) / 2000)
    noisy = blob + np.random.default_rng(0).normal(0, 0.01, blob.shape)
    truth = np.array([-y * blob / 1000, -x * blob / 1000])
    for name, estimate in ("numpy.gradient", np.gradient(noisy)), ("slopeline", gradient(noisy)):
        print(f"{name:15} RMS error {np.sqrt(np.mean((estimate - truth) ** 2)):.5f}")
