"""How the two inputs of `pose_fusion` reach it: pushed, from files, joined, and in a replay."""

import json

import numpy as np
import pytest

from pose_support import BLOCK, IMU, POSE, Body, Run, chain_of, push
from slopeline import ConfigError, Pipeline
from slopeline_blocks._shared import pose_inputs
from support import ROOT, cli, gather, read_output, rms, run_whole, write_config

BODY = Body(seconds=1.5)
NAMES = "position", "orientation", "acceleration", "angular_velocity"


def file_of(path, names, rows):
    np.savetxt(path, rows, "%.17g", ",", header=",".join(["t", *names]), comments="")
    return {"type": "file_source", "path": str(path), "arithmetic": "float"}


def files(folder, poses, imu):
    return {"m": file_of(folder / "m.csv", POSE, poses), "i": file_of(folder / "i.csv", IMU, imu)}


def table(columns, block="f."):
    return np.column_stack([v for name, v in columns.items() if name.startswith(block)])


def in_order_of_arrival(late):
    """Each sample with its source. A pose comes so many seconds after its stamp."""
    poses, imu = BODY.poses(), BODY.imu()
    arrivals = np.r_[poses[:, 0] + late, imu[:, 0]]
    samples = [("m", row) for row in poses] + [("i", row) for row in imu]
    return [samples[n] for n in arrivals.argsort(kind="stable")]


def test_live_rows_never_wait_and_are_the_same_whenever_the_poses_come_in_time():
    late, rows = np.random.default_rng(0).uniform(0, 0.0199, len(BODY.poses())), []
    chain = chain_of()
    for n, (source, row) in enumerate(in_order_of_arrival(late)):
        chain = chain.copy() if n == 200 else chain
        newest = push(chain, source, row[None])
        rows += [list(newest.values())] * (source == "i")
    np.testing.assert_array_equal(rows, Run(BODY).values)
    assert not chain.counters["f"]


def test_a_pose_that_comes_later_is_counted_and_still_used(caplog):
    with chain_of() as chain:
        for source, row in in_order_of_arrival(0.052):
            newest = push(chain, source, row[None])
            if source == "i" and round(row[0], 6) == 1.4:
                velocity = newest["f.velocity.x"]
    assert chain.counters["f"] == {"late_poses": len(BODY.poses()) - 1}
    assert "came 50.0 ms after its stamp" in caplog.text
    assert velocity == pytest.approx(BODY.truth(np.array([1.4]))[0, 3], abs=0.02)


def test_a_row_uses_exactly_the_poses_up_to_its_time_less_the_latency():
    poses, whole = BODY.poses(), Run(BODY)
    cut = Run(BODY, poses[poses[:, 0] < 0.99])
    assert whole.t[(whole.values != cut.values)[:, 3] & (whole.t > 0.5)][0] == 1.02


async def test_a_pipeline_that_is_pushed_does_not_wait_for_the_pose():
    source = {"type": "push_source"}
    async with Pipeline({"blocks": {"m": source, "i": source, "f": BLOCK}}) as pipeline:
        await pipeline.push(dict.fromkeys(IMU, 0.0), 1.0, source="i")
        assert pipeline.stats["blocks"]["f"]["samples"] == 1


@pytest.mark.parametrize("order", ["mi", "im"])
async def test_files_give_the_same_rows_even_across_a_reset(tmp_path, order, monkeypatch):
    monkeypatch.setattr(pose_inputs, "MOST_WAITING", 10)  # so that each source is held back
    poses, imu = BODY.poses(), BODY.imu()
    sources = files(tmp_path, np.r_[poses, poses], np.r_[imu, imu])
    out, _ = await run_whole({name: sources[name] for name in order} | {"f": BLOCK})
    got = table(out)
    np.testing.assert_array_equal(got[: len(imu)], Run(BODY).values)
    assert rms(got[-100:, 3:6] - BODY.truth(imu[-100:, 0])[:, 3:6]) < 5e-3


async def test_one_input_may_have_both_sensors(tmp_path):
    poses, imu = BODY.poses(), BODY.imu()
    both = np.c_[imu, np.full((len(imu), 7), np.nan)]
    both[::4, 7:] = poses[:, 1:]
    plain = BLOCK | {key: [name[2:] for name in BLOCK[key]] for key in NAMES} | {"input": "log"}
    out, _ = await run_whole({"log": file_of(tmp_path / "log.csv", IMU + POSE, both), "f": plain})
    np.testing.assert_array_equal(table(out), Run(BODY).values)


async def test_a_joined_input_gives_rows_only_for_the_imu(tmp_path):
    poses = BODY.poses()
    poses[:, 0] += 0.001
    blocks = files(tmp_path, poses, BODY.imu()) | {"j": {"type": "scale", "input": ["m", "i"]}}
    out, stats = await run_whole(blocks | {"f": BLOCK | {"input": "j"}})
    np.testing.assert_array_equal(table(out), Run(BODY, poses).values)
    assert stats["lost"] == 0


async def test_the_sample_config_follows_the_simulators_truth(ipc):
    quick = [
        f"{name}.{key}" for name in ("mocap", "imu") for key in ("realtime=false", "duration=2")
    ]
    sink = f"control.bind={ipc('out')}"
    async with Pipeline(ROOT / "configs/pose.yaml", settings=[*quick, sink]) as pipeline:
        out = gather([frame async for frame in pipeline])
    truth = {"type": "simulator", "sensor": "pose", "truth": "velocity", "rate": 500}
    exact, _ = await run_whole({"v": truth | {"realtime": False, "duration": 2}})
    assert rms((table(out, "state.velocity")[:, :3] - table(exact, "v."))[500:]) < 4e-3


def test_a_replay_in_other_processes_gives_the_same_rows(tmp_path):
    sink = {"type": "file_sink", "input": "f", "path": "out.csv"}
    blocks = files(tmp_path, BODY.poses(), BODY.imu()) | {"f": BLOCK | {"lead": 0.01}, "o": sink}
    config = write_config(tmp_path, blocks)
    cli("run", config, "--record", tmp_path / "run.mcap")
    first = read_output(tmp_path / "out.csv")
    again = "--set", "o.path=again.csv", "--set", "f.process=own"
    cli("run", config, "--source", "run.mcap", *again, cwd=tmp_path)
    assert first["t"][0] == 10**7
    np.testing.assert_array_equal(table(read_output(tmp_path / "again.csv")), table(first))


def test_check_describes_it():
    report = cli("check", ROOT / "configs/pose.yaml").stdout
    assert "each IMU sample of imu, with no delay, from the poses of mocap" in report
    assert (
        "state" in json.loads(cli("check", ROOT / "configs/pose.yaml", "--json").stdout)["outputs"]
    )


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"position": ["m.x", "m.y"]}, "position: names 2 channels"),
        ({"position": ["x", "y", "z"]}, "position: 'x' must begin with its input, like m.x"),
        (
            {"position": ["m.x", "m.y", "m.zz"]},
            "position: .* no channel 'm.zz'. Did you mean 'm.z'",
        ),
        ({"position": ["m.x", "m.y", "i.az"]}, "must come from one input"),
        ({"acceleration": None}, "acceleration: no channels end in acceleration.x"),
        ({"orientation": ["m.a", "m.b", "m.c", "m.d"]}, "order: .* the scalar part"),
        ({"mounting": ["y", "x", "z"]}, "mirror image"),
        ({"mounting": [1, 1, 0, 0]}, "unit quaternion"),
    ],
)
def test_a_wrong_setting_is_named(settings, problem):
    with pytest.raises(ConfigError, match=problem):
        Run(BODY, **settings)
