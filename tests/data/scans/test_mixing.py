"""`--reference` with known media. The scans come from the exact series, and the reference's q is drawn on pixels."""

import numpy as np
import pytest

from hpscnn.data import open_input
from hpscnn.data.scans.mixing import Mixing
from hpscnn.physics import Antennas
from hpscnn.runtime import InputError
from tests.reference import disc, mie, relative

N, KBAR, COUNT = 64, 2.0, 24
ANTENNAS = Antennas.ring(COUNT, COUNT)
KNOWN = [(0.3, 0.2, 0.2 + 0.05j), (0.4, 0.15, -0.25j), (0.3, 0.2, -0.15 + 0.15j), (0.2, 0.38, 0j)]
OBJECT = 0.5, 0.17, -0.1 - 0.12j


def leaky(seed):
    """Antennas that hear a fifth of each neighbour, behind cables."""
    random, same = np.random.default_rng(seed), np.eye(COUNT)
    leaks = same + 0.2 * np.roll(same, 1, 0) + 0.2j * random.normal(size=COUNT) * np.roll(same, -1, 0)
    return np.exp(0.3 * random.normal(size=COUNT) + 7j * random.random(COUNT))[:, None] * leaks


def saved(path, shapes, receivers, sources=None, with_q=True, change=lambda d: d):
    d = receivers @ np.array([[mie(KBAR, ANTENNAS, *shape)] for shape in shapes])
    truth = {"q": np.array([disc(N, *shape) for shape in shapes])} if with_q else {}
    np.savez(path, d=change(d if sources is None else d @ sources.T), kbar=[KBAR], **truth)
    return path


def read(folder, *mixing, known=KNOWN, change=lambda d: d, **options):
    scan = saved(folder / "scan.npz", [OBJECT], *mixing, with_q=False, change=change)
    return open_input(scan, reference=saved(folder / "known.npz", known, *mixing, change=change), **options).read([0])


@pytest.mark.parametrize("sources", [None, leaky(1)], ids=["receivers", "both"])
def test_known_media_undo_a_mixing_and_that_of_the_sources_only_where_there_is_one(tmp_path, sources):
    found = read(tmp_path, leaky(0), sources)
    assert relative(found.d[0, 0], mie(KBAR, ANTENNAS, *OBJECT)) < 0.015
    assert found.gains["mixing"]["sources"] == (sources is not None) and found.gains["mixing"]["error"] < 0.05
    assert ("of the sources" in found.notes[0]) == (sources is not None)


def test_gaps_stay_gaps_and_noise_is_not_blown_up(tmp_path):
    def change(d):
        noise = np.random.default_rng(len(d)).normal(size=(*d.shape, 2)) @ [1, 1j] / 2**0.5
        return np.where(np.eye(COUNT, dtype=bool), np.nan, d + 0.01 * abs(d).mean() * noise)

    found, exact = read(tmp_path, leaky(0), change=change).d[0, 0], mie(KBAR, ANTENNAS, *OBJECT)
    assert np.array_equal(np.isnan(found), np.eye(COUNT, dtype=bool))
    assert relative(found[~np.isnan(found)], exact[~np.isnan(found)]) < 0.03


def test_two_swapped_cables_are_a_mixing_too():
    exact = np.array([mie(KBAR, ANTENNAS, *shape) for shape in [*KNOWN, OBJECT]])
    swapped = exact[:, [5, 1, 2, 3, 4, 0, *range(6, COUNT)]]
    found = Mixing.fitted(swapped[:4], exact[:4], False).undone(swapped[4:])
    assert relative(found, exact[4:]) < 0.05 < relative(swapped[4:], exact[4:]) / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"known": KNOWN[:1]}, "cannot determine a mixing.*at least two different media.*has 1"),
        ({"known": [KNOWN[0]] * 3}, "at least two different media.*has 1"),
        ({"known": [(0.3, 0.03, 0j), (0.5, 0.04, 0j)]}, "cannot determine the mixing of the receivers.*fill more"),
        ({"change": lambda d: np.roll(d, 1, axis=0)}, "cannot determine a mixing.*what was scanned"),
        ({"calibration": "frequency"}, "--calibration=frequency does not go with"),
    ],
)
def test_a_reference_that_cannot_determine_the_mixing_is_refused(tmp_path, arguments, message):
    with pytest.raises(InputError, match=f"known.npz.*{message}"):
        read(tmp_path, leaky(0), **arguments)
