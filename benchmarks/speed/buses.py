"""A sensor on ROS 2, CAN or LSL, a reader of it, and a consumer behind that over ipc.

These buses multicast, so sensor and reader run in a network namespace that has only loopback.
"""

import tempfile
from pathlib import Path

import numpy as np

from .contestants.buses import DBC, GROUP
from .external import Consumer, Load, percentiles
from .processes import contestant, namespace, running
from .systems import OURS, pipeline_run
from .workload import CHANNELS, STEP_NS, check, signal

URLS = {
    "ros2": "ros2:///joint_states",
    "can": f"can://udp_multicast/{GROUP}?dbc={DBC}",
    "lsl": "lsl://arm",
}


def latency(bus, system, size):
    return percentiles(_delays(bus, system, 500 + int(3000 * size)))


def minute(system, size):
    """It is void if one sample is lost."""
    return {f"{bus} samples": len(_delays(bus, system, int(60_000 * size))) for bus in URLS}


def _delays(bus, system, rows):
    with tempfile.TemporaryDirectory() as folder, namespace() as inside:
        out, sent = f"ipc://{folder}/out", Path(folder, "sent.npy")
        command, wire = contestant("buses", "bare", bus, out), "float64"
        if system.family == OURS:
            config = Path(__file__).parent / "contestants/bus.yaml"
            command = pipeline_run(config, f"out.bind={out}", *system.settings)
            command, wire = [*command, "--source", URLS[bus]], "flat"
        consumer = Consumer(wire, Load(rows))
        with (
            running([*inside, *contestant("buses", "send", bus, rows, sent)]) as sensor,
            running([*inside, *command]) as process,
            consumer.connected(out, process),
        ):
            values, _, received = consumer.take(lambda: sensor.poll() is not None and rows)
            times, expected = np.load(sent), signal(rows)
            if bus == "can":  # stamped on arrival, so what a stalled sensor sends late has no time
                late = times - np.arange(rows) * STEP_NS
                expected[late > late.min() + STEP_NS / 4] = np.nan
            check(values.reshape(-1, len(CHANNELS)), expected)
        return received - times
