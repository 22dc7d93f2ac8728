"""`Chain`, a value for each channel, and a `Filter` from a kernel file."""

import asyncio
import itertools
import json
import threading

import numpy as np
import pytest

from random_support import random_blocks, random_stream
from slopeline import Block, Chain, ConfigError, Filter, SlopelineError
from support import ROBOT, assert_same_bits, cli, run_pushed, write_config

T = np.arange(3000) / 1000
NOISE = np.random.default_rng(0).normal(0, 1e-4, (2, len(T)))
JOINTS = {"hip": np.sin(3 * T) + NOISE[0], "knee": np.cos(9 * T) + NOISE[1]}


def config(rate=1000, **blocks):
    return {"blocks": {"in": {"type": "push_source", "rate": rate}, **blocks}}


def velocity(**settings):
    return {"type": "differentiator", "input": "in", **settings}


def stepped(chain, columns, rows=slice(None)):
    samples = zip(*(column[rows].tolist() for column in columns.values()), strict=True)
    results = [chain.step(dict(zip(columns, sample, strict=True))) for sample in samples]
    return {name: np.array([row[name] for row in results]) for name in results[-1]}


@pytest.mark.parametrize("seed", range(40))
def test_each_step_gives_a_row_of_the_run_or_nothing(seed):
    random = np.random.default_rng(seed)
    blocks, columns = random_blocks(random), random_stream(random)
    t_ns, last = columns.pop("t_ns"), list(blocks)[-1]
    source = {key: value for key, value in blocks["in"].items() if key != "type"}
    run, _ = run_pushed({n: b for n, b in blocks.items() if n != "in"}, columns, t_ns, **source)
    times, rows = run.pop("t"), np.column_stack(list(run.values()))
    matched = 0
    with Chain({"blocks": blocks}) as chain:
        for n, time in enumerate(t_ns.tolist()):
            got = chain.step({name: x.item(n) for name, x in columns.items()}, t_ns=time)
            assert list(got) == list(run)
            if not np.isnan(values := list(got.values())).all():
                same_time = rows[times == chain.t_ns[last]]
                assert any(np.array_equal(row, values, equal_nan=True) for row in same_time)
                matched += 1
    assert matched >= 0.9 * np.count_nonzero(~np.isnan(rows).all(axis=1)) - 60


def test_robot_yaml_runs_as_a_chain_and_opens_no_socket():
    with Chain(ROBOT, source="push://", settings=["arm.rate=1000"]) as chain:
        with Chain(ROBOT, source="push://", outputs=["velocity"]) as second:
            assert list(second.step({"x": 0.0}, 0.0)) == ["velocity.x"]
        got = stepped(chain, {"x": T[:1200] ** 2})
    assert got["velocity.x"][-1] == pytest.approx(2 * 1.199, rel=1e-6)
    assert got["acceleration.x"][-1] == pytest.approx(2, rel=1e-6)
    assert chain.counters["velocity"] == {}
    with pytest.raises(SlopelineError, match="has ended"):
        chain.step({"x": 0.0})


@pytest.mark.parametrize(
    "last",
    [
        velocity(kernel="auto"),
        velocity(bandwidth={"hip": 3, "knee": 9}, mode="centered"),
        {"type": "tracker", "input": "in", "bandwidth": 10},
        {"type": "fusion", "input": "in", "acceleration": "knee", "bandwidth": 5},
        {"type": "resample", "input": "in", "rate": 300},
        velocity(input=["in", "clean"]),
    ],
    ids=["auto", "map", "tracker", "fusion", "resample", "join"],
)
def test_a_copy_goes_on_as_the_original_would_and_leaves_it_alone(last):
    blocks = config(clean={"type": "despike", "input": "in"}, v=last)
    with Chain(blocks, outputs=["v"]) as chain:
        stepped(chain, JOINTS, slice(700))  # with a fit under way
        with chain.copy() as twin, chain.copy() as other:
            stepped(other, {name: -x for name, x in JOINTS.items()}, slice(300))
            wanted = stepped(chain, JOINTS, slice(700, None))
            chain.close()
            assert_same_bits(stepped(twin, JOINTS, slice(700, None)), wanted)
    assert all(np.isfinite(column[-1]) for column in wanted.values())


def test_a_dropped_sample_gives_no_stale_value_and_a_refused_one_ends_nothing():
    with Chain(config(None, v=velocity(length=3))) as chain:
        for n in range(10):
            chain.step({"x": 2.0 * n}, n / 100)
        assert np.isnan(chain.step({"x": 0.0}, 0.09)["v.x"])
        with pytest.raises(ConfigError, match="the first sample had no 'y'"):
            chain.step({"y": 0.0}, 0.1)
        assert chain.step({"x": 20, "t": 0.1})["v.x"] == pytest.approx(200)
        assert chain.counters["in"] == {"dropped_stamps": 1, "malformed": 1}


