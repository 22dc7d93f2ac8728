"""Both directions, against Fast DDS."""

import asyncio
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import cache
from unittest.mock import MagicMock

import numpy as np
import pytest

from feed_support import (
    assert_right_or_missing,
    live,
    missing_part,
    need,
    read_all,
    unopened,
    until,
)
from namespace_support import ip, listening_beyond_loopback, with_own_memory
from pose_support import Body
from slopeline import ConfigError, Pipeline
from slopeline.formats.messages.ros_types import find_type
from slopeline.transport.ros2.node import DiscoveryScope
from support import (
    ROOT,
    assert_same_bits,
    cli,
    read_output,
    read_until,
    robot,
    started,
    write_config,
)

pytestmark = pytest.mark.usefixtures("isolated")

EPOCH = 1_750_000_000 * 10**9
JOINTS = "sensor_msgs::msg::dds_::JointState_"
URL = "ros2:///joint_states"


@pytest.fixture(scope="session")
def fast_dds(tmp_path_factory):
    need("cyclonedds")
    program = tmp_path_factory.mktemp("peer") / "fast_dds"
    build = ["g++", "-std=c++17", ROOT / "tests/peers/fast_dds.cpp", "-o", program]
    if not shutil.which("g++") or subprocess.run([*build, "-lfastrtps", "-lfastcdr"]).returncode:
        missing_part("the peer needs g++ and libfastrtps-dev")
    return program


class Peer:
    def __init__(self, process):
        self.process = process

    async def line(self):
        return (await asyncio.wait_for(self.process.stdout.readline(), 30)).decode()

    async def matched(self):
        while (line := await self.line()) != "matched\n":
            assert line

    async def send(self, lines):
        self.process.stdin.write("".join(f"{line}\n" for line in lines).encode())
        await self.process.stdin.drain()

    async def receive(self, count):
        return [json.loads(await self.line()) for _ in range(count)]

    async def leave(self):
        self.process.stdin.close()
        await self.process.wait()


@pytest.fixture
def peer(fast_dds):
    @asynccontextmanager
    async def start(role, topic="rt/joint_states", kind=JOINTS):
        command, pipe = with_own_memory(fast_dds, role, topic, kind), subprocess.PIPE
        process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe)
        try:
            yield Peer(process)
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    return start


def states(steps, start=EPOCH, step_ms=10, **slopes):
    """The joints change places in every other message."""
    for n in steps:
        joints = [f"{name} {slope * n * step_ms / 1000}" for name, slope in slopes.items()]
        stamp = divmod(start + n * step_ms * 10**6, 10**9)
        yield " ".join([*map(str, stamp), *joints[:: -1 if n % 2 else 1]])


def joint_state(n, joint, position, frame_id=""):
    """One joint's message at the step `n` of 10 ms, as ROS serialises it."""
    store = types_of("sensor_msgs/msg/JointState")
    stamp = store.types["builtin_interfaces/msg/Time"](*divmod(EPOCH + n * 10**7, 10**9))
    header, kind = store.types["std_msgs/msg/Header"](stamp, frame_id), "sensor_msgs/msg/JointState"
    message = store.types[kind](header, [joint], np.array([position], float), *np.zeros((2, 0)))
    return bytes(store.serialize_cdr(message, kind))


@cache
def types_of(kind):
    return find_type(kind).store


async def discovered(topic):
    """Wait until this process knows of a publisher. It would drop the messages of any other."""
    from slopeline.transport.ros2.cyclone import CycloneNode

    with closing(CycloneNode("onlooker", DiscoveryScope(0, False))) as node:
        await until(lambda: topic in node.publications())


async def test_a_publisher_may_start_late_lose_messages_go_and_come_back(peer):
    # As on a usual machine: no multicast on loopback, and an address that the peer prefers.
    ip("link", "set", "lo", "multicast", "off")
    ip("address", "add", "10.0.0.1/24", "dev", "lo")
    async with peer("pub", "rt/other"), live(f"{URL}?rate=100", "the topics /other.") as run:
        assert "rmw_zenoh or ROS_DISCOVERY_SERVER" in run.said
        for rows, steps in (37, [*range(20), *range(23, 40)]), (57, range(500, 520)):
            async with peer("pub") as robot:
                await robot.matched()
                await discovered("/joint_states")
                await robot.send(states(steps, elbow=1, wrist=-2))
                await run.rows(rows)
                await robot.leave()
            await run.says("come back")
    assert run.out["t"][:3].tolist() == [EPOCH, EPOCH + 10**7, EPOCH + 2 * 10**7]
    assert_right_or_missing(run.out["v.elbow"], 1, at_least=45)
    assert_right_or_missing(run.out["v.wrist"], -2, at_least=45)
    assert (run.counters()["lost"], run.counters()["outages"]) in {(463, 1), (463, 2)}
    assert "stale" in run.said


