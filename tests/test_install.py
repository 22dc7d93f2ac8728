"""The product runs from a wheel that was built with no compiler. `make lowest` builds with one."""

import json
import os
import shutil
import subprocess
import sys
import venv

from support import ROOT, robot

SOURCES = ("pyproject.toml", "setup.py", "README.md", "LICENSE", "src", "blocks")


def test_a_wheel(tmp_path):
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
    no_compiler = os.environ | {"CC": "false"}
    subprocess.run([*pip, "install", *offline, checkout], check=True, env=no_compiler)
    shutil.rmtree(checkout)

    unhurried = "--set", "arm.realtime=false", "--set", "arm.duration=0.8"
    command = [tmp_path / "env/bin/pipeline", *robot(*unhurried, "--stats", "stats.json")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    stats = json.loads((tmp_path / "stats.json").read_text())
    assert stats["core"] == "numpy"
    assert stats["blocks"]["control"]["samples"] == stats["blocks"]["arm"]["samples"] == 800
    assert "NumPy twin" in done.stderr
