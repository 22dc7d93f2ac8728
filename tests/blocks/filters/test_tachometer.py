import json
import socket

import numpy as np
import pytest

from slopeline import Pipeline
from support import assert_same_bits, free_port, rms, run_pushed

TACHOMETER = {"type": "tachometer", "input": "in"}
T = np.arange(6000) / 1000


def speed_of(counts, t=None, cuts=(), source=None, **settings):
    t_ns = None if t is None else np.rint(t * 1e9).astype(np.int64)
    source = source or ({"rate": 1000} if t is None else {})
    return run_pushed({"v": TACHOMETER | settings}, {"x": counts}, t_ns, cuts=cuts, **source)


@pytest.mark.parametrize("speed", [3.3, -47, 610, -2900])
def test_a_steady_polled_counter_gives_its_speed_and_never_the_other_sign(speed, caplog):
    out, _ = speed_of(np.floor(speed * T + 0.4) * 0.01)
    np.testing.assert_allclose(out["v.x"][1500:], 0.01 * speed, rtol=0.07)
    assert np.nanmin(out["v.x"] * speed) >= 0
    assert "in: " not in caplog.text


def test_it_follows_a_reversal_and_falls_to_zero_when_the_edges_stop():
    speed = np.where(T < 4, 80 * np.sin(np.pi * T / 2), 0)
    out, _ = speed_of(np.floor(np.cumsum(speed) / 1000 + 0.5))
    assert rms((out["v.x"] - speed)[300:]) < 5
    assert (out["v.x"][5500:] == 0).all()


def test_a_flickering_edge_is_no_motion():
    out, _ = speed_of((np.random.default_rng(0).random(2000) < 0.1) + 7.0)
    assert (out["v.x"][100:] == 0).all()


def test_an_edge_in_a_dropout_is_not_timed():
    counts = np.floor(20 * T)
    counts[3030:3090] = np.nan
    speed = speed_of(counts)[0]["v.x"][200:]
    assert 60 < np.isnan(speed).sum() < 200
    np.testing.assert_allclose(speed[~np.isnan(speed)], 20, rtol=0.03)


def test_stamped_edges_are_exact_and_a_rest_between_them_is_no_fault(caplog):
    t = np.r_[np.arange(50) / 40, 3 + np.arange(50) / 130]
    out, _ = speed_of(np.arange(100.0), t)
    np.testing.assert_allclose(out["v.x"][2:], np.r_[[40] * 48, 1 / (3 - t[49]), [130] * 49], 1e-6)
    assert "in: " not in caplog.text


def test_with_a_rate_rows_fill_a_rest_for_any_chunks():
    t = 1.7e9 + np.r_[np.arange(50) / 40, 3 + np.arange(50) / 130]
    out, counters = speed_of(np.arange(100.0), t, rate=100)
    assert set(np.diff(out["t"])) == {10**7}
    speed = out["v.x"]
    np.testing.assert_allclose(speed[10:120], 40, rtol=1e-4)
    assert (np.diff(speed[125:299]) <= 0).all()
    assert speed[200] == 0
    assert not counters["v"]["lost"]
    assert_same_bits(speed_of(np.arange(100.0), t, range(1, 100), rate=100)[0], out)


def test_a_clock_that_is_set_back_makes_no_spike():
    t = np.r_[np.arange(50), np.arange(50) - 500] / 40
    for settings in {}, {"rate": 100}:
        speed = speed_of(np.arange(100.0), t, **settings)[0]["v.x"]
        np.testing.assert_allclose(speed[~np.isnan(speed)], 40, rtol=1e-6)


async def test_rows_keep_coming_when_a_live_feed_of_edges_stops():
    port = free_port(socket.SOCK_DGRAM)
    blocks = {"in": {"type": "udp_source", "port": port}, "v": TACHOMETER | {"rate": 200}}
    async with Pipeline({"blocks": blocks}) as pipeline:
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for n in range(20):
                sender.sendto(json.dumps({"t": n / 100, "x": n}).encode(), ("127.0.0.1", port))
        speeds = []
        while not (100 in np.round(speeds) and speeds[-1] == 0):
            speeds += (await anext(pipeline)).values[:, 0].tolist()
        pipeline.stop()
    assert np.nanmax(speeds) == pytest.approx(100)


def test_its_stated_uncertainty_is_near_its_error():
    speed = 200 + 100 * np.sin(2 * T)
    out, _ = speed_of(np.floor(np.cumsum(speed) / 1000), uncertainty=True)
    assert 0.5 < rms(out["v.x.std"][3000:]) / rms((out["v.x"] - speed)[3000:]) < 2
