"""The engine gives the same results compiled and uncompiled, and for any chunking."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import random_support
from filter_support import make
from slopeline import Frame, Pipeline, core
from slopeline.frame import Stream
from slopeline_blocks.filters.scale import Scale

SEEDS = 50


class Doubler(Scale):
    def process(self, frame):
        out = super().process(frame)
        return out.with_values(2 * out.values)


@pytest.mark.skipif(core.NAME != "c", reason="the engine is not compiled")
async def test_uncompiled_gives_the_same_bits(tmp_path):
    command = [sys.executable, random_support.__file__, tmp_path / "results", str(SEEDS)]
    subprocess.run(command, check=True, env=os.environ | {"SLOPELINE_CORE": "numpy"})
    for seed, theirs in enumerate(json.loads((tmp_path / "results").read_text())):
        ours = await random_support.results(seed)
        values = ours.pop("values"), theirs.pop("values")
        assert ours == theirs, seed
        if "notch" in str(ours["blocks"]):  # whose sines come from two libraries
            np.testing.assert_allclose(*values, rtol=1e-9, atol=1e-7, err_msg=str(seed))
        else:
            np.testing.assert_array_equal(*values, err_msg=str(seed))


@pytest.mark.parametrize("seed", range(SEEDS, SEEDS + 60))
async def test_row_by_row_equals_all_at_once(seed):
    whole, single = [await random_support.results(seed, cuts) for cuts in ([], range(500))]
    np.testing.assert_array_equal(whole.pop("values"), single.pop("values"))
    for counters in (*whole["counters"].values(), *single["counters"].values()):
        for advice in "jittery_stamps", "below_resolution":  # which look at a frame or more
            counters.pop(advice, None)
    assert whole == single


async def test_a_subclass_of_a_standard_block_sees_every_frame():
    blocks = {
        "in": {"type": "push_source", "rate": 10},
        "twice": {"type": f"{__name__}:Doubler", "input": "in", "gain": 3},
    }
    async with Pipeline({"blocks": blocks}) as pipeline:
        for x in 1.5, 2.5, 3.5:
            await pipeline.push({"x": x})
            assert (await anext(pipeline)).values.item() == 6 * x


@pytest.mark.parametrize("kind", ["unwrap", "despike", "tracker", "smoother", "select", "scale"])
def test_a_frame_with_too_little_data_is_an_error_and_no_crash(kind):
    settings = {"tracker": {"bandwidth": 1}, "scale": {"offset": 1}}.get(kind, {})
    block, t = make(kind, **settings), np.arange(50) * 10**7
    with pytest.raises((ValueError, IndexError)):
        block.process(Frame(t, np.zeros((50, 1)), Stream(("a", "b"), 1e7, True)))
