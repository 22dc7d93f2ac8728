"""The C core. It is optional: without a compiler, its NumPy twin takes over."""

from glob import glob

import numpy
from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "slopeline.core._core",
            ["src/slopeline/core/_core.c"],
            depends=sorted(glob("src/slopeline/core/*.h")),
            include_dirs=[numpy.get_include()],
            # A fused multiply-add rounds differently, and the two cores must agree to the bit.
            extra_compile_args=["-O3", "-ffp-contract=off", "-fno-trapping-math"],
            optional=True,
        )
    ]
)