async def test_by_default_no_socket_listens_beyond_loopback():
    need("cyclonedds")
    async with publishing(overload="newest"):
        assert listening_beyond_loopback() == []
    async with publishing(overload="newest", network=True):
        assert listening_beyond_loopback()


async def test_each_publishers_joints_are_filtered_on_their_own_stamps(peer):
    def column(name):
        frames = (frame for frame in run.frames if name in frame.channels)
        return np.concatenate([[], *(f.values[:, f.channels.index(name)] for f in frames)])

    async with peer("pub") as arm, live(URL) as run, AsyncExitStack() as later_on:
        await arm.matched()
        await arm.send(states(range(30), start=0, elbow=1))
        await run.rows(30)
        await (hand := await later_on.enter_async_context(peer("pub"))).matched()
        for n in range(1000):  # the hand's stamps lie behind those that have gone out
            await hand.send(states([n + 9], start=3 * 10**6, step_ms=30, finger=5))
            await arm.send(states(range(30 + 3 * n, 33 + 3 * n), start=0, elbow=1))
            await until(lambda n=n: np.isfinite(column("in.elbow")).sum() == 33 + 3 * n)
            if np.isfinite(column("in.finger")).sum() >= 10:
                break
    assert run.frames[0].t[0] == 0
    assert_right_or_missing(column("v.elbow"), 1, at_least=45)
    assert_right_or_missing(column("v.finger"), 5, at_least=6)
    assert run.pipeline.stats["lost"] == 0


async def test_a_type_of_the_users_own_and_a_message_that_is_not_of_it(peer, tmp_path):
    (folder := tmp_path / "src/drives/msg").mkdir(parents=True)
    (folder / "State.msg").write_text("std_msgs/Header header\r\nMotor[] motors # ours\r\n")
    (folder / "Motor.msg").write_text("uint8 IDLE=0\nuint8 mode\nfloat32 angle 0.0\n")
    type = find_type("drives/msg/State", [tmp_path])
    kinds = type.store.types

    def message(n):
        header = kinds["std_msgs/msg/Header"](kinds["builtin_interfaces/msg/Time"](n + 1, 0), "")
        state = kinds[type.kind](header, [kinds["drives/msg/Motor"](1, 3.0 * n)])
        return bytes(type.store.serialize_cdr(state, type.kind)).hex()

    async with peer("raw", "rt/drive", "drives::msg::dds_::State_") as drive:
        with pytest.raises(ConfigError, match=r"msgs: .*no definition of drives/msg/State"):
            async with Pipeline({"blocks": {"in": {"type": "ros2_source", "topic": "drive"}}}) as p:
                [frame async for frame in p]
        async with live(f"ros2:///drive?msgs={tmp_path}") as run:
            await drive.matched()
            await drive.send(
                [*map(message, range(9)), message(9)[:32], *map(message, range(10, 19))]
            )
            await run.rows(18)
    assert list(run.out)[:3] == ["t", "in.motors.0.mode", "in.motors.0.angle"]
    assert_right_or_missing(run.out["v.motors.0.angle"], 3, at_least=10)
    assert run.counters()["malformed"] == 1


async def test_the_readmes_command_records_and_replays_in_the_domain_that_is_set(
    peer, tmp_path, monkeypatch
):
    monkeypatch.setenv("ROS_DOMAIN_ID", "42")
    first, second, recording = tmp_path / "a.csv", tmp_path / "b.csv", tmp_path / "run.mcap"
    async with peer("pub") as arm:
        with started(*robot("--source", URL, "--record", recording, "-o", first)) as run:
            await arm.matched()
            await arm.send(states(range(200), elbow=2))
            read_until(run.stderr, " 200 samples")
            run.send_signal(2)
            assert run.wait() == 0
    cli(*robot("--source", recording, "-o", second))
    assert_same_bits(out := read_output(first), read_output(second))
    assert_right_or_missing(out["velocity.elbow"], 2, at_least=150)


