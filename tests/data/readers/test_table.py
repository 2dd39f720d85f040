import re

import numpy as np
import pytest
from scipy.special import hankel1

from hpscnn.data.readers.table import HEADER, write_table
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition, Measurements

SOUND = {"speed": 1500, "side": 0.1}


def random_rig(seed, shape=(2, 12, 3)):
    random = np.random.default_rng(seed)
    frequencies, receivers, sources = shape
    places = [(np.sort(random.uniform(0, 6.28, n)), random.uniform(2, 3, n)) for n in (receivers, sources)]
    d = 0.01 * (random.normal(size=shape) + 1j * random.normal(size=shape))
    d[1:, 1:, 1:][random.random(d[1:, 1:, 1:].shape) < 0.2] = np.nan
    kbar = np.sort(random.uniform(1, 9, frequencies))
    return Measurements(d[None].astype(np.complex64), Acquisition(kbar, Antennas(*places[0], *places[1]), 0.1))


RIG = random_rig(0)


@pytest.fixture
def clean(tmp_path):
    write_table(tmp_path / "clean.csv", RIG, speed=1500)
    return tmp_path / "clean.csv"


@pytest.fixture
def numbers(clean):
    return np.loadtxt(clean, delimiter=",", skiprows=1)


@pytest.fixture
def saved(tmp_path):
    def saved(content, header=HEADER, encoding="utf-8"):
        path = tmp_path / "my rig.txt"
        if isinstance(content, str):
            path.write_bytes(content.encode(encoding))
        else:
            np.savetxt(path, content, delimiter=",", header=header, comments="", encoding=encoding)
        return path

    return saved


def test_written_tables_are_read_back(tmp_path, read, assert_same):
    for seed in range(25):
        rig = random_rig(seed, np.random.default_rng(seed).integers(1, 6, 3))
        write_table(tmp_path / "rig.csv", rig, speed=1500)
        assert_same(read(tmp_path / "rig.csv", **SOUND), rig)


def test_a_row_means_what_its_header_says(saved, read):
    found = read(saved(f"{HEADER}\n3000,0,2,-3,0,0.5,-0.25\n3000,0,2,0,-4,,\n"), speed=1500)
    antennas = found.acquisition.antennas
    assert (found.acquisition.side, found.acquisition.kbar.tolist(), found.acquisition.model_error) == (2, [4], 0.01)
    np.testing.assert_allclose([*antennas.source_angles, *antennas.source_radii], [np.pi / 2, 1])
    np.testing.assert_allclose([antennas.receiver_angles, antennas.receiver_radii], [[np.pi, 1.5 * np.pi], [1.5, 2]])
    np.testing.assert_array_equal(found.d.ravel(), [0.5 - 0.25j, np.nan])


def test_default_side_keeps_kbar_within_ten(clean, read):
    assert 9.9 < read(clean, speed=500).acquisition.kbar[-1] <= 10.001


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


FORMS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "blanks": lambda text: text.replace(",", "   "),
    "padding": lambda text: text.replace(",", " , "),
    "decimal commas": lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_line(lambda line: ",".join(f'"{c.replace(".", ",")}"' for c in line.split(","))),
    "fortran": lambda text: re.sub(r"\d+\.\d+(e-\d+)?", lambda match: f"{float(match[0]):.9E}".replace("E", "D"), text),
    "minus signs": lambda text: text.replace("-", "−"),
    "upper case": str.upper,
    "other order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "title": lambda text: 'Tank 2, "frequency" sweep; TM\n2024,1,5\n\n' + text,
    "commented header": lambda text: "# " + text + "# end\n",
    "blank rows": lambda text: text.replace("\n", "\n\n,,,,,,\n"),
    "shuffled": lambda text: "\n".join([HEADER, *np.random.default_rng(0).permutation(text.splitlines()[1:])]),
    "extra columns": each_line(lambda line: f'7,{line},"a, b"' if line != HEADER else f"source_id,{line},note"),
    "row of units": lambda text: text.replace(HEADER, HEADER.replace("_hz", "") + "\nHz,m,m,m,m,Pa,Pa"),
    "repeated units": lambda text: text.replace(HEADER, HEADER + "\nHz,m,m,m,m,,"),
    "lookalike column": each_line(lambda line: line + (",f" if line == HEADER else ",1")),
    "note on two lines": lambda text: text.replace("\n", ',"first\nsecond"\n', 2).replace('"first\nsecond"', "note", 1),
    "twice over": lambda text: text + text,
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_clean_result(form, clean, saved, read, assert_same):
    assert_same(read(saved(FORMS[form](clean.read_text())), **SOUND), RIG)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
