"""Gains are put on known fields, and must come off again."""

import numpy as np
import pytest
from scipy.special import hankel1

from hpscnn.data.inputs import open_input
from hpscnn.data.readers.npz import write_npz
from hpscnn.data.readers.table import write_table
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.cylinders import METAL, Cylinder, Layer, scattered_field
from hpscnn.physics.measurements import Acquisition

LIGHT, SIDE, HERTZ = 299792458.0, 0.16, np.array([1e9, 3e9, 5e9])
RING = 0.2 * np.exp(2j * np.pi * np.arange(16) / 16)
LEFT, RIGHT = (x + 1j * np.linspace(-0.2, 0.2, 10) for x in (-0.13, 0.13))


def normal(random, shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def line_sources(receivers=RING, sources=RING, k=2 * np.pi * HERTZ / LIGHT):
    distance = abs(receivers[:, None] - sources)
    return 0.25j * hankel1(0, k[:, None, None] * np.where(distance > 1e-9, distance, np.nan))


def cables(random, receivers=16, sources=16):
    a, b = (np.exp(0.3 * random.normal(size=(3, n)) + 7j * random.random((3, n))) for n in (receivers, sources))
    return a[:, :, None] * b[:, None, :]


def error(found, expected):
    known = ~np.isnan(found)
    return np.linalg.norm((found - expected)[known]) / np.linalg.norm(expected[known])


@pytest.fixture
def saved(tmp_path):
    def saved(name="scan.npz", receivers=RING, sources=RING, **fields):
        places = {key: np.c_[z.real, z.imag] for key, z in (("receivers", receivers), ("sources", sources))}
        np.savez(tmp_path / name, frequency=HERTZ, side=SIDE, **places, **fields)
        return tmp_path / name

    return saved


@pytest.mark.parametrize(("receivers", "sources"), [(RING, RING), (RING, RING[::4] * 1j**0.1), (LEFT, RIGHT)])
def test_any_cables_come_off_exactly_and_are_reported(receivers, sources, saved, read):
    random, unit = np.random.default_rng(0), line_sources(receivers, sources)
    d, gains = 0.01 * normal(random, unit.shape), cables(random, len(receivers), len(sources))
    found = read(saved("a.npz", receivers, sources, total=gains * (unit + d), incident=gains * unit))
    assert (found.acquisition.calibration, found.gains["asked"]) == ("antenna", "auto")
    assert "calibration: antenna" in found.notes[0]
    np.testing.assert_allclose(found.d[0], d + 0 * unit, rtol=1e-5)
    np.testing.assert_allclose(found.incident[0], unit, rtol=1e-5)
    common, a, b = (np.array(found.gains[key]) @ [1, 1j] for key in ("frequency", "receivers", "sources"))
    np.testing.assert_allclose(common[:, None, None] * a[:, :, None] * b[:, None, :], gains, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_gains_survive_noise_gaps_and_wild_readings(seed, saved, read):
    random, unit = np.random.default_rng(seed), line_sources()
    d, gains = 0.01 * normal(random, unit.shape), cables(random)
    incident = gains * unit * (1 + 0.05 * normal(random, unit.shape))
    incident[random.random(unit.shape) < 0.03] *= -300
    incident[random.random(unit.shape) < 0.25] = np.nan
    found = read(saved(d=gains * d, incident=incident))
    assert found.acquisition.calibration == "antenna" and error(found.d[0], d) < 0.04


def test_small_gains_are_found_and_equal_ones_are_not_invented(saved, read):
    random, unit = np.random.default_rng(1), line_sources()
    noisy = unit * (1 + 0.02 * normal(random, unit.shape))
    assert read(saved(d=0.1 * unit, incident=3j * noisy)).acquisition.calibration == "frequency"
    gains = np.outer(*(1 + 0.03 * normal(random, (2, 16))))
    assert read(saved(d=0.1 * unit, incident=gains * noisy)).acquisition.calibration == "antenna"


def test_beams_get_one_gain_per_frequency_unless_their_cables_differ(saved, read, refused):
    random, unit = np.random.default_rng(2), line_sources()
    beam = np.sin(np.angle(RING[:, None] / RING) / 2) ** 4 + 1e-3  # 1 on the axis
    d, gains = 0.01 * normal(random, unit.shape), cables(random)
    for gain, calibration in ((2 - 1j, "frequency"), (gains, "antenna")):
        found = read(path := saved(d=gain * d, incident=gain * beam * unit))
        assert found.acquisition.calibration == calibration and error(found.d[0], d) < 0.02
        refused(path, "--time_sign=minus", time_sign="plus")


def test_dead_port_is_left_out_with_a_note(saved, read):
    random, unit = np.random.default_rng(3), line_sources()
    d, gains = 0.01 * normal(random, unit.shape), cables(random)
    incident = gains * unit
    incident[:, 4] = 1e-5 * normal(random, (3, 16))
    found = read(saved(d=gains * d, incident=incident))
    assert np.isnan(found.d[0, :, 4]).all() and error(found.d[0], d) < 1e-3
    assert "receiver 5" in found.notes[1]


@pytest.mark.parametrize(("sign", "other"), [("minus", "plus"), ("plus", "minus")])
def test_sign_of_time_shows_through_cables(sign, other, saved, read, refused):
    random, unit = np.random.default_rng(4), line_sources()
    gains = cables(random)
    fields = {"total": 1.1 * gains * unit, "incident": gains * unit * (1 + 0.03 * normal(random, unit.shape))}
    path = saved(**{name: field.conj() if sign == "plus" else field for name, field in fields.items()})
    assert read(path, time_sign=sign).acquisition.calibration == "antenna"
    refused(path, f"--time_sign={sign}", time_sign=other)


@pytest.mark.parametrize(
    ("options", "k"),
    [
        (
            {"permittivity": 4, "conductivity": 0.1},
            2 * np.pi * HERTZ / LIGHT * np.sqrt(4 + 0.1j / (2 * np.pi * HERTZ * 8.8541878e-12)),
        ),
        ({"speed": 1e8, "wave": "sound", "attenuation": 1e-4}, 2 * np.pi * HERTZ / 1e8 + 1e-8j * HERTZ / 8.685890),
    ],
)
def test_lossy_background_calibrates_with_its_complex_wavenumber(options, k, saved, read):
    unit = line_sources(k=k)
    found = read(saved(total=6j * unit, incident=5j * unit), **options)
    np.testing.assert_allclose([2 * np.pi * tone.complex_kbar / SIDE for tone in found.acquisition.tones], k, rtol=1e-3)
    np.testing.assert_allclose(np.array(found.gains["frequency"]), [[0, 5]] * 3, atol=0.15)


def test_choices_are_obeyed_and_remembered(saved, read, refused):
    unit = line_sources()
    both, alone = saved(total=3 * unit, incident=2 * unit), saved("alone.npz", d=unit)
    for asked, scale in (("none", 1), ("frequency", 0.5), ("antenna", 0.5), ("fit", 0.5)):
        found = read(both, calibration=asked)
        assert found.acquisition.calibration == found.gains["asked"] == asked
        np.testing.assert_allclose(found.d[0], scale * unit, rtol=1e-5)
    assert (read(alone).acquisition.calibration, read(alone).gains) == ("none", {"asked": "auto"})
    assert read(alone, calibration="fit").acquisition.calibration == "fit"
    refused(alone, "needs the incident field", calibration="antenna")


def test_each_sample_has_the_gains_of_its_own_incident_field(saved, read):
    random, unit = np.random.default_rng(5), line_sources()
    gains = np.stack([cables(random), cables(random)])
    for incident, total in ((gains * unit, 1.5 * gains * unit), (gains[0] * unit, 1.5 * gains[[0, 0]] * unit)):
        np.testing.assert_allclose(read(saved(total=total, incident=incident)).d, [0.5 * unit] * 2, rtol=1e-5)


@pytest.mark.parametrize(("material", "layer"), [("metal", Layer(0.1, loss=METAL)), ("3+0.2i", Layer(0.1, 2, 0.2))])
def test_known_cylinder_calibrates_antennas_that_are_no_line_sources(material, layer, saved, read, refused):
    random, acquisition = np.random.default_rng(6), Acquisition(HERTZ * SIDE / LIGHT, Antennas.ring(16, 16, 1.25, 1.25))
    known, d = scattered_field([Cylinder(0.05j, [layer])], acquisition), 0.01 * normal(random, (3, 16, 16))
    gains, coupling = cables(random), normal(random, d.shape)
    files = {
        name: saved(f"{name}.npz", total=coupling + gains * field)
        for name, field in (("incident", 0), ("reference", known))
    }
    cylinder = {"reference_radius": 0.016, "reference_material": material, "reference_centre": (0, 0.008)}
    found = read(path := saved(total=coupling + gains * d), **files, **cylinder)
    assert found.acquisition.calibration == "antenna" and error(found.d[0], d) < 1e-5
    refused(path, "--reference_radius does not apply", incident=files["incident"], **cylinder)
    with pytest.raises(ValueError, match="not described"):
        read(path, **files)


def test_magnitudes_take_each_paths_gain_from_the_incident_ones(saved, read, refused, tmp_path):
    random, unit = np.random.default_rng(7), line_sources()
    total, gains = abs(unit + 0.01 * normal(random, unit.shape)), random.uniform(0.1, 9, unit.shape)
    found = read(path := saved(total_abs=gains * total, incident_abs=gains * abs(unit)))
    in_db = read(saved("db.npz", total_db=20 * np.log10(gains * total), incident_db=20 * np.log10(gains * abs(unit))))
    write_npz(tmp_path / "again.npz", found)
    write_table(tmp_path / "again.csv", found)
    for each in (found, in_db, read(tmp_path / "again.npz"), read(tmp_path / "again.csv", side=SIDE)):
        assert each.acquisition.magnitudes and each.d.dtype == np.complex64 and each.incident is None
        np.testing.assert_allclose(each.d[0], total, rtol=1e-5)
    refused(path, "needs a phase", calibration="fit")
    refused(saved(total_abs=total), "need those of the incident field")
    refused(saved(total_abs=-total, incident_abs=total), "total_db")


def test_added_noise_gives_magnitudes_no_phase(saved):
    unit = abs(line_sources())
    noisy = Noisy(open_input(saved(total_abs=unit, incident_abs=unit)), 0.02, seed=0).read([0]).d[0]
    assert np.nanmax(abs(noisy.imag)) == 0 and 0.01 < error(noisy, unit) < 0.05


def test_bench_files_agree_on_their_scattered_field(shared, read, rig_file):
    scenes, ring = shared / "scenes", "side = 0.16\n[antennas]\nring = { count = 16, radius = 0.2 }\n"
    own = 'frequencies = [1e9, 2e9, 3e9, 4e9, 5e9]\ntime_sign = "plus"\n' + ring
    own += '[arrays]\nscattered = "Es"\naxes = ["source", "receiver", "frequency"]\nscale = [1000, 0]'
    clean = read(scenes / "lab.mat", rig=rig_file(own)).d
    assert error(read(scenes / "cables.csv", side=0.16).d, clean) < 1e-4
    assert error(read(scenes / "object.s16p", rig=rig_file(ring), incident=scenes / "empty.s16p").d, clean) < 1e-4