async def test_all_that_comes_while_it_subscribes_is_taken_without_another_message(
    peer, monkeypatch
):
    from cyclonedds.sub import DataReader

    def late(reader, listener, in_time=DataReader.set_listener):
        time.sleep(0.3)  # as on a busy machine
        in_time(reader, listener)

    monkeypatch.setattr(DataReader, "set_listener", late)
    async with peer("pub") as arm:
        await arm.send(states(range(100), elbow=2))  # which it publishes once it has a reader
        async with live(URL) as run:
            await run.rows(100)
    assert_right_or_missing(run.out["v.elbow"], 2, at_least=96)


async def test_the_manuals_config_takes_joints_and_publishes_their_velocities(peer, tmp_path):
    text = re.search(r"(?s)## ROS 2.*?```yaml\n(.*?)```", (ROOT / "docs/feeds.md").read_text())[1]
    (config := tmp_path / "ros.yaml").write_text(text)
    async with peer("raw") as arm, peer("sub", "rt/joint_velocities") as reader:
        with started("run", config):
            await arm.matched(), await reader.matched()
            await arm.send(joint_state(n, "elbow", n / 50, "base_link").hex() for n in range(100))
            first, *_, last = await reader.receive(100)
    assert first["frame_id"] == last["frame_id"] == ["base_link"]
    assert (last["stamp"], last["name"]) == ([str(EPOCH + 99 * 10**7)], ["elbow"])
    assert float(last["velocity"][0]) == pytest.approx(2)


def publishing(**sink):
    blocks = {
        "arm": {"type": "push_source", "rate": 100},
        "v": {"type": "differentiator", "input": "arm", "length": 5},
        "a": {"type": "differentiator", "input": "v", "length": 5},
        "out": {"type": "ros2_sink", "input": ["arm", "v"], "overload": "lossless", **sink},
    }
    return Pipeline({"blocks": blocks}, outputs=[])


@pytest.mark.parametrize("release", [None, "jazzy"])
async def test_the_sink_publishes_velocities_on_the_inputs_stamps_as_a_node(
    peer, release, monkeypatch
):
    if release:
        monkeypatch.setenv("ROS_DISTRO", release)
    t = EPOCH + np.arange(300) * 10**7
    graph = "ros_discovery_info", "rmw_dds_common::msg::dds_::ParticipantEntitiesInfo_"
    async with peer("sub", "rt/out") as reader, peer("sub", *graph) as ros, publishing() as run:
        await reader.matched(), await ros.matched()
        await run.push({"elbow": np.arange(300) / 50, "wrist": np.arange(300) / -100}, t_ns=t)
        messages, (info,) = await reader.receive(300), await ros.receive(1)
    assert [int(message["stamp"][0]) for message in messages] == t.tolist()
    assert (messages[-1]["name"], messages[-1]["effort"]) == (["elbow", "wrist"], [])
    numbers = np.array([m["position"] + m["velocity"] for m in messages], float)
    np.testing.assert_allclose(numbers[-1], [5.98, -2.99, 2, -1], rtol=1e-6)
    assert np.isnan(numbers[:4, 2:]).all()
    assert info["node"] == ["/", "slopeline_out"]


async def test_an_effort_is_not_published_as_a_position(peer):
    async with peer("sub", "rt/out") as reader, publishing(frame_id="tool") as run:
        await reader.matched()
        await run.push({"effort.elbow": 500.0 + np.arange(9), "elbow": np.arange(9) / 50})
        last = (await reader.receive(9))[-1]
    numbers = np.array([last[key] for key in ("position", "velocity", "effort")], float)
    np.testing.assert_allclose(numbers, [[0.16], [2], [508]], rtol=1e-6)
    assert last["frame_id"] == ["tool"]


