"""Plain ZeroMQ peers, written as their own guides teach, or set up wrongly."""

import json
import socket

import msgpack
import pytest
import zmq

from fault_support import peer
from feed_support import assert_right_or_missing, live
from slopeline.transport import keys, sockets
from support import free_endpoint, free_port

EPOCH = 1_750_000_000
SENDERS = {
    "a topic in the frame": lambda n: b"arm/1 " + json.dumps({"t": EPOCH + n, "x": n}).encode(),
    "and before msgpack": lambda n: b"arm" + msgpack.packb({"t": EPOCH + n, "x": n}),
    "the end of a C string": lambda n: json.dumps({"t": EPOCH + n, "x": n}).encode() + b"\0",
    "keys as bin": lambda n: msgpack.packb({b"t": EPOCH + n, b"seq": n, b"x": float(n)}),
    "integer keys": lambda n: msgpack.packb({"t": EPOCH + n, 7: n, "a": {1: n}}),
    "timestamps": lambda n: msgpack.packb({"t": msgpack.Timestamp(EPOCH + n), "x": n}),
    "a header of bin": lambda n: msgpack.packb(
        {b"header": {b"stamp": msgpack.Timestamp(EPOCH + n)}, b"name": [b"j"], b"position": [n]}
    ),
}


@pytest.mark.parametrize("sender", SENDERS)
async def test_every_usual_way_to_write_a_sample(sender):
    with peer(zmq.PUSH, bind=(endpoint := free_endpoint())) as feed:
        async with live(f"{endpoint}?socket=pull") as run:
            for n in range(9):
                feed.send(SENDERS[sender](n))
                await run.rows(n + 1)
    assert run.frames[0].t[0] == EPOCH * 10**9
    for name in (name for name in run.out if name.startswith("v.")):
        assert_right_or_missing(run.out[name], 1, at_least=5)
    assert len(run.out) == (5 if sender == "integer keys" else 3)
    assert "malformed" not in run.counters()


@pytest.mark.parametrize("ours", ["connect", "bind"])
async def test_a_peer_of_the_wrong_kind_is_named(ours):
    endpoint, theirs = free_endpoint(), {"connect": "bind", "bind": "connect"}[ours]
    async with live([], **{"in": {"type": "zmq_source", ours: endpoint}}) as run:
        with peer(zmq.PUSH, **{theirs: endpoint}):
            await run.says("must be a ZeroMQ PUB socket")


async def test_a_caller_that_is_first_to_hang_up_is_named_too():
    port = free_port()
    async with live([], **{"in": {"type": "zmq_source", "bind": f"tcp://127.0.0.1:{port}"}}) as run:
        socket.create_connection(("127.0.0.1", port)).close()
        await run.says("`peer_keys` here. It must be a ZeroMQ PUB socket")


async def test_a_listener_with_another_key_is_named(tmp_path):
    for name in "own", "expected":
        keys.generate(tmp_path / f"{name}.key")
    source = {"type": "zmq_source", "connect": free_endpoint(), "key": tmp_path / "own.key"}
    source["peer_keys"] = [tmp_path / "expected.key"]
    other = {"curve_secretkey": zmq.curve_keypair()[1], "curve_server": True}
    with peer(zmq.PUB, bind=source["connect"], **other):
        async with live([], **{"in": source}) as run:
            await run.says("Check the keys")


def test_a_name_with_only_an_ipv6_address_is_called_there(monkeypatch):
    with zmq.Context() as context, sockets.new_socket(context, zmq.SUB) as caller:
        for families in [socket.AF_INET6], [socket.AF_INET6, socket.AF_INET]:
            monkeypatch.setattr(socket, "getaddrinfo", lambda *_, f=families: [[a] for a in f])
            sockets.connect(caller, free_endpoint().replace("127.0.0.1", "localhost"))
            assert caller.ipv6 == (len(families) == 1)


@pytest.mark.parametrize("ours", ["connect", "bind"])
async def test_a_key_that_is_missing_here_is_named(ours):
    endpoint, theirs = free_endpoint(), {"connect": "bind", "bind": "connect"}[ours]
    public, secret = zmq.curve_keypair()
    curve = {"curve_publickey": public, "curve_secretkey": secret}
    curve |= {"curve_server": True} if theirs == "bind" else {"curve_serverkey": public}
    async with live([], **{"in": {"type": "zmq_source", ours: endpoint}}) as run:
        with peer(zmq.PUB, **{theirs: endpoint}, **curve):
            await run.says("set `key` and `peer_keys` here")
    assert "wrong kind" not in run.said
