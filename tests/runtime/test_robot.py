"""configs/robot.yaml, as a user runs it."""

import json
import os
import pty
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

from fault_support import column
from slopeline import Pipeline
from slopeline_blocks.sources.simulator import Arm
from support import (
    ROBOT,
    ROOT,
    children,
    cli,
    free_endpoint,
    gather,
    read_until,
    rms,
    robot,
    started,
    subscribed,
)


async def test_errors_against_the_simulators_truth():
    async def run():
        settings = ["arm.realtime=false", "arm.duration=20", f"control.bind={free_endpoint()}"]
        async with Pipeline(ROBOT, settings=settings) as pipeline:
            return gather([frame async for frame in pipeline])

    out = await run()
    for order, (name, limit) in enumerate(
        {"velocity": 0.02, "acceleration": 0.05, "jerk": 0.2}.items(), 1
    ):
        estimate = np.column_stack([out[f"{name}.joint{j}"] for j in range(1, 7)])[300:]
        truth = Arm().truth(out["t"][300:] / 1e9, order)
        assert rms(estimate - truth) < limit * rms(truth)


def test_the_simulators_truth_is_the_derivative_of_its_motion():
    t = np.arange(2000) / 1000
    for order in 1, 2, 3:
        numeric = np.gradient(Arm(3).truth(t, order - 1), t, axis=0)
        np.testing.assert_allclose(numeric[1:-1], Arm(3).truth(t, order)[1:-1], atol=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_no_sample_is_lost_from_the_first_to_a_clean_stop(number, tmp_path):
    endpoint, stats = free_endpoint(), tmp_path / "stats.json"
    arguments = robot("--stats", stats, "--set", "control.subscribers=1", endpoint=endpoint)
    with subscribed(endpoint) as receive, started(*arguments, start_new_session=True) as run:
        samples = [receive() for _ in range(300)]
        workers = children(run.pid)
        os.killpg(run.pid, number)  # to the whole group, as a terminal sends it
        _, messages = run.communicate()
        sent = json.loads(stats.read_text())["blocks"]["arm"]["samples"]
        samples += [receive() for _ in range(sent - 300)]
    assert run.returncode == 0
    assert "SIMULATED" in messages
    assert "Traceback" not in messages
    assert [(s["seq"], s["t_ns"]) for s in samples] == [(n, n * 10**6) for n in range(sent)]
    assert np.isnan(samples[0]["velocity.joint1"])
    assert np.isfinite(list(samples[-1].values())).all()
    assert len(workers) == 1
    assert not Path(f"/proc/{workers[0]}").exists()


@pytest.mark.parametrize("feeder_first", [True, False])
def test_the_example_feeder_started_before_or_after(feeder_first):
    feed, control = free_endpoint(), free_endpoint()
    feeder = started(ROOT / "examples/feeder.py", feed, "--rate", 500, program=[sys.executable])
    pipeline = started(*robot("--source", feed, endpoint=control))
    first, second = (feeder, pipeline) if feeder_first else (pipeline, feeder)
    with subscribed(control) as receive, first as process:
        read_until(process.stdout if feeder_first else process.stderr, feed)
        with second:
            samples = [receive() for _ in range(100)][50:]
            while np.isnan(column(samples, "velocity.shoulder")).any():  # after a stalled feeder
                samples = [*samples[1:], receive()]
    t = np.array([sample["t"] for sample in samples])
    velocity = [sample["velocity.shoulder"] for sample in samples]
    np.testing.assert_allclose(velocity, 0.4 * np.pi * np.cos(0.4 * np.pi * t), atol=0.05)


def test_a_recording_reaches_a_subscriber_whole(recordings):
    endpoint, path = free_endpoint(), recordings / "tiago_arm_position.csv"
    arguments = robot("--source", path, "--set", "control.subscribers=1", endpoint=endpoint)
    with subscribed(endpoint) as receive, started(*arguments) as run:
        samples = [receive() for _ in range(7500)]
        assert "7500 samples, 0 lost" in run.communicate()[1]
    assert run.returncode == 0
    assert len(samples[0]) == 3 + 4 * 8
    ours = np.array([sample["velocity.- arm_1_joint_position"] for sample in samples])[50:-50]
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    central = ((table[10:, 2] - table[:-10, 2]) / (table[10:, 0] - table[:-10, 0]))[45:-45]
    assert rms(ours - central) < 0.2 * rms(central)


def test_a_port_in_use_is_named_before_anything_starts():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        endpoint = f"tcp://127.0.0.1:{holder.getsockname()[1]}"
        done = cli(*robot(endpoint=endpoint), status=2)
    assert f"control.bind: {endpoint} is already in use" in done.stderr


def test_piped_it_prints_plain_lines():
    with started(*robot()) as run:
        line = read_until(run.stderr, "velocity: joint1=")
    assert "\x1b" not in line


@pytest.mark.parametrize("from_file", [False, True])
def test_on_a_terminal_it_draws_a_table_or_a_progress_bar(from_file, tmp_path):
    (tmp_path / "in.csv").write_text("t,x\n0.0,1\n0.1,2\n0.2,3\n")
    arguments = ("--source", tmp_path / "in.csv") if from_file else ("--duration", 0.8)
    ours, theirs = pty.openpty()
    terminal = {"stdout": theirs, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with started(*robot(*arguments), **terminal) as run, open(ours, "rb", buffering=0) as screen:
        os.close(theirs)
        seen = b""
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012
            while True:
                seen += screen.read(4096)
        assert run.wait() == 0
    for word in [b"rate (Hz)", b"latency", b"lost", b"100%" if from_file else b"joint6"]:
        assert word in seen
    assert seen.rindex(b"\x1b[?25h") > seen.rindex(b"\x1b[?25l")  # the cursor is back
