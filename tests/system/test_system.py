"""What each system does in its own way. These tests use nothing that Windows lacks."""

import asyncio
import itertools
import json
import os
import socket
import subprocess
import sys
from contextlib import closing, suppress

import numpy as np
import pytest
import zmq

from fault_support import PATIENCE, peer, receive, wait_for
from slopeline import ConfigError, Pipeline, system
from slopeline.config import load
from slopeline.ingest.arrival import arrival_ns
from slopeline.runtime.layout import lay_out
from slopeline.system import library_sockets
from slopeline.system.event_loop import Readers
from slopeline.system.streams import Relay
from slopeline.transport.line_file import LineFile
from slopeline.transport.pump import pump
from support import PIPELINE, cli, free_endpoint, read_output, run_whole, started, write_config

RAMP = "t,x\n" + "".join(f"{n / 100},{n}\n" for n in range(3000))
TROUBLE = """
import os, signal, threading
from pathlib import Path
from slopeline import Block

class Trouble(Block):
    '''Runs its code at the 20th frame, in the first process that gets so far.'''
    class Settings(Block.Settings):
        code: str
    frames = 0
    def process(self, frame):
        self.frames += 1
        if self.frames == 20 and not Path(self.name).exists():
            Path(self.name).touch()
            exec(self.settings.code)
        return frame
"""


def troubled(folder, sink, **troubles):
    """A config in which the samples pass each trouble, in the process that its name starts with."""
    (folder / "trouble.py").write_text(TROUBLE)
    blocks = {"arm": {"type": "simulator", "joints": 1, "rate": 200}}
    for name, code in troubles.items():
        where = {"input": list(blocks)[-1], "process": name.partition("_")[0]}
        blocks[name] = {"type": "trouble:Trouble", "code": code, **where}
    blocks["out"] = sink | {"input": list(blocks)[-1]}
    return write_config(folder, blocks)


def test_a_dead_worker_comes_back_and_ctrl_c_flushes_everything(tmp_path):
    config = troubled(
        tmp_path,
        {"type": "file_sink", "path": "log.csv"},
        worker_dies="os._exit(3)",
        main_stops="threading.Thread(target=signal.raise_signal, args=[signal.SIGINT]).start()",
    )
    (tmp_path / "msgpack.py").write_text("raise SystemExit('the current folder is on the path')")
    program = "import sys; del sys.path[0]; from slopeline.cli import main; main()"
    args = "run", config, "--stats", "stats.json"
    with started(*args, program=[sys.executable, "-c", program], cwd=tmp_path) as run:
        messages = run.stderr.read()
        assert run.wait() == 0, messages
    assert "exited with status 3. Restarting it" in messages
    assert "Traceback" not in messages
    stats = json.loads((tmp_path / "stats.json").read_text())
    assert stats["processes"] == {"worker": {"state": "ended", "restarts": 1}}
    assert len(read_output(tmp_path / "log.csv")["t"]) == stats["blocks"]["out"]["samples"] >= 20


def test_a_worker_ends_when_its_runner_is_killed(tmp_path):
    endpoint = free_endpoint()
    sink = {"type": "zmq_sink", "bind": endpoint, "process": "worker"}
    with peer(zmq.SUB, connect=endpoint) as out, started("run", troubled(tmp_path, sink)) as run:
        receive(out)
        run.kill()
        assert "Traceback" not in run.stderr.read()  # which ends once the worker has let go of it


async def test_without_ipc_the_edges_use_tcp_and_a_key(monkeypatch, tmp_path):
    monkeypatch.setattr(system, "HAS_IPC", False)
    (tmp_path / "ramp.csv").write_text(RAMP)
    blocks = {
        "in": {"type": "file_source", "path": str(tmp_path / "ramp.csv")},
        "v": {"type": "differentiator", "input": "in", "length": 5, "process": "worker"},
    }
    (edge,) = lay_out(load({"blocks": blocks}), tmp_path)["worker"].incoming
    assert edge.endpoint.startswith("tcp://127.0.0.1:")
    assert len(edge.secret) == 40
    out, _ = await run_whole(blocks)
    np.testing.assert_allclose(out["v.x"][4:], np.full(2996, 100))


@pytest.mark.parametrize("key", ["bind", "connect"])
async def test_an_ipc_endpoint_that_cannot_work_is_refused(key, monkeypatch):
    blocks = {"in": {"type": "zmq_source", key: "ipc://" + "a" * 105}}
    for has_ipc, cure in (True, "at most 103 bytes"), (False, "Write tcp://"):
        monkeypatch.setattr(system, "HAS_IPC", has_ipc)
        monkeypatch.setattr(zmq, "IPC_PATH_MAX_LEN", 103)  # as on macOS
        with pytest.raises(ConfigError, match=cure):
            await Pipeline({"blocks": blocks}).__aenter__()


