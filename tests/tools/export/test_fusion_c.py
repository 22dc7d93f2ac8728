import numpy as np
import pytest

from fusion_support import encoder, fuse, motion, sensor
from slopeline.config import load
from slopeline.errors import ConfigError
from slopeline.frame import MISSING
from slopeline.kernels.fused import STATES, for_bandwidth
from slopeline.tools.export import write_c
from support import ROOT
from tools.export.exported import COUNTS, Exported, in_series

T = np.arange(400) / 200
TUNED = str(ROOT / "tests/data/kernel_v2.yaml")
BY_BANDWIDTH = {"bandwidth": 2, "position": "e.x", "acceleration": "a"}


def two_sources(settings, sources, **more):
    blocks = {name: {"type": "push_source", "rate": 200} | sources.get(name, {}) for name in "ie"}
    blocks["f"] = {"type": "fusion", "input": ["i", "e"], **settings}
    return blocks | more


@pytest.mark.parametrize(
    ("settings", "measures", "units"),
    [
        (BY_BANDWIDTH, 2, (1e-3, 2.0**-32)),
        ({"bandwidth": 2, "velocity": "i.a"}, 1, (2.0**-32, 1e-3)),
        ({"kernel": TUNED}, 2, (2.0**-32, 2.0**-32)),
    ],
)
def test_the_same_bits_as_a_pipeline(tmp_path, settings, measures, units):
    sources = {name: {"rate": 200, "resolution": u} for name, u in zip("ei", units, strict=True)}
    exported = Exported(tmp_path, two_sources(settings, sources))
    x, a = encoder(T), sensor(T, measures)
    counts = np.rint(np.column_stack([x, a]) / units).astype(np.int64)
    counts[-2, 1] = MISSING
    ours = np.column_stack(
        [
            np.where(own == MISSING, np.nan, own * exported.macro(f"SCALE_{word}"))
            for word, own in exported.run(counts)[1].items()
        ]
    )
    out, _ = fuse(settings, {"i": (T, {"a": a}), "e": (T, {"x": x})}, sources)
    np.testing.assert_array_equal(ours[:-2], np.column_stack(list(out.values())[1:])[:-2])
    assert np.abs(ours[100:-2, 1] - motion(T[100:-2], 1)).max() < 0.3
    assert np.isnan(ours[-2:]).all()


@pytest.mark.parametrize(("measures", "form"), [(1, "recursive"), (2, "taps")])
def test_a_chain_around_a_fusion_matches_the_engine(tmp_path, measures, form):
    blocks = in_series(
        {"type": "unwrap", "bits": 12, "columns": ["x"]},
        {"type": "scale", "gain": {"x": 1e-4, "a": -0.004}, "offset": {"a": 0.25}},
        {"type": "fusion", "bandwidth": 2, "position": "x", STATES[measures]: "a"},
        {"type": "smoother", "length": 7},
        source=COUNTS | {"rate": 200},
    )
    counts = np.column_stack(
        [np.rint(motion(T) / 1e-4) % 4096, np.rint(sensor(T, measures) / -0.004)]
    )
    Exported(tmp_path, blocks, 14, form).assert_matches(counts.astype(np.int64), ("x", "a"))


@pytest.mark.parametrize(("measures", "bits"), [(2, 14), (1, 24)])
def test_running_sums_hold_their_error_on_worst_cases_and_after_holes(tmp_path, measures, bits):
    fusion = {"type": "fusion", "bandwidth": 5, "position": "x", STATES[measures]: "a"}
    exported, kernel = Exported(tmp_path, in_series(fusion), bits), for_bandwidth(measures, 5, 1000)
    assert "moments" in (tmp_path / "slopeline.c").read_text()
    signs = [np.column_stack([x.weights, u.weights])[::-1] for x, u in kernel.pairs]
    signs += [np.repeat(np.linspace(-1, 1, 200)[:, None], 2, axis=1), np.ones((200, 2))]
    counts = np.where(
        np.vstack([*signs, *(-each for each in signs)]) < 0, exported.low, exported.high
    )
    counts = np.vstack([counts[:300], [[0, MISSING]], counts[:50], [[MISSING, 0]], counts])
    outputs = exported.run(counts)[1]
    for n, (x, u) in enumerate(kernel.pairs):
        exact = np.convolve(counts[352:, 0], x.weights, "valid")
        exact += np.convolve(counts[352:, 1], u.weights, "valid") / 1000**measures
        word = STATES[n].upper()
        exact *= 1000 ** kernel.order(n) / exported.macro(f"SCALE_{word}")
        assert (outputs[word][300:551] == MISSING).all()
        assert np.abs(outputs[word][551:] - exact).max() <= exported.macro(f"ERROR_{word}")


@pytest.mark.parametrize(
    ("settings", "sources", "more", "message"),
    [
        ({}, {"e": {"rate": 100}}, {}, "the same `rate`"),
        ({"arithmetic": "float"}, {}, {}, "integers only"),
        ({"position": "x"}, {"e": {"resolution": 1}}, {}, "name the position in full"),
        ({}, {"e": {"resolution": 1e12}}, {}, "too far apart"),
        ({}, {}, {"g": {"type": "fusion", "input": "i", "bandwidth": 1}}, "on its own"),
        ({}, {}, {"s": {"type": "scale", "input": "f", "columns": ["y.bias"]}}, "setting for 'y'"),
    ],
)
def test_what_cannot_be_exported(tmp_path, settings, sources, more, message):
    blocks = two_sources(BY_BANDWIDTH | settings, sources, **more)
    with pytest.raises(ConfigError, match=message):
        write_c(load({"blocks": blocks}), tmp_path, "slopeline")


def test_a_fusion_whose_sums_would_overflow_keeps_its_taps(tmp_path):
    graph = load({"blocks": two_sources(BY_BANDWIDTH, {})})
    assert "runs with all its taps" in write_c(graph, tmp_path, "any", 40)[0].read_text()
    with pytest.raises(ConfigError, match="fewer --input-bits"):
        write_c(graph, tmp_path, "quick", 40, "recursive")


def test_a_block_after_a_fusion_knows_the_joined_names(tmp_path):
    in_mm = {"type": "scale", "input": "f", "gain": {"e.x.velocity": 1000}}
    exported = Exported(tmp_path, two_sources(BY_BANDWIDTH, {}, s=in_mm), 14)
    ratios = [
        exported.macro(f"SCALE_S_{w}") / exported.macro(f"SCALE_{w}") for w in ("VELOCITY", "BIAS")
    ]
    assert ratios == pytest.approx([1000, 1])
