"""Counts the instructions of one exported sample on an emulated Cortex-M, beside hand-written C.

    python benchmarks/cortex_m.py

It needs arm-none-eabi-gcc, and the packages unicorn and pyelftools. A count runs from the call to
the return, and is the largest over 300 samples of a moving sensor, once every output has a value.
"""

import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const

from slopeline.config import load
from slopeline.tools.export import write_c

BITS, SETTLING, COUNTED = 14, 500, 300
RAM, RETURN = 0x2000_0000, 0x7_FF00
OUT, STACK = RAM + 0x1_0000, RAM + 0x2_0000

SOURCE = {"type": "push_source", "rate": 1000, "resolution": 1}
TAPS = {"type": "differentiator", "length": 41}
UNWRAP = {"type": "unwrap", "bits": BITS}
TRACKER = {"type": "tracker", "bandwidth": 20}
FUSION = {"type": "fusion", "bandwidth": 5, "position": "x"}
CASES = {
    "41 taps": [TAPS],
    "41 taps, `min-noise`": [TAPS | {"family": "min-noise"}],
    "`unwrap`, `tracker` of order 1": [UNWRAP, TRACKER | {"order": 1}],
    "`unwrap`, `tracker` of order 3": [UNWRAP, TRACKER],
    "`fusion` with an accelerometer, 5 Hz": [FUSION | {"acceleration": "a"}],
    "`fusion` with a gyro, 5 Hz": [FUSION | {"velocity": "a"}],
    "`unwrap`, `tachometer`": [UNWRAP, {"type": "tachometer"}],
    "`despike`": [{"type": "despike"}],
}

# A drive's usual loop: position and velocity, with gains that are powers of two. It wraps with the
# encoder, and has no range check, missing values or warm-up.
BY_HAND = """
#include <stdint.h>
typedef struct { uint32_t angle; int32_t speed; } loop;
void slopeline_init(loop *s) { s->angle = 0; s->speed = 0; }
int slopeline_step(loop *s, int64_t sample, int64_t *out)
{
    const uint32_t predicted = s->angle + (uint32_t)s->speed;
    const int32_t error = (int32_t)(((uint32_t)sample << 18) - predicted);

    out[0] = s->angle = predicted + (uint32_t)(error >> 3);
    out[1] = s->speed += error >> 6;
    return 0;
}
"""


class Processor:
    """Runs a folder's slopeline.c, built at -O2."""

    def __init__(self, folder: Path, cpu: str) -> None:
        flags = [f"-mcpu={cpu}", "-mthumb", "-O2", "-std=c99", "-nostdlib", "-Wl,-e,slopeline_step"]
        build = ["arm-none-eabi-gcc", *flags, "slopeline.c", "-lgcc", "-o", "image"]
        subprocess.run(build, cwd=folder, check=True)
        self.core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self.core.mem_map(0, 0x8_0000)
        self.core.mem_map(RAM, 0x3_0000)
        with (folder / "image").open("rb") as file:
            image = ELFFile(file)
            segments = list(image.iter_segments("PT_LOAD"))
            for segment in segments:
                self.core.mem_write(segment["p_vaddr"], segment.data())
            symbols = image.get_section_by_name(".symtab").iter_symbols()
            self.addresses = {each.name: each["st_value"] for each in symbols}
        self.flash, self.instructions = sum(each["p_filesz"] for each in segments), 0
        self.call("slopeline_init", 0)

    def call(self, name: str, first: int, *stacked: bytes) -> None:
        """Call a function of the state. Its second argument is `first`; the others are stacked."""
        low, high = struct.unpack("<II", struct.pack("<q", first))
        for register, value in ("R0", RAM), ("R1", low), ("R2", low), ("R3", high), ("SP", STACK):
            self.core.reg_write(getattr(arm_const, f"UC_ARM_REG_{register}"), value)
        self.core.reg_write(arm_const.UC_ARM_REG_LR, RETURN | 1)
        self.core.mem_write(STACK, b"".join(stacked))
        self.core.emu_start(self.addresses[name] | 1, RETURN)

    def step(self, first: int, *others: int) -> int:
        self.instructions = 0
        stacked = [struct.pack("<q", each) for each in others]
        self.call("slopeline_step", first, *stacked, struct.pack("<I", OUT))
        assert self.core.reg_read(arm_const.UC_ARM_REG_R0) == 0
        return self.instructions

    def most_instructions(self, samples: list[list[int]], outputs: int) -> int:
        for row in samples[:SETTLING]:
            self.step(*row)
        self.core.hook_add(unicorn.UC_HOOK_CODE, self._count)
        self.core.ctl_flush_tb()
        most = 0
        for row in samples[SETTLING:]:
            most = max(most, self.step(*row))
            assert -(2**63) not in struct.unpack(
                f"<{outputs}q", self.core.mem_read(OUT, 8 * outputs)
            )
        return most

    def _count(self, *_: object) -> None:
        self.instructions += 1


def sensor_samples(inputs: int) -> list[list[int]]:
    """Return a noisy encoder that turns and wraps, and a second sensor."""
    n, random = np.arange(SETTLING + COUNTED), np.random.default_rng(0)
    angle = np.rint(100 * n + 2000 * np.sin(n / 50) + random.normal(0, 1, len(n))) % 2**BITS
    both = np.column_stack([angle, random.integers(-(2 ** (BITS - 1)), 2 ** (BITS - 1), len(n))])
    return both[:, :inputs].astype(int).tolist()


def measure(folder: Path, chain: list[dict], cpu: str, bits: int | None) -> tuple[int, int, int]:
    """Return the instructions of a sample, and the bytes of RAM and of flash."""
    blocks = {"b0": SOURCE} | {f"b{n + 1}": b | {"input": f"b{n}"} for n, b in enumerate(chain)}
    header = write_c(load({"blocks": blocks}), folder, "slopeline", bits)[0].read_text()
    processor, samples = (
        Processor(folder, cpu),
        sensor_samples(1 + ("acceleration" in chain[-1] or "velocity" in chain[-1])),
    )
    instructions = processor.most_instructions(samples, header.count("SLOPELINE_OUT_"))
    return instructions, int(header.split("STATE_BYTES ")[1].split()[0]), processor.flash


def main() -> None:
    print("| Blocks | M4 | M0 | M4, no `--input-bits` | RAM | Flash |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, chain in CASES.items():
            m4, ram, flash = measure(folder, chain, "cortex-m4", BITS)
            m0, wide = (
                measure(folder, chain, *each)[0]
                for each in (("cortex-m0", BITS), ("cortex-m4", None))
            )
            print(f"| {label} | {m4:,} | {m0:,} | {wide:,} | {ram:,} | {flash:,} |", flush=True)
        (folder / "slopeline.c").write_text(BY_HAND)
        both = [Processor(folder, cpu) for cpu in ("cortex-m4", "cortex-m0")]
        m4, m0 = (each.most_instructions(sensor_samples(1), 2) for each in both)
        print(f"| A hand-written tracking loop | {m4} | {m0} | | 8 | {both[0].flash} |")


if __name__ == "__main__":
    main()
