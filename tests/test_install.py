"""The wheel, in a fresh environment, used from a folder whose own files have our packages' names."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_wheel_reconstructs_with_its_own_weights(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.stat().st_size < 20e6
    run(sys.executable, "-m", "venv", "environment", cwd=tmp_path)
    run(tmp_path / "environment/bin/pip", "install", "-q", wheel, cwd=tmp_path)

    (tmp_path / "data").mkdir()
    for decoy in ("train.py", "data/__init__.py"):
        (tmp_path / decoy).write_text("raise SystemExit('a file of the user was imported')")
    hpscnn = tmp_path / "environment/bin/hpscnn"
    for command in ("reconstruct", "generate", "convert", "train", "experiment", "benchmark"):
        assert f"hpscnn {command}" in run(hpscnn, command, "--help", cwd=tmp_path)
    run(hpscnn, "reconstruct", f"--input={ROOT / 'examples/demo.npz'}", "--output=out", cwd=tmp_path)
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert report["method"] == "newton_cnn"
    assert report["samples"][0]["error"] < 0.002
