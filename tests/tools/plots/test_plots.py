import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

from slopeline.cli import pipeline
from slopeline.errors import ConfigError
from slopeline.kernels import design
from slopeline.tools.plots.tunings import plot_tunings
from support import ROBOT, cli, write_config


def call(*args):
    """In this process, which spares matplotlib's start, and lets a test see the figure."""
    pipeline.main(list(map(str, args)), standalone_mode=False)


@pytest.fixture
def figures(monkeypatch):
    saved, save = [], Figure.savefig

    def keep(figure, *args, **options):
        saved.append(figure)
        save(figure, *args, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return saved


def texts(svg):
    return {element.text for element in ElementTree.parse(svg).iter() if "text" in element.tag}


def test_a_kernel_is_drawn_beside_the_other_families(tmp_path, figures):
    call("kernel", "--length=5", "--mode=centered", "--rate=100", "--plot", tmp_path / "k.PDF")
    assert (tmp_path / "k.PDF").read_bytes().startswith(b"%PDF")
    taps, gain, phase = figures[0].axes
    assert taps.lines[0].get_ydata().tolist() == [1 / 8, 2 / 8, 0, -2 / 8, -1 / 8]
    hertz, drawn = gain.lines[0].get_data()
    omega = 2 * np.pi * hertz / 100
    np.testing.assert_allclose(drawn, 100 * (np.sin(omega) / 2 + np.sin(2 * omega) / 4), atol=1e-9)
    np.testing.assert_allclose(phase.lines[0].get_ydata()[:500], -2 * np.degrees(omega[:500]))
    assert (gain.get_xlabel(), gain.get_ylabel()) == ("frequency (Hz)", "gain (1/s)")
    names = [text.get_text().split(",")[0] for text in figures[0].legends[0].get_texts()]
    assert names == ["holoborodko", "savgol", "min-noise", "finite-difference", "ideal"]


def test_check_draws_each_response(tmp_path, figures):
    blocks = {
        "arm": {"type": "simulator", "rate": 200},
        "mean": {"type": "fir", "input": "arm", "taps": [0.5, 0.5]},
        "v": {"type": "differentiator", "input": "mean", "length": 2, "degree": 1},
        "state": {"type": "tracker", "input": "arm", "bandwidth": 10, "order": 1},
    }
    call("check", write_config(tmp_path, blocks), "--plot", tmp_path / "c.svg")
    assert {"v", "state.position", "state.velocity"} <= texts(tmp_path / "c.svg")
    hertz, drawn = figures[0].axes[0].lines[2].get_data()
    np.testing.assert_allclose(drawn, np.sinc(2 * hertz / 200), atol=1e-9)


def test_diff_keeps_names_as_text_and_gaps_as_gaps(tmp_path):
    names = [r"$\bad{$ <b> (m)", "_b (m)", "c (m)", "d\x1b (m)"]
    rows = [f"{n / 100},{n},{-n},1,2" for n in [*range(100), *range(300, 400)]]
    (file := tmp_path / "$x^$.csv").write_text("\n".join([",".join(["t", *names]), *rows]))
    with_plot = cli("diff", file, "--order=1,2", "--plot", svg := tmp_path / "d.svg")
    assert with_plot.stdout == cli("diff", file, "--order=1,2").stdout
    assert {*names[:3], r"d\x1b (m)", "$x^$.csv", "(m)", "(m/s)", "(m/s²)"} <= texts(svg)
    paths = [e for e in ElementTree.parse(svg).iter() if "#1f77b4" in e.get("style", "")]
    assert [e.get("d").count("M") for e in paths if e.get("clip-path")] == [2, 2, 2]


def test_tune_draws_the_error_for_each_lag(tmp_path, figures):
    t = np.arange(1500) / 100
    x = np.sin(4 * t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    np.savetxt(tmp_path / "x.csv", np.c_[t, x], delimiter=",", header="t,x", comments="")
    call("tune", tmp_path / "x.csv", "--lag=3", "--plot", tmp_path / "t.png")
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    curve, chosen = figures[0].axes[0].lines
    assert chosen.get_xdata() == pytest.approx([30])
    assert curve.get_ydata()[0] > curve.get_ydata()[-1] > 0


def test_a_slow_column_leaves_room_for_a_fast_one(tmp_path, figures):
    def tuning(*lags):
        errors = {lag: 1 / (1 + lag) for lag in lags}
        return SimpleNamespace(rate=200, errors=errors, error=1, kernel=design())

    plot_tunings(tmp_path / "t.svg", "x", {"fast": tuning(0, 1, 6), "slow": tuning(0, 40, 512)})
    axes = figures[0].axes[0]
    (start, _), (fast_end, _) = axes.transData.transform([(0, 1), (30, 1)])
    assert fast_end - start > axes.bbox.width / 4
    assert {"10", "50 ms"} <= texts(tmp_path / "t.svg")


@pytest.mark.parametrize("command", [["kernel"], ["check", "no"], ["diff", "no"], ["tune", "no"]])
def test_a_wrong_plot_is_refused_before_the_work(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path, cure in ("a.jpg", r"\.png, \.svg or \.pdf"), ("none/a.png", "no folder"):
        with pytest.raises(ConfigError, match=cure):
            call(*command, "--plot", path)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ConfigError, match=r"`plot` extra.* -m pip install 'matplotlib>=[\d.]+'$"):
        call(*command, "--plot", "a.png")


@pytest.mark.parametrize("command", ["check", "diff", "tune"])
def test_a_plot_never_replaces_an_input(command, tmp_path):
    (file := tmp_path / "input").write_bytes(ROBOT.read_bytes())
    (tmp_path / "link.png").symlink_to(file)
    with pytest.raises(ConfigError, match="input or output too"):
        call(command, file, "--plot", tmp_path / "link.png")
    assert file.read_bytes() == ROBOT.read_bytes()


def test_uncertainty_is_a_band_around_its_value(tmp_path, figures):
    t = np.arange(800) / 100
    x = np.sin(t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    np.savetxt(tmp_path / "a.csv", np.c_[t, x], delimiter=",", header="t,x", comments="")
    flags = "--uncertainty", "-o", tmp_path / "out.csv", "--plot", tmp_path / "a.svg"
    call("diff", tmp_path / "a.csv", "--length=15", *flags)
    signal, velocity = figures[0].axes
    assert not signal.collections
    assert len(velocity.lines) == 1
    _, value, std = np.genfromtxt(tmp_path / "out.csv", delimiter=",", skip_header=1)[600]
    (outline,) = (path.vertices for path in velocity.collections[0].get_paths())
    edges = np.unique(outline[outline[:, 0] == 6, 1])
    np.testing.assert_allclose(edges, [value - 2 * std, value + 2 * std])
