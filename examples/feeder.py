"""A live feed in plain pyzmq. Start it before or after the pipeline:

python examples/feeder.py
pipeline run configs/robot.yaml --source tcp://127.0.0.1:5555
"""

import argparse
import contextlib
import itertools
import math
import random
import time

import zmq


def read_sensor(t: float) -> dict[str, float]:
    """Put your own sensor here. Each name becomes a channel."""
    return {
        "shoulder": math.sin(2 * math.pi * 0.2 * t) + random.gauss(0, 5e-5),
        "elbow": 0.5 * math.cos(2 * math.pi * 0.3 * t) + random.gauss(0, 5e-5),
    }


def feed(endpoint: str, rate: float) -> None:
    socket = zmq.Context.instance().socket(zmq.PUB)
    socket.bind(endpoint)
    print(f"feeding {endpoint} at {rate:g} Hz", flush=True)
    start = time.monotonic()
    for n in itertools.count():
        t = n / rate  # when the sensor was read, which matters more than when it is sent
        time.sleep(max(start + t - time.monotonic(), 0))
        socket.send_json({"t": t, **read_sensor(t)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Publish a simulated two-joint sensor.")
    parser.add_argument("endpoint", nargs="?", default="tcp://127.0.0.1:5555")
    parser.add_argument("--rate", type=float, default=1000, help="samples a second")
    arguments = parser.parse_args()
    with contextlib.suppress(KeyboardInterrupt):
        feed(arguments.endpoint, arguments.rate)
