"""A sample's result depends on no other sample of its file."""

import json

import h5py
import numpy as np
import pytest

import hpscnn
from hpscnn import data, eval
from tests.data.scans.conftest import Ring, circle

HERTZ, LIGHT = np.array([1e9, 2e9, 3e9]), 299792458.0
SMALL, AT_THE_BORDER = (Ring(circle(16, 0.2), HERTZ, LIGHT, [(centre, [(0.025, 0.5)])]) for centre in (0.02, 0.09))


@pytest.mark.parametrize("others", ["ideal", "other cables"])
def test_a_scan_is_calibrated_as_if_it_were_alone(tmp_path, others):
    ring = Ring(circle(32, 0.2), HERTZ, LIGHT, SMALL.scene)
    total, cables = ring.incident + ring.scattered, ring.gains()
    first = (total, ring.incident) if others == "ideal" else (ring.gains(5) * total, cables * ring.incident)
    totals, incidents = np.stack([first, (cables * total, cables * ring.incident)], 1)
    alone = data.open_input(ring.save(tmp_path / "one.npz", total=totals[1], incident=incidents[1])).read([0])
    assert ring.error(alone) < 1e-4
    for order in ([0, 1], [1, 0]):
        source = data.open_input(ring.save(tmp_path / "two.npz", total=totals[order], incident=incidents[order]))
        found = source.read([order.index(1)])
        np.testing.assert_array_equal(found.d, alone.d)
        np.testing.assert_array_equal(source.read(order).d[1], alone.d[0])
        assert (found.notes, found.acquisition.to_plain()) == (alone.notes, alone.acquisition.to_plain())


@pytest.mark.slow
def test_each_sample_grows_its_own_square_and_the_files_share_the_widest(tmp_path):
    fields = np.stack([ring.noisy(ring.scattered) for ring in (SMALL, AT_THE_BORDER)])
    path = SMALL.save(tmp_path / "both.npz", d=fields)
    together = hpscnn.reconstruct(path, n=64)
    for field, found in zip(fields, together, strict=True):
        (alone,) = hpscnn.reconstruct(SMALL.save(tmp_path / "one.npz", d=field), n=64)
        assert found.grade == alone.grade == "good" and found.grid == alone.grid
        np.testing.assert_allclose(found.q, alone.q, atol=1e-5)
    assert together[0].grid.side < together[1].grid.side
    report = eval.reconstruct_input(path, tmp_path / "out", n=64)
    assert report == json.loads((tmp_path / "out/report.json").read_text())
    assert report["side"] == pytest.approx(together[1].grid.side)
    with h5py.File(tmp_path / "out/medium.h5") as file:
        x = file["x"][:]
        for q, centre in zip(file["q"], (0.02, 0.09), strict=True):
            assert np.average(x, weights=q.sum(0)) == pytest.approx(centre, abs=0.002)
            assert q.sum() * (x[1] - x[0]) ** 2 == pytest.approx(0.5 * np.pi * 0.025**2, rel=0.1)
