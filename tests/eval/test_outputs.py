"""The files and the summary, from results that are made by hand."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from matplotlib.image import imread

from hpscnn.eval import reconstruct_input
from hpscnn.eval.imaging import job
from hpscnn.eval.imaging.picture import colour_scale
from hpscnn.eval.imaging.report import summary
from hpscnn.physics import Acquisition, Antennas
from hpscnn.physics.images import Grid
from hpscnn.physics.resolution import resolution
from hpscnn.runtime import RunError

N = 16
FLAT = np.ones((N, N))
RAMP = FLAT * np.arange(N) / N  # rises along x
WATER = {"speed": 1500.0}
BATH = {"permittivity": 20.0, "conductivity": 0.4}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the job on a scan at a half and the whole of `top` hertz, or without units, and lets it find `results`."""

    def run(results, top=None, truth=None, **options):
        ring = 0.2 * np.exp(2j * np.pi * np.arange(8) / 8)
        rig = {"kbar": [1, 2]}
        if top:
            places = np.stack([ring.real, ring.imag], 1)
            rig = {"frequency": [top / 2, top], "side": 0.1, "receivers": places, "sources": 1.1 * places}
        np.savez(tmp_path / "scan.npz", d=np.full((len(results), 2, 8, 8), 0.01j), **rig, **truth or {})
        results = [replace(each, grid=Grid.square(N, rig.get("side", 1.0))) for each in results]
        monkeypatch.setattr(job, "reconstruct_stream", lambda samples, method, n: iter(results))
        return reconstruct_input(tmp_path / "scan.npz", tmp_path / "out", "newton", n=N, **options)

    return run


def images(tmp_path):
    with h5py.File(tmp_path / "out/medium.h5") as file:
        return {name: file[name][:] for name in file}, {name: dict(file[name].attrs) for name in file}


def test_medium_without_units_has_q_and_loss_on_the_grid_of_q_npy(run, result, tmp_path):
    report = run([result(RAMP, 2), result(2 * RAMP, 2, loss=RAMP.T)])
    found, attributes = images(tmp_path)
    assert set(found) == {"sample", "x", "y", "q", "loss", "q_sigma"}
    assert found["q"].dtype == found["loss"].dtype == np.float32
    assert found["q"].tolist() == np.load(tmp_path / "out/q.npy").tolist() == [RAMP.tolist(), (2 * RAMP).tolist()]
    assert found["loss"].tolist() == [(0 * RAMP).tolist(), RAMP.T.tolist()]
    assert found["x"].tolist() == found["y"].tolist() == (np.arange(N) / N - 0.5).tolist()
    assert (attributes["loss"]["f_top"], attributes["loss"]["f_top_units"]) == (2, "kbar")
    assert (report["wave"], report["frequencies"], report["f_top"]) == ("tm", None, 2)
    with h5py.File(tmp_path / "out/medium.h5") as file:
        assert file.attrs["version"] == 1
        assert [axis[0].name for axis in file["loss"].dims] == ["/sample", "/y", "/x"]


def test_conductivity_holds_at_the_top_frequency_even_if_that_is_not_used(run, result, tmp_path):
    loss = 0.9 / (2 * np.pi * 1e9 * 8.854188e-12 * 20)  # of 0.9 S/m
    report = run([result(FLAT, loss=loss * FLAT)], 1e9, frequencies=[5e8], **BATH)
    found, attributes = images(tmp_path)
    assert found["permittivity"] == pytest.approx(40)
    assert found["conductivity"] == pytest.approx(0.9)
    assert [attributes[name]["units"] for name in ("conductivity", "permittivity", "x")] == ["S/m", "1", "m"]
    assert attributes["loss"]["f_top"] == report["f_top"] == pytest.approx(1e9)
    assert report["frequencies"] == pytest.approx([5e8])
    assert {name: report["background"][name] for name in BATH} == pytest.approx(BATH)
    assert found["x"][0] == pytest.approx(-0.05)


def test_sound_has_speed_attenuation_and_the_density_of_the_samples_that_have_one(run, result, tmp_path):
    dense = result(0.44 * FLAT, 2, loss=0.012 * FLAT, density=1.5 * FLAT, unknowns=("q", "loss", "density"))
    report = run([result(0 * FLAT, 2), dense], 4e4, attenuation=0.3, **WATER)
    found, attributes = images(tmp_path)
    assert found["sound_speed"][:, 0, 0] == pytest.approx([1500, 1250])
    amplitude = abs(np.exp(2j * np.pi * 1e6 / 1500 * np.sqrt(1.44 + 0.012j) * 0.01))  # after 1 cm at 1 MHz
    assert found["attenuation"][1] == pytest.approx(-20 * np.log10(amplitude), rel=1e-5)
    assert found["density"][:, 0, 0].tolist() == [1, 1.5]
    assert [attributes[name]["units"] for name in ("sound_speed", "attenuation")] == ["m/s", "dB/cm/MHz"]
    assert "permittivity" not in found
    assert report["background"]["attenuation"] == pytest.approx(0.3)
    assert [sample["unknowns"] for sample in report["samples"]] == [["q"], ["q", "loss", "density"]]


