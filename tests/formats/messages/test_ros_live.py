"""The quick reading of ROS messages, against the general one through rosbags."""

import numpy as np
import pytest

from feed_support import need
from slopeline.errors import Malformed
from slopeline.formats.messages import ros_live
from slopeline.formats.messages.ros_types import find_type
from slopeline.formats.messages.signals import Senders

OWN = "bool on\nbyte b\nchar c\nint64[2] big\nstring<=9 text\nuint16[] few\nfloat32 f\nfloat64 d"
KINDS = (
    "sensor_msgs/msg/JointState sensor_msgs/msg/Imu nav_msgs/msg/Odometry tf2_msgs/msg/TFMessage"
)


def make(type, form, detail, random):
    """A random value for a field."""
    if form == 2:
        fields = [make(type, *field, random) for _, field in type.store.fielddefs[detail][1]]
        return type.store.types[detail](*fields)
    if form != 1:
        items = [make(type, *detail[0], random) for _ in range(detail[1] if form == 3 else 2)]
        return np.array(items) if isinstance(items[0], np.generic) else items
    if detail[0] == "string":
        return str(random.choice(["a", "b", "ccc"], p=[0.5, 0.45, 0.05]))
    dtype = np.dtype({"char": "uint8", "byte": "int8"}.get(detail[0], detail[0]))
    if dtype.kind in "fb":
        return dtype.type(random.normal() * random.integers(2))
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, dtype=dtype)


def read(decoder, raw):
    try:
        return [(s, t, [*values], sender) for s, t, values, sender in decoder.samples((raw, 7, 1))]
    except Malformed as why:
        return str(why)


@pytest.mark.parametrize("little_endian", [True, False])
@pytest.mark.parametrize("kind", [*KINDS.split(), "own/msg/Odd"])
def test_a_known_shape_reads_as_the_general_way_does(kind, little_endian, tmp_path, monkeypatch):
    need("rosbags")
    (tmp_path / "Odd.msg").write_text(OWN)
    type, random = find_type(kind, [tmp_path]), np.random.default_rng(1)
    quick, general = (ros_live.RosDecoder("/t", type, (), by_header=True) for _ in range(2))
    monkeypatch.setattr(general, "_cache_shape", lambda raw: None)
    decoded, decode = [], quick._decode
    monkeypatch.setattr(quick, "_decode", lambda raw: decoded.append(raw) or decode(raw))
    for _ in range(20):
        message = make(type, 2, kind, random)
        raw = bytes(type.store.serialize_cdr(message, kind, little_endian=little_endian))
        for _ in range(8):  # the same, with a bit changed anywhere
            changed = bytearray(raw)
            changed[random.integers(len(raw))] ^= 1 << random.integers(8)
            for each in raw, bytes(changed):
                np.testing.assert_equal(read(quick, each), read(general, each))
    assert quick.names == general.names
    assert len(decoded) < 0.7 * 320


def test_a_standard_type_is_that_of_the_peers_release():
    need("rosbags")
    older = find_type("sensor_msgs/msg/Range")
    newer = find_type(older.kind, their_hash="RIHS01_" + "0" * 64)
    assert ["variance" in dict(t.store.fielddefs[t.kind][1]) for t in (older, newer)] == [0, 1]
    assert newer.differs_from("RIHS01_" + "0" * 64)
    assert not newer.differs_from(newer.hash)


def test_an_array_that_grows_adds_its_channels():
    need("rosbags")
    type = find_type("std_msgs/msg/Float64MultiArray")
    decoder, kinds = ros_live.RosDecoder("/t", type, (), by_header=True), type.store.types
    for size in 0, 2, 1, 3, 2:
        message = kinds[type.kind](kinds["std_msgs/msg/MultiArrayLayout"]([], 0), np.ones(size))
        decoder.samples((bytes(type.store.serialize_cdr(message, type.kind)), 0, 0))
    assert decoder.names == ("layout.data_offset", "data.0", "data.1", "data.2")


@pytest.mark.parametrize(
    ("senders", "breaks"), [("aaabbb", [3]), ("ababab", [2, 3, 4, 5]), ("abcdef", [])]
)
def test_another_sender_is_a_break_but_a_counter_is_not(senders, breaks):
    seen = Senders()
    assert [n for n, sender in enumerate(senders) if seen.is_another(sender)] == breaks
