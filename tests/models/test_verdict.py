"""A verdict belongs to its own sample, and heeds the solver's status."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from hpscnn.models import Method, reconstruct
from hpscnn.physics import Acquisition, Antennas, Measurements
from hpscnn.physics.hps.probes import RealProbe
from tests.reference import disc, mie

N = 64
RING = Acquisition(np.array([1.0, 2.0, 3.0]), Antennas.ring(48, 48))


class Oracle(Method):
    name: ClassVar[str] = "oracle"

    def estimates(self, measurements):
        return [measurements.q]


def discs(*heights):
    d = [[mie(kbar, RING.antennas, height, 0.2) for kbar in RING.kbar] for height in heights]
    return Measurements(np.array(d, np.complex64), RING, np.float32([disc(N, height, 0.2) for height in heights]))


def test_misfit_does_not_depend_on_a_dense_neighbour():
    (alone,), (beside, _) = reconstruct(discs(0.5), Oracle(), N), reconstruct(discs(0.5, 9.0), Oracle(), N)
    assert alone.trusted and np.array_equal(alone.misfit, beside.misfit)


def test_waves_too_short_for_the_solver_are_not_trusted():
    scene = discs(0.5)
    (result,) = reconstruct(replace(scene, q=2000 * scene.q), Oracle(), N)
    assert "cannot resolve" in result.doubt


def test_a_solve_that_lost_its_digits_is_not_trusted(monkeypatch):
    solve = RealProbe.solve  # the limit on growth is part of a stored program, so the status itself is spoilt
    monkeypatch.setattr(RealProbe, "solve", lambda *given: solve(*given)._replace(sound=jnp.array(False)))
    (result,) = reconstruct(discs(0.5), Oracle(), N)
    assert result.misfit.max() < 0.01 and "cannot resolve" in result.doubt


def test_data_changed_in_place_are_screened_again():
    scene = discs(0.5)
    assert reconstruct(scene, Oracle(), N)[0].outliers == 0
    scene.d[0, 1, 5, 7] += 50 * abs(scene.d).max()
    assert reconstruct(scene, Oracle(), N)[0].outliers == 1
