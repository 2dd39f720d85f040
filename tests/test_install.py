"""The clone, the sdist, an editable install and the wheel, used from folders whose files have our packages' names."""

import json
import os
import subprocess
import sys
import sysconfig
import tarfile
from pathlib import Path

import pytest

import hpscnn
from hpscnn.runtime.launcher import COMMANDS

ROOT = Path(__file__).parents[1]
THEIRS = "import data, models.network, train"
OURS = """
import hpscnn
hpscnn.reconstruct, hpscnn.data.open_input, hpscnn.models.reconstruct, hpscnn.train.train_model
"""
BOTH = """
assert data.OWNER == models.network.OWNER == train.OWNER == "user"
import physics, physics.measurements, runtime
assert hpscnn.physics.HPS is physics.HPS and hpscnn.runtime.InputError is runtime.InputError
assert physics.measurements.Antennas is hpscnn.physics.Antennas
"""
# models/ and data/ have no __init__.py here, and train/ holds no code at all.
BARE = """
import importlib.resources, sys
import models.network, data.loading
from models import reconstruct
assert models.network.OWNER == data.loading.OWNER == reconstruct.OWNER == "user"
assert importlib.resources.files("train").joinpath("scan.csv").is_file()
"""
BARE_AND_OURS = """
import physics, data.synthetic.noise, train, hpscnn
from data import open_input
assert open_input is hpscnn.data.open_input and data.synthetic.noise.Noisy is hpscnn.data.Noisy
assert train.Settings is hpscnn.train.Settings and physics is hpscnn.physics and not hasattr(data, "nothing")
"""
TYPED = """
import hpscnn
from hpscnn import physics, train

reveal_type(hpscnn.reconstruct("scan.npz")[0].trusted)
reveal_type(train.settings_for("fynet", "smoke").batch)
physics.Antennas.ring(receivers="many")
"""
# These libraries would take mypy most of a minute.
MYPY = "[mypy]\n[mypy-jax.*,jaxlib.*,equinox.*,optax.*,matplotlib.*,tensorstore.*,skrf.*]\nfollow_imports = skip\n"


def run(*command, cwd, status=0, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def project(tmp_path):
    """A researcher's folder."""
    folder = tmp_path / "project"
    (folder / "models").mkdir(parents=True)
    for name in ("data.py", "train.py", "models/__init__.py", "models/network.py"):
        (folder / name).write_text("OWNER = 'user'\n")
    return folder


@pytest.fixture
def bare(tmp_path):
    folder = tmp_path / "bare"
    for name in ("models/network.py", "models/reconstruct.py", "data/loading.py", "train/scan.csv"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("OWNER = 'user'\n")
    return folder


def check_imports(python, project, **variables):
    for order in ((THEIRS, OURS), (OURS, THEIRS)):
        run(python, "-c", "\n".join([*order, BOTH]), cwd=project, **variables)
    assert run(python, "-m", "hpscnn", "--version", cwd=project, **variables) == f"hpscnn {hpscnn.__version__}\n"


def check_install(environment, project, bare):
    python = environment / "bin/python"
    run(python, "-c", f"{BARE}assert 'hpscnn' not in sys.modules{BARE_AND_OURS}", cwd=bare)
    assert "hpscnn train" in run(python, "-m", "train.stage", "--help", cwd=bare)
    check_imports(python, project)
    assert run(environment / "bin/hpscnn", "--version", cwd=project) == f"hpscnn {hpscnn.__version__}\n"
    for command in COMMANDS:
        assert f"hpscnn {command}" in run(environment / "bin/hpscnn", command, "--help", cwd=project)
    assert "hpscnn train" in run(python, "-m", "train.stage", "--help", cwd=environment)

    (project / "script.py").write_text(TYPED)
    (project / "mypy.ini").write_text(MYPY)
    found = run(sys.executable, "-m", "mypy", f"--python-executable={python}", "script.py", cwd=project, status=1)
    trusted, batch, mistake, _ = found.splitlines()
    assert trusted.endswith('bool"') and batch.endswith('int"') and 'Argument "receivers"' in mistake


def test_our_packages_and_the_users_keep_their_names_in_either_order(project):
    check_imports(sys.executable, project, PYTHONPATH=str(ROOT))


def test_folders_without_an_init_keep_their_names_and_get_the_rest_from_us(bare):
    run(sys.executable, "-c", f"import hpscnn{BARE}{BARE_AND_OURS}", cwd=bare, PYTHONPATH=str(ROOT))


@pytest.mark.slow
def test_editable_install_is_followed_by_python_and_mypy(project, bare, tmp_path):
    run(sys.executable, "-m", "venv", "environment", cwd=tmp_path)
    run(tmp_path / "environment/bin/pip", "install", "-q", "--no-deps", "-e", ROOT, cwd=tmp_path)
    (packages,) = tmp_path.glob("environment/lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))  # the wheel's test installs them afresh
    check_install(tmp_path / "environment", project, bare)


@pytest.mark.slow
def test_wheel_and_sdist_reconstruct_with_their_own_weights(project, bare, tmp_path):
    run(sys.executable, "-m", "build", "--sdist", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.stat().st_size < 20e6
    run(sys.executable, "-m", "venv", "environment", cwd=tmp_path)
    run(tmp_path / "environment/bin/pip", "install", "-q", "--no-compile", wheel, cwd=tmp_path)
    check_install(tmp_path / "environment", project, bare)

    demo = ROOT / "examples/demo.npz"
    run(tmp_path / "environment/bin/hpscnn", "reconstruct", f"--input={demo}", "--output=out", cwd=project)
    report = json.loads((project / "out/report.json").read_text())
    assert report["method"] == "newton_cnn"
    assert report["samples"][0]["error"] < 0.002

    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        archive.extractall(tmp_path / "unpacked", filter="data")
    (source,) = (tmp_path / "unpacked").iterdir()
    for name in ("data", "models", "physics"):  # an sdist leaves a link out, and a zip file makes this of it
        (source / "hpscnn" / name).write_text(f"../{name}")
    run("make", "demo", f"VENV={tmp_path / 'environment'}", cwd=source)
    assert json.loads((source / "runs/demo/report.json").read_text())["samples"][0]["error"] < 0.002
    assert str(source) in run(tmp_path / "environment/bin/python", "-c", "import physics; print(physics)", cwd=bare)