async def test_a_subscriber_that_freezes_holds_a_file_back_but_not_ctrl_c(peer, tmp_path):
    (tmp_path / "a.csv").write_text("t,x\n" + "".join(f"{n}.0,{n}\n" for n in range(300_000)))
    blocks = {"a": {"type": "file_source", "path": "a.csv"}, "out": {"type": "ros2_sink"}}
    blocks["out"]["input"] = "a"
    async with peer("sub", "rt/out") as reader:
        with started("run", write_config(tmp_path, blocks)) as run:
            await reader.matched()
            await reader.receive(1)
            reader.process.send_signal(signal.SIGSTOP)
            read_until(run.stderr, "% of a")
            run.send_signal(signal.SIGINT)
            assert run.wait(10) == 0


async def test_an_array_takes_any_order_and_a_joint_state_does_not(peer):
    with pytest.raises(ConfigError, match="no clear place for 'a'"):
        async with publishing(input=["v", "a"]):
            pass
    sink = {"input": ["v", "a"], "message": "Float64MultiArray", "topic": "/arm/rates"}
    kind = "std_msgs::msg::dds_::Float64MultiArray_"
    async with peer("sub", "rt/arm/rates", kind) as reader, publishing(**sink) as run:
        await reader.matched()
        await run.push({"x": (np.arange(20) / 100) ** 2})
        last = (await reader.receive(20))[-1]
    assert last["label"] == ["v.x,a.x"]
    np.testing.assert_allclose(np.array(last["data"], float), [0.38, 2], rtol=1e-4)


def stamped(kind, t, frame, *fields):
    """A message with a header, in hexadecimal. A field is a type of geometry_msgs and its own."""
    store = types_of(kind)

    def make(field):
        if not isinstance(field, tuple):
            return field
        return store.types[f"geometry_msgs/msg/{field[0]}"](*map(make, field[1:]))

    stamp = store.types["builtin_interfaces/msg/Time"](*divmod(EPOCH + round(t * 1e9), 10**9))
    header = store.types["std_msgs/msg/Header"](stamp, frame)
    return bytes(store.serialize_cdr(store.types[kind](header, *map(make, fields)), kind)).hex()


async def test_a_pose_and_an_imu_come_out_as_odometry(peer):
    body, unknown = Body(seconds=2, imu_rate=100), np.zeros(9)
    poses = [
        stamped(
            "geometry_msgs/msg/PoseStamped",
            t,
            "map",
            ("Pose", ("Point", x, y, z), ("Quaternion", *v, w)),
        )
        for t, x, y, z, w, *v in body.poses().tolist()
    ]
    level = "Quaternion", 0, 0, 0, 1
    samples = [
        stamped(
            "sensor_msgs/msg/Imu",
            t,
            "imu",
            level,
            unknown,
            ("Vector3", *u[3:]),
            unknown,
            ("Vector3", *u[:3]),
            unknown,
        )
        for t, *u in body.imu().tolist()
    ]
    groups = {"pose.pose.position": "xyz", "pose.pose.orientation": "xyzw"}
    groups |= {"twist.twist.linear": "xyz", "twist.twist.angular": "xyz", "twist.covariance": "07"}
    columns = [f"{group}.{each}" for group, names in groups.items() for each in names]
    blocks = {
        "m": {"type": "ros2_source", "topic": "/pose"},
        "i": {"type": "ros2_source", "topic": "/imu"},
        "f": {"type": "pose_fusion", "input": ["m", "i"], "latency": 0.02, "uncertainty": True},
        "odom": {"type": "ros2_sink", "input": "f", "message": "Odometry", "max_wait": 60},
    }
    reading = {"in": {"type": "ros2_source", "topic": "/odom", "columns": columns}}
    async with (
        peer("raw", "rt/pose", "geometry_msgs::msg::dds_::PoseStamped_") as tracker,
        peer("raw", "rt/imu", "sensor_msgs::msg::dds_::Imu_") as imu,
        Pipeline({"blocks": blocks}, outputs=[]) as fusion,
        Pipeline({"blocks": reading}) as reader,
    ):
        await tracker.matched(), await imu.matched()
        await tracker.send(poses)
        await until(lambda: fusion.stats["blocks"]["m"]["samples"] == len(poses))
        await until(fusion._runner.graph.nodes["odom"].block._publisher.has_subscribers)
        await imu.send(samples)
        async for frame in reader:
            if frame.t[-1] == EPOCH + 1_990_000_000:
                break
        assert set(reader._runner.graph.nodes["in"].block.frame_ids().values()) == {"map"}
    got, t = frame.values[-1], np.array([1.99])
    truth, turn = body.truth(t)[0], body.turn(t)[0]
    np.testing.assert_allclose(got[:3], truth[:3], atol=2e-3)
    assert abs(got[3:7] @ turn.as_quat()) > 0.99999
    np.testing.assert_allclose(got[7:13], [*turn.inv().apply(truth[3:6]), *truth[9:]], atol=0.02)
    assert all(1e-6 < variance < 1e-3 for variance in got[13:])


