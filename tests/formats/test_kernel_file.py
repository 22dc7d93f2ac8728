from pathlib import Path

import pytest

from slopeline.errors import ConfigError
from slopeline.formats.kernel_file import KernelFile, read_kernel_file, write_kernel_file
from slopeline.kernels import Kernel, design

SAMPLE = Path(__file__).parents[1] / "data" / "kernel_v1.yaml"
KERNEL = Kernel((3, -2, -1), 4, order=1, degree=1)


def test_version_1_stays_readable():
    elbow = Kernel((1, 0, -1), 2, order=1, degree=1)
    assert read_kernel_file(SAMPLE) == KernelFile(200.0, KERNEL, {"elbow": elbow})


def test_any_column_name_comes_back_as_it_was(tmp_path):
    names = [
        "1e3",
        "on",
        "null",
        "- arm: 1",
        'say "x"',
        "a\nb",
        "µ\x1b[2J",
        "taps",
        "x" * 300,
    ]
    content = KernelFile(1e-5, KERNEL, dict.fromkeys(names, KERNEL))
    write_kernel_file(tmp_path / "k.yaml", content)
    assert read_kernel_file(tmp_path / "k.yaml") == content


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2", "has taps on two sensors"),
        ("version: 1", "blocks: 1", "not a kernel file"),
        ("[3, -2, -1]", "[3, -2, 0]", r"not exact on t\*\*0"),
        ("[3, -2, -1]", "[-1, -2, 3]", r"not exact on t\*\*1"),
        ("shift: 2", "shift: 3", r"not exact on t\*\*1"),
        ("order: 1", "order: 2", "not exact"),
        ("[3, -2, -1]", "[3.0, -2, -1]", "whole numbers"),
        ("[3, -2, -1]", f"[{2**62}, -2, -1]", r"less than 2\*\*62"),
        ("[3, -2, -1]", f"3 -2 -1{' 0' * 8191}", "2 to 8193 taps"),
        ("[3, -2, -1]", "3 -2 -1.0", "whole numbers"),
        ("[1, 0, -1]", "[1, 0, -1, 0]", "has 4 taps"),
        ("shift: 2", "shift: 10000000000", "from 0 to 61"),
        ("rate: 200.0", "rate: .nan", "rate"),
        ("rate: 200.0", "rat: 200.0", "Did you mean 'rate'"),
        ("lag: 0\n", "", "lag is missing"),
        ("lag: 0", "lag: 3", "needs 4 to"),
    ],
    ids=lambda text: text[:20],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, message):
    path = tmp_path / "k.yaml"
    path.write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(ConfigError, match=message) as caught:
        read_kernel_file(path)
    assert "k.yaml" in str(caught.value)


def test_a_refused_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "k.yaml"
    path.write_text("old")
    with pytest.raises(ConfigError, match="power of two"):
        write_kernel_file(path, KernelFile(100, design(1, length=5, family="savgol")))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
