"""FIR filters with no stated input width, compiled and run."""

import re
import subprocess
from fractions import Fraction

import numpy as np
import yaml

from slopeline.config import load
from slopeline.formats.kernel_file import KernelFile, write_kernel_file
from slopeline.frame import MISSING
from slopeline.kernels import Kernel
from slopeline.tools.export import write_c
from support import ROBOT
from tools.export.exported import SANITIZE, STRICT, Exported, tool

LIMIT = 2**48 - 1
ENCODER = {"type": "push_source", "rate": 285.7, "resolution": 1}


def robot_filters(source):
    """The example's filters, reading `source`."""
    blocks = {"in": source}
    for name, block in yaml.safe_load(ROBOT.read_text())["blocks"].items():
        if block["type"] in ("smoother", "differentiator"):
            blocks[name] = block | {"input": block["input"] if block["input"] in blocks else "in"}
    return blocks


def hard_signal(limit=LIMIT):
    """Noise of every size up to full scale, both extremes, and missing samples."""
    random = np.random.default_rng(0)
    noise = random.integers(-limit, limit, 1500) >> random.integers(0, 48, 1500)
    extremes = np.repeat(random.choice([-limit, limit], 60), random.integers(1, 60, 60))
    values = np.r_[noise, extremes, random.integers(-3, 3, 400)]
    values[[700, 702]] = MISSING
    return values


def test_the_robot_matches_on_a_real_recording(tmp_path, recordings):
    path = recordings / "broad_mocap_pos_accel.csv"
    table = np.genfromtxt(path, delimiter=",", names=True)
    counts = np.rint(table[table.dtype.names[1]] * 2**32).astype(np.int64)
    source = {"type": "push_source", "rate": 1 / 0.0035}
    Exported(tmp_path, robot_filters(source)).assert_matches(counts)


def test_every_kind_of_filter_matches_up_to_full_scale(tmp_path):
    long = {"type": "differentiator", "order": 3, "family": "min-noise", "length": 251}
    strict = {name: b | {"max_missing": 0} for name, b in robot_filters(ENCODER).items()}
    blocks = strict | {
        "in": ENCODER,
        "centered": {
            "type": "smoother",
            "input": "in",
            "mode": "centered",
            "length": 9,
            "degree": 4,
        },
        "late": {"type": "differentiator", "input": "centered", "lag": 2, "length": 12},
        "long": long | {"input": "late"},
        "rounded": {"type": "differentiator", "input": "long", "length": 101},
        "own": {"type": "fir", "input": "in", "taps": [0.1, -0.25, 0, 3]},
        "copy": {"type": "fir", "input": "rounded", "taps": [-1]},
    }
    exported = Exported(tmp_path, blocks)
    limit = int(re.search(r"INPUT_MAX INT64_C\((\d+)\)", exported.header)[1])
    assert 2**40 < limit < LIMIT  # so long a chain trades some range for precision
    exported.assert_matches(hard_signal(limit))


def test_a_chain_of_low_bandwidths_matches(tmp_path):
    blocks = {
        "in": ENCODER | {"rate": 20_000},
        "smooth": {"type": "smoother", "input": "in", "bandwidth": 40, "mode": "centered"},
        "jerk": {"type": "differentiator", "input": "smooth", "order": 3, "bandwidth": 2},
    }
    values = np.random.default_rng(0).integers(-(2**30), 2**30, 2500)
    Exported(tmp_path, blocks).assert_matches(values)


def test_the_longest_tuned_kernel_runs_beside_a_short_one(tmp_path):
    short = Kernel((1, -1) + (0,) * 8191, 1, order=1, degree=1)
    long = Kernel((1,) + (0,) * 8191 + (-1,), 8192, order=1, degree=1)
    write_kernel_file(path := tmp_path / "kernel.yaml", KernelFile(285.7, short, {"slow": long}))
    speed = {"type": "differentiator", "input": "in", "kernel": str(path)}
    exported = Exported(tmp_path, {"in": ENCODER, "speed": speed})
    assert "missing for the first 1 to 8192 samples" in exported.header
    values = np.random.default_rng(0).integers(-LIMIT, LIMIT, 8300)
    exported.assert_matches(values, ["slow"], 0, present=0.01)
    exported.assert_matches(values, ["fast"])


def test_each_channel_of_a_tuned_file_gets_its_own_kernel(tmp_path):
    def kernel(extra):
        return Kernel((2**20 + extra, -(2**20) - 2 * extra, extra), 2**20, order=1, degree=1)

    nasty = '*/ #error "??/\n\\'
    path = tmp_path / "kernel.yaml"
    write_kernel_file(
        path, KernelFile(285.7, kernel(1), {"elbow": kernel(3**13), nasty: kernel(7)})
    )
    blocks = {
        "in": ENCODER,
        "speed": {"type": "differentiator", "input": "in", "kernel": str(path)},
        "calm": {"type": "smoother", "input": "speed"},
    }
    exported = Exported(tmp_path, blocks)
    assert re.findall(r"SLOPELINE_CHANNEL_(\w+),", exported.header) == ["ELBOW", "ERROR"]
    for channel in range(3):
        exported.assert_matches(hard_signal(), ["elbow", nasty, "other"], channel)


def test_ties_go_to_even_and_samples_out_of_range_are_flagged(tmp_path):
    taps = [2**16 + 1, 2]  # an absolute sum over 2**16, so the shift is 48 + 17 - 63 = 2
    exported = Exported(
        tmp_path, {"in": ENCODER, "sum": {"type": "fir", "input": "in", "taps": taps}}
    )
    x = [*range(-9, 10), LIMIT, LIMIT, -LIMIT, -LIMIT]
    exact = [round(Fraction(taps[0] * x[n] + taps[1] * x[n - 1], 4)) for n in range(1, len(x))]
    assert exported.run(x)[1]["SUM"].tolist() == [MISSING, *exact]

    for sample in LIMIT + 1, -LIMIT - 1, 2**63 - 1, MISSING + 1, MISSING:
        status, out = exported.run([0, 0, sample, 0, 0])
        assert status.tolist() == [0, 0, sample != MISSING, 0, 0]
        assert out["SUM"].tolist() == [MISSING, 0, MISSING, MISSING, 0]


def test_awkward_names_stay_apart(tmp_path):
    names = ["a-b", "a_b", "A_B_2", "int", "速度", "加速度", "9", "t_velocity", "history"]
    blocks = {"in": ENCODER} | {name: {"type": "smoother", "input": "in"} for name in names}
    blocks["t"] = {"type": "tracker", "input": "in", "bandwidth": 50, "order": 1}
    assert len(set(Exported(tmp_path, blocks).words)) == len(names) + 2


def test_the_self_test_is_a_program_that_notices_a_wrong_tap(tmp_path):
    _, source, selftest = write_c(load(ROBOT), tmp_path, "arm")
    tool("gcc", *STRICT, *SANITIZE, source, selftest, "-o", "good", cwd=tmp_path)
    tool(tmp_path / "good")
    tap = r"(taps_velocity\[\d+\] = \{\s+)"
    source.write_text(re.sub(tap, r"\g<1>1 + ", source.read_text()))
    tool("gcc", source, selftest, "-o", "bad", cwd=tmp_path)
    assert subprocess.run([tmp_path / "bad"]).returncode == 1