async def test_a_live_topic_gives_the_channels_and_stamps_of_its_bag(peer, tmp_path):
    from rosbags.rosbag2 import Writer

    type = find_type("tf2_msgs/msg/TFMessage")
    kinds, messages = type.store.types, []

    def transform(frame, n):
        header = kinds["std_msgs/msg/Header"](kinds["builtin_interfaces/msg/Time"](n + 1, 7), "map")
        move = kinds["geometry_msgs/msg/Vector3"](float(n * len(frame)), 0.0, 1.0)
        turn = kinds["geometry_msgs/msg/Quaternion"](0.0, 0.0, 0.0, 1.0)
        both = kinds["geometry_msgs/msg/Transform"](move, turn)
        return kinds["geometry_msgs/msg/TransformStamped"](header, frame, both)

    with Writer(tmp_path / "bag", version=8) as bag:
        topic = bag.add_connection("/tf", type.kind, typestore=type.store)
        for n in range(40):
            frames = [transform(name, n) for name in (["base"], ["arm", "base"])[n % 2]]
            messages.append(bytes(type.store.serialize_cdr(kinds[type.kind](frames), type.kind)))
            bag.write(topic, n, messages[-1])
    dds_type = "tf2_msgs::msg::dds_::TFMessage_"
    async with peer("raw", "rt/tf", dds_type) as tf, live("ros2:///tf") as run:
        await tf.matched()
        await tf.send(message.hex() for message in messages)
        await run.rows(40)
    assert_same_bits(run.out, (await read_all(str(tmp_path / "bag")))[0])


STAND_IN = {
    "__init__": """
import os
class Context:
    def try_shutdown(self): print("shut down")
def init(args, context, domain_id, signal_handler_options):
    print(domain_id, os.environ["ROS_LOCALHOST_ONLY"])
class Node:
    callback = None
    def get_topic_names_and_types(self): return [("/x", ["std_msgs/msg/Float64"])]
    def count_publishers(self, topic): return 1
    def create_subscription(self, kind, topic, callback, qos, raw): Node.callback = callback
    def destroy_node(self): pass
def create_node(name, **options): return Node()
""",
    "executors": """
import struct, time, rclpy
class SingleThreadedExecutor:
    def __init__(self, context): pass
    add_node = wake = shutdown = lambda *_: None
    def spin_once(self, timeout_sec):
        time.sleep(0.01)
        if rclpy.Node.callback: rclpy.Node.callback(struct.pack("<4sd", b"\\0\\1", 2.5))
""",
    "duration": "Duration = dict",
    "qos": "QoSProfile = HistoryPolicy = dict\nclass ReliabilityPolicy: BEST_EFFORT = 2",
    "signals": "class SignalHandlerOptions: NO = 0",
    "subscription": "Subscription = object",
}


@pytest.mark.parametrize("is_broken", [False, True])
def test_rclpy_is_preferred_unless_it_was_built_for_another_python(
    is_broken, tmp_path, monkeypatch
):
    need("cyclonedds")
    files = {f"rclpy/{name}.py": text for name, text in STAND_IN.items()}
    files |= {"std_msgs/msg.py": "Float64 = object"}
    files |= {"rclpy/signals.py": "import rclpy._rclpy_pybind11"} if is_broken else {}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with started(*robot("--source", "ros2:///x?domain=3")) as run:
        read_until(run.stderr, "no topics at all" if is_broken else "position: data=2.5")
        run.send_signal(2)
        assert (run.wait(), run.stdout.read()) == (0, "" if is_broken else "3 1\nshut down\n")


