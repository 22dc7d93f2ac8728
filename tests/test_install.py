"""The product runs from a wheel, away from the checkout, with or without a compiler."""

import json
import os
import shutil
import subprocess
import sys
import venv

import pytest

from support import ROOT, robot

SOURCES = ("pyproject.toml", "setup.py", "README.md", "LICENSE", "src", "blocks")


@pytest.mark.parametrize("core", ["c", "numpy"])
def test_a_wheel(core, tmp_path):
    if core == "c" and not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    checkout = tmp_path / "checkout"
    unwanted = shutil.ignore_patterns("*.so", "*.egg-info", "__pycache__")
    shutil.copytree(
        ROOT,
        checkout,
        ignore=lambda d, names: set(names) - set(SOURCES) if d == str(ROOT) else unwanted(d, names),
    )
    venv.create(tmp_path / "env")
    python = tmp_path / "env/bin/python"
    packages = next((tmp_path / "env/lib").glob("python*/site-packages"))
    dependencies = (entry for entry in sys.path if entry.endswith("-packages"))
    (packages / "dependencies.pth").write_text("\n".join(dependencies))
    pip = [python, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    compiler = {"CC": "false"} if core == "numpy" else {"CFLAGS": "-O0"}
    subprocess.run([*pip, "install", *offline, checkout], check=True, env=os.environ | compiler)
    shutil.rmtree(checkout)

    unhurried = "--set", "arm.realtime=false", "--set", "arm.duration=0.8"
    command = [tmp_path / "env/bin/pipeline", *robot(*unhurried, "--stats", "stats.json")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    stats = json.loads((tmp_path / "stats.json").read_text())
    assert stats["core"] == core
    assert stats["blocks"]["control"]["samples"] == stats["blocks"]["arm"]["samples"] == 800
    assert ("NumPy twin" in done.stderr) == (core == "numpy")
