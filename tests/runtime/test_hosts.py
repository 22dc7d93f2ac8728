"""One config on two hosts, which are network namespaces with a cable between them."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
import zmq

from fault_support import (
    BLOCKS,
    RAMP,
    VELOCITY,
    assert_gaps_not_spikes,
    await_status,
    column,
    peer,
    receive_until_now,
    stop,
    wait_for,
)
from namespace_support import ip
from slopeline.formats.messages.frames import FrameEncoder
from slopeline.frame import Frame, Stream
from slopeline.transport import keys
from support import (
    PATIENT,
    PIPELINE,
    ROOT,
    assert_same_bits,
    cli,
    free_endpoint,
    read_output,
    read_until,
    started,
    write_config,
)


@pytest.fixture
def hosts():
    """The names of two namespaces, at 10.0.0.1 and 10.0.0.2. Each calls its cable `wire`."""
    names = [f"slopeline-{os.getpid()}-{side}" for side in "ab"]
    with ExitStack() as made:
        try:
            for name in names:
                ip("netns", "add", name)
                made.callback(ip, "netns", "delete", name)
            ip("-n", names[0], "link", "add", "wire", "type", "veth",
               "peer", "name", "wire", "netns", names[1])  # fmt: skip
        except (OSError, subprocess.CalledProcessError) as error:
            give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            give_up(f"network namespaces need iproute2 and root: {error}")
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"10.0.0.{number}/24", "dev", "wire")
            ip("-n", name, "link", "set", "wire", "up")
        yield names


def on(host, *args):
    return started(*args, program=["ip", "netns", "exec", host, *PIPELINE])


def keyed(folder, address):
    for name in "sensor", "main":
        keys.generate(folder / f"{name}.key")
    return {"sensor": {"key": "sensor.key"}, "main": {"key": "main.key", "address": address}}


def test_a_live_feed_survives_an_impostor_a_cut_link_and_a_restart(hosts, ipc, tmp_path):
    robot, desk = hosts
    (tmp_path / "blocks_with_faults.py").write_text(BLOCKS)
    blocks = {
        "ramp": RAMP | {"process": "sensor", "timeout": 0.3},
        "velocity": VELOCITY | {"input": "ramp"},
        "out": {"type": "zmq_sink", "input": "velocity", "bind": ipc("out"), "subscribers": 1},
    }
    config = write_config(tmp_path, blocks, processes=keyed(tmp_path, "tcp://10.0.0.2:7100"))
    absent = shutil.ignore_patterns("sensor.key*")
    impostor = shutil.copytree(tmp_path, tmp_path / "impostor", ignore=absent)
    keys.generate(impostor / "sensor.key")
    stats = tmp_path / "stats.json"

    def await_feed(state):
        await_status(status, lambda s: s["feeds"]["ramp"] == state)

    with (
        peer(zmq.SUB, connect=ipc("out"), rcvhwm=0) as out,
        peer(zmq.SUB, connect=ipc("status")) as status,
        on(desk, "run", config, "--only", "main", "--set", f"status={ipc('status')}",
           "--stats", stats) as main,
    ):  # fmt: skip
        with on(robot, "run", impostor / config.name, "--only", "sensor") as wrong:
            read_until(main.stderr, "refused a caller")
            read_until(wrong.stderr, "refuses the call")
        await_feed("stale")
        assert not out.poll(0)

        with on(robot, "run", config, "--only", "sensor") as sensor:
            await_feed("live")
            samples = receive_until_now(out)
            ip("-n", robot, "link", "set", "wire", "down")
            await_feed("stale")
            for _ in range(4):  # heartbeats, which outlast `max_wait`
                await_feed("stale")
            ip("-n", robot, "link", "set", "wire", "up")
            await_feed("live")
            samples += receive_until_now(out)
            stop(sensor)
        with on(robot, "run", config, "--only", "sensor"):
            samples += receive_until_now(out)
            stop(main)
    lost = assert_gaps_not_spikes(column(samples, "t_ns"), column(samples, "velocity.x"))
    counters = json.loads(stats.read_text())
    assert counters["lost"] >= lost > 800
    assert list(counters["blocks"]) == ["velocity", "out"]


PLAIN_SUBSCRIBER = """
import msgpack, zmq
socket = zmq.Context().socket(zmq.SUB)
socket.subscribe(b"")
socket.connect("tcp://10.0.0.1:9872")
while True:
    print(msgpack.unpackb(socket.recv_multipart()[1])["t_ns"], flush=True)
