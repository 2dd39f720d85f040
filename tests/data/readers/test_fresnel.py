import numpy as np
import pytest
from scipy.special import hankel1

SET_UPS = {36: (72, 0.72, 0.76), 8: (360, 1.67, 1.67), 18: (360, 1.67, 1.67)}
HEADER = "Essai à Marseille\nPolarization : TM (E //)\nNumber of frequencies : 2\n2 3\nNumber of views : 36\n"


def simulate(views, gigahertz=(2, 3)):
    """The rows of a rig with an unknown gain and time factor exp(+iωt), and the d that they stand for."""
    places, source_radius, receiver_radius = SET_UPS[views]
    random, rows = np.random.default_rng(views), []
    d = np.full((len(gigahertz), places, views), np.nan, complex)
    for source in range(views):
        for step in range(places // 6, 5 * places // 6 + 1):
            receiver = (source * places // views + step) % places
            distance = abs(receiver_radius * np.exp(2j * np.pi * step / places) - source_radius)
            for i, ghz in enumerate(gigahertz):
                d[i, receiver, source] = 0.01 * np.exp(6j * random.random())
                beam = np.sin(np.pi * step / places) ** 2
                incident = beam * 0.25j * hankel1(0, 2 * np.pi * ghz / 0.299792458 * distance)
                fields = np.conj((3 - 1j * ghz) * np.array([incident + d[i, receiver, source], incident]))
                rows.append([source + 1, receiver + 1, ghz, *fields.view(float)])
    return np.array(rows), d


def as_text(rows):
    return "".join("{:3.0f} {:4.0f} {:4g} {:15.6E} {:15.6E} {:15.6E} {:15.6E}\n".format(*row) for row in rows)


ROWS, D = simulate(36)
TEXT = as_text(ROWS)


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="rod.exp", encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return saved


@pytest.mark.parametrize("views", SET_UPS)
def test_shuffled_rows_of_each_set_up_are_recognised_and_calibrated(views, saved, read):
    rows, d = simulate(views)
    found = read(saved(as_text(np.random.default_rng(0).permutation(rows))))
    np.testing.assert_allclose(found.d[0], d, rtol=1e-4)
    np.testing.assert_allclose(found.acquisition.kbar, np.array([2, 3]) * 0.16 / 0.299792458)
    np.testing.assert_allclose(found.acquisition.antennas.source_radii, SET_UPS[views][1] / 0.16)
    assert found.acquisition.side == 0.16 and found.acquisition.model_error > 0.3  # they are horns


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + TEXT, "latin-1"),
        ((HEADER + TEXT).replace("\n", "\r\n\r\n"), "utf-16"),
        (TEXT.replace("E", "D").rstrip(), "utf-8-sig"),
        (TEXT.replace(".", ","), "ascii"),
        ("source,receiver,GHz,total_re,total_im,incident_re,incident_im\n" + TEXT, "ascii"),
        ("\n".join(";".join([*line.replace(".", ",").split(), "ok"]) for line in TEXT.splitlines()), "ascii"),
    ],
    ids=["header", "windows", "fortran", "decimal commas", "column names", "spreadsheet"],
)
def test_ordinary_forms_give_the_clean_result(text, encoding, saved, read):
    np.testing.assert_allclose(read(saved(text, "TE/my TEST PLATE.csv", encoding)).d[0], D, rtol=1e-4)


def test_wild_rows_stay_in_d_and_do_not_spoil_the_calibration(saved, read):
    rows = ROWS.copy()
    opposite = np.flatnonzero((rows[:, 1] - 1 - 2 * (rows[:, 0] - 1)) % 72 == 36)
    rows[opposite[:10], 5] *= 1000
    rows[::100, 3] *= 1000
    wrong = abs(read(saved(as_text(rows))).d[0] - D) > 1e-6
    assert wrong.sum() == (rows != ROWS).any(axis=1).sum()


def test_scattered_gaps_are_tolerated_without_a_header(saved, read):
    kept = np.random.default_rng(0).random(len(ROWS)) > 0.05
    found = read(saved(as_text(ROWS[kept]))).d[0]
    assert np.isfinite(found).sum() == kept.sum()
    assert np.nanmax(abs(found - D)) < 1e-6


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + as_text(ROWS[:-1]), "3527 rows where the header promises 3528"),
        (HEADER, "cut short"),
        (as_text(ROWS[: 98 * 18]), "stop early, in view 18 of 36"),
        (as_text(ROWS[:-50]), "stop early"),
        (as_text(ROWS[np.argsort(ROWS[:, 2], kind="stable")][:-200]), "stop early"),
        (as_text(simulate(18, [2])[0][: 241 * 8]), "view 8 of 18"),
        (TEXT[:-20], "line 3528: 6 columns where 7"),
        ("one" + TEXT[3:], "line 1: 'one' is not a number"),
        (TEXT[:-5], "ends inside a number"),
        (TEXT + "1 13 2 inf 0.0 1.0 1.0\n", "line 3529.*infinite"),
        (TEXT + "1.5 13 2 1.0 0.0 1.0 1.0\n", "line 3529.*source number"),
        (as_text(ROWS * [1, 1, 1e9, 1, 1, 1, 1]), "GHz"),
        (as_text(ROWS * [1, 1, 1, 1, 1, 0, 0]), "incident field is zero"),
        (as_text(ROWS[:, [1, 0, 2, 3, 4, 5, 6]]), "neither of Institut Fresnel's set-ups"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_bad_files_are_refused(text, cause, saved, refused):
    refused(saved(text), cause)


@pytest.mark.parametrize("name", ["rectTE_8f.exp", "FoamDielExtTE.exp", "foamdielextte.txt", "scan_te.txt"])
def test_te_is_known_from_the_name(name, saved, read):
    assert read(saved(TEXT, name)).acquisition.wave == "te"
    assert read(saved(TEXT, name), wave="tm").acquisition.wave == "tm"


def test_header_decides_the_polarization(saved, read):
    assert read(saved(HEADER.replace("TM (E", "TE (H") + TEXT)).acquisition.wave == "te"
    assert read(saved(HEADER + TEXT, "scan_te.txt")).acquisition.wave == "tm"


def test_options_are_applied_or_refused(saved, read, refused):
    path = saved(TEXT)
    np.testing.assert_allclose(read(path, side=0.2).acquisition.antennas.receiver_radii, 3.8)
    refused(path, "check the units of the positions", side=16)
    refused(path, "--speed does not apply", speed=1500)
    refused(path, "--time_sign=plus", time_sign="minus")


def test_damaged_file_gives_a_result_or_our_error(saved, survives_damage):
    survives_damage(saved(as_text(ROWS[::14])), 200)


@pytest.mark.parametrize(
    ("name", "shape", "rows"),
    [
        ("FoamDielExtTM.exp", (9, 360, 8), 17352),
        ("dielTM_dec8f.txt", (8, 72, 36), 14112),
        ("twodielTM_4f.txt", (4, 72, 36), 7056),
    ],
)
def test_real_files_are_read_whole_and_show_their_sign_of_time(name, shape, rows, shared, read, refused):
    d = read(shared / "fresnel" / name).d[0]
    assert (d.shape, np.isfinite(d).sum()) == (shape, rows)
    refused(shared / "fresnel" / name, "--time_sign=plus", time_sign="minus")


@pytest.mark.parametrize("name", ["FoamDielExtTE.txt", "rectTE_8f.txt"])
def test_real_te_files_are_read_with_one_gain_per_frequency(name, shared, read):
    acquisition = read(shared / "fresnel" / name).acquisition
    assert (acquisition.wave, acquisition.calibration) == ("te", "frequency")