def test_encodings_give_the_clean_result(encoding, clean, saved, read, assert_same):
    assert_same(read(saved("Cuve à 20 °C\n" + clean.read_text(), encoding=encoding), **SOUND), RIG)


@pytest.mark.parametrize(
    ("header", "hertz", "metres"),
    [
        ("Frequency (GHz),Source X [mm],Source Y [mm],Receiver X [mm],Receiver Y [mm],Real,Imag", 1e9, 1e-3),
        ("f_kHz,tx_x_cm,tx_y_cm,rx_x_cm,rx_y_cm,Re(Es) [V/m],Im(Es) [V/m]", 1e3, 1e-2),
        ("freqMHz,SourceX/µm,SourceY/µm,ReceiverX/µm,ReceiverY/µm,ScatteredReal,ScatteredImag", 1e6, 1e-6),
        ("freq,xs,ys,xr,yr,d_re,d_im", 1, 1),
        ("freq,sx,sy,rx,ry,re,im", 1, 1),
    ],
)
def test_aliases_and_units_are_understood(header, hertz, metres, numbers, saved, read, assert_same):
    assert_same(read(saved(numbers / [hertz, *4 * [metres], 1, 1], header), **SOUND), RIG)


def test_grouped_thousands_are_read_unless_ambiguous(saved, read, refused):
    rows = HEADER.replace(",", ";") + "\n{};2;0;-2;0;{};1\n"
    for hertz, real in [("1.500.000", "0,5"), ("1 500 000", "0,5"), ("1,500,000.0", "0.5")]:
        assert read(saved(rows.format(hertz, real)), speed=1.5e6, side=1).acquisition.kbar.tolist() == [1]
    for hertz, real in [("1.500", "0,5"), ("1,500", "0.5"), ("1,500", "5")]:
        refused(saved(rows.format(hertz, real)), f"line 2: '{hertz}' is ambiguous")


@pytest.mark.parametrize(("sign", "other"), [("minus", "plus"), ("plus", "minus")])
def test_incident_field_calibrates_and_reveals_the_sign_of_time(
    sign, other, numbers, saved, read, refused, assert_same
):
    distance = np.hypot(*(numbers[:, 1:3] - numbers[:, 3:5]).T)
    incident = 0.25j * hankel1(0, 2 * np.pi * numbers[:, 0] / 1500 * distance)
    gain = 40 * np.exp(1j * numbers[:, :1])
    fields = gain * np.stack([incident + numbers[:, 5] + 1j * numbers[:, 6], incident], axis=1)
    header = HEADER.replace("scattered", "total") + ",incident_re,incident_im"
    path = saved(np.hstack([numbers[:, :5], (fields if sign == "minus" else fields.conj()).view(float)]), header)
    assert_same(read(path, time_sign=sign, **SOUND), RIG, rtol=1e-5)
    refused(path, f"--time_sign={sign}", time_sign=other, **SOUND)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: HEADER, "no measured entry"),
        (lambda text: f"{HEADER}\n3e4,1,0,-1,0,NaN,\n", "no measured entry"),
        (lambda text: text + "3e4,1,0,-1,0,0.5", "6 columns where 7"),
        (lambda text: text + "3e4,1,0,-1,0,0.5,", "cut short"),
        (lambda text: text + "3e4,1,0,-1,0,0.5,-inf\n", "infinite"),
        (lambda text: text + "3e4,1,0,-1,0,0.5,1e200\n", "above"),
        (lambda text: text + "3e4,1,0,-1,0,0.5,high\n", "'high' is not a number"),
        (lambda text: text + "3e4,1,0,-1,0,0.5,1_0\n", "'1_0' is not a number"),
        (lambda text: text + "#REF!,1,0,-1,0,0.5,1\n", "'#REF!' is not a number"),
        (lambda text: text.replace("\n", ",20\n") + "3e4,1,0,-1,0.5,1,20\n", "7 columns where 8"),
        (lambda text: text + "3e4,,0,-1,0,0.5,1\n", "source_x is missing"),
        (lambda text: text + "3e9,1,0,-1,0,0.5,1\n", "--speed"),
        (lambda text: text + text.splitlines()[1].rpartition(",")[0] + ",7\n", "as line 2, with another field"),
        (lambda text: text.replace("\n", ',"open\n', 2).replace('"open', "note", 1), "quote"),
        (lambda text: text.replace(".", ","), "commas both separate"),
        (lambda text: text.replace("scattered_re", "magnitude").replace("scattered_im", "snr"), "without phase"),
        (lambda text: re.sub(r"(?m),[-\d.e]+$", ",0", text), "without phase"),
        (lambda text: text.replace("scattered", "total"), "a total field alone.* --incident"),
        (lambda text: text.replace("source_x", "source_x_deg"), "not understood: 'source_x_deg'"),
        (lambda text: text.replace(HEADER, HEADER + ",Frequency_Hz"), "both mean frequency"),
        (lambda text: text.replace(HEADER, ""), "header"),
        (lambda text: text.replace("\n", ",TE\n").replace("TE", "pol", 1).replace("TE", "TM", 1), "both TE and TM"),
    ],
)
def test_bad_tables_are_refused(change, cause, clean, saved, refused):
    refused(saved(change(clean.read_text())), cause, **SOUND)