@pytest.fixture
def rclpy(monkeypatch):
    """A stand-in for rclpy, whose node sees two publishers of /joint_states."""
    need("rosbags")
    rclpy = MagicMock()
    rclpy.__spec__ = MagicMock()
    for name in "rclpy", "sensor_msgs.msg", *(f"rclpy.{name}" for name in STAND_IN):
        monkeypatch.setitem(sys.modules, name, rclpy)
    rclpy.SingleThreadedExecutor().spin_once = lambda timeout_sec: time.sleep(0.01)
    node = rclpy.create_node()
    node.get_topic_names_and_types = lambda: [("/joint_states", ["sensor_msgs/msg/JointState"])]
    node.count_publishers = lambda topic: 2
    monkeypatch.setattr("slopeline_blocks.sources.ros2_source._PATIENCE", 0)
    monkeypatch.setattr("slopeline_blocks.sources.ros2_source.DISCOVERY_PERIOD", 0.002)
    monkeypatch.setattr("slopeline.sync.live_signals._DISCOVERY", 0.03)
    yield rclpy
    sys.modules.pop("slopeline.transport.ros2.rcl", None)


INFOS = {  # of the message `n` from the publisher `k`
    "gid": lambda n, k: {"publisher_gid": {"data": bytes([k + 1] * 16)}},
    "numbers": lambda n, k: {"publication_sequence_number": 1 + n + 700 * k},
    "equal numbers": lambda n, k: {"publication_sequence_number": 1 + n},
    "nothing": lambda n, k: {"publication_sequence_number": None},
}


@pytest.mark.parametrize("second", ["elbow", "wrist"])
@pytest.mark.parametrize("info", INFOS)
async def test_through_rclpy_two_publishers_of_one_joint_do_not_pass_for_one(info, second, rclpy):
    async with live(URL) as run:
        take = rclpy.create_node().create_subscription.call_args.args[2]
        for n in range(20):
            for k, joint in enumerate(["elbow", second]):
                message = joint_state(2 * n + k, joint, (2 * n + k) / 50 + k)
                take(message, {"source_timestamp": 1} | INFOS[info](n, k))
        await run.rows(40)
        if second == "elbow":
            await run.says("has 2 publishers" if info == "nothing" else "another publisher")
    assert ("publisher" in run.said) == (second == "elbow")
    if (info, second) != ("nothing", "elbow"):
        assert_right_or_missing(run.out["v.elbow"], 2, at_least=16 * (second == "wrist"))


async def test_behind_a_discovery_server_rclpy_asks_for_every_topic(rclpy, monkeypatch):
    monkeypatch.setenv("ROS_DISCOVERY_SERVER", "127.0.0.1:11811")
    seen = []
    rclpy.init = lambda **_: seen.append(os.environ.get("ROS_SUPER_CLIENT"))
    async with live(URL):
        assert (seen, os.environ.get("ROS_SUPER_CLIENT")) == (["TRUE"], None)


def test_it_keeps_to_this_host_unless_told_otherwise(monkeypatch):
    def reach(network=None, **variables):
        with monkeypatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
            return DiscoveryScope.chosen(None, network)

    assert reach() == reach(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST") == DiscoveryScope(0, False)
    assert reach(True) == reach(ROS_LOCALHOST_ONLY="0") == DiscoveryScope(0, True)
    assert reach(ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET", ROS_DOMAIN_ID="7") == DiscoveryScope(
        7, True
    )
    assert not reach(ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET", ROS_LOCALHOST_ONLY="1").network
    assert not reach(False, ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET").network
    assert reach(ROS_STATIC_PEERS="arm.local;10.0.0.2").peers == ("arm.local", "10.0.0.2")
    with pytest.raises(ConfigError, match="ROS_DOMAIN_ID is 'x'"):
        reach(ROS_DOMAIN_ID="x")


@pytest.mark.parametrize("url", ["ros2://", "ros2:///a//b", "ros2:///1a", "ros2:///a?msgs=absent"])
def test_wrong_urls_are_refused(url):
    need("cyclonedds")
    with pytest.raises(ConfigError, match=r"topic: |msgs: "):
        unopened(url)


def test_a_sink_may_not_feed_its_own_source():
    need("cyclonedds")
    blocks = {"in": {"type": "ros2_source", "topic": "/joint_states"}}
    blocks["out"] = {"type": "ros2_sink", "input": "in", "topic": "joint_states"}
    with pytest.raises(ConfigError, match="would get these results back"):
        Pipeline({"blocks": blocks})