def test_two_sensors_are_fused_and_a_silent_one_holds_up_nothing():
    blocks = {
        "camera": {"type": "push_source", "rate": 100},
        "imu": {"type": "push_source", "rate": 500},
        "f": {"type": "fusion", "input": ["camera", "imu"], "acceleration": "a", "bandwidth": 2},
    }
    with Chain({"blocks": blocks}) as chain:
        with pytest.raises(ConfigError, match="say which push_source"):
            chain.step({"x": 0.0})
        for n in range(1500):
            if n % 5 == 0 and n <= 1000:
                chain.step({"x": (n / 500) ** 2}, n / 500, source="camera")
            got = chain.step({"a": 2.0}, n / 500, source="imu")
            if n == 1000:
                assert got["f.camera.x.velocity"] == pytest.approx(4, rel=1e-6)
        assert chain.t_ns["f"] == 1499 * 2_000_000
        assert np.isnan(got["f.camera.x.velocity"])


class Waiter(Block):
    async def open(self):
        await asyncio.sleep(0)


def test_what_cannot_be_stepped_is_refused_with_a_cure():
    with pytest.raises(ConfigError, match=r'arm: .* source="arm=push://"'):
        Chain(ROBOT)
    with pytest.raises(SlopelineError, match=r"w: it waits on asyncio.* Use a Pipeline"):
        Chain(config(w={"type": f"{__name__}:Waiter", "input": "in"}))


@pytest.mark.parametrize(
    ("block", "key"),
    [
        (velocity(), "bandwidth"),
        (velocity(mode="centered", boundary="fit"), "bandwidth"),
        (velocity(), "crossover"),
        ({"type": "tracker", "input": "in"}, "bandwidth"),
    ],
)
@pytest.mark.parametrize("rate", [1000, None])
def test_a_map_gives_each_channel_what_its_own_value_gives(block, key, rate):
    values, t_ns = {"knee": 12, "hip": 3}, np.arange(len(T)) * 10**6
    both, _ = run_pushed({"v": block | {key: values}}, JOINTS, t_ns, rate=rate, cuts=[5, 99, 100])
    for name, value in values.items():
        alone, _ = run_pushed({"v": block | {key: value}}, {name: JOINTS[name]}, t_ns, rate=rate)
        assert_same_bits({column: both[column] for column in alone}, alone)
    assert list(both)[1].startswith("v.hip")


@pytest.mark.parametrize(
    ("given", "problem"),
    [
        ({"hip": 3}, "v.bandwidth: has no value for the channel 'knee'"),
        ({"hip": 3, "knee": 3, "kne": 4}, "v.bandwidth: the input has no channel 'kne'"),
        ({"hip": 3, "knee": -1}, "v.bandwidth: .*knee"),
        ({}, "v.bandwidth: .*names no channel"),
    ],
)
@pytest.mark.parametrize("kind", ["differentiator", "tracker"])
def test_a_wrong_map_is_named(kind, given, problem):
    with pytest.raises(ConfigError, match=problem):
        Chain(config(v=velocity(type=kind, bandwidth=given))).step({"hip": 0.0, "knee": 0.0})


def test_check_judges_each_channel_in_its_own_loop_and_export_names_each(tmp_path):
    path = write_config(tmp_path, config(v=velocity(crossover={"hip": 3, "knee": 12}))["blocks"])
    outputs = json.loads(cli("check", path, "--json").stdout)["outputs"]
    loops = {
        name: (each["crossover"]["hz"], each["crossover"]["safe"]) for name, each in outputs.items()
    }
    assert loops == {"v.hip": (3, True), "v.knee": (12, True)}
    cli("export", path, "-o", tmp_path)
    assert "SLOPELINE_CHANNEL_KNEE" in (tmp_path / "slopeline.h").read_text()


def test_a_filter_runs_a_kernel_file_as_a_pipeline_does(tmp_path):
    table, kernels = tmp_path / "arm.csv", tmp_path / "k.yaml"
    rows = np.column_stack(list(JOINTS.values()))
    np.savetxt(table, np.c_[T, rows], delimiter=",", header="t,hip,knee", comments="")
    cli("tune", table, "--max-taps=40", "-o", kernels)
    run, _ = run_pushed({"v": velocity(kernel=str(kernels))}, JOINTS, rate=1000)
    wanted = np.c_[run["v.hip"], run["v.knee"]]
    np.testing.assert_array_equal(Filter(kernels, rate=1000).feed(rows), wanted)
    knee = Filter(str(kernels), rate=1000, channels=["knee"])
    np.testing.assert_array_equal(knee.copy().feed(JOINTS["knee"]), wanted[:, 1])
    with pytest.raises(ConfigError, match="tuned at 1000 Hz, but the samples come at 500 Hz"):
        Filter(kernels, rate=500)
    with pytest.raises(ConfigError, match="has no 'elbow'"):
        Filter(kernels, channels=["elbow"])
    with pytest.raises(ConfigError, match=r"nowhere\.yaml"):
        Filter(tmp_path / "nowhere.yaml")


def test_a_loop_in_real_time_goes_on_without_a_fit_that_is_late(monkeypatch, caplog):
    done = threading.Event()
    monkeypatch.setattr("slopeline.tuning.refitter.monotonic", itertools.count().__next__)
    monkeypatch.setattr("slopeline.tuning.refitter.Refitter._ask", lambda *_: done.wait())
    with Chain(config(v=velocity(kernel="auto"))) as chain:
        try:
            out = stepped(chain, JOINTS, slice(1600))
        finally:
            done.set()
    assert "a refit was not ready in time" in caplog.text
    assert np.median(abs(out["v.hip"] - 3 * np.cos(3 * T[:1600]))[100:]) < 0.05
