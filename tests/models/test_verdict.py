"""The grade of an image, its reason and its error bars. The data come from the exact series."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest

from hpscnn.eval.experiments.scenes import catalogue
from hpscnn.eval.experiments.scenes.rigs import noisy, with_truth
from hpscnn.models import Method, reconstruct
from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.shape import at_border
from hpscnn.physics import Acquisition, Antennas, Measurements
from hpscnn.physics.cylinders import Cylinder, Layer, cell_averages, scattered_field
from hpscnn.physics.hps.operators import RealHPS
from hpscnn.physics.images import Grid, GridImage
from hpscnn.physics.waves import incident_field
from tests.reference import disc, mie, plane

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


@pytest.mark.slow
def test_waves_too_short_for_the_solver_are_not_trusted():
    scene = discs(0.5)
    (result,) = reconstruct(replace(scene, q=2000 * scene.q), Oracle(), N)
    assert "cannot resolve" in result.doubt


def test_a_solve_that_lost_its_digits_is_not_trusted(monkeypatch):
    solve = RealHPS.solve  # the limit on growth is part of a stored program, so the status itself is spoilt
    monkeypatch.setattr(RealHPS, "solve", lambda *given: solve(*given)._replace(converged=jnp.array(False)))
    (result,) = reconstruct(discs(0.5), Oracle(), N)
    assert result.misfit.max() < 0.01 and "cannot resolve" in result.doubt


def test_data_changed_in_place_are_screened_again():
    scene = discs(0.5)
    assert reconstruct(scene, Oracle(), N)[0].outliers == 0
    scene.d[0, 1, 5, 7] += 50 * abs(scene.d).max()
    assert reconstruct(scene, Oracle(), N)[0].outliers == 1


def rod_scan(kbar=(1.0, 2.0, 3.0), arc=360, height=0.5, radius=0.2, noise=0.02):
    """A rod among 24 sources and receivers on an arc around +x, from the exact series."""
    angles = np.radians(arc) * ((np.arange(24) + 0.5) / 24 - 0.5)
    rig = Acquisition(np.array(kbar), Antennas(angles, np.full(24, 1.5), angles, np.full(24, 1.6)))
    rod = [Cylinder(0j, [Layer(radius, height)])]
    return Measurements(noisy(1, scattered_field(rod, rig), noise)[None], rig, cell_averages(rod, N).q[None])


def test_a_sound_scan_is_good_and_its_error_bars_hold_and_grow_with_the_noise():
    expected = []
    for noise in (0.02, 0.3):
        (result,) = reconstruct(scan := rod_scan(noise=noise), n=N)
        inside = scan.q[0] > 0
        assert result.grade == "good" and (abs(result.q - scan.q[0]) <= 2 * result.q_sigma)[inside].mean() > 0.9
        assert 1 / 4 < result.expected_error / result.error < 4
        expected.append(result.expected_error)
    assert expected[1] > 1.5 * expected[0]


def test_half_a_ring_is_approximate():
    (result,) = reconstruct(rod_scan(arc=180), n=N)
    assert result.grade == "approximate" and "no antenna stands along" in result.caveats[0]


def test_a_quarter_of_the_ring_is_unreliable_and_least_sure_of_the_edges_that_face_no_antenna():
    (result,) = reconstruct(rod_scan(arc=90), n=N)
    assert result.grade == "unreliable" and "do not surround" in result.doubt
    rim = abs(abs(z := plane(N)) - 0.2) < 0.04
    seen, unseen = (result.q_sigma[rim & (abs(np.sin(np.angle(z / way))) < 0.5)].mean() for way in (1, 1j))
    assert unseen > 1.5 * seen


def judged(scan, q):
    return reconstruct(replace(scan, q=np.float32(q)[None]), Oracle(), N)[0]


def test_an_empty_image_of_an_object_is_unreliable_and_expected_to_be_all_error():
    result = judged(rod_scan(), np.zeros((N, N)))
    assert "unexplained" in result.doubt and result.expected_error > 0.9


def test_a_missing_rod_is_not_excused_by_the_unit_of_the_input():
    scan, rods = rod_scan(), [Cylinder(0j, [Layer(0.2, 0.5)]), Cylinder(0.33, [Layer(0.07, 0.5)])]
    both = replace(scan, d=scattered_field(rods, scan.acquisition)[None], acquisition=replace(scan.acquisition, side=1))
    assert judged(both, cell_averages(rods, N).q).grade == "good"
    assert judged(both, scan.q[0]).grade == "unreliable"


def test_a_frequency_that_does_not_fit_stays_in_the_verdict():
    scan = rod_scan()
    scan.d[0, -1] = rod_scan(radius=0.3).d[0, -1]
    assert "kbar = 3 unexplained" in judged(scan, scan.q[0]).doubt


@pytest.mark.slow
def test_a_contrast_that_is_wrong_at_all_frequencies_is_no_dispersion():
    scan = rod_scan()
    assert judged(scan, 0.85 * scan.q[0]).grade == "unreliable"
    scan.d[0] = [rod_scan(height=height).d[0, index] for index, height in enumerate((0.58, 0.5, 0.47))]
    result = judged(scan, scan.q[0])
    assert result.grade == "approximate" and "dispersive" in result.caveats[0]


def test_a_rough_image_is_doubted_even_where_it_fits():
    scan = rod_scan(kbar=(2.0,))
    rough = scan.q[0] + 1.5 * (-1) ** np.arange(N) * (abs(plane(N)) < 0.4)  # far finer than the waves
    assert "intricate" in judged(scan, rough).doubt and judged(scan, scan.q[0]).grade == "good"


@pytest.mark.slow
def test_a_dense_ring_is_not_taken_for_a_thin_one_between_hollows():
    (result,) = reconstruct(scene := catalogue.austria(1, permittivity=10 + 0j), n=N)
    assert result.error > 0.5 and result.grade == "unreliable" and "intricate" in result.doubt
    assert result.misfit.max() < 0.3 and result.expected_error > 0.1  # it fits, and only the check tells it wrong
    weak = replace(scene, d=catalogue.austria(1, permittivity=2 + 0j).d, q=scene.q / 9)
    assert reconstruct(weak, n=N)[0].grade == "good"


def test_a_black_body_is_doubted_unless_the_waves_get_into_it():
    class Lossy(Oracle):
        def estimate(self, survey):
            return Estimate(GridImage(survey.measurements.truth(0), Grid.square(N), ("q", "loss")), self.name)

    for kbar, doubted in ((3.0, True), (0.5, False)):
        rig, rod = rod_scan(kbar=(kbar,)).acquisition, [Cylinder(0j, [Layer(0.3, 0.0, 2.0)])]
        scan = with_truth(Measurements(scattered_field(rod, rig)[None], rig), cell_averages(rod, N))
        assert ("no wave gets into" in (reconstruct(scan, Lossy(), N)[0].doubt or "")) == doubted


def test_ripples_around_a_small_object_do_not_touch_the_border():
    border, core = abs(plane(N).real) > 0.48, disc(N, 1.0, 0.04)
    assert not at_border((core + 0.12 * np.cos(40 * abs(plane(N))))[None], border)
    assert at_border((core + 0.5 * (abs(plane(N) - 0.45) < 0.12))[None], border)


def test_a_body_in_both_scans_is_named_as_the_likely_cause():
    scan = rod_scan()
    incident = np.stack([incident_field(kbar, scan.acquisition.antennas) for kbar in scan.acquisition.kbar])[None]
    for model_error, named in ((0.4, True), (0.01, False)):
        rig = replace(scan.acquisition, model_error=model_error)
        assert ("--known" in judged(replace(scan, acquisition=rig, incident=incident), 0 * scan.q[0]).doubt) == named
