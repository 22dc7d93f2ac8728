import pytest

from slopeline.config import load
from slopeline.errors import ConfigError
from slopeline.formats.kernel_file import KernelFile, write_kernel_file
from slopeline.kernels import Kernel
from slopeline.tools.export import write_c
from slopeline.tools.export.refusals import HANDLED
from support import ROBOT, cli, write_config

SOURCE = {"type": "push_source", "rate": 100}
SPEED = {"type": "differentiator", "input": "in"}
TRACKER = {"type": "tracker", "input": "in", "bandwidth": 5}
UNWRAP = {"type": "unwrap", "input": "in"}


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({}, "nothing to export"),
        ({"v": SPEED, "in": {"type": "push_source"}}, "in: .* needs a `rate`"),
        ({"v": SPEED, "in": SOURCE | {"arithmetic": "float"}}, "in: .* takes counts"),
        ({"v": SPEED | {"arithmetic": "float"}}, "v: .* integers only"),
        ({"v": SPEED | {"boundary": "fit"}}, "v: fitting the ends"),
        ({"v": SPEED, "s": {"type": "select", "input": "in"}}, "s: .* select cannot"),
        ({"t": TRACKER | {"max_missing": 3}}, "t: .* bridges no missing"),
        ({"t": TRACKER | {"bandwidth": 1e-3}}, "t.bandwidth: is too low"),
        ({"t": TRACKER, "d": {"type": "despike", "input": "t"}}, "d.input: .* before 't'"),
        ({"t": {"type": "tachometer", "input": "in", "rate": 10}}, "t: .* Remove `rate`"),
        ({"in": SOURCE | {"resolution": 0.5}, "u": UNWRAP | {"bits": 8}}, "u.bits: takes counts"),
        ({"in": SOURCE | {"resolution": 1}, "u": UNWRAP}, "u.period: is only 6.28 counts"),
        ({"v": SPEED, "w": SPEED | {"input": ["in", "v"]}}, "w: a join"),
        ({"v": SPEED, "b": SOURCE, "w": SPEED | {"input": "b"}}, "one input"),
    ],
)
def test_what_cannot_be_exported(tmp_path, blocks, message):
    with pytest.raises(ConfigError, match=message):
        write_c(load({"blocks": {"in": SOURCE} | blocks}), tmp_path / "c", "slopeline")
    assert not (tmp_path / "c").exists()


def test_a_setting_that_the_export_does_not_know_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(HANDLED, "tracker", {"bandwidth"})
    write_c(load({"blocks": {"in": SOURCE, "t": TRACKER | {"order": 3}}}), tmp_path, "default")
    with pytest.raises(ConfigError, match="t: `order` cannot be exported"):
        write_c(load({"blocks": {"in": SOURCE, "t": TRACKER | {"order": 2}}}), tmp_path, "other")


def test_the_command_reports_the_costs_that_the_header_gives(tmp_path):
    report = cli("export", ROBOT, "-o", tmp_path, "--input-bits", 14).stderr
    header = (tmp_path / "slopeline.h").read_text()
    assert "counts from -8192 to 16383, each worth 1." in report
    for cost in "RAM: 516 bytes", "Flash: 3,128 bytes of tables", "up to 792 multiplications":
        assert cost in report
        assert cost in header


def test_a_shift_that_depends_on_the_channels(tmp_path):
    short, long = (Kernel(taps, 2, order=1, degree=1) for taps in [(1, 0, -1), (9, -16, 7)])
    write_kernel_file(tmp_path / "k.yaml", KernelFile(100, short, {"x": long}))
    speed = SPEED | {"kernel": str(tmp_path / "k.yaml")}
    blocks = {"in": SOURCE, "v": speed, "w": SPEED | {"input": "v"}}
    with pytest.raises(ConfigError, match="holds one kernel"):
        write_c(load({"blocks": blocks}), tmp_path, "slopeline")


def test_only_an_earlier_export_is_overwritten(tmp_path):
    graph = load(ROBOT)
    assert write_c(graph, tmp_path, "arm") == write_c(graph, tmp_path, "arm")
    (tmp_path / "main.c").write_text("int main;")
    for folder, name, message in [
        (tmp_path, "main", "would be lost"),
        (tmp_path / "main.c", "arm", "is a file"),
        (tmp_path, "../arm", "cannot begin a name"),
    ]:
        with pytest.raises(ConfigError, match=message):
            write_c(graph, folder, name)
    assert (tmp_path / "main.c").read_text() == "int main;"
    assert not (tmp_path / "main.h").exists()


def test_a_file_source_works_once_it_has_a_rate(tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n0,1\n0.01,2\n")
    config = write_config(tmp_path, {"in": {"type": "file_source", "path": "x.csv"}, "v": SPEED})
    assert "--set in.rate=HZ" in cli("export", config, "-o", tmp_path, status=2).stderr
    cli("export", config, "-o", tmp_path, "--set", "in.rate=100")
    assert "#define SLOPELINE_RATE_HZ 100\n" in (tmp_path / "slopeline.h").read_text()
