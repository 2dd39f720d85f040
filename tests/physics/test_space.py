"""The solver in 3D, against the exact series of a sphere and the laws that any scatterer obeys."""

import jax
import numpy as np
import pytest

from hpscnn.data.synthetic.solids import on_a_sphere
from hpscnn.physics import HPS, Antennas, LippmannSchwinger
from hpscnn.physics.space import mie
from hpscnn.runtime import InputError
from tests.reference import relative

PLACES, DIPOLES = on_a_sphere(8, 1.3)
PORTS = {"em": Antennas.at(PLACES, PLACES, DIPOLES, DIPOLES), "scalar": Antennas.at(PLACES, PLACES)}
BALL = mie.Ball([(0.17, 2.6), (0.33, 1.6)], (0.03, -0.05, 0.04))


def lopsided(n):
    q = np.zeros((n, n, n))
    q[2:6, 2:7, 3:5], q[3:5, 5:7, 2:7] = 1.2, 0.6
    return q


def test_series_of_a_tiny_sphere_is_rayleighs_dipole():
    k, radius, antennas = 2 * np.pi, 0.004, PORTS["em"]
    r, p = np.linalg.norm(PLACES, axis=1)[:, None], DIPOLES  # they are transverse
    at_centre = np.exp(1j * k * r) / (4 * np.pi * r) * (1 + 1j / (k * r) - 1 / (k * r) ** 2) * p
    expected = k**2 * 4 * np.pi * radius**3 * (3 - 1) / (3 + 2) * at_centre @ at_centre.T
    assert relative(mie.scattered_field(1.0, antennas, mie.Ball([(radius, 3.0)])), expected) < 1e-3


@pytest.mark.parametrize(("wave", "order", "most"), [("em", 0.85, 0.02), ("scalar", 1.8, 0.003)])
def test_layered_sphere_in_a_lossy_bath_converges_to_the_series(wave, order, most):
    bath, errors = 0.1, []
    exact = mie.scattered_field((1 + 1j * bath) ** 0.5, PORTS[wave], BALL)
    for n in (10, 20):
        forward = LippmannSchwinger(1.0, n, PORTS[wave], background_loss=bath, grid=n, tolerance=1e-3)
        errors.append(relative(forward((1 + mie.voxel_means([BALL], n)) * (1 + 1j * bath) - 1), exact))
    assert errors[1] < most and np.log2(errors[0] / errors[1]) > order


@pytest.mark.parametrize("wave", PORTS)
def test_swapping_sources_and_receivers_transposes_the_data(wave):
    others, turned = 0.9 * PLACES[:5, ::-1], DIPOLES[:5] if wave == "em" else None
    here, there = (PLACES, DIPOLES if wave == "em" else None), (others, turned)
    d, back = (
        LippmannSchwinger(0.8, 8, Antennas.at(a[0], b[0], a[1], b[1]), grid=8, tolerance=1e-3)(lopsided(8))
        for a, b in ((here, there), (there, here))
    )
    assert d.shape == (8, 5) and relative(back.T, d) < 2e-3


def test_lossless_body_obeys_the_optical_theorem():
    cosines, weights = np.polynomial.legendre.leggauss(6)
    z, turn = np.repeat(cosines, 12), np.tile(np.pi * np.arange(12) / 6, 6)
    out = np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]
    east, far, kbar = np.c_[-np.sin(turn), np.cos(turn), 0 * z], 1e4, 0.6
    receivers, dipoles = far * np.r_[out, out, [[0, 0, 1]]], np.r_[east, np.cross(east, out), [[1, 0, 0]]]
    antennas = Antennas.at(receivers, [[0, 0, -far]], dipoles, [1, 0, 0])
    d = LippmannSchwinger(kbar, 8, antennas, grid=8, tolerance=1e-3)(lopsided(8))[:, 0]
    amplitude = np.asarray(d) * 4 * np.pi * far**2 * np.exp(-4j * np.pi * kbar * far)
    scattered = np.tile(np.repeat(weights, 12), 2) @ abs(amplitude[:-1]) ** 2 * np.pi / 6
    assert scattered == pytest.approx(2 / kbar * amplitude[-1].imag, rel=0.01)


@pytest.mark.slow
def test_solver_runs_under_every_transformation_and_fails_only_the_wild_sample():
    forward, q = LippmannSchwinger(0.8, 8, PORTS["em"], grid=8, max_products=60, on_failure="nan"), lopsided(8)
    d, wild = forward(q), -1 - 2 * np.random.default_rng(0).random(q.shape)
    mapped = jax.jit(jax.vmap(forward))(np.stack([q, wild]))
    assert relative(mapped[0], d) < 1e-3 and np.isnan(mapped[1]).all()
    assert relative(jax.pmap(lambda q: forward(q))(q[None])[0], d) < 1e-3

    def cost(q):
        return (abs(forward(q)) ** 2).sum()

    change = np.roll(q, 1, 0)
    slope = (cost(q + 0.02 * change) - cost(q - 0.02 * change)) / 0.04
    assert float((jax.grad(cost)(q) * change).sum()) == pytest.approx(float(slope), rel=5e-3)
    with pytest.raises(Exception, match="did not converge"):
        LippmannSchwinger(0.8, 8, PORTS["em"], grid=8, max_products=60)(wild)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Antennas.at(PLACES, PLACES[:, :2]), "2D and 3D positions are mixed"),
        (lambda: Antennas.at(PLACES, PLACES, DIPOLES), "only the receivers have polarizations"),
        (lambda: Antennas.at(PLACES, PLACES, DIPOLES, 0 * DIPOLES), "length zero"),
        (lambda: LippmannSchwinger(1.0, 8, PORTS["scalar"], wave="em"), "without polarizations"),
        (lambda: LippmannSchwinger(1.0, 512, PORTS["em"]), "limit in 3D is 128"),
        (lambda: LippmannSchwinger(1.0, 8, PORTS["em"], contrast=500), "contrast must be below 100"),
        (lambda: HPS(1.0, 8, PORTS["em"]), "2D only"),
    ],
)
def test_bad_requests_name_their_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()
