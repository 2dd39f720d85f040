"""Each key of a rig file, and each flag of the same name, keeps its meaning."""

import json
from pathlib import Path

import numpy as np
import pytest

import data

pytestmark = pytest.mark.usefixtures("lab")

AXES = 'axes = ["frequency", "receiver", "source"]'
ROD = {"reference": "object.npz", "reference_radius": 0.03, "reference_material": "30+6i"}


def read(path="object.npz", rig=None, **options):
    if rig:
        Path("rig.toml").write_text(rig)
    return data.open_input(path, rig="rig.toml" if rig else None, **options).read([0])


def distance(found, expected):
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    return np.linalg.norm(np.nan_to_num(found - expected)) / np.linalg.norm(np.nan_to_num(expected))


def bath(keys="", arrays=None):
    """The stored rig file, with more keys or with another table of arrays."""
    text = Path("bath.toml").read_text()
    if arrays:
        text = text.replace('incident = "empty.npz"', "").partition("[arrays]")[0] + f"[arrays]\n{arrays}\n{AXES}"
    return f"{keys}\n{text}"


def fields():
    scans = (np.load(name) for name in ("object.npz", "empty.npz"))
    return [(scan["E_re"] + 1j * scan["E_im"]).T for scan in scans]


def test_stored_rig_reads_its_scan_as_it_did():
    scan, then = read(rig=bath()), read("bath.npz")
    assert scan.acquisition.matches(then.acquisition) and distance(scan.d, then.d) < 1e-3
    assert (scan.acquisition.side, scan.acquisition.calibration) == (0.12, "antenna")
    assert scan.acquisition.hertz == pytest.approx([5e8, 8e8]) and scan.gains.keys() >= {"receivers", "sources"}
    assert scan.acquisition.background_loss == pytest.approx(0.1 / (2 * np.pi * 8e8 * 8.8542e-12 * 20), rel=1e-4)
    assert np.isnan(scan.d[0, :, 0, 0]).all() and np.isfinite(scan.d[0, :, 1, 0]).all()  # the gap


def test_reference_cylinder_calibrates_as_keys_and_as_arguments():
    keys = "\n".join(f"{name} = {json.dumps(value)}" for name, value in ROD.items())
    by_keys = read(rig=bath(f'{keys}\nreference_centre = [0.012, -0.006]\nsplit = "test"'))
    by_arguments = read(rig=bath(), reference_centre="0.012,-0.006", **ROD)
    assert distance(by_keys.d, by_arguments.d) < 1e-6 and distance(by_keys.d, read("bath.npz").d) < 0.02
    assert distance(read(rig=bath(), **ROD).d, by_keys.d) > 0.1


def test_reference_for_sound_has_a_speed_and_a_density():
    electric = 'frequencies = [0.5e9, 0.8e9]\nwave = "tm"\npermittivity = 20\nconductivity = 0.1'
    rig = bath('reference = "object.npz"\nreference_radius = 0.03\nreference_material = 1300')
    rig = rig.replace(electric, "frequencies = [1.1e4, 1.8e4]\nspeed = 1500")
    assert distance(read(rig="reference_density = 2\n" + rig).d, read(rig=rig).d) > 0.1


def test_one_file_may_hold_both_fields_and_their_frequencies():
    total, incident = fields()
    np.savez("both.npz", T=total, I=incident, f=[5e8, 8e8])
    rig = bath(arrays='total = "T"\nincident = "I"\nfrequency = "f"').replace("frequencies =", "# ")
    assert distance(read("both.npz", rig).d, read("bath.npz").d) < 1e-3


@pytest.mark.parametrize(("suffix", "form"), [("abs", abs), ("db", lambda field: 20 * np.log10(abs(field)))])
def test_fields_may_be_magnitudes(suffix, form):
    total, incident = fields()
    np.savez("sizes.npz", T=form(total), I=form(incident))
    scan = read("sizes.npz", bath(arrays=f'total_{suffix} = "T"\nincident_{suffix} = "I"'))
    with_phase = read(rig=bath())
    assert scan.acquisition.magnitudes and distance(scan.d, abs(with_phase.d + with_phase.incident)) < 1e-3


def test_scattered_field_has_a_scale_and_antennas_have_three_forms():
    np.savez("own.npz", S=np.full((1, 1, 2, 2), 6j))
    keys = "side = 0.1\nspeed = 1500\nattenuation = 0.5\nfrequencies = [3e4]\n"
    arrays = '[arrays]\nscattered = "S"\nscale = [0, 2]\naxes = ["sample", "frequency", "receiver", "source"]\n'
    places = "positions = [[0.2, 0], [0, 0.3]]\n"
    scan = read("own.npz", f"{keys}{arrays}[receivers]\n{places}[sources]\nplane_waves = {{ count = 2, step = 90 }}")
    acquisition, antennas = scan.acquisition, scan.acquisition.antennas
    assert np.allclose(scan.d, 3) and (acquisition.wave, acquisition.speed) == ("sound", 1500)
    assert acquisition.kbar == pytest.approx([2]) and acquisition.background_loss > 0
    assert antennas.places[0] == pytest.approx([2, 3j]) and antennas.source_radii is None
    assert antennas.source_angles == pytest.approx([0, np.pi / 2])
    assert read("own.npz", f"{keys}{arrays}[antennas]\n{places}").acquisition.antennas.are_ports


def test_flags_override_keys_in_inspect_and_convert(python_m):
    flags = {"input": "object.npz", "rig": "bath.toml", "incident": "empty.npz", "side": 0.1, "wave": "te"}
    flags |= {"permittivity": 21, "conductivity": 0.2, "calibration": "frequency", "time_sign": "plus"}
    python_m("data.inspect", output="looked", sample=0, **flags)
    assert json.loads(Path("looked/inspection.json").read_text()) and Path("looked/inspection.png").is_file()
    python_m("data.convert", output="set", **flags)
    acquisition = data.open_input("set").acquisition
    assert (acquisition.side, acquisition.wave, acquisition.calibration) == (0.1, "te", "frequency")
    assert acquisition.speed == pytest.approx(299792458 / 21**0.5)