def test_xarray_opens_the_medium_with_its_coordinates(run, result, tmp_path):
    pytest.importorskip("h5netcdf")
    run([result(RAMP, 2)], 1e9)
    with xarray.open_dataset(tmp_path / "out/medium.h5") as medium:
        assert medium.permittivity.dims == ("sample", "y", "x")
        assert medium.permittivity.sel(sample=0, x=0.025, y=0, method="nearest") == pytest.approx(1.75)


@pytest.mark.parametrize(
    ("options", "top", "labels"),
    [
        (WATER, 4e4, ["sound speed (m/s)", "attenuation (dB/cm/MHz)", "frequency (kHz)"]),
        (BATH, 1e9, ["permittivity", "conductivity (S/m)", "x (mm)"]),
        ({"wave": "sound"}, None, ["relative sound speed", "loss", "x (sides)"]),
    ],
)
def test_figure_names_each_unknown_with_its_unit(run, result, monkeypatch, options, top, labels):
    panels, add = [], Figure.add_axes
    monkeypatch.setattr(Figure, "add_axes", lambda *arguments: panels.append(add(*arguments)) or panels[-1])
    run([result(RAMP, 2, loss=RAMP, unknowns=("q", "loss"))], top, {"q": RAMP[None]}, **options)
    texts = {line for axes in panels for line in (*axes.get_title().splitlines(), axes.get_xlabel())}
    assert texts >= {*labels, "estimate: good", "truth", "antennas and square", "misfit per frequency"}


def test_a_little_loss_stays_visible_beside_metal():
    assert colour_scale([np.where(RAMP > 0.5, 100, 1.0)], 0.0, metallic=True)(1.0) == pytest.approx(0.1)


@pytest.fixture
def failed(result):
    unknown = np.full(2, np.nan)
    return result(np.nan * FLAT, misfit=unknown, noise=unknown, gains=unknown + 0j, doubt="it is not finite")


def test_a_sample_that_is_not_finite_costs_no_other(run, result, failed, tmp_path):
    report = run([failed, result(RAMP, 2, error=0.1, medium_error=0.05)], 4e4, {"q": [RAMP, RAMP]}, **WATER)
    assert report == json.loads((tmp_path / "out/report.json").read_text(), parse_constant=pytest.fail)
    assert [(each["trusted"], each["misfit"]) for each in report["samples"]] == [(False, None), (True, 0.02)]
    assert (report["mean_error"], report["mean_medium_error"]) == (0.1, 0.05)
    for name in ("q", "loss", "sound_speed", "attenuation"):
        assert np.isfinite(images(tmp_path)[0][name]).mean((1, 2)).tolist() == [0, 1]
    assert imread(tmp_path / "out/figure.png").std() > 0.1
    assert "sample 0: 1.00 s, unreliable, NOT trusted" in summary(report, "out")


def test_a_job_without_a_finite_sample_fails_and_keeps_the_earlier_results(run, result, failed, tmp_path):
    run([result(RAMP, 2)])
    earlier = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    with pytest.raises(RunError, match="finite"):
        run([failed, failed])
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == earlier


def test_summary_says_each_note_and_each_change_of_method_once(run, result):
    fitted = {"calibration": "fit", "gains": np.array([2j, 3]), "notes": ("drift of 1%",)}
    report = run([result(RAMP, 2, **fitted), result(RAMP, 2, method="other", unknowns=("q", "loss"), **fitted)])
    assert report["samples"][0]["gains"] == [[0, 2], [3, 0]]
    lines = summary(report, "out").splitlines()
    assert lines[1] == "sample 1: misfit 2.00%, with loss, by other, 1.00 s, good, trusted"
    assert lines[2:5] == [
        "calibration: one factor per frequency, found with the image",
        "note: drift of 1%",
        "newton fell back to other (sample 1)",
    ]


def test_a_full_ring_resolves_a_quarter_wavelength_and_one_source_sees_two_circles():
    def resolved(sources):
        return resolution(Acquisition(np.array([10.0]), Antennas.ring(192, sources)), np.ones((1, 192, sources), bool))

    assert list(resolved(192).values()) == pytest.approx([0.025, 0.025, 1])
    # Two bands of radius kbar and about one cycle wide, in a disc of radius 2·kbar.
    assert resolved(1)["spectrum_covered"] == pytest.approx(2 * 2 * np.pi * 10 / (np.pi * 20**2), rel=0.2)


def test_heavy_libraries_are_not_imported_before_they_are_needed():
    script = "import sys, hpscnn.eval.imaging.reconstruction; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, check=True
    )
    heavy = {"matplotlib", "h5py", "tensorstore", "optax", "skrf", "scipy.io", "hpscnn.train"}
    assert heavy.isdisjoint(done.stdout.decode().split())
