import json
import os
import resource
import signal
import socket
import time
from pathlib import Path

import numpy as np
import pytest

from feed_support import VELOCITY, assert_right_or_missing, need, read_all, viewable
from slopeline import ConfigError
from support import ROOT, cli, free_port, read_output, read_until, started, write_config

SAMPLE = ROOT / "tests" / "data" / "recording_v1.mcap"
SIMULATOR = {"type": "simulator", "rate": 1000}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    need("mcap")
    monkeypatch.chdir(tmp_path)


def printing(folder, source):
    return write_config(
        folder, {"in": source, "out": {"type": "file_sink", "input": "in", "path": "-"}}
    )


def test_several_live_sources_replay_bit_for_bit(tmp_path):
    port = free_port(socket.SOCK_DGRAM)
    blocks = {
        "in": {"type": "udp_source", "port": port},  # stamped on arrival
        "arm": SIMULATOR | {"process": "sensor", "resolution": 1e-6},
        "v": VELOCITY,
        "w": VELOCITY | {"input": "arm", "arithmetic": "float"},
        "a": {"type": "file_sink", "input": ["in", "v"], "path": "-"},
        "b": {"type": "file_sink", "input": ["arm", "w"], "path": "b.csv"},
    }
    config = write_config(tmp_path, blocks)
    with (
        started("run", config, "--record", "run.mcap") as run,
        socket.socket(type=socket.SOCK_DGRAM) as peer,
    ):
        read_until(run.stderr, "taking samples")
        printed = ""
        for seq in [*range(30), *range(35, 65)]:
            peer.sendto(json.dumps({"seq": seq, "x": seq**1.5}).encode(), ("127.0.0.1", port))
            printed += run.stdout.readline() + ("" if seq else run.stdout.readline())
            time.sleep(0.003)
        run.send_signal(signal.SIGINT)
        assert run.wait() == 0
    velocity, logged = read_output(printed)["v.x"], (tmp_path / "b.csv").read_bytes()
    assert np.isnan(velocity[30:34]).all()
    assert not np.isnan(velocity).all()
    assert logged.count(b"\n") > 100

    assert cli("run", config, "--source", "run.mcap").stdout == printed
    assert (tmp_path / "b.csv").read_bytes() == logged

    from mcap.reader import make_reader

    with open("run.mcap", "rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert {c.topic for c in reader.get_summary().channels.values()} >= {"in", "arm"}
    rows = viewable(Path("run.mcap"))["in"]
    present = ~np.isnan(read_output(printed)["in.x"])  # a stall on a busy machine blanks some
    assert [list(row) for row in rows] == [["t", "t_ns", "x"][: 2 + int(has)] for has in present]


async def test_after_a_kill_all_but_the_last_second_is_there(tmp_path):
    with started("run", printing(tmp_path, SIMULATOR), "--record", "run.mcap") as run:
        printed = read_output("".join(run.stdout.readline() for _ in range(1500)))
        run.kill()
    out, replay = await read_all("run.mcap")
    kept = min(len(out["t"]), 1499)
    assert kept >= 499
    for name, column in printed.items():
        np.testing.assert_array_equal(out[name][:kept], column[:kept])
    assert "cut short" in replay.said


async def test_a_stalled_disk_holds_nothing_up_and_loses_nothing(tmp_path):
    os.mkfifo("disk")
    disk = os.open("disk", os.O_RDONLY | os.O_NONBLOCK)
    config = printing(tmp_path, SIMULATOR | {"rate": 10_000})
    flags = "--record", "disk", "--stats", "stats.json"
    with started("run", config, *flags) as run, open(disk, "rb") as stalled:
        assert all(run.stdout.readline() for _ in range(12_000))  # far more than a pipe holds
        run.send_signal(signal.SIGINT)
        os.set_blocking(disk, True)
        with started("-c", "cat > run.mcap", program=["sh"], stdin=stalled) as copy:
            rows = 11_999 + len(run.stdout.readlines())
            assert run.wait() == copy.wait() == 0
    assert os.path.getsize("run.mcap") > 2 * 65536
    counters = json.loads(Path("stats.json").read_text())["blocks"]
    rows += counters["out"]["lost"]  # a stop waits only briefly for this test to read them
    assert len((await read_all("run.mcap"))[0]["t"]) == counters["in"]["samples"] == rows


async def test_a_full_disk_is_a_clear_error_and_the_rest_can_be_replayed(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (80_000, 80_000))

    config = printing(tmp_path, SIMULATOR)
    done = cli("run", config, "--record", "run.mcap", status=1, preexec_fn=small_disk)
    assert "cannot write to run.mcap: File too large" in done.stderr
    out, _ = await read_all("run.mcap")
    for name, column in read_output(done.stdout).items():
        np.testing.assert_array_equal(out[name], column[: len(out[name])])


def test_nothing_is_overwritten_and_a_failed_start_leaves_no_file(tmp_path):
    from slopeline.config import load
    from slopeline.tools.recorder import add_recorders

    (tmp_path / "old.mcap").write_bytes(SAMPLE.read_bytes())
    (tmp_path / "link").symlink_to("old.mcap")
    config = printing(tmp_path, SIMULATOR)
    for name in "old.mcap", "link", "stats.json":
        with pytest.raises(ConfigError, match="another path"):
            add_recorders(load(config), tmp_path / name, tmp_path / "stats.json")
    (tmp_path / "in.csv").write_text("t,x\n0,1\n")
    cli("run", config, "--source", "in.csv", "--record", "in.csv", status=2)
    cli("run", config, "--source", "stdin://", "--record", "new.mcap", input="")
    assert not (tmp_path / "new.mcap").exists()
    assert (tmp_path / "in.csv").read_text() == "t,x\n0,1\n"


@pytest.mark.parametrize("version", [1, 2])
async def test_the_sample_of_each_version_stays_readable(version):
    out, run = await read_all(str(SAMPLE.with_stem(f"recording_v{version}")))
    kept = [*range(10), *range(20, 30)]
    assert out["t"].tolist() == [i * 10**7 for i in kept]
    assert out["in.x"].tolist() == [i / 4 for i in kept]
    assert_right_or_missing(out["v.x"], 25, at_least=12)
    assert np.isnan(out["v.x"][10:14]).all()
    assert not run.said


async def test_a_replay_can_be_paced_or_given_a_rate():
    assert (await read_all(f"replay://{SAMPLE}?realtime=true"))[0]["t"][-1] == 29 * 10**7
    assert_right_or_missing(
        (await read_all(f"replay://{SAMPLE}?rate=101"))[0]["v.x"], 25.25, at_least=12
    )


async def test_a_damaged_part_is_skipped_and_leaves_a_gap(tmp_path):
    from slopeline.formats.messages.frames import FrameEncoder
    from slopeline.formats.recording import RecordingWriter
    from slopeline.frame import Frame, Stream

    with open("run.mcap", "wb") as file:
        writer, encoder, starts = RecordingWriter(file, ["in"]), FrameEncoder(), []
        for i in np.arange(40).reshape(4, 10):
            starts.append(file.tell())
            frame = Frame(i * 10**9, 2.0 * i[:, None], Stream(("x",), 1e9, uniform=True))
            writer.add_frames("in", 0, [encoder.encode(frame)])
            writer.flush()
        writer.finish()
        for start in starts[::2]:
            file.seek(start + 100)
            file.write(b"damage")
    out, run = await read_all("run.mcap")
    assert_right_or_missing(out["v.x"], 2, at_least=12)
    assert (run.counters()["damaged"], run.counters()["lost"]) == (2, 20)


async def test_other_files_and_versions_are_refused(tmp_path):
    newer = SAMPLE.read_bytes().replace(b"version\x01\0\0\x001", b"version\x01\0\0\x003")
    for content, cure in (newer, "Upgrade"), (b"t,x\n", "no recording"), (b"", "no recording"):
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(ConfigError, match=cure):
            await read_all("replay://file")
    with pytest.raises(ConfigError, match="Choose from: in"):
        await read_all(f"replay://{SAMPLE}?source=other")
