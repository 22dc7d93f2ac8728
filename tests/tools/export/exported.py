"""Builds an export with UBSan, runs it, and compares it with a real pipeline."""

import asyncio
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from slopeline import Pipeline
from slopeline.config import load
from slopeline.frame import MISSING
from slopeline.tools.export import write_c

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wconversion", "-Wshadow"]
SANITIZE = ["-fsanitize=undefined", "-fno-sanitize-recover=all"]
COUNTS = {"type": "push_source", "rate": 1000, "resolution": 1}


def needs(name):
    if not shutil.which(name):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")


def tool(name, *args, **options):
    needs(name)
    done = subprocess.run([name, *args], capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def in_series(*blocks, source=COUNTS):
    """Return a config's blocks: the source b0, and then b1, b2 and so on."""
    return {"b0": source} | {f"b{n + 1}": b | {"input": f"b{n}"} for n, b in enumerate(blocks)}


class Exported:
    def __init__(self, folder, blocks, *options):
        self.folder, self.blocks = folder, blocks
        header, *sources = write_c(load({"blocks": blocks}), folder, "slopeline", *options)
        self.header = header.read_text()
        self.words = dict(re.findall(r"SLOPELINE_OUT_(\w+), /\* (.*?): order", self.header))
        self.low, self.high = (int(self.macro(f"INPUT_{end}")) for end in ("MIN", "MAX"))
        inputs = 1 + ("int64_t position," in self.header)
        flags = [*STRICT, *SANITIZE, "-DSLOPELINE_NO_MAIN", f"-DINPUTS={inputs}", "-I."]
        driver = Path(__file__).with_name("driver.c")
        tool("gcc", *flags, *sources, driver, "-o", "driver", cwd=folder)

    def macro(self, name, channel=-1):
        text = re.search(rf"#define SLOPELINE_{name}(\(channel\))? (.*)", self.header)[2]
        return float(re.sub(r".*\?|INT64_C|[()]|/\*.*", "", text.split(":")[channel]))

    def run(self, counts, channel=-1):
        """Return the statuses, and the outputs by their words in C."""
        samples = np.array(counts, np.int64).tobytes()
        raw = tool(self.folder / "driver", *[str(channel)] * (channel >= 0), input=samples)
        status, *columns = np.frombuffer(raw, np.int64).reshape(len(counts), -1).T
        return status, dict(zip(self.words, columns, strict=True))

    def assert_matches(self, counts, names=("x",), channel=-1, present=0.3):
        """Feed both the C and a pipeline. Each output must be within its stated error.

        Each of the pipeline's channels gets the counts, or with two columns, its own of them.
        """
        status, outputs = self.run(counts, channel)
        assert not status.any()
        source = next(iter(self.blocks.values()))
        values = np.where(counts == MISSING, np.nan, counts * source.get("resolution", 2**-32))
        columns = values.T if values.ndim > 1 else [values] * len(names)
        python = asyncio.run(self._python(dict(zip(names, columns, strict=True))))
        for word, ours in outputs.items():
            block, *states = self.words[word].split(".")
            name = names[0 if values.ndim > 1 else channel]
            if f"{block}.{name}" in python and states:  # one of a fusion's two inputs
                name, states = names[states != ["position"]], []
            theirs, scale = python[".".join([block, name, *states])]
            lag, error = (int(self.macro(f"{each}_{word}")) for each in ("LAG", "ERROR"))
            assert (ours[:lag] == MISSING).all()
            ours, theirs = ours[lag:], theirs[: len(theirs) - lag]
            known, own_scale = ours != MISSING, self.macro(f"SCALE_{word}", channel)
            assert known.mean() > present, word
            if scale and not error:
                assert (ours[known] * int(np.sign(own_scale / scale))).tolist() == theirs[
                    known
                ].tolist(), word
                assert abs(own_scale) == pytest.approx(abs(scale), rel=1e-15, abs=0)
            else:
                theirs = np.where(theirs == MISSING, np.nan, theirs * (scale or 1.0))
                assert np.abs(ours[known] - theirs[known] / own_scale).max() <= error + 1e-6, word
            # It gives a value wherever the pipeline does, unless its header tells of a longer wait.
            if not re.search(r"settles for|nothing for", self.header):
                absent = (theirs == MISSING) | np.isnan(theirs)
                assert (~known).tolist() == absent.tolist(), word
        return outputs

    async def _python(self, feed):
        """Return each column of each block, with its scale if it holds counts."""
        bridging = "smoother", "differentiator", "tracker"
        blocks = {
            n: b | {"max_missing": 0} if b["type"] in bridging else b
            for n, b in self.blocks.items()
        }
        found = {}
        for name in list(blocks)[1:]:  # one at a time, as a join would wait for a lagging one
            async with Pipeline({"blocks": blocks}, outputs=[name]) as pipeline:
                await pipeline.push(feed)
                pipeline.end()
                frames = [frame async for frame in pipeline]
            stream = frames[-1].stream
            is_steady = stream.scale and all(each.stream.scale == stream.scale for each in frames)
            data = np.concatenate([each.data if is_steady else each.values for each in frames])
            scales = stream.scale if is_steady else [None] * len(stream.channels)
            found |= dict(zip(stream.channels, zip(data.T, scales, strict=True), strict=True))
        return found
