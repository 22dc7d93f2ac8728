"""Who takes part, and the command that starts each."""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from .processes import PIPELINE, contestant

OURS = "slopeline"
_CONFIGS = Path(__file__).parent / "contestants"


@dataclass(frozen=True)
class System:
    name: str
    about: str
    settings: tuple[str, ...] = ()
    """For slopeline: what to pass to `--set`."""

    @property
    def family(self):
        return self.name.replace("-", " ").split()[0]

    @property
    def filters(self):
        return self.family not in ("direct", "relay")

    def wire(self, load):
        """Peers get bare arrays wherever they can, as that is the least work for them."""
        if self.family == "gnuradio":
            return "padded" if load.padded else "float32"
        if load.rows == 1:
            return "flat"
        return "float64" if self.family == "ezmsg" else "frames"


SYSTEMS = (
    System(OURS, "`pipeline run` with default settings; lossless when flat out"),
    System(f"{OURS}-fixed", "the same with robot.yaml's own kernels, beside `kernel: auto`"),
    System("direct", "the feeder straight to the consumer: the limit of this harness"),
    System("relay", "a bare ZeroMQ relay under `add_reader`, which does no work"),
    System("bare", "a subscriber on the bus's own library, which decodes and sends on"),
    System("ezmsg", "four NumPy units in one process, with local delivery of each message"),
    System("ezmsg-batched", "the same, but its source joins all waiting samples into one array"),
    System("ezmsg-stock", "the same as ezmsg, with the filters of ezmsg-sigproc"),
    System("gnuradio", "float32 without stamps; two filters on the interleaved channels"),
    System("gnuradio-split", "float32 without stamps; two filters for each channel"),
    System("dora", "three Python nodes under `dora run`: feeder, filters and consumer"),
    System("lfilter", "`scipy.signal.lfilter` with state, in the fastest of four forms"),
    System("pandas", "`read_csv`, `savgol_filter` and `to_csv`"),
)


def external_command(system, load, feed, out):
    """The command that connects to `feed` and binds `out`. None for no system at all."""
    wire = system.wire(load)
    match system.family:
        case "slopeline":
            settings = [f"feed.connect={feed}", f"out.bind={out}"]
            settings += ["out.format=frames"] if wire == "frames" else []
            settings += ["feed.rate=null"] if load.stamped else []
            settings += [] if load.paced or load.messages == 1 else ["out.overload=lossless"]
            return pipeline_run(_CONFIGS / "external.yaml", *settings, *system.settings)
        case "relay":
            return contestant("relay", feed, out)
        case "ezmsg":
            return contestant("ezmsg_units", system.name, wire, feed, out)
        case "gnuradio":
            goal = "latency" if load.rows == 1 else "throughput"
            arguments = system.name, goal, wire, feed, out
            return contestant("gnuradio_graph", *arguments, python=gnuradio()[0])
    return None


def pipeline_run(config, *settings):
    return [*PIPELINE, "run", str(config), *(f"--set={setting}" for setting in settings)]


@cache
def gnuradio():
    """A Python that has GNU Radio, and its version; or None. It is not on PyPI."""
    probe = "from gnuradio import blocks, filter, gr, zeromq; print(gr.version())"
    for python in filter(shutil.which, (sys.executable, "/usr/bin/python3")):
        found = subprocess.run([python, "-c", probe], capture_output=True, text=True)
        if not found.returncode:
            return python, found.stdout.strip()
    return None
