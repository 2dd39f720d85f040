import pickle
import re

import numpy as np
import pytest

from hpscnn.data import open_input
from hpscnn.runtime import InputError

HERTZ = np.array([1e9, 2.5e9])
RIG = "side = 0.1\ncalibration = 'none'\n[antennas]\nring = {{ count = {}, radius = 0.2 }}"


def matrices(ports, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (2, ports, ports, 2)) @ [1, 1j]


def pair(value, form):
    size = 20 * np.log10(abs(value)) if form == "DB" else abs(value)
    return "{:.9f} {:.9f}".format(*((value.real, value.imag) if form == "RI" else (size, np.angle(value, deg=True))))


def body(s, form="RI", unit=1e9, keep=lambda i, j: True):
    """Row by row, with four pairs to a line."""
    lines = []
    for hertz, matrix in zip(HERTZ, s, strict=True):
        rows = [[pair(value, form) for j, value in enumerate(row) if keep(i, j)] for i, row in enumerate(matrix)]
        parts = [" ".join(row[start : start + 4]) for row in rows for start in range(0, len(row), 4)]
        lines += [f"{hertz / unit:.1f} {parts[0]}", *(f"  {part}" for part in parts[1:])]
    return "\n".join(lines) + "\n"


S = matrices(5)
ONE = "! bench\n# GHz S RI R 50\n" + body(S)
TWO = "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 5\n[Number of Frequencies] 2\n{}[Network Data]\n{}[End]\n"


@pytest.fixture
def scan(tmp_path, rig_file):
    """Save a file beside an empty scan that is 2 everywhere, and give the arguments that read both."""

    def scan(text, name="object.s5p", encoding="utf-8", ports=5):
        (tmp_path / name).write_bytes(text.encode(encoding))
        (empty := tmp_path / f"empty.s{ports}p").write_text("# GHz S RI R 50\n" + body(np.full((2, ports, ports), 2j)))
        return tmp_path / name, {"rig": rig_file(RIG.format(ports)), "incident": empty}

    return scan


def expected(s):
    return np.where(np.eye(s.shape[-1]), np.nan, (s - 2j).conj())


FORMS = {
    "plain": ONE,
    "decibels in MHz": "# MHz S DB R 50\n" + body(S, "DB", 1e6),
    "defaults": "#\n" + body(S, "MA"),
    "other order and case": "#  r 50.0 ma hZ s ! options\n" + body(S, "MA", 1),
    "kHz, without R": "# KHZ S RI\n" + body(S, unit=1e3),
    "comments": ONE.replace("\n", " ! note, 1 2 3\n\n! Port impedance 50 0\n"),
    "tabs and CRLF": ONE.replace(" ", "\t").replace("\n", "\r\n").rstrip(),
    "exponents": re.sub(r"-?\d\.\d+", lambda number: f"{float(number[0]):+.9E}", ONE),
    "fortran": re.sub(r"-?\d\.\d+", lambda number: f"{float(number[0]):.9E}".replace("E", "D"), ONE),
    "decimal commas": ONE.replace(".", ","),
    "one line each": ONE.replace("\n  ", " "),
    "shared ends of segments": ONE + body(S),
    "version 2": TWO.format("[Reference] 50 50\n50 50 50\n", body(S)),
    "version 2 in capitals": TWO.format("[Begin Information]\nby us\n[End Information]\n", body(S)).upper(),
}