async def test_a_port_that_is_taken_is_named():
    endpoint = free_endpoint()
    with peer(zmq.PULL, bind=endpoint), pytest.raises(ConfigError, match="already in use"):
        await Pipeline({"blocks": {"in": {"type": "zmq_source", "bind": endpoint}}}).__aenter__()


async def test_threads_can_stand_in_for_waiting_on_a_pipe_and_for_add_reader(monkeypatch):
    readers, loop, got = Readers(), asyncio.get_running_loop(), bytearray()
    monkeypatch.setattr(loop, "add_reader", readers.add)
    monkeypatch.setattr(loop, "remove_reader", readers.remove)
    gate, chunks = asyncio.Event(), [bytes([n]) * 5000 for n in range(200)]
    left = iter(chunks)

    def read():
        got.extend(data := stream.read(3000))
        if len(got) % 7 == 0:  # it pauses often, and so is removed and added again
            gate.clear()
            loop.call_soon(gate.set)
        return bool(data)

    gate.set()
    with closing(Relay(lambda: next(left, None))) as stream:
        await asyncio.wait_for(pump(stream.descriptor, read, [gate]), PATIENCE)
    assert got == b"".join(chunks)


def test_arrival_stamps_are_finer_than_a_millisecond():
    def step():
        first = arrival_ns()
        return wait_for(lambda: max(arrival_ns() for _ in range(5)) - first)

    assert min(step() for _ in range(20)) < 10**6


def test_a_file_that_is_being_written_can_be_set_aside_and_widened(tmp_path):
    (path := tmp_path / "log.csv").write_bytes(b"earlier\n")
    with closing(LineFile(path, keep=True)) as file:
        file.write(b"t,x\n1,2\n")
        file.widen(b"t,x,y\n", b",")
        file.write(b"3,4,5\n")
    contents = {each.read_bytes() for each in tmp_path.iterdir()}
    assert contents == {b"earlier\n", b"t,x,y\n1,2,\n3,4,5\n"}


def test_standard_input_is_a_live_feed_and_a_closed_output_is_a_clean_stop(tmp_path):
    config = write_config(tmp_path, {"in": {"type": "stdin_source", "fields": ["t", "x"]}})
    options = {"stdin": subprocess.PIPE, "text": False, "bufsize": 0}
    with started("run", config, "-q", "-o", "-", **options) as run:
        lines = (f"{n / 100},{n}\n".encode() for n in itertools.count())
        run.stdin.write(b"".join(itertools.islice(lines, 200)))
        text = b"".join(run.stdout.readline() for _ in range(101)).decode()
        run.stdout.close()
        with suppress(OSError):
            run.stdin.writelines(lines)
        assert run.wait() == 0, run.stderr.read()
    assert list(read_output(text)["in.x"]) == list(range(100))


def test_output_that_the_shell_has_sent_to_the_input_is_refused(tmp_path):
    (path := tmp_path / "ramp.csv").write_text(RAMP)
    with path.open("ab") as same:
        done = subprocess.run([*PIPELINE, "diff", path], stdout=same, stderr=subprocess.PIPE)
    assert done.returncode == 2, done.stderr
    assert path.read_text() == RAMP


def test_where_pip_has_no_cyclone_the_advice_is_to_source_ros(monkeypatch):
    monkeypatch.setattr(system, "has_cyclone_wheel", lambda: False)
    monkeypatch.setitem(sys.modules, "rclpy", None)
    monkeypatch.setitem(sys.modules, "cyclonedds", None)
    for rosbags, advice in (None, r"pip install \S+rosbags\S+$"), (json, "source /opt/ros"):
        monkeypatch.setitem(sys.modules, "rosbags", rosbags)
        with pytest.raises(ConfigError, match=advice):
            load({"blocks": {"in": {"type": "ros2_source", "topic": "/joint_states"}}})


def test_a_safeguard_that_cannot_work_says_so(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(library_sockets, "_OPEN_FILES", os.fspath(tmp_path / "no proc"))
    with library_sockets.new_sockets() as opened, socket.socket():
        pass
    library_sockets.keep_to_loopback(opened, "LSL")
    assert "LSL listens on every network interface" in caplog.text
    monkeypatch.setattr(system, "HAS_FILE_MODES", False)
    assert "may read the secret" in cli("keygen", tmp_path / "robot").stderr
