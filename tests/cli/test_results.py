"""What a run gives its user: a file, a plot, and word of what is missing or mostly noise."""

import json

import numpy as np
import pytest

from support import cli, read_output, robot, write_config

T = np.arange(3000) / 200


def save(path, x, t=T):
    np.savetxt(path, np.c_[t, x], "%.9f", ",", header="t,x", comments="")
    return path


@pytest.fixture
def recording(tmp_path):
    return save(tmp_path / "in.csv", np.sin(3 * T))


def test_the_file_is_what_a_file_sink_would_write(tmp_path, recording):
    blocks = {
        "s": {"type": "file_source", "path": str(recording)},
        "k": {"type": "tracker", "input": "s", "bandwidth": 5, "order": 1, "process": "other"},
        "v": {"type": "differentiator", "input": "s", "bandwidth": 2},
        "unread": {"type": "smoother", "input": "s"},
        "out": {"type": "file_sink", "input": ["v", "s", "k"], "path": "sink.csv"},
    }
    plot = tmp_path / "p.svg"
    done = cli("run", write_config(tmp_path, blocks), "-o", "-", "--plot", plot)
    assert done.stdout == (tmp_path / "sink.csv").read_text()
    assert all(label in plot.read_text() for label in (">k.velocity<", "(unit/s)", "in.csv"))


def test_a_run_on_a_file_says_how_to_keep_its_results(tmp_path, recording):
    assert "Add -o out.csv" in cli(*robot("--source", recording)).stderr
    done = cli(*robot("--source", recording, "-o", tmp_path / "out.csv"))
    assert "Add -o" not in done.stderr
    assert "warning" not in done.stderr
    out = read_output(tmp_path / "out.csv")
    np.testing.assert_allclose(out["velocity.x"][50:], 3 * np.cos(3 * T[50:]), atol=0.01)


def test_a_live_run_is_saved_too(tmp_path):
    cli(*robot("--set", "arm.duration=0.3", "-o", tmp_path / "out.jsonl"))
    last = json.loads((tmp_path / "out.jsonl").read_text().splitlines()[-1])
    assert last["t"] == 0.299
    assert last["jerk.joint6"] is not None


@pytest.mark.parametrize(
    "flags", [("-o", "in.csv"), ("-o", "a.png", "--plot", "a.png"), ("-o", "s", "--stats", "s")]
)
def test_no_output_takes_the_place_of_another_file(tmp_path, recording, flags):
    before = recording.read_bytes()
    done = cli(*robot("--source", "in.csv", *flags), cwd=tmp_path, status=2)
    assert "Choose another path" in done.stderr
    assert recording.read_bytes() == before


@pytest.mark.parametrize(("allowed", "share"), [(0, 0.808), (1, 0.023)])
def test_the_share_of_missing_values_is_shown_and_a_high_one_has_a_cure(tmp_path, allowed, share):
    x = np.where(np.arange(3000) % 100 == 99, np.nan, T)
    blocks = {
        "s": {"type": "file_source", "path": str(save(tmp_path / "in.csv", x))},
        "v": {"type": "differentiator", "input": "s", "length": 82, "max_missing": allowed},
    }
    done = cli(
        "run", write_config(tmp_path, blocks), "--stats", "s.json", "-o", "o.csv", cwd=tmp_path
    )
    stats = json.loads((tmp_path / "s.json").read_text())["blocks"]
    missing = np.isnan(read_output(tmp_path / "o.csv")["v.x"]).mean()
    assert stats["v"]["missing_share"] == pytest.approx(missing)
    assert missing == pytest.approx(share, abs=0.02)
    assert stats["s"]["missing_share"] == pytest.approx(0.01)
    assert f"missing (v {missing:.0%}"[:-2] in done.stderr
    assert ("Raise `max_missing`" in done.stderr) == (not allowed)


def test_a_long_warm_up_or_a_dead_channel_is_no_cause_for_a_warning(tmp_path):
    path = tmp_path / "in.csv"
    table = np.c_[T, T, np.where(T < 1, T, np.nan)][:500]
    np.savetxt(path, table, "%.6f", ",", header="t,x,dead", comments="")
    flags = "--length", 151, "--boundary", "missing"
    assert "max_missing" not in cli("diff", path, *flags).stderr


def test_an_output_that_is_mostly_noise_gets_a_bandwidth_that_cures_it(tmp_path):
    path = save(tmp_path / "in.csv", np.sin(T) + np.random.default_rng(0).normal(0, 2e-3, 3000))
    warning = next(
        line
        for line in cli(*robot("--source", path)).stderr.splitlines()
        if "acceleration:" in line
    )
    cure = warning.partition("--set ")[2].partition(". ")[0]
    done = cli(*robot("--source", path, "--set", cure, "-o", "-"))
    assert "acceleration:" not in done.stderr.replace("s  acceleration:", "")
    assert np.nanstd(read_output(done.stdout)["acceleration.x"] + np.sin(T)) < 0.3
