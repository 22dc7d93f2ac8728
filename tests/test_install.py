"""The product runs from a wheel, away from the checkout, with or without a compiler."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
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
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    compiler = {"CC": "false"} if core == "numpy" else {}
    subprocess.run(
        [*pip, "wheel", *offline, "-w", tmp_path, checkout], check=True, env=os.environ | compiler
    )
    shutil.rmtree(checkout)
    subprocess.run(
        [*pip, "--python", python, "install", *offline, *tmp_path.glob("*.whl")], check=True
    )
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    command = [tmp_path / "env/bin/pipeline", *robot("--duration", "0.2", "--stats", "stats.json")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    stats = json.loads((tmp_path / "stats.json").read_text())
    assert stats["core"] == core
    assert stats["blocks"]["control"]["samples"] == stats["blocks"]["arm"]["samples"] > 0
    assert ("NumPy twin" in done.stderr) == (core == "numpy")
