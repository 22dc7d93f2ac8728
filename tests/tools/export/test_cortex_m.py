"""The exported code on emulated microcontrollers."""

import re
import runpy
import subprocess

import pytest

from slopeline.config import load
from slopeline.tools.export import write_c
from support import ROBOT, ROOT
from tools.export.exported import STRICT, in_series, needs, tool

BOARDS = {"cortex-m0": "microbit", "cortex-m4": "mps2-an386"}
PLACES = "-Wl,--section-start=.vectors=0,-Ttext=0x100,-Tbss=0x20000000"
MOTOR = in_series(
    {"type": "unwrap", "bits": 14},
    {"type": "despike"},
    {"type": "scale", "gain": 0.01, "offset": 0.003},
    {"type": "tracker", "bandwidth": 50},
) | {
    "crawl": {"type": "tachometer", "input": "b2"},
    "speed": {"type": "differentiator", "input": "b1", "length": 41},
}
FUSION = in_series({"type": "fusion", "bandwidth": 5, "position": "x", "acceleration": "a"})
MAIN = """
long robot_selftest(void), motor_selftest(void), fusion_selftest(void);
int main(void) { return robot_selftest() || motor_selftest() || fusion_selftest(); }
"""


@pytest.fixture(scope="module")
def firmware(tmp_path_factory):
    """Three exports in one program."""
    folder = tmp_path_factory.mktemp("firmware")
    write_c(load(ROBOT), folder, "robot")
    write_c(load({"blocks": MOTOR}), folder, "motor", 14)
    write_c(load({"blocks": FUSION}), folder, "fusion", 14)
    (folder / "main.c").write_text(MAIN)
    return folder


@pytest.mark.parametrize(("cpu", "level"), [("cortex-m0", "-Os"), ("cortex-m4", "-O2")])
def test_the_self_tests_pass_with_no_c_library(firmware, tmp_path, cpu, level):
    needs("qemu-system-arm")
    flags = [f"-mcpu={cpu}", "-mthumb", level, "-nostdlib"]
    names = [f"-D{name}_NO_MAIN" for name in ("ROBOT", "MOTOR", "FUSION")]
    tool("arm-none-eabi-gcc", *flags, *STRICT, *names, "-c", *firmware.glob("*.c"), cwd=tmp_path)
    objects = list(tmp_path.glob("*.o"))
    assert not re.search(rb"__aeabi_([fd]|\w+2[fd])", tool("arm-none-eabi-nm", "-u", *objects))
    assert b"div" not in tool("arm-none-eabi-nm", "-u", "robot.o", "fusion.o", cwd=tmp_path)

    def run():
        start = ROOT / "tests/tools/export/bare_metal.c"
        tool(
            "arm-none-eabi-gcc",
            *flags,
            PLACES,
            start,
            *objects,
            "-lgcc",
            "-o",
            "image",
            cwd=tmp_path,
        )
        board = [
            "-M",
            BOARDS[cpu],
            "-nographic",
            "-nic",
            "none",
            "-semihosting",
            "-kernel",
            "image",
        ]
        options = {"cwd": tmp_path, "stdin": subprocess.DEVNULL, "timeout": 30}
        return subprocess.run(["qemu-system-arm", *board], **options).returncode

    assert run() == 0
    (tmp_path / "main.c").write_text(MAIN.replace("return ", "return !"))
    tool("arm-none-eabi-gcc", *flags, "-c", "main.c", cwd=tmp_path)
    assert run() == 1


@pytest.mark.parametrize(
    ("case", "most"),
    [
        ("41 taps", 300),
        ("`unwrap`, `tracker` of order 3", 150),
        ("`fusion` with an accelerometer, 5 Hz", 400),
    ],
)
def test_the_instructions_of_a_sample_on_an_m4(tmp_path, case, most):
    needs("arm-none-eabi-gcc")
    pytest.importorskip("unicorn")
    benchmark = runpy.run_path(ROOT / "benchmarks/cortex_m.py")
    instructions, _, flash = benchmark["measure"](
        tmp_path, benchmark["CASES"][case], "cortex-m4", 14
    )
    assert 21 < instructions <= most
    stated = re.search(r"Flash: (\S+) .* roughly (\S+)", (tmp_path / "slopeline.h").read_text())
    assert flash == pytest.approx(sum(int(n.replace(",", "")) for n in stated.groups()), rel=0.3)