def test_sparse_table_cannot_ask_for_a_huge_matrix(saved, refused):
    row = np.arange(3000.0)
    refused(saved(np.column_stack([1e9 + row % 200, *4 * [1 + row], row, row])), "entries per sample")


def test_damaged_table_gives_a_result_or_our_error(tmp_path, survives_damage):
    write_table(tmp_path / "rig.csv", RIG)
    survives_damage(tmp_path / "rig.csv", 400)


@pytest.mark.parametrize("statement", ["Polarisation: TE\n", "# TE scan\n"])
def test_te_is_read_from_the_title(statement, clean, saved, read):
    found = read(saved(statement + clean.read_text()), side=0.1, speed=1500, wave=None)
    assert found.acquisition.wave == "sound"  # no electromagnetic wave is this slow
    found = read(saved(f"{statement}{HEADER}\n1e9,1,0,-1,0,0.5,1\n"))
    assert found.acquisition.wave == "te" and "--wave=tm" in found.notes[0]


@pytest.mark.parametrize(
    ("names", "cells", "magnitudes"),
    [
        ("total_abs,incident_abs", "10,5", True),
        ("Total (dB),Incident [dBm]", "20,13.9794", True),
        ("|Et|,IncidentMagnitude_dB", "10,13.9794", True),
        ("total_abs,incident_abs,total_re,total_im,incident_re,incident_im", "1,1,0,10,0,5", False),
        ("total_db,total_phase_deg,incident_abs,incident phase (rad)", "20,90,5,1.5707963", False),
    ],
)
def test_magnitudes_are_read_and_a_phase_is_used_where_there_is_one(names, cells, magnitudes, saved, read):
    found = read(saved(f"{HEADER.rsplit(',', 2)[0]},{names}\n3000,1,0,-1,0,{cells}\n"), speed=1500)
    unit = 0.25j * hankel1(0, 8 * np.pi)
    assert found.acquisition.magnitudes == magnitudes
    np.testing.assert_allclose(found.d.item(), 2 * abs(unit) if magnitudes else unit, rtol=1e-5)


def test_second_table_gives_the_incident_field(tmp_path, saved, read, refused):
    rows = HEADER.replace("scattered", "total") + "\n3000,1,0,-1,0,0,{}\n"
    (empty := tmp_path / "empty.csv").write_text(rows.format(5))
    found = read(saved(rows.format(10)), speed=1500, incident=empty)
    np.testing.assert_allclose(found.d.item(), 0.25j * hankel1(0, 8 * np.pi), rtol=1e-5)
    refused(saved(rows.format(10).replace("3000", "3100")), "other frequencies", speed=1500, incident=empty)
    refused(saved(rows.format(10).replace("-1", "-2")), "other antennas", speed=1500, incident=empty)


def test_antennas_as_near_as_six_tenths_of_a_side_are_read(saved, read):
    antennas = read(saved(f"{HEADER}\n1e9,0.0679,0.0679,-0.096,0,0.5,1\n"), side=0.16).acquisition.antennas
    assert antennas.nearest == pytest.approx(0.6) and antennas.reach < 0.6
