"""The stateless inner loops: the C extension, or their NumPy forms where none was built."""

import os
from importlib.util import find_spec
from typing import TYPE_CHECKING

from slopeline.system import CAN_COMPILE

NOTICE = None
"""What to tell the user about the choice, if there is anything that they can change."""

if os.environ.get("SLOPELINE_CORE") == "numpy":
    NOTICE = "Using the NumPy core, as SLOPELINE_CORE asks: the same results, but slower."
elif CAN_COMPILE and not TYPE_CHECKING:
    try:
        from slopeline.core import _core as _chosen
    except ImportError:
        _chosen = None
    if not (_chosen and find_spec("slopeline.core._engine")):
        NOTICE = (
            "The C core is not built, so its NumPy twin is in use: the same results, but slower. "
            "Install a C compiler and Python's headers, then install slopeline again."
        )
if TYPE_CHECKING or NOTICE or not CAN_COMPILE:
    from slopeline.core import twin as _chosen

NAME = "c" if CAN_COMPILE and not NOTICE else "numpy"
"""With "c", the engine is compiled too."""

quantise = _chosen.quantise
floats = _chosen.floats
fir = _chosen.fir
fir_floats = _chosen.fir_floats
refit = _chosen.refit
weigh = _chosen.weigh
add_sums = _chosen.add_sums
fir_uneven = _chosen.fir_uneven
notch = _chosen.notch
resample = _chosen.resample
missing = _chosen.missing
ranges = _chosen.ranges
unpack = _chosen.unpack
pack = _chosen.pack
pack_json = _chosen.pack_json
