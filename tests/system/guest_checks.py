"""Uses another platform's install from outside. `.ci/platforms` names its Python in GUEST."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import release_support as release
from support import (
    ROBOT,
    ROOT,
    cli,
    free_endpoint,
    read_output,
    read_until,
    started,
    subscribed,
    write_config,
)

pytestmark = pytest.mark.timeout(600)  # seconds, as an emulator is slow

PYTHON = Path(os.environ["GUEST"])
GUEST = [PYTHON, "-m", "slopeline"]
WINE_PORTS = PYTHON.with_name("wine") / "dosdevices"
UNHURRIED = "--set", "arm.realtime=false", "--set", "arm.duration=2"
SAME_BITS = {
    "diff": release.COMMANDS["diff"],
    "robot": f"run ../../../configs/robot.yaml --quiet -o - {' '.join(UNHURRIED)}",
}


def guest(*args, cwd):
    done = subprocess.run([*GUEST, *args], input=b"", capture_output=True, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", SAME_BITS)
def test_the_output_has_the_same_bytes_as_here(name):
    args = SAME_BITS[name].split()
    if name == "robot":
        args += "--set", f"control.bind={free_endpoint()}"
    assert guest(*args, cwd=release.STORED).decode() == cli(*args, cwd=release.STORED).stdout


def test_the_other_commands(tmp_path):
    shutil.copy(release.STORED / "rig.csv", tmp_path / "ein Maß.csv")
    shutil.copy(release.STORED / "rig.csv", tmp_path)
    blocks = {
        "in": {"type": "file_source", "path": "ein Maß.csv", "columns": ["x"]},
        "v": {"type": "differentiator", "input": "in", "length": 7},
        "out": {"type": "file_sink", "input": "v", "path": "-"},
    }
    config = write_config(tmp_path, blocks).name
    wanted = cli("run", config, cwd=tmp_path).stdout.encode()
    assert guest("run", config, "--record", "run.mcap", cwd=tmp_path) == wanted
    assert cli("run", config, "--source", "run.mcap", cwd=tmp_path).stdout.encode() == wanted
    guest("batch", config, "ein Maß.csv", "-o", "results", cwd=tmp_path)
    assert (tmp_path / "results/ein Maß.out.csv").read_bytes() == wanted
    figures = guest("check", ROBOT.relative_to(ROOT), "--json", cwd=ROOT)
    assert json.loads(figures)["outputs"].keys() >= {"velocity", "jerk"}
    guest("tune", "rig.csv", "--columns", "x", "-o", "kernel.yaml", cwd=tmp_path)
    cli("diff", "rig.csv", "--columns", "x", "--kernel", "kernel.yaml", cwd=tmp_path)


def test_the_exported_code_is_the_same_as_here(tmp_path):
    shutil.copy(ROBOT, tmp_path)
    guest("export", "robot.yaml", "-o", "theirs", cwd=tmp_path)
    cli("export", "robot.yaml", "-o", "ours", cwd=tmp_path)
    ours, theirs = ({f.name: f.read_text() for f in d.iterdir()} for d in tmp_path.glob("*s"))
    assert ours
    assert ours == theirs


def test_the_robot_runs_live_until_ctrl_c(tmp_path):
    endpoint = free_endpoint()
    (tmp_path / "robot.yaml").write_text(ROBOT.read_text())
    args = ["run", "robot.yaml", "--stats", "stats.json", "--set", "arm.rate=100"]
    args += ["--set", f"control.bind={endpoint}", "--set", "control.max_wait=60"]
    with (
        subscribed(endpoint) as receive,
        started(*args, program=GUEST, cwd=tmp_path, stdin=subprocess.PIPE) as run,
    ):
        read_until(run.stderr, "SIMULATED")
        samples = [receive() for _ in range(300)]
        run.send_signal(signal.SIGINT)
        messages = run.stderr.read()
        assert run.wait() == 0, messages
    assert "Traceback" not in messages
    assert set(np.diff([sample["seq"] for sample in samples])) == {1}
    assert np.isfinite(samples[-1]["velocity.joint1"])
    stats = json.loads((tmp_path / "stats.json").read_text())
    assert stats["blocks"]["control"]["samples"] == stats["blocks"]["arm"]["samples"]
    assert stats["processes"] == {"sensor": {"state": "ended", "restarts": 0}}


def test_a_serial_port_may_come_late_and_be_unplugged(device, tmp_path):
    port = str(device.path)
    if WINE_PORTS.is_dir():
        port, device.path = "COM77", WINE_PORTS / "com77"
        device.path.unlink(missing_ok=True)
    blocks = {
        "in": {"type": "serial_source", "port": port, "fields": ["t", "x"], "time_unit": "ms"},
        "out": {"type": "file_sink", "input": "in", "path": "-"},
    }
    (tmp_path / "serial.yaml").write_text(json.dumps({"blocks": blocks}))
    with started("run", "serial.yaml", program=GUEST, cwd=tmp_path, stdin=subprocess.PIPE) as run:
        read_until(run.stderr, f"waiting for {port}")
        device.plug()
        read_until(run.stderr, "taking samples")
        device.print("\n" + "".join(f"{10 * n},{3 * n}\r\n" for n in range(200)))
        text = "".join(run.stdout.readline() for _ in range(201))
        device.unplug()
        read_until(run.stderr, f"lost {port}")
        run.send_signal(signal.SIGINT)
        assert run.wait() == 0
    assert list(read_output(text)["in.x"]) == list(range(0, 600, 3))
