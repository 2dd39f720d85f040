"""The main job, from a file to its outputs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

from hpscnn.data.readers.npz import write_npz
from hpscnn.eval import reconstruct_input
from hpscnn.physics import Acquisition, Antennas, Measurements
from hpscnn.runtime import InputError
from tests.processes import pair_flags
from tests.reference import disc, mie, plane, relative

ROOT = Path(__file__).parents[2]
SHAPES = [(0.5 + index / 4, 0.2, 0.05 * index + 0j) for index in range(5)]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    acquisition, path = (
        Acquisition(np.array([1.0, 2, 3]), Antennas.ring(48, 48)),
        tmp_path_factory.mktemp("in") / "a $x^$.npz",
    )
    d = np.array([[mie(kbar, acquisition.antennas, *shape) for kbar in acquisition.kbar] for shape in SHAPES])
    write_npz(path, Measurements(d, acquisition, np.stack([disc(32, *shape) for shape in SHAPES])))
    return path


def start(*flags):
    command = [sys.executable, "-m", "eval.reconstruct", *flags]
    return subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=os.environ
    )


def mean_permittivity(output, where):
    """`where` picks pixels by their position x + iy in millimetres."""
    q, side = np.load(output / "q.npy")[0], json.loads((output / "report.json").read_text())["side"]
    return 1 + q[where(1000 * side * plane(len(q)))].mean()


def test_outputs_are_as_documented(scan, tmp_path):
    report = reconstruct_input(scan, tmp_path, n=32)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figure.png", "medium.h5", "q.npy", "report.json"]
    assert report == json.loads((tmp_path / "report.json").read_text())
    assert (report["method"], report["side"]) == ("newton", 1)
    q = np.load(tmp_path / "q.npy")
    assert (q.shape, q.dtype) == ((5, 32, 32), np.float32)
    for estimate, shape, sample in zip(q, SHAPES, report["samples"], strict=True):
        assert sample["error"] == pytest.approx(relative(estimate, disc(32, *shape)), rel=1e-4)
        assert sample["error"] < 0.2
        assert sample["trusted"]
        assert 0 < sample["misfit"] < 0.02
    assert imread(tmp_path / "figure.png").std() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hps_cnn"}, "npz: this hps_cnn model was trained on other antennas"),
        ({"model": "nowhere"}, "no model.json"),
        ({"n": 1}, "--n"),
        ({"noise": -1.0}, "--noise"),
        ({"frequency": 2.0}, "for --method=fbp"),
        ({"method": "fbp", "frequency": 9.0}, "not measured"),
    ],
)
def test_bad_options_leave_everything_as_it_was(scan, tmp_path, options, message):
    (tmp_path / "q.npy").write_bytes(b"earlier")
    for output in (tmp_path, tmp_path / "new"):
        with pytest.raises(InputError, match=message):
            reconstruct_input(scan, output, **options)
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("q.npy", b"earlier")]


def test_other_frequencies_than_the_models_are_named(tmp_path):
    np.savez(tmp_path / "few.npz", d=np.full((2, 192, 192), 1j), kbar=[1, 2.5])
    with pytest.raises(InputError, match=r"trained on kbar = 1, 2, 3.*the input has 1, 2.5"):
        reconstruct_input(tmp_path / "few.npz", tmp_path / "out", "hps_cnn")


@pytest.mark.parametrize(
    ("flag", "message"), [("--input=absent.npz", "absent.npz: no such file"), ("--inptu=x", "--input?")]
)
def test_command_reports_bad_input_in_one_line(tmp_path, flag, message):
    process = start(flag, f"--output={tmp_path / 'out'}")
    (line,) = process.communicate(timeout=120)[1].splitlines()
    assert process.returncode == 2
    assert line.startswith("error: ")
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_bundled_table_shows_its_pipe_and_rod_and_a_wrong_sign_of_time_is_named(tmp_path):
    report = reconstruct_input(ROOT / "examples/rig.csv", tmp_path, side=0.2)
    assert (report["side"], report["samples"][0]["trusted"]) == (0.2, True)
    assert mean_permittivity(tmp_path, lambda z: abs(z - (20 + 15j)) < 9) == pytest.approx(2.5, abs=0.3)
    assert mean_permittivity(tmp_path, lambda z: abs(abs(z) - 60) < 5) == pytest.approx(1.8, abs=0.15)
    assert mean_permittivity(tmp_path, lambda z: abs(z) > 80) == pytest.approx(1, abs=0.03)
    (sample,) = reconstruct_input(ROOT / "examples/rig.csv", tmp_path, side=0.2, time_sign="plus")["samples"]
    assert not sample["trusted"]
    assert "--time_sign" in sample["reason"]


@pytest.mark.slow
def test_fresnel_foam_and_rod_have_their_permittivities(shared, tmp_path):
    report = reconstruct_input(shared / "fresnel/FoamDielExtTM.exp", tmp_path)
    assert (report["side"], report["samples"][0]["trusted"]) == (0.16, True)
    assert mean_permittivity(tmp_path, lambda z: abs(z + 55) < 9) == pytest.approx(3, abs=0.45)
    assert mean_permittivity(tmp_path, lambda z: abs(z) < 33) == pytest.approx(1.45, abs=0.15)
    assert mean_permittivity(tmp_path, lambda z: (abs(z) > 48) & (abs(z + 55) > 23)) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.01])
def test_fresnel_rod_has_its_permittivity_despite_wild_rows(shared, tmp_path, share):
    rows, random = np.loadtxt(shared / "fresnel/dielTM_dec8f.txt"), np.random.default_rng(0)
    wild = random.random(len(rows)) < share
    rows[wild, 3:] *= 10 ** random.uniform(1, 3, (wild.sum(), 4)) * random.choice([-1, 1], (wild.sum(), 4))
    np.savetxt(tmp_path / "scan.txt", rows, ["%d"] * 3 + ["%.4E"] * 4)
    report = reconstruct_input(tmp_path / "scan.txt", tmp_path)
    assert report["samples"][0]["trusted"]
    assert report["outliers"] == pytest.approx(wild.sum(), rel=0.1)
    assert mean_permittivity(tmp_path, lambda z: abs(z - (1 + 27j)) < 9) == pytest.approx(3, abs=0.45)
    assert mean_permittivity(tmp_path, lambda z: abs(z - (1 + 27j)) > 23) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_four_devices_and_two_processes_match_one_device(scan, tmp_path):
    layouts = {"one": [["--devices=1"]], "four": [["--devices=4"]], "pair": pair_flags()}
    for name, commands in layouts.items():
        for process in [start(f"--input={scan}", f"--output={tmp_path / name}", *flags) for flags in commands]:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors
        # CG amplifies rounding, which depends on the threads. This is a hundredth of the estimates' own error.
        assert relative(np.load(tmp_path / name / "q.npy"), np.load(tmp_path / "one/q.npy")) < 1e-3
        with h5py.File(tmp_path / name / "medium.h5") as medium:
            assert np.array_equal(medium["q"], np.load(tmp_path / name / "q.npy"))
        assert len(json.loads((tmp_path / name / "report.json").read_text())["samples"]) == 5
