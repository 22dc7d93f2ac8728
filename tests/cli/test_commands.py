import contextlib
import json
import os

import pytest

import slopeline
from support import cli, free_endpoint, robot, started


def test_version():
    assert cli("--version", own_process=True).stdout == f"slopeline {slopeline.__version__}\n"


def test_kernel():
    figures = json.loads(cli("kernel", "--length", 7, "--degree", 1, "--json").stdout)
    assert (figures["taps"], figures["denominator"]) == ([1, 4, 5, 0, -5, -4, -1], 32)
    assert (figures["delay"], figures["noise_gain"]) == (3, pytest.approx(84**0.5 / 32))
    assert "3 samples, 30 ms" in cli("kernel", "--length", 7, "--degree", 1, "--rate", 100).stdout
    assert "--length: 2 is too short" in cli("kernel", "--length", 2, status=2).stderr


def test_a_recorder_shows_no_latency(tmp_path):
    finite = "--set", "arm.duration=0.05", "--set", "arm.process=main"
    summary = cli(*robot(*finite, "--record", tmp_path / "run.mcap")).stderr.splitlines()[-1]
    assert summary.endswith("us to control")


def test_the_table_of_a_file_ends_with_no_rate_or_latency(tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n" + "".join(f"{n / 100},{n}\n" for n in range(300)))
    screen, terminal = os.openpty()
    arguments = robot("--source", tmp_path / "x.csv")
    env = os.environ | {"TERM": "xterm", "NO_COLOR": "1"}
    shown = b""
    with started(*arguments, stdout=terminal, stderr=terminal, env=env) as process:
        os.close(terminal)
        with open(screen, "rb", buffering=0) as output, contextlib.suppress(OSError):
            while chunk := output.read(4096):
                shown += chunk
        assert process.wait() == 0
    row, *rest = shown.decode().rpartition(" control ")[2].splitlines()
    assert row.split() == ["300", "0"]
    assert "Ended." in "".join(rest)


def test_blocks():
    listing = cli("blocks").stdout
    assert "zmq_sink" in listing
    assert "failed to load" not in listing
    assert "family: holoborodko | savgol" in cli("blocks", "differentiator").stdout
    assert "Did you mean 'fir'" in cli("blocks", "fit", status=2).stderr


@pytest.mark.parametrize("wire_format", ["msgpack", "json", "frames"])
def test_echo(wire_format):
    endpoint = free_endpoint()
    settings = "--set", f"control.format={wire_format}", "--set", "control.subscribers=1"
    with started(*robot(*settings, endpoint=endpoint)):
        samples = [json.loads(line) for line in cli("echo", endpoint, "-n", 20).stdout.splitlines()]
    assert [sample["t"] for sample in samples] == [n / 1000 for n in range(20)]
    assert samples[0]["position.joint1"] is None
    assert abs(samples[-1]["position.joint1"]) < 3
