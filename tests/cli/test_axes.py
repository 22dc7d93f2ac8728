"""`diff` against distances and fine times, in the axis's own unit."""

import csv
import json

import numpy as np
import pytest

from support import cli


def saved(path, header, x, y):
    lines = (f"{a:.10e},{b:.12e}\n" for a, b in zip(x, y, strict=True))
    path.write_text(f"{header}\n" + "".join(lines))
    return path


def columns(text):
    names, *rows = csv.reader(text.splitlines())
    return dict(zip(names, np.array(rows, float).T, strict=True))


@pytest.mark.parametrize(
    ("name", "step", "flags"),
    [
        ("Time (s)", 5e-10, []),
        ("Time (s)", 12.5e-9, []),
        ("Time (s)", 1 / 3e6, []),
        ("Time (s)", 5e-10, ["--rate", 2e9]),
        ("Time (s)", 5e-10, ["--bandwidth", 1.5e8]),
        ("Stroke (mm)", 0.002, ["--time", "Stroke"]),
        ("x [m]", -2.5e-10, ["--axis", "x"]),
        ("Frequency", 5e8, ["--axis", "Frequency"]),
    ],
)
def test_a_parabola_on_any_axis(tmp_path, name, step, flags):
    x = (np.arange(100) - 30.3) * step
    path = saved(tmp_path / "a.csv", f"{name},y", x, (x / step) ** 2)
    out = columns(cli("diff", path, "--order", "1,2", *flags).stdout)
    np.testing.assert_allclose(out["t" if "Time" in name else name], x, rtol=1e-5)
    np.testing.assert_allclose(out["d1.y"], 2 * x / step**2, rtol=1e-4)
    np.testing.assert_allclose(out["d2.y"], 2 / step**2, rtol=1e-3)


def test_reports_plots_and_other_formats_have_the_unit(tmp_path):
    x = np.delete(np.arange(400), range(200, 220))[::-1] * 1e-7
    path = saved(tmp_path / "a.csv", "x (m),height (nm)", x, 3e6 * x)
    out, plot = tmp_path / "a.jsonl", tmp_path / "a.svg"
    done = cli("diff", path, "--axis", "x", "-o", out, "--plot", plot)
    assert "missing before 1.99e-05 m" in done.stderr
    assert json.loads(out.read_text().splitlines()[0]) == pytest.approx(
        {"x (m)": 399e-7, "d1.height (nm)": 3e6}
    )
    assert "(nm/m)" in plot.read_text()


def test_a_config_names_the_axis_and_refuses_one_that_it_would_round(tmp_path):
    def run(header, x, status, **settings):
        source = {"path": str(saved(tmp_path / "a.csv", header, x, 2 * x)), **settings}
        blocks = {
            "s": {"type": "file_source", **source},
            "v": {"type": "differentiator", "input": "s", "mode": "centered", "boundary": "fit"},
            "o": {"type": "file_sink", "input": "v", "path": str(tmp_path / "o.csv")},
        }
        (tmp_path / "c.yaml").write_text(json.dumps({"blocks": blocks}))
        return cli("run", tmp_path / "c.yaml", "--quiet", status=status)

    run("s (mm),F", np.arange(20) / 8, 0, axis="s")
    out = columns((tmp_path / "o.csv").read_text())
    np.testing.assert_allclose([out["s (mm)"], out["v.F"]], [np.arange(20) / 8, [2] * 20])
    assert "12.5 ns apart" in run("t,F", np.arange(20) * 12.5e-9, 2).stderr


def test_preview_shows_the_reading_and_writes_nothing(tmp_path):
    path = saved(tmp_path / "a.csv", "Scope 3\nTIME,CH1", np.arange(9) * 5e-10, np.arange(9))
    lines = cli("diff", path, "--preview", "-o", tmp_path / "o.csv").stdout.splitlines()
    assert "The header is on line 2." in lines
    assert [line.split()[-3:] for line in lines[-2:]] == [["5e-10", "1e-09", "1.5e-09"], [*"123"]]
    assert not (tmp_path / "o.csv").exists()