"""


def test_a_plain_subscriber_gets_fresh_samples_again_after_a_cut(hosts, tmp_path):
    robot, desk = hosts
    (tmp_path / "blocks_with_faults.py").write_text(BLOCKS)
    out = {"type": "zmq_sink", "input": "ramp", "bind": "tcp://10.0.0.1:9872", "insecure": True}
    config = write_config(tmp_path, {"ramp": RAMP, "out": out | {"max_wait": 0.1}})
    inside = ["ip", "netns", "exec", desk, sys.executable]
    with (
        on(robot, "run", config) as run,
        started("-c", PLAIN_SUBSCRIBER, program=inside) as controller,
    ):
        controller.stdout.readline()
        # The packets vanish on the way, as in a radio link, and neither end sees its own go down.
        ip("-n", desk, "address", "flush", "dev", "wire")
        read_until(run.stderr, "a subscriber fell behind")
        read_until(run.stderr, " samples, ")
        ip("-n", desk, "address", "add", "10.0.0.2/24", "dev", "wire")
        mended = time.monotonic_ns()
        assert any(int(line) > mended for line in controller.stdout)


def file_run(folder, rows):
    (folder / "in.csv").write_text("t,x\n" + "".join(f"{n / 1e3},{n % 77}\n" for n in range(rows)))
    return {
        "file": {"type": "file_source", "path": "in.csv", "process": "sensor"},
        "velocity": VELOCITY | {"input": "file"},
        "log": {"type": "file_sink", "input": "velocity", "path": "out.csv"},
    }


def test_a_file_crosses_whole_with_the_sender_first_and_the_link_down(hosts, tmp_path):
    robot, desk = hosts
    processes = keyed(tmp_path, "tcp://10.0.0.2:7100")
    config = write_config(tmp_path, file_run(tmp_path, 20_000), processes=processes)
    cli("run", config)  # the same config, whole, on one machine
    # The other host has neither the recording nor the sender's secret.
    absent = shutil.ignore_patterns("*.csv", "sensor.key_secret")
    other = shutil.copytree(tmp_path, tmp_path / "desk", ignore=absent)
    ip("-n", desk, "link", "set", "wire", "down")
    with on(robot, "run", config, "--only", "sensor") as sensor:
        read_until(sensor.stderr, "file: ")
        with on(desk, "run", other / config.name, "--only", "main") as main:
            wait_for((other / "out.csv").exists)
            ip("-n", desk, "link", "set", "wire", "up")
            assert (main.wait(), sensor.wait()) == (0, 0)
    assert_same_bits(read_output(other / "out.csv"), read_output(tmp_path / "out.csv"))


def test_a_file_that_is_sent_again_is_refused_and_another_clock_is_not_used(tmp_path):
    """Here the sender is a plain socket, whose monotonic clock is a year ahead."""
    address, stats = free_endpoint(), tmp_path / "stats.json"
    config = write_config(tmp_path, file_run(tmp_path, 1), processes={"main": {"address": address}})
    frame = Frame(np.arange(9) * 10**6, np.ones((9, 1)), Stream(("x",), 1e6))
    born = time.monotonic_ns() + 365 * 86400 * 10**9
    with (
        peer(zmq.DEALER, connect=address) as sender,
        started("run", config, "--only", "main", "--stats", stats) as main,
    ):
        sender.send(b"\x01")
        for life in "first", "second":
            sender.send(FrameEncoder().encode(frame, born=born, life=f"file -> velocity {life}"))
        assert "must lose and repeat nothing" in main.stderr.read()
        assert main.wait() == 1
    blocks = json.loads(stats.read_text())["blocks"]
    assert (blocks["velocity"]["samples"], blocks["velocity"]["malformed"]) == (9, 1)
    assert 0 < blocks["log"]["latency_us"]["median"] < 60e6


@pytest.mark.parametrize(
    ("processes", "only", "message"),
    [
        ({}, "sensor", "'main' reads from another host, so it needs an address"),
        ({}, "sensr", "Did you mean 'sensor'"),
        ({"mian": {}}, "main", "processes.mian: no block has this"),
        ({"main": {"adress": 1}}, "main", "Did you mean 'address'"),
        ({"main": {"address": "tcp://*:7100"}}, "main", "the other hosts can call"),
        ({"main": {"address": "tcp://192.0.2.1:7100"}}, "main", "each need a `key`"),
        ({"main": {"address": "tcp://127.0.0.1:7100", "key": "a"}}, "main", "each need a `key`"),
    ],
)
def test_a_wrong_spread_over_hosts_is_refused(processes, only, message, tmp_path):
    config = write_config(tmp_path, file_run(tmp_path, 1), processes=processes)
    assert message in cli("run", config, "--only", only, status=2).stderr


def test_the_systemd_example_runs_whole_on_one_machine():
    flags = (
        "--set",
        f"control.bind={free_endpoint()}",
        "--set",
        f"status={free_endpoint()}",
        *PATIENT,
    )
    done = cli("run", ROOT / "examples/systemd/two_hosts.yaml", *flags, "--set", "arm.duration=0.1")
    assert "100 samples, 0 lost" in done.stderr
