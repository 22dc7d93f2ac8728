"""Where blocks run, and what connects them, must never change a bit of the output."""

import json
import os

import numpy as np
import pytest

from support import cli, read_output, run_pushed, write_config

BLOCKS = {
    "arm": {"type": "file_source", "path": "../in.csv"},
    "position": {"type": "smoother", "input": "arm", "length": 7, "mode": "centered"},
    "velocity": {"type": "differentiator", "input": "position", "length": 9},
    "jerk": {"type": "differentiator", "input": "position", "order": 3, "length": 71, "lag": 20},
    "both": {"type": "fir", "input": ["velocity", "jerk"], "taps": [0.5, 0.25, 0.25]},
    "log": {"type": "file_sink", "input": ["arm", "both"], "path": "out.csv"},
}
ROWS = 12_000


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    base = tmp_path_factory.mktemp("layouts")
    random = np.random.default_rng(0)
    ms = np.where(random.random(ROWS) < 0.001, random.integers(2, 12, ROWS), 1).cumsum()
    x = np.sin(ms / 300) + random.normal(0, 1e-3, ROWS)
    x[5000] = np.nan
    (base / "in.csv").write_text(
        "t,x\n" + "".join(f"{t / 1000},{v}\n" for t, v in zip(ms, x, strict=True))
    )

    def run(name, processes=(), env=(), **top):
        folder = base / name
        folder.mkdir()
        blocks = {n: b | {"process": dict(processes).get(n, "main")} for n, b in BLOCKS.items()}
        config = write_config(folder, blocks, **top)
        done = cli("run", config, "--stats", folder / "stats.json", env=os.environ | dict(env))
        stats = json.loads((folder / "stats.json").read_text())
        assert [block["samples"] for block in stats["blocks"].values()] == [ROWS] * len(BLOCKS)
        assert stats["lost"] == stats["blocks"]["arm"]["lost"]  # which the file lacks
        return (folder / "out.csv").read_text(), done.stderr

    return run


@pytest.fixture(scope="module")
def reference(run):
    text, _ = run("reference")
    assert np.isfinite(read_output(text)["both.jerk.x"]).mean() > 0.9
    return text


def test_every_edge_on_zeromq(run, reference):
    assert run("zmq", transport="zmq")[0] == reference


def test_edges_that_cross_back_and_forth(run, reference):
    processes = {"arm": "a", "velocity": "b", "jerk": "a", "log": "b"}
    assert run("processes", processes)[0] == reference


@pytest.mark.parametrize(
    ("rate", "order", "shape", "warns"),
    [
        (10_000, 3, np.sin, True),
        (10_000, 1, np.sin, False),
        (1000, 3, np.sin, False),
        (10_000, 3, np.square, False),
    ],
)
def test_rounding_that_spoils_a_derivative_is_reported(rate, order, shape, warns):
    x = shape(2 * np.pi * np.arange(600) / rate)
    blocks = {
        "smooth": {"type": "smoother", "input": "in", "mode": "centered"},
        "d": {"type": "differentiator", "input": "smooth", "order": order, "mode": "centered"},
    }
    assert ("below_resolution" in run_pushed(blocks, {"x": x}, rate=rate)[1]["in"]) == warns


def test_the_numpy_core(run, reference):
    text, messages = run("numpy", {"jerk": "a"}, env={"SLOPELINE_CORE": "numpy"})
    assert text == reference
    assert messages.count("NumPy core") == 1


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("rate", [1000, None])
def test_rounding_between_stages_costs_nothing_that_matters(offset, rate):
    n = np.arange(3000)
    x = offset + np.sin(2 * np.pi * n / 1000)

    def jerk(arithmetic):
        kernel = {"length": 15, "mode": "centered", "arithmetic": arithmetic}
        blocks = {
            "smooth": {"type": "smoother", "input": "in", **kernel},
            "jerk": {"type": "differentiator", "input": "smooth", "order": 3, **kernel},
        }
        return run_pushed(blocks, {"x": x}, n * 10**6, rate=rate)[0]["jerk.x"][14:-14]

    peak = (2 * np.pi) ** 3
    np.testing.assert_allclose(
        jerk("fixed"), jerk("float"), rtol=0, atol=1e-4 * peak, equal_nan=False
    )
    np.testing.assert_allclose(
        jerk("fixed"), -peak * np.cos(2 * np.pi * n / 1000)[14:-14], atol=0.1
    )


def test_float_filters_get_values_that_were_never_rounded():
    blocks = {"v": {"type": "differentiator", "input": "in", "arithmetic": "float"}}
    out, _ = run_pushed(blocks, {"x": 1e-30 * np.arange(10)}, rate=1)
    np.testing.assert_allclose(out["v.x"][4:], 1e-30)


def test_a_counter_that_outgrows_the_default_range_passes_a_chain_exactly():
    blocks = {
        "s": {"type": "smoother", "input": "in"},
        "v": {"type": "differentiator", "input": "s"},
    }
    out, counters = run_pushed(blocks, {"x": 2**31 - 1000 + 37 * np.arange(100)}, rate=1)
    assert out["v.x"][7:].tolist() == [37] * 93
    assert "out_of_range" not in counters["in"]


@pytest.mark.parametrize("rate", [1000, None])
@pytest.mark.parametrize("offset", [0, 60_000])
def test_a_long_chain_keeps_its_precision(rate, offset):
    n = np.arange(600)

    def velocity(arithmetic):
        blocks, last = {}, "in"
        for i in range(30):
            shape = {"length": 7, "mode": "causal" if i % 3 else "centered", "degree": 1 + i % 2}
            blocks[f"s{i}"] = {"type": "smoother", "input": last, "arithmetic": arithmetic, **shape}
            last = f"s{i}"
        blocks["v"] = {"type": "differentiator", "input": last, "arithmetic": arithmetic}
        x = offset + np.rint(2**20 * np.sin(n / 300)) / 2**30  # whole counts: only stages round
        return run_pushed(
            blocks, {"x": x if arithmetic == "fixed" else x - offset}, n * 10**6, rate=rate
        )[0]["v.x"][200:500]

    reference = velocity("float")
    np.testing.assert_allclose(velocity("fixed"), reference, atol=1e-4 * abs(reference).max())
