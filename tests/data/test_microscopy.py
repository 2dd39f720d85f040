"""Files as microscopes save them: TIFFs, time series, other units, raw fringes and intensities."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from hpscnn import data
from hpscnn.data.holograms import Frames
from hpscnn.data.inspection.text import describe
from hpscnn.data.synthetic import filaments, spheres
from hpscnn.physics import Microscope
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.screening import screened
from hpscnn.runtime import InputError
from tests.data.test_holograms import ANGLES, FIELD, LIGHT, PHASE, check, saved

TURNING = Microscope(550e-9, 200e-9, 1.335, np.arange(4.0), aperture=1.2)
TILTING = replace(TURNING, angles=None, directions=[[0.3, 0], [0, 0.3], [-0.3, 0], [0, -0.3]], aperture=0.8)
SERIES = np.stack([PHASE, 0.9 * PHASE, 0.8 * PHASE])


@cache
def cell(microscope=TURNING):
    return spheres.fields_of(spheres.random_cell(np.random.default_rng(0), microscope, 40), microscope, 40)


@cache
def slide():
    return filaments.slide(64, 2, 0)


def described(microscope, finer=1, **changes):
    stated = vars(replace(microscope, pixel=microscope.pixel / finer)) | changes
    return {name: value for name, value in stated.items() if value is not None}


def fringe_file(folder, microscope=TURNING, empty=True, **changes):
    random = np.random.default_rng(0)
    arrays = {"interferogram": spheres.fringes_of(cell(microscope), random)}
    arrays |= {"empty": spheres.fringes_of(np.ones_like(cell()[:1]), random)} if empty else {}
    np.savez(folder / "fringes.npz", **arrays | described(microscope, spheres.FINER) | changes)
    return folder / "fringes.npz"


def led_file(folder, **changes):
    counts, microscope, _ = slide()
    arrays = described(microscope, directions=None, illumination=1.33 * microscope.tilts, intensity=counts) | changes
    np.savez(folder / "leds.npz", **{name: value for name, value in arrays.items() if value is not None})
    return folder / "leds.npz"


@pytest.mark.parametrize("style", [{"compression": "lzw"}, {"compression": "zstd", "predictor": True}, {"ome": True}])
def test_compressed_stacks_are_read(tmp_path, style):
    tifffile.imwrite(tmp_path / "stack.tif", PHASE, photometric="minisblack", **style)
    check(data.open_holograms(tmp_path / "stack.tif", angles=ANGLES, **LIGHT), np.exp(1j * PHASE))


def test_folder_is_a_stack_in_the_natural_order_of_its_names(tmp_path):
    for view, image in enumerate(PHASE, 1):
        tifffile.imwrite(tmp_path / f"View{view}.{'TIF' if view % 2 else 'tiff'}", image)
    (tmp_path / "._View1.TIF").write_text("a file manager's own")
    (tmp_path / "notes.txt").write_text("of the day")
    check(data.open_holograms(tmp_path, angles=ANGLES, **LIGHT), np.exp(1j * PHASE))
    tifffile.imwrite(tmp_path / "View7.TIF", PHASE[6, 1:])
    with pytest.raises(InputError, match=r"View7.TIF: its size .* 17 × 20 .* 18 × 20"):
        data.inspect_input(tmp_path, angles=ANGLES, **LIGHT)


def _hyperstack(axes, **style):
    def write(folder):
        stack = SERIES if axes[0] == "T" else SERIES.swapaxes(0, 1)
        tifffile.imwrite(folder / "series.tif", stack, photometric="minisblack", metadata={"axes": axes}, **style)
        return folder / "series.tif", {}

    return write


def _stacks(folder):
    for frame, stack in enumerate(SERIES):
        tifffile.imwrite(folder / f"t{frame}.tif", stack, photometric="minisblack")
    return folder, {}


def _npz(folder):
    np.savez_compressed(folder / "series.npz", field=np.exp(1j * SERIES))
    return folder / "series.npz", {}


def _hdf5(folder):
    with h5py.File(folder / "series.h5", "w") as file:
        file["phase"] = SERIES
    return folder / "series.h5", {}


def _matlab(folder):
    scipy.io.savemat(folder / "series.mat", {"phi": SERIES.transpose(2, 3, 1, 0)})
    (folder / "rig.toml").write_text('[arrays]\nphase = "phi"\naxes = ["y", "x", "view", "sample"]')
    return folder / "series.mat", {"rig": folder / "rig.toml"}


@pytest.mark.parametrize(
    "write",
    [
        _hyperstack("TZYX", imagej=True),
        _hyperstack("TCYX", imagej=True, truncate=True, byteorder=">"),
        _hyperstack("ZTYX", ome=True, compression="lzw"),
        _stacks,
        _npz,
        _hdf5,
        _matlab,
    ],
)
def test_time_series_is_read_a_frame_at_a_time(tmp_path, write):
    path, options = write(tmp_path)
    options |= {"angles": ANGLES} | LIGHT
    assert len(Frames(path, **options)) == 3
    check(data.open_holograms(path, sample=2, **options), np.exp(1j * SERIES[2]))
    with pytest.raises(InputError, match="time series of 3 frames"):
        data.open_holograms(path, **options)


@pytest.mark.parametrize(("unit", "turn"), [("degrees", 360), ("waves", 1), ("nm", 600), ("um", 0.6), ("m", 0.6e-6)])
def test_phase_in_another_unit_is_converted_and_never_taken_for_radians(tmp_path, unit, turn):
    path = saved(tmp_path, field=None, phase=PHASE / (2 * np.pi) * turn)
    check(data.open_holograms(path, phase_unit=unit), np.exp(1j * PHASE))
    if unit in ("degrees", "nm", "m"):
        with pytest.raises(InputError, match=rf"views.npz: .*--phase_unit=.*{unit}"):
            data.open_holograms(path)


def test_empty_images_are_taken_out_of_fields_and_phases(tmp_path):
    background = np.linspace(0, 2, 20, dtype=np.float32) ** 2 + 0 * PHASE[0]
    check(
        data.open_holograms(
            saved(tmp_path, field=9 * FIELD * np.exp(1j * background), empty=9 * np.exp(1j * background))
        )
    )
    for name, images in (("cell", PHASE + background), ("empty", background)):
        tifffile.imwrite(tmp_path / f"{name}.tif", images, photometric="minisblack")
    found = data.open_holograms(tmp_path / "cell.tif", incident=tmp_path / "empty.tif", angles=ANGLES, **LIGHT)
    check(found, np.exp(1j * PHASE))


@pytest.mark.parametrize(("microscope", "empty"), [(TURNING, True), (TURNING, False), (TILTING, True)])
def test_fringes_give_the_field_that_made_them(tmp_path, microscope, empty):
    holograms = data.open_holograms(fringe_file(tmp_path, microscope, empty))
    true = cell(microscope)
    found = holograms.field * np.exp(1j * np.angle((true * holograms.field.conj()).sum((1, 2), keepdims=True)))
    assert np.linalg.norm(found - true) < 0.07 * np.linalg.norm(true - 1)
    assert np.multiply(holograms.carrier, 200e-9 / 3) == pytest.approx([-0.31, 0.28], abs=1e-3)
    assert holograms.microscope.pixel == pytest.approx(200e-9)


def test_bad_fringes_are_refused_with_their_cause(tmp_path):
    counts, place = np.load(fringe_file(tmp_path))["interferogram"], np.arange(120)
    plain = abs(cell()).repeat(3, 1).repeat(3, 2) ** 2 + 0.01 * np.random.default_rng(0).random(counts.shape)
    slow = plain + 1 + 2 * np.sqrt(plain) * np.cos(2 * np.pi * 0.1 * place)
    for images, cause in ((plain, "no carrier"), (slow, "overlap"), (counts.clip(0, 8191), "saturated")):
        with pytest.raises(InputError, match=f"fringes.npz: .*{cause}"):
            data.open_holograms(fringe_file(tmp_path, interferogram=images))


def test_a_cameras_images_are_not_taken_for_phases(tmp_path):
    fringes = np.load(fringe_file(tmp_path))["interferogram"]
    for images, cause in (
        (fringes, "uint16 values"),
        (fringes / np.float32(5000), "are fringes"),
        (fringes[:, 1::3, 1::3] / np.float32(5000), "are fringes"),
        (abs(cell(TILTING)) ** 2, "like intensities"),
        (slide().counts[:4] / np.float32(3000), "like intensities"),
    ):
        tifffile.imwrite(tmp_path / "images.tif", images, photometric="minisblack")
        with pytest.raises(InputError, match=f"images.tif: .*{cause}"):
            data.open_holograms(tmp_path / "images.tif", **described(TURNING))
    for phases in (np.angle(cell()) + 2, np.angle(cell()) + np.linspace(1, 9, 40, dtype=np.float32)):
        tifffile.imwrite(tmp_path / "images.tif", phases, photometric="minisblack")
        assert data.open_holograms(tmp_path / "images.tif", **described(TURNING)).phase_only


def test_intensities_show_the_depth_of_their_sample(tmp_path):
    holograms, held = data.open_holograms(led_file(tmp_path)), abs(slide().excess).sum((1, 2))
    np.testing.assert_allclose(holograms.microscope.tilts, slide().microscope.tilts, atol=1e-12)
    first, last = holograms.depth
    assert (
        held[(first < filaments.DEPTHS) & (last > filaments.DEPTHS)].sum() > 0.98 * held.sum() and last - first < 130e-6
    )
    assert data.open_holograms(led_file(tmp_path), depth="1e-5,8e-5").depth == (1e-5, 8e-5)


def test_dark_field_leds_are_left_out_and_named(tmp_path):
    counts, microscope, _ = slide()
    more = {
        "intensity": np.r_[counts[:2] // 30, counts],
        "illumination": np.r_[[[0.3, 0], [0, 0.248]], 1.33 * microscope.tilts],
    }
    holograms = data.open_holograms(led_file(tmp_path, **more))
    assert holograms.numbers[0] > 1 and "dark field" in holograms.notes[0] and "0, 1" in holograms.notes[0]


def test_frames_of_intensities_share_the_first_ones_depth_and_leds(tmp_path):
    counts = slide().counts
    later = counts[:, ::-1].copy()
    later[0] //= 30  # on the pupil's rim, where that would make it dark field
    frames = Frames(led_file(tmp_path, intensity=np.stack([counts, later])))
    second, first = frames.read(1), frames.read(0)
    assert (second.depth, second.numbers) == (first.depth, tuple(range(13)))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (lambda s: {"illumination": s.microscope.tilts[1:]}, "12 LEDs for 13 views"),
        (lambda s: {"illumination": 1.33**2 * s.microscope.tilts}, "are bright field"),
        (lambda s: {"illumination": s.microscope.tilts + 0.6}, "every LED lies beyond"),
        (lambda s: {"directions": s.microscope.tilts}, "both describe"),
        (lambda s: {"aperture": None}, "aperture is missing"),
        (lambda s: {"intensity": s.counts.clip(0, 4095)}, "saturated"),
        (lambda s: {"intensity": s.counts - 3000.0}, "not positive"),
        (lambda s: {"illumination": None, "angles": np.arange(13.0)}, "tilting beam"),
        (lambda s: {"empty": s.counts[:3]}, "one image or 13"),
    ],
)
def test_bad_intensities_are_refused_with_their_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"leds.npz: .*{cause}"):
        data.open_holograms(led_file(tmp_path, **changes(slide())))


def test_sizes_and_depths_beyond_the_limits_are_refused_from_the_header(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("intensity", (13, 8000, 8000), "u2")  # it takes no room until it is read
        file.update(described(slide().microscope))
    for path, depth, cause in (
        (tmp_path / "huge.h5", None, "pixels in all"),
        (led_file(tmp_path), "0,0.05", "voxels, over the limit"),
        (led_file(tmp_path), "0,110", "no range in metres"),
        (led_file(tmp_path), "1e-5,0", "not a range"),
        (saved(tmp_path), "0,1e-5", "turns"),
    ):
        with pytest.raises(InputError, match=cause):
            data.open_holograms(path, depth=depth)


def test_hot_pixels_are_found_and_no_others(tmp_path):
    fields = spheres.noisy(cell(), 0.05, np.random.default_rng(0))
    fields[1, 20, 18], fields[3, 0, 39] = 6, 4j
    given = data.open_holograms(saved(tmp_path, field=fields, **described(TURNING)))
    mended, _, places = screened(given)
    assert (
        places == [(1, 20, 18), (3, 0, 39)] and abs(mended.field - cell()).max() < 0.4 and given.field[1, 20, 18] == 6
    )


def test_inspection_shows_the_carrier_the_drift_and_the_leds(tmp_path):
    facts = data.inspect_input(fringe_file(tmp_path), tmp_path / "fringes")
    assert np.multiply(facts["carrier"], facts["pixel"]) == pytest.approx([-0.31, 0.28], abs=1e-3)
    assert "cycles a pixel" in describe(facts)
    assert "13 in the bright field" in describe(data.inspect_input(led_file(tmp_path), tmp_path / "leds"))
    moved = np.array([phase.levelled(image, np.array([-0.5, 0, 0.01])) for image in np.roll(cell(), 2, 2)])
    facts = data.inspect_input(saved(tmp_path, field=moved, **described(TURNING)))
    assert facts["drift"]["phases"] == pytest.approx([0.5] * 4, abs=0.02) and "axis lies near x = 0.4" in describe(
        facts
    )
