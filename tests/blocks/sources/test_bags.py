"""Bags as rosbags writes them."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from feed_support import assert_right_or_missing, need, read_all
from slopeline import ConfigError, SlopelineError
from slopeline.config.registry import find_source

EPOCH = 1_700_000_000 * 10**9
STEP = 10**7
NONE = np.zeros(0)


class Bag:
    def __init__(self, folder, kind="db3"):
        need("rosbags")
        from rosbags import rosbag1, rosbag2
        from rosbags.typesys import Stores, get_typestore

        self.ros1 = kind == "bag"
        self.store = get_typestore(Stores.ROS1_NOETIC if self.ros1 else Stores.LATEST)
        self.path = folder / ("run 1.bag" if self.ros1 else "run 1")
        plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
        self._writer = (
            rosbag1.Writer(self.path)
            if self.ros1
            else rosbag2.Writer(self.path, version=9, storage_plugin=plugin)
        )
        self._topics = {}

    def __enter__(self):
        self._writer.open()
        return self

    def __exit__(self, *_):
        self._writer.close()

    def make(self, kind, *values, **fields):
        return self.store.types[kind.replace("/", "/msg/")](*values, **fields)

    def header(self, i):
        stamp = self.make("builtin_interfaces/Time", *divmod(EPOCH + i * STEP, 10**9))
        seq = {"seq": i} if self.ros1 else {}
        return self.make("std_msgs/Header", stamp=stamp, frame_id="", **seq)

    def write(self, topic, i, message, cut=None):
        kind = message.__msgtype__
        if topic not in self._topics:
            self._topics[topic] = self._writer.add_connection(topic, kind, typestore=self.store)
        raw = (self.store.serialize_ros1 if self.ros1 else self.store.serialize_cdr)(message, kind)
        late = 1000 + i % 3 * 10**6  # the bag gets each message after a varying delay
        self._writer.write(self._topics[topic], EPOCH + i * STEP + late, raw[:cut])

    def joints(self, i, cut=None, **positions):
        values = np.array(list(positions.values()), float)
        state = "sensor_msgs/JointState", self.header(i), list(positions), values, NONE, -values
        self.write("/joint_states", i, self.make(*state), cut)

    def imu(self, i, topic="/imu"):
        vector, unknown = self.make("geometry_msgs/Vector3", i, 0, 0), np.full(9, -1.0)
        parts = self.make("geometry_msgs/Quaternion", 0, 0, 0, 0), unknown
        parts += (vector, np.zeros(9)) * 2
        self.write(topic, i, self.make("sensor_msgs/Imu", self.header(i), *parts))


def arm(folder, kind):
    with Bag(folder, kind) as bag:
        for i in range(30):
            bag.joints(i, finger=7)
            bag.joints(i, **dict([("elbow", i), ("wrist", -2 * i)][:: 1 if i % 2 else -1]))
            bag.imu(i)
    return bag.path


@pytest.mark.parametrize(
    ("kind", "inner"), [("bag", 0), ("db3", 0), ("db3", 1), ("mcap", 0), ("mcap", 1)]
)
async def test_a_plain_path_just_works_and_joints_are_matched_by_name(tmp_path, kind, inner):
    path = arm(tmp_path, kind)
    out, _ = await read_all(str(next(path.glob(f"*.{kind}")) if inner else path))
    assert out["t"].tolist() == [EPOCH + i * STEP for i in range(30)]
    assert_right_or_missing(out["v.elbow"], 100, at_least=26)
    assert_right_or_missing(out["v.wrist"], -200, at_least=26)
    assert_right_or_missing(out["v.finger"], 0, at_least=26)


async def test_topics_columns_and_times_can_be_chosen(tmp_path):
    path = arm(tmp_path, "bag")
    out, _ = await read_all(f"bag://{path}?columns=effort.wrist&time=bag")
    assert out["in.effort.wrist"].tolist() == [2 * i for i in range(30)]
    assert out["t"][:2].tolist() == [EPOCH + 1000, EPOCH + STEP + 1001000]
    out, _ = await read_all(f"bag://{path}?topic=imu")
    assert [name for name in out if name.startswith("in.")] == [
        f"in.{part}.{axis}"
        for part in ("angular_velocity", "linear_acceleration")
        for axis in "xyz"
    ]
    assert_right_or_missing(out["v.angular_velocity.x"], 100, at_least=26)
    for query, cure in ("columns=elbo", "'elbow'"), ("topic=/imo", "'/imu'"):
        with pytest.raises(ConfigError, match=f"Did you mean {cure}"):
            await read_all(f"bag://{path}?{query}")


async def test_any_number_by_its_path_in_a_bag_without_definitions(tmp_path):
    with Bag(tmp_path) as bag:
        layout = bag.make("std_msgs/MultiArrayLayout", [], 0)
        for i in range(10):
            data = np.array([0, 2**60 + i])
            bag.write("/counts", 3 * i, bag.make("std_msgs/Int64MultiArray", layout, data))
    with closing(sqlite3.connect(next(bag.path.glob("*.db3")))) as database, database:
        database.execute("DELETE FROM message_definitions")
    out, _ = await read_all(f"bag://{bag.path}?columns=data.1")
    assert_right_or_missing(out["v.data.1"], 100 / 3, at_least=6)


async def test_a_bag_without_definitions_is_read_as_humble_or_by_the_msg_files_in_it(tmp_path):
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    text = "float32 angle\n"
    with Bag(tmp_path) as bag:
        bag.store = get_typestore(Stores.ROS2_HUMBLE)
        bag.store.register(get_types_from_msg(text, "legs/msg/Knee"))
        for i in range(10):
            bag.write("/range", i, bag.make("sensor_msgs/Range", bag.header(i), 0, 1, 0, 9, i))
            bag.write("/knee", 3 * i, bag.make("legs/Knee", 3 * i))
    with closing(sqlite3.connect(next(bag.path.glob("*.db3")))) as database, database:
        database.execute("DELETE FROM message_definitions")
    out, _ = await read_all(f"bag://{bag.path}?topic=/range")
    assert_right_or_missing(out["v.range"], 100, at_least=6)
    with pytest.raises(ConfigError, match=r"no definition of legs/msg/Knee.*Put its \.msg file"):
        await read_all(f"bag://{bag.path}?topic=/knee")
    (bag.path / "Knee.msg").write_text(text)
    out, _ = await read_all(f"bag://{bag.path}?topic=/knee")
    assert_right_or_missing(out["v.angle"], 100, at_least=6)


async def test_the_rows_in_a_write_ahead_log_are_read_and_the_bag_is_left_alone(tmp_path):
    path, crashed = next(arm(tmp_path, "db3").glob("*.db3")), tmp_path / "crashed"
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        late = database.execute("SELECT * FROM messages WHERE id > 45").fetchall()
        database.execute("DELETE FROM messages WHERE id > 45")
        database.execute("PRAGMA journal_mode = WAL")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", late)
        shutil.copytree(path.parent, crashed)
    before = {part: part.read_bytes() for part in crashed.iterdir()}
    out, _ = await read_all(str(crashed))
    assert out["t"].tolist() == [EPOCH + i * STEP for i in range(30)]
    assert before == {part: part.read_bytes() for part in crashed.iterdir()}


async def test_a_bad_message_is_counted_and_skipped(tmp_path):
    with Bag(tmp_path) as bag:
        for i in range(20):
            bag.joints(i, cut=20 if i == 10 else None, elbow=i)
    out, run = await read_all(str(bag.path))
    assert_right_or_missing(out["v.elbow"], 100, at_least=15)
    assert run.counters()["malformed"] == 1


async def test_a_choice_of_topics_and_a_cut_bag_are_clear_errors(tmp_path):
    with Bag(tmp_path, "bag") as bag:
        bag.imu(0, "/left")
        bag.imu(0, "/right")
    with pytest.raises(ConfigError, match="/left, /right"):
        await read_all(str(bag.path))
    bag.path.write_bytes(bag.path.read_bytes()[:5000])
    with pytest.raises(SlopelineError, match="rosbag reindex"):
        await read_all(str(bag.path))


def test_other_files_stay_with_the_table_reader(tmp_path):
    for name, content in ("a.bag", b"t,x\n"), ("b.csv", "t,x\n".encode("utf-16")):
        (tmp_path / name).write_bytes(content)
        assert find_source(str(tmp_path / name))[0] == "file_source"
    assert find_source("-") == ("file_source", {"path": "-"})


async def test_a_publisher_that_starts_late_has_its_joints_on_its_own_stamps(tmp_path):
    with Bag(tmp_path, "mcap") as bag:
        for i in range(600):
            bag.joints(i, elbow=i)
            if i >= 300 and i % 3 == 0:
                bag.joints(i, finger=-i)
    out, run = await read_all(str(bag.path))
    assert_right_or_missing(out["v.elbow"], 100, at_least=596)
    assert_right_or_missing(out["v.finger"], -100, at_least=96)
    assert "warning" not in run.said


@pytest.mark.parametrize("kind", ["db3", "mcap"])
async def test_transforms_go_by_their_frame_and_stamp(tmp_path, kind):
    with Bag(tmp_path, kind) as bag:

        def transform(name, i, x):
            place = bag.make("geometry_msgs/Vector3", x, 0, 0)
            move = bag.make(
                "geometry_msgs/Transform", place, bag.make("geometry_msgs/Quaternion", 0, 0, 0, 1)
            )
            return bag.make("geometry_msgs/TransformStamped", bag.header(i), name, move)

        for i in range(40):
            both = [transform("/base", i, i), transform("tool", 2 * i - 7, -6 * i)]
            bag.write("/tf", i, bag.make("tf2_msgs/TFMessage", both[:: 1 if i % 3 < 2 else -1]))
    out, _ = await read_all(str(bag.path))
    assert_right_or_missing(out["v.base.translation.x"], 100, at_least=36)
    assert_right_or_missing(out["v.tool.translation.x"], -300, at_least=36)
    out, _ = await read_all(f"bag://{bag.path}?columns=transforms.1.transform.translation.x")
    assert_right_or_missing(out["v.transforms.1.transform.translation.x"], -300, at_least=36)


async def test_a_split_bag_is_read_whole_whatever_its_other_topics_and_qos(tmp_path):
    paths = []
    for part in range(11):
        (tmp_path / str(part)).mkdir()
        with Bag(tmp_path / str(part)) as bag:
            for i in range(part * 5, part * 5 + 5):
                bag.joints(i, elbow=i)
                bag.imu(i)
        paths.append(next(bag.path.glob("*.db3")).rename(tmp_path / f"run_{part}.db3"))
        with closing(sqlite3.connect(paths[-1])) as database, database:
            database.execute("UPDATE topics SET offered_qos_profiles = ?", [f"- depth: {part}"])
            database.execute(
                "UPDATE message_definitions SET encoding = 'unknown', "
                "encoded_message_definition = '?' WHERE topic_type LIKE '%Imu'"
            )
    out, _ = await read_all(str(tmp_path))
    assert_right_or_missing(out["v.elbow"], 100, at_least=51)


@pytest.mark.parametrize("mode", ["FILE", "MESSAGE"])
async def test_a_compressed_bag(tmp_path, mode):
    from rosbags.rosbag2 import CompressionFormat, CompressionMode

    bag = Bag(tmp_path)
    bag._writer.set_compression(CompressionMode[mode], CompressionFormat.ZSTD)
    with bag:
        for i in range(20):
            bag.joints(i, elbow=i)
    assert_right_or_missing((await read_all(str(bag.path)))[0]["v.elbow"], 100, at_least=16)


async def test_an_mcap_bag_without_its_end_gives_what_is_there(tmp_path):
    path = next(arm(tmp_path, "mcap").glob("*.mcap"))
    content = path.read_bytes()
    path.write_bytes(content[: int.from_bytes(content[-28:-20], "little") - 20])
    out, run = await read_all(str(path))
    assert_right_or_missing(out["v.elbow"], 100, at_least=26)
    assert run.counters()["unfinished"] == 1
