"""Holograms as people save them, and what the commands make of them."""

import gc
import json
import os
import subprocess
import sys

import h5py
import jax
import jax.extend.backend
import numpy as np
import pytest
import scipy.io
import tifffile

import hpscnn
from hpscnn import data, eval, train
from hpscnn.data.inspection.text import describe
from hpscnn.data.readers.lists import read_list
from hpscnn.data.synthetic.cell import write_holograms
from hpscnn.eval.imaging.report import summary
from hpscnn.physics import Holograms, Microscope
from hpscnn.physics.holography import spheres
from hpscnn.runtime import InputError

ANGLES = np.linspace(0, 6, 12)
LIGHT = {"wavelength": 0.6e-6, "pixel": 0.2e-6, "medium_index": 1.34}
PHASE = (4 * np.hanning(18)[:, None] * np.hanning(20) * np.linspace(0.9, 1, 12)[:, None, None]).astype(np.float32)
AMPLITUDE = 1 - PHASE / 20
FIELD = AMPLITUDE * np.exp(1j * PHASE)


def saved(folder, **changes):
    arrays = {"field": FIELD, "angles": ANGLES} | LIGHT | changes
    np.savez(folder / "views.npz", **{name: value for name, value in arrays.items() if value is not None})
    return folder / "views.npz"


def check(holograms, field=FIELD):
    np.testing.assert_allclose(holograms.field, field, atol=1e-5)
    np.testing.assert_allclose(holograms.microscope.angles, ANGLES, atol=1e-6)
    assert {name: getattr(holograms.microscope, name) for name in LIGHT} == LIGHT
    assert holograms.phase_only == (field is not FIELD)


def test_field_or_phase_is_read_from_numpy_and_matlab(tmp_path):
    check(data.open_holograms(saved(tmp_path)))
    check(data.open_holograms(saved(tmp_path, field=FIELD.conj()), time_sign="plus"))
    check(data.open_holograms(saved(tmp_path, field=None, phase=PHASE, amplitude=AMPLITUDE)))
    check(data.open_holograms(saved(tmp_path, field=None, phase=np.angle(FIELD))), np.exp(1j * PHASE))
    scipy.io.savemat(tmp_path / "views.mat", {"field": FIELD, "angles": ANGLES} | LIGHT | {"pixel": 1e-6})
    check(data.open_holograms(tmp_path / "views.mat", pixel=0.2e-6))


def test_rig_file_gives_names_axes_and_numbers(tmp_path):
    scipy.io.savemat(tmp_path / "lab.mat", {"sino": FIELD.transpose(1, 2, 0), "lam": 0.6e-6})
    np.savetxt(tmp_path / "turn.txt", ANGLES)
    keys = 'pixel = 0.2e-6\nmedium_index = 1.34\nangles = "turn.txt"\n'
    (tmp_path / "rig.toml").write_text(keys + '[arrays]\nfield = "sino"\nwavelength = "lam"\naxes = ["y", "x", "view"]')
    check(data.open_holograms(tmp_path / "lab.mat", rig=tmp_path / "rig.toml"))


def test_qpimage_series_is_in_its_own_order_and_without_its_backgrounds(tmp_path):
    with h5py.File(tmp_path / "series.h5", "w") as file:
        for view, (phase, amplitude) in enumerate(zip(PHASE, AMPLITUDE, strict=True)):
            group, ones = file.create_group(f"qpi_{view}"), np.ones_like(phase)
            group.attrs.update({"wavelength": 0.6e-6, "pixel size": 0.2e-6, "medium index": 1.34})
            group.update({"phase/raw": phase + 3, "phase/bg_data/data": ones, "phase/bg_data/fit": 2 * ones})
            group.update({"amplitude/raw": 7 * amplitude, "amplitude/bg_data/data": 7 * ones})
    check(data.open_holograms(tmp_path / "series.h5", angles=ANGLES))