@pytest.mark.parametrize("form", FORMS)
def test_sij_is_receiver_i_and_source_j_in_every_form(form, scan, read):
    path, options = scan(FORMS[form], "object.ts" if "version" in form else "object.S5P")
    found = read(path, **options)
    np.testing.assert_allclose(found.acquisition.hertz, HERTZ)
    np.testing.assert_allclose(found.d[0], expected(S), rtol=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_encodings_and_other_names_are_read(encoding, scan, read):
    path, options = scan("! 20 °C, TE Connectivity cables\n" + ONE, "object.txt", encoding)
    found = read(path, **options)
    np.testing.assert_allclose(found.d[0], expected(S), rtol=1e-5)
    assert found.acquisition.wave == "tm"


@pytest.mark.parametrize(("half", "keep"), [("Lower", lambda i, j: j <= i), ("Upper", lambda i, j: j >= i)])
def test_half_a_matrix_is_mirrored(half, keep, scan, read):
    s = S + S.swapaxes(1, 2)
    path, options = scan(TWO.format(f"[Matrix Format] {half}\n", body(s, keep=keep)), "object.ts")
    np.testing.assert_allclose(read(path, **options).d[0], expected(s), rtol=1e-5)


@pytest.mark.parametrize(
    ("head", "tail", "s21"),
    [
        ("", "1 0.5 0.1 20 0.3\n", 3),
        ("[Version] 2.0\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n", "[Noise Data]\n1 0.5 0.1 20 9\n", 3),
        ("[Version] 2.1\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n", "[End]", 5),
    ],
)
def test_two_ports_have_their_own_order_and_may_have_noise(head, tail, s21, scan, read):
    path, options = scan(f"{head}# GHz S RI\n1 0 0 3 1 5 1 0 0\n2.5 0 0 3 1 5 1 0 0\n{tail}", "object.s2p", ports=2)
    np.testing.assert_allclose(read(path, **options).d[0, :, 1, 0], s21 + 1j)


def test_segments_may_share_an_end_but_no_sweep_may_hide_behind_noise(scan, read, refused):
    rows = [f"{hertz} 0 0 3 {part} 5 1 0 0\n" for hertz, part in ((1, 1), (2, 1), (2, 1.1), (2.5, 1))]
    path, options = scan("# GHz S RI\n" + "".join(rows), "object.s2p", ports=2)
    options["incident"].write_text(path.read_text().replace(" 3 ", " 2 "))
    np.testing.assert_allclose(read(path, **options).d[0, :, 1, 0], [1, 1, 1])
    path.write_text("# GHz S RI\n" + rows[1] + rows[2])
    refused(path, "line 3: a second sweep", **options)
    path.write_text("# GHz S RI\n" + rows[1] + "1 0.5 0.1 20 0.3\n" + rows[3])
    refused(path, "line 4: a second sweep follows the noise", **options)


def test_scans_are_read_at_the_frequencies_that_both_have(scan, read, capsys):
    path, options = scan(ONE.replace("\n1.0 ", "\n1.1 "))
    found = read(path, **options)
    np.testing.assert_allclose(found.d[0], expected(S)[1:], rtol=1e-5)
    assert found.acquisition.hertz == pytest.approx([2.5e9]) and "the 1 that both have" in capsys.readouterr().err


def test_zeros_in_decibels_are_no_reading(scan, read):
    path, options = scan("# GHz S DB\n" + body(np.where(np.arange(5) == 3, 1, S), "DB"))
    found = read(path, **options).d[0]
    assert np.isnan(found[:, :, 3]).all() and np.isfinite(found[:, 3, :3]).all()


def test_paths_that_were_not_measured_stay_so(scan, read):
    path, options = scan("# GHz S RI\n" + body(S * (np.arange(5) != 3)))
    assert np.isnan(read(path, **options).d[0, :, :, 3]).all()


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        (ONE[:-40], "object.s5p", "line 21: .*cut short"),
        (ONE[: ONE.rindex("\n  ")], "object.s5p", "line 21: the last frequency has 48 of the 50 .*cut short"),
        (ONE.replace("GHz", "MHz"), "object.s5p", "other frequencies .* number 1 is 1e.09 Hz, against 1000000"),
        (TWO.format("", body(S)[: body(S).index("2.5 ")]), "object.ts", "promises 2"),
        ("# GHz S RI R 50\n", "object.s5p", "without data"),
        ("# GHz S RI\n" + body(matrices(4)), "object.s4p", "4 ports, but .* has 5 antennas"),
        ("# GHz S RI\n" + body(matrices(4)), "object.s5p", "line 6: .*other ports"),
        (TWO.format("", body(S)).replace("Ports] 5", "Ports] 99999999"), "object.ts", "99999999 ports"),
        (ONE + body(matrices(5, 1)), "object.s5p", "line 23: a second sweep: 1e.09 Hz has other numbers in line 3"),
        (ONE + ONE.replace("GHz", "MHz"), "object.s5p", "line 24: a second sweep, with other options"),
        (2 * TWO.format("", body(S)), "object.ts", "line 27: a second sweep"),
        (TWO.format("", body(S)) + body(S), "object.ts", r"line 27: a second sweep follows \[End\]"),
        (ONE.replace("R 50", "R 75"), "object.s5p", "reference impedance at port 1 is 50 Ω, .* 75 Ω"),
        (TWO.format("[Reference] 50 50\n50 25 50\n", body(S)), "object.ts", "impedance at port 4 is 50 Ω, .* 25 Ω"),
        (ONE.replace(" S ", " Z "), "object.s5p", "line 2: Z-parameters"),
        (ONE.replace("GHz", "GHs"), "object.s5p", "line 2: 'ghs' is no option"),
        (body(S), "object.s5p", "line 1: data before the option line"),
        (ONE.replace("2.5 ", "2.5x "), "object.s5p", "line 13: '2.5x' is not a number"),
        (TWO.format("[Mixed-Mode Order] D1,2\n", body(S)), "object.ts", "line 5: mixed-mode"),
        (TWO.format("[Matrix Format] Diagonal\n", body(S)), "object.ts", "line 5: 'diagonal'"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_bad_files_are_refused(text, name, cause, scan, refused):
    path, options = scan(text, name)
    refused(path, cause, **options)


def test_rig_and_empty_scan_are_needed_and_nothing_is_unpickled(scan, refused, rig_file):
    path, options = scan(ONE)
    refused(path, "count = 5", incident=options["incident"])
    refused(path, "--incident", rig=options["rig"], calibration="antenna")
    apart = "[receivers]\nring = { count = 5, radius = 1 }\n[sources]\nring = { count = 5, radius = 2 }"
    refused(path, r"one table \[antennas\]", **options | {"rig": rig_file(apart, name="apart.toml")})
    for protocol, cause in ((0, "data before the option line"), (4, "a pickle")):
        path.write_bytes(pickle.dumps(print, protocol))
        refused(path, cause, **options)


def test_damaged_file_gives_a_result_or_our_error(scan, survives_damage):
    path, options = scan(ONE)
    survives_damage(path, 150, **options)


@pytest.mark.parametrize("reference", ["50 50 50 50 50", "50 50\n50\n50 50", "\n50 50 50 50 50", "50"])
def test_data_may_follow_the_reference_without_their_keyword(scan, reference):
    path, options = scan(TWO.format(f"[Reference] {reference}\n", body(S)).replace("[Network Data]\n", ""))
    np.testing.assert_allclose(open_input(path, **options).read([0]).d[0], expected(S), atol=1e-6)


@pytest.mark.parametrize(
    "comment", ["! Port Impedance{0} 0 {0} 0 {0} 0 {0} 0 {0} 0", "! Port Impedance {0} 0 {0} 0\n! {0} 0 {0} 0 {0} 0"]
)
def test_port_impedances_in_comments_are_the_reference(scan, comment):
    def exported(ohms):
        return scan(f"# GHZ S RI\n{body(S)}! Gamma ! 0 20 0 20 0 20 0 20 0 20\n{comment.format(ohms)}\n")

    path, options = exported(50)
    np.testing.assert_allclose(open_input(path, **options).read([0]).d[0], expected(S), atol=1e-6)
    path, options = exported(376.7)
    with pytest.raises(InputError, match=r"is 50 Ω, and that of .* is 376.7 Ω"):
        open_input(path, **options)
