"""What a user without a C compiler gets: slopeline on its NumPy core."""

from dataclasses import replace

from . import files, live

_NUMPY = {"SLOPELINE_CORE": "numpy"}
_ROBOT = replace(live.ROBOT, stamps_on_sending=False)


def cost(system, size):
    """Time `pipeline diff` on both cores, and feed robot.yaml at 1 kHz. A lost sample voids it."""
    robot = live.latency(_ROBOT, system, size, environment=_NUMPY)
    return {
        "diff s": files.diff(system, size, _NUMPY)["s"],
        "compiled diff s": files.diff(system, size)["s"],
        "robot.yaml CPU %": robot["CPU %"],
        "robot.yaml µs": robot["µs"],
    }
