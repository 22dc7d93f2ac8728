import json
import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import closing

import msgpack
import numpy as np
import pytest
import zmq
from PIL import ImageGrab

from slopeline.formats.messages.flat import flat_encoder
from slopeline.formats.messages.frames import FrameEncoder
from slopeline.frame import Frame, Stream
from slopeline.tools.scope import feed as feed_module
from slopeline.tools.scope.feed import Feed
from slopeline.tools.scope.history import History
from support import cli, free_endpoint, started, write_config

BLUE, ORANGE, STALE = (0x1F, 0x77, 0xB4), (0xFF, 0x7F, 0x0E), (0xFD, 0xEA, 0xEA)
PLOTS = (300, 50, 1090, 710)
SECOND_CHANNEL = (62, 78)


def encoded(kind, *times):
    frames = [Frame(t * 10**6, t[:, None] * 2.0, Stream(("v.x",), 1e6)) for t in times]
    if kind == "frames":
        return list(map(FrameEncoder().encode, frames))
    encoder = flat_encoder(as_json=kind == "json")
    return [payload for frame in frames for payload in encoder.encode(frame)]


def pieces(history):
    """The values of each stroke of the pen."""
    _, y = history.latest.envelope.line(0, 0)
    strokes = [part[part == part].tolist() for part in np.split(y, np.flatnonzero(y != y))]
    return [stroke for stroke in strokes if stroke]


@pytest.mark.parametrize("kind", ["msgpack", "json", "frames"])
def test_the_history_shows_what_was_sent(kind):
    history = History(0.1)
    history.take(encoded(kind, np.arange(3), np.arange(50, 53)))
    assert pieces(history) == [[0, 2, 4], [100, 102, 104]]
    history.take(encoded(kind, np.arange(140, 142)))
    assert pieces(history) == [[100, 102, 104], [280, 282]]
    history.take(encoded(kind, np.arange(2)))  # the sender has started again
    assert pieces(history) == [[0, 2]]


def test_a_std_channel_is_a_band_that_breaks_at_a_gap():
    history = History(1)
    history.take(msgpack.packb({"t": t, "v.x": 5, "v.x.std": 1}) for t in (0, 0.01, 0.02, 0.5))
    seconds, low, high = history.latest.envelope.band(0, 0)
    assert seconds[low == 3].tolist() == seconds[high == 7].tolist() == [0, 0.01, 0.02, 0.5]
    assert np.isnan(low[-2])
    assert history.latest.envelope.band(1, 0) is None


@pytest.mark.parametrize("kind", ["msgpack", "frames"])
def test_a_lost_message_is_a_gap(kind):
    messages = encoded(kind, *np.arange(5)[:, None])
    history = History(1)
    history.take(messages[:2] + messages[3:])
    assert pieces(history) == [[0, 2], [6, 8]]


def test_odd_messages_do_no_harm():
    history = History(1)
    odd = [b"", b"\xff", b"[1]", b'{"t": "x", "a": 1}', b'{"a": "b"}', b'{"slopeline": 1}']
    history.take([*odd, json.dumps({"t": 0, "a": 10**400}).encode(), b'{"t": 0.1, "a": 3}'])
    assert pieces(history) == [[3]]
    assert history.problem
    history.take(msgpack.packb({f"new{n}": 1}) for n in range(100))
    assert len(history.groups) <= 16


def test_a_scope_that_is_too_busy_holds_nothing_back(tmp_path, monkeypatch):
    """A run that can wait does wait for its subscribers, and this one reads only at the end."""
    endpoint = free_endpoint()
    blocks = {
        "arm": {"type": "simulator", "realtime": False, "duration": 20, "joints": 64},
        "out": {"type": "zmq_sink", "input": "arm", "bind": endpoint, "subscribers": 1},
    }
    with closing(Feed(endpoint, "", History(10))) as feed:
        cli("run", write_config(tmp_path, blocks))
        monkeypatch.setattr(feed_module, "_MAX_BEHIND", 0)
        monkeypatch.setattr(feed_module, "_READ_FOR", 0.01)
        feed.read()
        assert (feed.state, feed.skips) == ("live", 1)
        samples = feed.history.samples
        feed.read()
        assert 0 < feed.history.samples == samples < 20_000


@pytest.fixture
def display():
    if missing := [tool for tool in ("Xvfb", "xdotool") if not shutil.which(tool)]:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"a real window needs {' and '.join(missing)}: apt install xvfb xdotool")
    arguments = "-displayfd", 1, "-nolisten", "tcp", "-screen", 0, "1100x720x24"
    with started(*arguments, program=["Xvfb"]) as server:
        yield ":" + server.stdout.readline().strip()
        server.terminate()
        server.wait()


def until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def test_in_a_real_window(display):
    env = os.environ | {"DISPLAY": display, "QT_QPA_PLATFORM": "xcb"}

    def xdotool(*args):
        return subprocess.run(["xdotool", *map(str, args)], env=env, capture_output=True).stdout

    def state_is(state):
        assert scope.poll() is None, scope.stderr.read()
        return xdotool("search", "--onlyvisible", "--name", f"^{state}: ").decode().strip()

    def picture():
        return np.array(ImageGrab.grab(PLOTS, xdisplay=display))

    def shows(colour):
        return (picture() == colour).all(axis=2).sum() > 20

    def send():
        for n in range(10**6):
            sample = {"t": n / 100, "p.a": np.sin(n / 20), "p.b": np.cos(n / 20), "v.a": n % 50}
            socket.send(msgpack.packb(sample))
            if silent.wait(0.01):
                return

    endpoint, silent = free_endpoint(), threading.Event()
    with (
        zmq.Context() as context,
        context.socket(zmq.PUB) as socket,
        started("scope", endpoint, "--window=2", env=env) as scope,
    ):
        socket.linger = 0
        socket.bind(endpoint)
        window = until(lambda: state_is("waiting"))
        (sender := threading.Thread(target=send)).start()
        try:
            until(lambda: state_is("live") and shows(BLUE) and shows(ORANGE))
            xdotool("windowfocus", "--sync", window, "key", "space")
            until(lambda: state_is("paused"))
            xdotool("mousemove", *SECOND_CHANNEL, "click", 1)
            until(lambda: shows(BLUE) and not shows(ORANGE))
            until(lambda: np.array_equal(picture(), time.sleep(0.3) or picture()))
            frozen = picture()
            xdotool("key", "space")
            until(lambda: state_is("live") and not np.array_equal(picture(), frozen))
        finally:
            silent.set()
            sender.join()
        until(lambda: state_is("stale") and shows(STALE) and shows(BLUE))
        scope.send_signal(signal.SIGINT)
        assert scope.wait() == 0
        assert "Traceback" not in scope.stderr.read()


def test_without_a_display_it_says_so():
    env = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    done = cli("scope", free_endpoint(), status=1, env=env | {"QT_QPA_PLATFORM": "xcb"})
    assert "docs/config.md" in done.stderr
