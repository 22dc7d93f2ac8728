"""Windows with holes: what is bridged stays exact, and what must not be bridged is not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial

from filter_support import MS, cut, frame_of, jittery, make, run
from slopeline import Filter, design, differentiate
from slopeline.errors import SettingError
from slopeline.formats.messages import flat, frames
from slopeline.frame import Gap
from support import assert_same_bits, rms, run_pushed

VELOCITY = {"type": "differentiator", "input": "in", "family": "min-noise", "length": 41}


def sensed(t, columns, **source):
    """The frames that a source makes of these samples."""
    block, given = make("push_source", **source), []
    block.emit = given.append
    block.deliver(list(columns), np.column_stack(list(columns.values())), t)
    return given


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_a_polynomial_is_exact_wherever_few_enough_are_missing(seed):
    random = np.random.default_rng(seed)
    order, length, most = (int(random.integers(a, b)) for a, b in [(0, 4), (14, 40), (1, 6)])
    lag, even = int(random.choice([0, 1, length // 2])), random.random() < 0.5
    options = {
        "family": str(random.choice(["holoborodko", "savgol", "min-noise"])),
        "arithmetic": str(random.choice(["fixed", "float"])),
        "boundary": str(random.choice(["missing", "fit"])),
        **({"order": order} if order else {}),
    }
    t = np.arange(200) * 100 * MS if even else jittery(200, 100 * MS, seed=seed)
    curve = Polynomial(random.normal(size=order + 2))
    bad = np.repeat(random.random((100, 2)) < 0.02, 2, axis=0) | (random.random((200, 2)) < 0.03)
    lost = (random.random(200) < 0.04) & even
    bad[0], lost[:2] = False, False
    x = np.where(bad, np.nan, curve(t / 1e9)[:, None] + 1000)
    given = sensed(t[~lost], {"a": x[~lost, 0], "b": x[~lost, 1]}, rate=10 if even else None)

    def filtered(frames):
        kind = "differentiator" if order else "smoother"
        return run(make(kind, length=length, lag=lag, max_missing=most, **options), *frames)

    out = filtered(given)
    assert_same_bits(out, filtered(cut(given, int(random.integers(1, 9)))))
    assert out["t"].tolist() == t[~lost].tolist()
    assert out["gap"].astype(bool).tolist() == np.roll(lost, 1)[~lost].tolist() or lost[-1]
    truth = (curve + 1000).deriv(order)(out["t"] / 1e9)
    for name, holes in zip("ab", bad.T, strict=True):
        there = ~np.isnan(out[name])
        np.testing.assert_allclose(out[name][there], truth[there], rtol=1e-5, atol=1e-4)
        lacking = np.convolve(holes | lost, np.ones(length))[lag : 200 + lag]
        due = ((lacking <= most) & ~holes)[~lost]
        if np.convolve(lost, np.ones(most + 1)).max() <= most:  # or else the window restarts
            inner = slice(length, -length)
            assert there[inner].tolist() == due[inner].tolist()
        assert not there[holes[~lost]].any()


@pytest.mark.usefixtures("each_core")
@pytest.mark.parametrize("shape", [{"length": 101}, {"length": 101, "mode": "centered"}])
def test_a_bridged_window_is_about_as_quiet_as_least_squares_on_the_rest(shape):
    random = np.random.default_rng(0)
    x = random.normal(size=1500)
    holed = np.where(random.random(1500) < 0.05, np.nan, x)
    whole, bridged = (
        differentiate(y, rate=1, family="savgol", max_missing=20, **{"mode": "causal"} | shape)
        for y in (x, holed)
    )
    there = ~np.isnan(holed[150:-150])
    assert rms(bridged[150:-150][there]) < 1.15 * rms(whole[150:-150])


def test_clean_data_gives_the_same_bits_whatever_is_allowed():
    x = {"x": np.random.default_rng(0).normal(size=300)}
    chain = {"s": {"type": "smoother", "input": "in"}, "v": VELOCITY | {"input": "s"}}
    lenient = {name: block | {"max_missing": 9} for name, block in chain.items()}
    assert_same_bits(run_pushed(chain, x, rate=100)[0], run_pushed(lenient, x, rate=100)[0])


@pytest.mark.parametrize("source", [{"rate": 1000}, {}], ids=["even", "stamped"])
@pytest.mark.parametrize("kind", ["differentiator", "tracker"])
@pytest.mark.parametrize(("jump", "restarts"), [(8, False), (12, True), (-300, True)])
def test_nothing_spans_a_long_gap_or_a_clock_reset(source, kind, jump, restarts):
    t = (np.arange(1000) + np.where(np.arange(1000) < 500, 0, jump)) * MS
    x = 3 * t / 1e9 + (np.arange(1000) >= 500) * restarts
    block = VELOCITY if kind == "differentiator" else {"type": kind, "bandwidth": 25, "order": 1}
    out, _ = run_pushed({"v": block | {"input": "in", "max_missing": 10}}, {"x": x}, t, **source)
    velocity = out["v.x" if kind == "differentiator" else "v.x.velocity"]
    assert np.isnan(velocity[500:530]).all() if restarts else not np.isnan(velocity[50:]).any()
    np.testing.assert_allclose(velocity[~np.isnan(velocity)], 3, rtol=1e-4)


@pytest.mark.parametrize("where", ["source", "filter"])
@pytest.mark.parametrize("rate", [None, 1000])
def test_a_step_beyond_a_stated_max_gap_is_never_bridged(where, rate):
    t = np.delete(np.arange(300), range(100, 107)) * MS
    limit = {"max_gap": 0.006}
    block = VELOCITY | {"max_missing": 10} | (limit if where == "filter" else {})
    out, _ = run_pushed(
        {"v": block}, {"x": t / 1e9}, t, rate=rate, **(limit if where == "source" else {})
    )
    assert np.isnan(out["v.x"][100:140]).all()


def test_a_rate_that_is_only_wrong_is_not_taken_for_lost_samples():
    t = np.rint(np.arange(2000) * 1.4 * MS).astype(np.int64)
    assert not any(frame.lost for frame in sensed(t, {"x": t / 1e9}, rate=1000))


def test_a_feed_without_stamps_is_bridged_by_its_seq():
    source, given = make("udp_source", port=9000, rate=1000, max_gap=60), []
    source.emit = given.append
    source.receive([b'{"seq": %d, "x": %d}' % (n, 3 * n) for n in range(300) if n % 50 != 49])
    out = run(make("differentiator", family="savgol", length=60, max_missing=2), *given)
    np.testing.assert_allclose(out["x"][60:], 3000)


def test_the_count_of_a_loss_crosses_the_wire_and_other_blocks():
    frame = frame_of({"x": np.ones(3)}, gap=Gap.LOSS, lost=2, unit=0.5)
    decoded = frames.FrameDecoder().decode(flat.unpack(frames.FrameEncoder().encode(frame)))[0]
    assert (decoded.gap, decoded.lost) == (Gap.LOSS, 2)
    for kind, keys in [("scale", {"gain": 2}), ("select", {"columns": ["x"]}), ("unwrap", {})]:
        assert make(kind, **keys).process(frame).lost == 2
    assert make("despike").process(frame).lost == 2


def test_a_chain_bridges_one_loss_in_each_filter():
    t = np.delete(np.arange(400), [150, 151, 300]) * MS
    smoother = {"type": "smoother", "input": "in", "length": 9, "mode": "centered"}
    blocks = {"s": smoother | {"max_missing": 2}, "v": VELOCITY | {"input": "s", "max_missing": 2}}
    out, _ = run_pushed(blocks, {"x": 3 * t / 1e9}, t, rate=1000)
    np.testing.assert_allclose(out["v.x"][50:-4], 3, rtol=1e-6)


@pytest.mark.parametrize(("speed", "bridged"), [(10, True), (50, False)])
@pytest.mark.parametrize("fault", ["lost", "nan"])
def test_a_hole_that_may_hide_a_turn_is_not_bridged(speed, bridged, fault):
    n = np.arange(300)
    hole = (n >= 150) & (n < 155)
    kept = ~hole if fault == "lost" else n >= 0
    blocks = {
        "u": {"type": "unwrap", "input": "in", "period": 360},
        "v": VELOCITY | {"input": "u", "max_missing": 5},
    }
    angle = np.where(hole, np.nan, n * speed % 360)
    out, _ = run_pushed(blocks, {"x": angle[kept]}, n[kept] * MS, rate=1000, cuts=[152])
    there = ~np.isnan(out["v.x"])
    np.testing.assert_allclose(out["v.x"][there], speed * 1000)
    assert there[160:].all() == bridged


@pytest.mark.parametrize("start", [0, 150], ids=["from the first sample", "inside the hole"])
def test_a_speed_that_is_not_known_before_a_hole_gives_no_spike(start):
    n = np.arange(400)
    angle = np.where((n > start) & (n < start + 8), np.nan, 36 * np.maximum(n - start, 0) % 360)
    blocks = {
        "u": {"type": "unwrap", "input": "in", "period": 360},
        "v": VELOCITY | {"input": "u", "max_missing": 9},
    }
    after = run_pushed(blocks, {"x": angle}, rate=1000)[0]["v.x"][start + 1 :]
    np.testing.assert_allclose(after[~np.isnan(after)], 36_000)


def test_such_a_hole_costs_other_channels_nothing_where_no_filter_bridges():
    n = np.arange(300.0)
    blocks = {"u": {"type": "unwrap", "input": "in", "period": 360}, "v": VELOCITY | {"input": "u"}}
    out, _ = run_pushed(blocks, {"a": np.where(n == 150, np.nan, 100 * n % 360), "b": n}, rate=1000)
    assert not np.isnan(out["v.b"][40:]).any()


def test_an_orientation_is_followed_across_a_dropout():
    angle = 2.0 * np.arange(200) / 1000
    q = {"w": np.cos(angle / 2), "x": 0 * angle, "y": 0 * angle, "z": np.sin(angle / 2)}
    q["w"][100:103] = np.nan
    out = run(make("angular_velocity", length=21, max_missing=3), frame_of(q))
    assert np.flatnonzero(np.isnan(out["z"][21:-1])).tolist() == [79, 80, 81]
    np.testing.assert_allclose(out["z"][103:-1], 2)


def test_the_tracker_restarts_a_channel_that_lacks_more_than_it_may():
    x = 3 * np.arange(600) / 1000
    x[200:202], x[400:403] = np.nan, np.nan
    out = run(make("tracker", bandwidth=20, order=1, max_missing=2), frame_of({"x": x}))
    assert not np.isnan(out["x.velocity"][202:400]).any()
    assert np.isnan(out["x.velocity"][400:450]).all()


def test_a_filter_object_bridges_sample_by_sample():
    stream = Filter(design(length=9), rate=1, max_missing=1)
    x = np.where(np.arange(60) == 30, np.nan, np.arange(60.0) ** 2)
    out = np.concatenate([stream.feed([value]) for value in x])
    np.testing.assert_allclose(out[8:], np.where(np.isnan(x), np.nan, 2 * np.arange(60))[8:])


@pytest.mark.parametrize("most", [-1, 1.5, True])
def test_it_is_a_whole_number(most):
    with pytest.raises(SettingError, match="max_missing: must be a whole number"):
        differentiate([1, 2, 3], rate=1, max_missing=most)
