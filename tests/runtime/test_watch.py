"""`run --watch`: a saved change takes effect between two samples."""

import json

import numpy as np
import pytest

from support import free_endpoint, read_until, run_pushed, started, subscribed, write_config

X = np.sin(np.arange(400) / 30) + np.random.default_rng(0).normal(0, 0.01, 400)
OLD = {
    "position": {"type": "smoother", "input": "in", "length": 9, "lag": 2},
    "velocity": {"type": "differentiator", "input": "position", "length": 5},
}


def unwatched(blocks):
    return run_pushed(blocks, {"x": X}, rate=100, outputs=list(blocks))[0]


class Session:
    """A watched pipeline that is fed sample by sample, so that the moment of a change is known."""

    def __init__(self, folder, process):
        self.folder, self.process, self.endpoint = folder, process, free_endpoint()
        self.save(OLD)

    def save(self, filters):
        source = {"type": "stdin_source", "rate": 100, "timeout": 1000}
        sink = {"type": "zmq_sink", "input": list(OLD), "bind": self.endpoint, "subscribers": 1}
        placed = {name: block | {"process": self.process} for name, block in filters.items()}
        self.config = write_config(self.folder, {"in": source, **placed, "out": sink})


def feed(run, rows):
    run.stdin.writelines(json.dumps({"t": n / 100, "x": X[n]}) + "\n" for n in rows)
    run.stdin.flush()


@pytest.mark.parametrize(
    ("process", "change"),
    [
        ("main", {"length": 101, "family": "savgol"}),
        ("main", {"lag": 7, "degree": 0}),
        ("other", {"lag": 0, "arithmetic": "float"}),
    ],
)
def test_the_output_switches_from_the_old_filters_to_warmed_up_new_ones(process, change, tmp_path):
    session, new = Session(tmp_path, process), OLD | {"position": OLD["position"] | change}
    with (
        subscribed(session.endpoint) as receive,
        started("run", session.config, "--watch", stdin=-1) as run,
    ):
        feed(run, range(200))
        samples = [receive() for _ in range(198)]
        for wrong, message in [
            ({"position": OLD["position"] | {"lenght": 3}}, "Did you mean 'length'"),
            ({"velocity": OLD["velocity"] | {"order": 2}}, "other quantities"),
            ({"velocity": OLD["velocity"] | {"input": "in"}}, "restart"),
        ]:
            session.save(OLD | wrong)
            read_until(run.stderr, message)
        session.save(new)
        read_until(run.stderr, "position: retuned")
        feed(run, range(200, 400))
        run.stdin.close()
        samples += [receive() for _ in range(202)]
        assert run.wait() == 0

    assert [sample["t_ns"] for sample in samples] == [n * 10**7 for n in range(400)]
    before, after = unwatched(OLD), unwatched(new)
    for name in "position.x", "velocity.x":
        expected = np.r_[before[name][:198], after[name][198:]]
        np.testing.assert_allclose(
            [sample[name] for sample in samples], expected, rtol=0, atol=1e-7
        )
        assert np.isfinite(expected[20:390]).all()