@pytest.mark.parametrize("style", [{}, {"imagej": True}, {"compression": "zlib"}, {"bigtiff": True, "metadata": None}])
def test_tiff_stack_is_read_whole_or_not_at_all(tmp_path, style):
    tifffile.imwrite(path := tmp_path / "stack.tif", PHASE, photometric="minisblack", **style)
    check(data.open_holograms(path, angles=ANGLES, **LIGHT), np.exp(1j * PHASE))
    whole = path.read_bytes()
    for length in (6, len(whole) // 2, len(whole) - 300):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            data.open_holograms(path, angles=ANGLES, **LIGHT)


@pytest.mark.parametrize(
    ("text", "width"),
    [
        ("# angles\n0.5\n-1.25\n\n2\n3\n", 1),
        ("angle (rad)\r\n0,5\r\n-1,25\r\n2\r\n3\r\n", 1),
        ("0.5, -1.25, 2, 3\n", 1),
        ("x;y\n0,5;−1,25\n2;3\n", 2),
        (" 0.5   -1.25\n 2.0    3.0\n", 2),
        ("0.5,-1.25\n2,3\n", 2),
        ("y,x\n-1.25,0.5\n3,2\n", 2),
    ],
)
def test_list_of_views_is_read_as_people_write_it(tmp_path, text, width):
    (tmp_path / "list.txt").write_bytes(text.encode("utf-8-sig"))
    np.testing.assert_array_equal(read_list(tmp_path / "list.txt", width).ravel(), [0.5, -1.25, 2, 3])


def test_directions_may_come_as_whole_unit_vectors(tmp_path):
    for text in ("0.6 0 0.8\n0 -0.28 0.96\n", "kz,ky,kx\n0.8,0,0.6\n0.96,-0.28,0\n"):
        (tmp_path / "list.txt").write_text(text)
        np.testing.assert_array_equal(read_list(tmp_path / "list.txt", 2), [[0.6, 0], [0, -0.28]])
    for text, cause in (("1,0.6,0\n2,0,0.6\n", "no unit vector"), ("0.8,0,0.6\n0.8,0,-0.6\n", "z changes its sign")):
        (tmp_path / "list.txt").write_text(text)
        with pytest.raises(InputError, match=cause):
            read_list(tmp_path / "list.txt", 2)


def test_spoilt_first_row_is_not_taken_for_a_heading(tmp_path):
    (tmp_path / "list.txt").write_text("x,y\nn/a,0.1\n0.2,0.3\n")
    with pytest.raises(InputError, match="line 2"):
        read_list(tmp_path / "list.txt", 2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"angles": np.degrees(ANGLES)}, "degrees"),
        ({"angles": ANGLES[1:]}, "11 angles for 12 views"),
        ({"angles": None}, "--angles"),
        ({"wavelength": 0.6, "pixel": 0.2}, "micrometres"),
        ({"wavelength": 600.0}, "nanometres"),
        ({"pixel": 0.03}, "micrometres"),
        ({"distance": 5.0}, "micrometres"),
        ({"angles": None, "directions": np.full((12, 2), 0.8)}, "shorter than 1"),
        ({"angles": None, "directions": np.full((12, 2), 0.5), "aperture": 0.8}, "beyond the aperture"),
        ({"wavelength": None}, "wavelength is missing"),
        ({"field": PHASE}, "is real"),
        ({"field": 900 * FIELD}, "empty image"),
        ({"field": np.where(PHASE > 3.9, np.nan, FIELD)}, "NaN"),
        ({"field": FIELD[:, :8]}, "limits"),
        ({"refractive_index": np.ones((4, 4, 4))}, "refractive_index"),
    ],
)
def test_bad_holograms_are_refused_with_their_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        eval.reconstruct_input(saved(tmp_path, **changes), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_volume_beyond_the_limit_is_refused_from_the_header(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("phase", (12, 2000, 2000), "f4")  # it takes no room until it is read
        file.update({"angles": ANGLES} | LIGHT)
    with pytest.raises(InputError, match="voxels, over the limit"):
        data.open_holograms(tmp_path / "huge.h5")


def test_holograms_have_no_datasets_or_training_and_other_input_no_microscope(tmp_path):
    for job in (
        lambda: data.convert_input(saved(tmp_path), tmp_path / "out"),
        lambda: train.train_model(data=saved(tmp_path), run=tmp_path / "out"),
    ):
        with pytest.raises(InputError, match="no datasets or training"):
            job()
    with pytest.raises(InputError, match="--side does not apply to holograms"):
        data.inspect_input(saved(tmp_path), side=1.0)
    np.savez(tmp_path / "ring.npz", d=np.ones((1, 4, 4), complex), kbar=[1.0])
    with pytest.raises(InputError, match="--pixel does not apply"):
        data.open_input(tmp_path / "ring.npz", pixel=1e-6)


@pytest.mark.parametrize("field", [FIELD, FIELD[:, 9]])
def test_inspection_gives_the_unwrapped_phase_and_notices_its_sign(tmp_path, field):
    facts = data.inspect_input(saved(tmp_path, field=field), tmp_path)
    assert facts["phase"][1] == pytest.approx(PHASE.max(), rel=1e-4) and not facts["faults"]
    assert "12 holograms" in describe(facts) and (tmp_path / "inspection.png").is_file()
    assert "sign is wrong" in describe(data.inspect_input(saved(tmp_path, field=field.conj())))


def test_files_of_a_volume_have_its_axes_its_scale_and_its_mass(tmp_path):
    centre, radius = (0.5e-6, -0.3e-6, -0.7e-6), 1.5e-6
    scope = Microscope(**LIGHT, angles=np.linspace(0, 6.1, 24))
    write_holograms(
        tmp_path / "in.npz",
        Holograms(spheres.holograms(spheres.Sphere([(radius, 1.36)], centre), scope, 30)[:, 2:-2], scope),
    )
    report = eval.reconstruct_input(tmp_path / "in.npz", tmp_path)
    (sample,), size = report["samples"], 4 / 3 * np.pi * radius**3
    assert report == json.loads((tmp_path / "report.json").read_text()) and "dry mass" in summary(report, tmp_path)
    assert sample["volume"] == pytest.approx(size, rel=0.08) and sample["mean_index"] == pytest.approx(1.36, abs=0.002)
    assert [sample["index_integral"], sample["index_integral_by_phase"]] == pytest.approx([0.02 * size] * 2, rel=0.04)
    with h5py.File(tmp_path / "medium.h5") as file, tifffile.TiffFile(tmp_path / "medium.ome.tif") as stack:
        index, axes = file["refractive_index"][0], np.meshgrid(*(file[name][:] for name in "zyx"), indexing="ij")
        assert index.shape == (30, 26, 30) and np.array_equal(file["q"], np.load(tmp_path / "q.npy"))
        np.testing.assert_allclose(
            [np.average(each, weights=index - 1.34) for each in axes], centre[::-1], atol=0.03e-6
        )
        pixels = tifffile.xml2dict(stack.ome_metadata)["OME"]["Image"]["Pixels"]
        assert stack.series[0].axes == "ZYX" and np.array_equal(stack.asarray(), index)
        assert pixels["PhysicalSizeZ"] == pytest.approx(0.2) and pixels["PhysicalSizeXUnit"] == "µm"


@pytest.mark.parametrize("ending", ["", "\n"])
def test_a_list_of_angles_needs_no_last_line_break(tmp_path, ending):
    (tmp_path / "angles.txt").write_text("\n".join(f"{angle:.8f}" for angle in ANGLES) + ending)
    check(data.open_holograms(saved(tmp_path, angles=None), angles=tmp_path / "angles.txt"))


def test_a_failure_in_a_list_names_the_list_and_not_the_images(tmp_path, monkeypatch):
    (tmp_path / "angles.txt").write_text("0\n1\n")
    monkeypatch.setattr("hpscnn.data.readers.lists.parse_numbers", lambda *_: 1 / 0)
    with pytest.raises(InputError, match=r"^\S*angles.txt: not a readable list"):
        data.open_holograms(saved(tmp_path), angles=tmp_path / "angles.txt")


def test_holograms_in_double_precision_give_the_same_volume():
    scope = Microscope(angles=ANGLES, **LIGHT)
    single, double = (hpscnn.reconstruct(Holograms(FIELD.astype(kind), scope), "fbp")[0] for kind in ("c8", "c16"))
    np.testing.assert_array_equal(single.q, double.q)


def test_what_a_killed_run_left_is_not_published(tmp_path):
    (tmp_path / "out/.partial").mkdir(parents=True)
    (tmp_path / "out/.partial/medium.ome.tif").write_text("of another run")
    np.savez(tmp_path / "scan.npz", d=np.zeros((1, 8, 8), complex), kbar=[1.0])
    eval.reconstruct_input(tmp_path / "scan.npz", tmp_path / "out", "fbp", n=16)
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"q.npy", "medium.h5", "report.json", "figure.png"}


def command(*arguments, before=None, **environment):
    line = [sys.executable, "-m", "hpscnn", *map(str, arguments)]
    return subprocess.run(line, env=os.environ | environment, capture_output=True, text=True, preexec_fn=before)


@pytest.mark.slow
def test_commands_work_under_an_ascii_locale(tmp_path):
    ascii = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""}
    for name, *flags in (("inspect",), ("reconstruct", "--method=fbp")):
        done = command(name, f"--input={saved(tmp_path)}", f"--output={tmp_path / name}", *flags, **ascii)
        assert done.returncode == 0 and "voxels" in done.stdout, done.stderr


@pytest.mark.slow
def test_a_failed_write_of_a_volume_names_its_cause_and_its_place(tmp_path):
    resource = pytest.importorskip("resource")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    arguments = f"--input={saved(tmp_path)}", f"--output={tmp_path / 'out'}", "--method=fbp"
    done = command("reconstruct", *arguments, before=limit, HPSCNN_CACHE=str(tmp_path / "cache"))
    assert done.returncode == 1 and f"{tmp_path / 'out'}: the disk is full" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_programs_of_earlier_widths_are_let_go():
    counts = []
    for width in range(14, 19):
        hpscnn.reconstruct(Holograms(FIELD[..., :width], Microscope(angles=ANGLES, **LIGHT)), "fbp")
        gc.collect()
        counts.append(len(jax.extend.backend.get_backend().live_executables()))
    assert counts[-1] <= counts[2]
