"""The media and the rig of a simulated dataset."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io

from hpscnn.data.synthetic.media import cylinders, indices, open_media
from hpscnn.data.synthetic.setup import simulated_acquisition
from hpscnn.physics import grid
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError

FAR, NEAR = (Acquisition(np.array([1.0]), Antennas.ring(4, 4, radius)) for radius in (2, 0.6))
Q = np.random.default_rng(0).random((6, 8, 8), np.float32)
RIG = "frequencies = [1e9, 2e9]\npermittivity = 4\nconductivity = 0.1\ngap = 20\n"
RIG += "[antennas]\nring = { count = 6, radius = 0.2 }"


def test_family_of_cylinders_has_both_kinds_of_rim_at_every_contrast():
    q = open_media("cylinders", FAR, n=64, contrast=[0.5, 1]).draw("train", range(6)).q
    assert [len(np.unique(image)) > 4 for image in q] == [False] * 4 + [True] * 2


@pytest.mark.parametrize("whole", [True, False])
def test_cylinders_have_the_stated_sizes_places_and_contrasts(whole):
    images = np.stack([cylinders(np.random.default_rng(seed), 64, 0.5, whole_pixels=whole) for seed in range(150)])
    levels = images.max(axis=(1, 2))
    assert images.min() == 0 and levels.min() < 0.05 and 0.49 < levels.max() <= 0.5
    # A single disc is flat but for its rim, and its cell averages add up to its area.
    areas = images.sum(axis=(1, 2)) / levels / 64**2
    single = np.array([np.mean(image[image > 0] > 0.999 * image.max()) > 0.55 for image in images])
    assert 0.075 <= np.sqrt(areas[single].min() / np.pi) < 0.085 and areas.max() < 3 * np.pi * 0.2**2
    assert (images[:, 0] < 0.51 * levels[:, None]).all()  # half of the first cell lies outside the square


@pytest.mark.parametrize("family", ["paper", "cylinders"])
def test_families_stay_inside_near_antennas_and_differ_between_splits(family):
    media = open_media(family, NEAR, n=24, contrast=1)
    q = np.concatenate([media.draw(split, range(4)).q for split in ("train", "validation", "test")])
    assert len(np.unique(q, axis=0)) == 12 and not q[:, grid.radius(24) > NEAR.antennas.reach].any()


def test_file_is_known_by_its_content_in_any_format(tmp_path):
    np.save(tmp_path / "a.npy", Q + 0.5j * Q)
    np.savez(tmp_path / "b.npz", q=Q[[0, 1, 1, 2, 3, 4, 5, 0]].astype(float), loss=Q[[0, 1, 1, 2, 3, 4, 5, 0]] / 2)
    scipy.io.savemat(tmp_path / "c.mat", {"q": Q, "loss": Q / 2})
    np.save(tmp_path / "d.npy", Q)
    *same, other = (open_media(tmp_path / name, FAR) for name in ("a.npy", "b.npz", "c.mat", "d.npy"))
    assert {(media.identity, media.count, media.n, media.extras) for media in same} == {
        (same[0].identity, 6, 8, ("loss",))
    }
    assert other.identity != same[0].identity
    drawn = same[1].draw("train", range(6))
    np.testing.assert_array_equal(np.unique(drawn.q, axis=0), np.unique(Q, axis=0))
    np.testing.assert_array_equal(drawn.loss, drawn.q / 2)


@pytest.mark.parametrize("n", [12, 80])
def test_another_grid_keeps_a_mediums_place_and_range(n, tmp_path):
    def bump(n):
        return -0.99 * np.exp(-((grid.axis(n) - 0.1) ** 2 + grid.axis(n)[:, None] ** 2) / 0.04)

    np.save(tmp_path / "a.npy", bump(32))
    q = open_media(tmp_path / "a.npy", FAR, n=n).draw("test", [0]).q[0]
    assert abs(q - bump(n)).max() < 0.04 and q.min() >= -0.99 and q.max() <= 0


def test_splits_grow_in_any_order_without_sharing_a_medium(tmp_path):
    np.save(tmp_path / "a.npy", Q)
    media, runs = open_media(tmp_path / "a.npy", FAR), {}
    for counts in ({"train": 1, "test": 1}, {"validation": 1}, {"train": 2, "test": 2}, {"train": 3, "test": 1}):
        before, runs = runs, media.allot(counts, runs)
        assert all(indices(runs[name])[: len(indices(old))] == indices(old) for name, old in before.items())
    assert sorted(index for split in runs.values() for index in indices(split)) == list(range(6))
    with pytest.raises(InputError, match="too few media: 6 distinct"):
        media.allot({"validation": 2}, runs)


@pytest.mark.parametrize(
    ("arrays", "acquisition", "cause"),
    [
        ({"q": np.where(Q[2, 3, 4] == Q, np.nan, Q)}, FAR, "q is NaN in sample 2, at y = 3, x = 4"),
        ({"q": np.where(Q > 0.9, -1, Q)}, FAR, "above -1"),
        ({"q": 1500 + Q}, FAR, "at most 20"),
        ({"q": Q - 1j * Q}, FAR, "cannot be negative"),
        ({"q": Q, "loss": Q[0]}, FAR, "shape"),
        ({"q": Q[:, :4]}, FAR, "square images"),
        ({"q": Q[:0]}, FAR, "square images"),
        ({"media": Q}, FAR, "no array named q; the file holds 'media'"),
        ({"q": Q.astype(object)}, FAR, "pickled"),
        ({"q": Q, "density": 1 + Q}, FAR, "only sound"),
        ({"q": Q, "density": 0 * Q}, Acquisition(FAR.kbar, wave="sound"), "relative to the background"),
        ({"q": Q}, NEAR, "disc of radius 0.54"),
    ],
)
def test_bad_media_are_refused_with_their_place(arrays, acquisition, cause, tmp_path):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(InputError, match=f"bad.npz: .*{cause}"):
        open_media(tmp_path / "bad.npz", acquisition)


def test_simulated_rig_is_the_one_whose_scans_are_read(tmp_path, rig_file, read):
    np.savez(tmp_path / "scan.npz", d=np.full((2, 6, 6), 1j))
    measured = read(tmp_path / "scan.npz", rig=rig_file(RIG)).acquisition
    simulated, gap = simulated_acquisition(rig=rig_file(RIG))
    assert simulated.to_plain() == replace(measured, may_grow=False).to_plain() and gap == 20
    assert simulated_acquisition([1.5], rig=rig_file(RIG), side=0.1, wave="te")[0].hertz == pytest.approx(2.248e9, 1e-3)


def test_simulation_that_is_described_twice_or_not_at_all_is_refused(rig_file):
    for arguments, cause in [
        ({"rig": rig_file(RIG), "antennas": FAR.antennas}, "antennas of its own"),
        ({"rig": rig_file(RIG.partition("\n")[2], name="b.toml")}, "at which frequencies"),
        ({"kbar": [1], "frequencies": [1e9]}, "not both"),
        ({"frequencies": [1e9]}, "Give --side"),
        ({"conductivity": 0.1}, "no units"),
    ]:
        with pytest.raises(InputError, match=cause):
            simulated_acquisition(**arguments)


def test_drawn_media_leave_close_antennas_in_the_background():
    angles = 2 * np.pi * np.arange(16) / 16
    places = 0.48 * np.cos(angles) + 0.3j * np.sin(angles)
    acquisition = Acquisition(np.array([1.0]), Antennas(np.angle(places), abs(places), np.angle(places), abs(places)))
    filled = open_media("cylinders", acquisition, n=64).draw("train", range(30)).q.any(axis=0)
    cells = ((np.arange(64) + 1j * np.arange(64)[:, None]) / 64 - 0.5 - 0.5j)[filled]
    assert abs(cells[:, None] - places).min() > 0.04 and np.hypot(cells.real / 0.48, cells.imag / 0.3).max() < 1
    assert abs(cells.real).max() > 0.35
