from pathlib import Path

import pytest

from filter_support import frame_of, make, run
from slopeline.errors import ConfigError
from slopeline.formats.fused_file import FusedFile, read_fused_file, write_fused_file
from slopeline.kernels.fused import complementary

DATA = Path(__file__).parents[1] / "data"
SAMPLE = DATA / "kernel_v2.yaml"


def test_version_2_stays_readable():
    t = [n / 200 for n in range(8)]
    columns = {"a": [0.5 + 6 * s for s in t], "x": [s**3 for s in t]}
    out = run(make("fusion", kernel=SAMPLE), frame_of(columns, step=5e6))
    assert out["x.velocity"][-1] == pytest.approx(3 * t[-1] ** 2, abs=1e-6)
    assert out["x.bias"][-1] == pytest.approx(0.5, abs=1e-4)


def test_version_3_stays_readable():
    t = [n / 200 for n in range(8)]
    columns = {"u": [-2.5 * (0.5 + 6 * s) for s in t], "x": [s**3 for s in t]}
    out = run(make("fusion", kernel=DATA / "kernel_v3_fused.yaml"), frame_of(columns, step=5e6))
    assert out["x.velocity"][-1] == pytest.approx(3 * (t[-1] + 0.012) ** 2, abs=1e-6)
    assert out["x.bias"][-1] == pytest.approx(-1.25, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lead: 0.012", "lead: 0.013", "ahead.position.position: .* not exact"),
        ("gain: -2.5", "gain: 0", "gain: must be"),
        ("version: 3", "version: 2", "not a known key"),
    ],
)
def test_a_damaged_version_3_is_refused(tmp_path, old, new, message):
    text = (DATA / "kernel_v3_fused.yaml").read_text()
    (path := tmp_path / "k.yaml").write_text(text.replace(old, new, 1))
    with pytest.raises(ConfigError, match=message):
        read_fused_file(path)


@pytest.mark.parametrize("columns", [("on", "1e3"), ("taps", "a\nb")])
def test_it_comes_back_as_it_was(tmp_path, columns):
    content = FusedFile(285.7, 2, columns, complementary(1, 60))
    write_fused_file(tmp_path / "k.yaml", content)
    assert read_fused_file(tmp_path / "k.yaml") == content


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("taps: [", "taps: [1", r"position.position: .* not exact on t\*\*0"),
        ("taps: [", "taps: [0.5, ", "whole numbers"),
        ("denominator: ", "denominator: -", "positive"),
        ('acceleration: "a"', 'jerk: "a"', "'jerk' is not a known key"),
        ("delay: 0.0", "delay: .nan", "delay: must be"),
        ("order: 1", "order: 3", "order: must be"),
        ("version: 2", "version: 1", "not a kernel file for two sensors"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, message):
    (path := tmp_path / "k.yaml").write_text(SAMPLE.read_text().replace(old, new, 1))
    with pytest.raises(ConfigError, match=f"k.yaml: .*{message}"):
        read_fused_file(path)


def test_it_suits_only_its_own_block_sensor_and_rate():
    with pytest.raises(ConfigError, match="Give it to a `fusion` block"):
        make("differentiator", kernel=SAMPLE)
    with pytest.raises(ConfigError, match="is for a sensor of acceleration"):
        make("fusion", kernel=SAMPLE, velocity="g")
    with pytest.raises(ConfigError, match="tuned at 200 Hz, but the position comes at 1000"):
        run(make("fusion", kernel=SAMPLE), frame_of({"x": [0], "a": [0]}))
