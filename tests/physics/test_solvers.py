"""Both forward models against closed forms, laws of physics, each other and the outside reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hpscnn.physics import HPS, Antennas, LippmannSchwinger
from hpscnn.runtime import InputError
from tests.reference import bump, disc, lumpy, mie, relative

N, KBAR = 48, 2.3
NEAR = Antennas.ring(12, 12, receiver_radius=1.5, source_radius=1.5)
FAR = Antennas.ring(40, 40, receiver_radius=1e5)
both = pytest.mark.parametrize("solver", [HPS, LippmannSchwinger])


@pytest.mark.parametrize(
    "frequencies", [(10,), pytest.param((1, 5), marks=pytest.mark.slow)], ids=["highest", "others"]
)
@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [(HPS, 2e-3), (LippmannSchwinger, 1e-3), (lambda kbar: HPS(kbar, levels=3, p=16), 1e-4)],
    ids=["hps", "lippmann_schwinger", "fine_hps"],
)
def test_solver_matches_outside_reference(shared, solver, frequencies, tolerance):
    reference = np.load(shared / "samples/accurate.npz")
    for kbar in frequencies:
        assert relative(solver(kbar)(reference["q"]), reference["d"][kbar - 1]) < tolerance, kbar


@both
@pytest.mark.parametrize("antennas", [FAR, NEAR], ids=["plane_waves", "line_sources"])
def test_disc_matches_mie_series(solver, antennas):
    shape = 1.2, 0.2, 0.1 - 0.15j
    assert relative(solver(KBAR, N, antennas)(disc(N, *shape)), mie(KBAR, antennas, *shape)) < 2e-3


@both
def test_lossy_disc_matches_mie_series(solver):
    shape = 1 + 0.5j, 0.2, 0.1j
    assert relative(solver(KBAR, N, NEAR)(disc(N, *shape)), mie(KBAR, NEAR, *shape)) < 2e-3


@pytest.mark.parametrize("antennas", [NEAR, Antennas.ring(16, 8, 0.76, 0.8)], ids=["near", "at_the_limit"])
def test_solvers_agree_on_a_medium_that_reaches_into_a_corner(antennas):
    q = lumpy(96) + bump(96, 2, 0.39 + 0.39j, 0.035)
    assert relative(HPS(KBAR, 96, antennas)(q), LippmannSchwinger(KBAR, 96, antennas)(q)) < 1e-3


@both
def test_swapping_source_and_receiver_changes_nothing(solver):
    d = np.asarray(solver(KBAR, N, NEAR)(lumpy(N)))
    assert relative(d.T, d) < 2e-4


@both
def test_energy_is_conserved(solver):
    # The optical theorem: far away, the matrix that maps incoming to outgoing amplitudes is unitary.
    kr = 2 * np.pi * KBAR * 1e5
    pattern = np.asarray(solver(KBAR, N, FAR)(lumpy(N))) / (np.sqrt(2 / (np.pi * kr)) * np.exp(1j * (kr - np.pi / 4)))
    scattering = np.eye(40) + 2 * pattern / 40
    assert np.linalg.norm(pattern) > 1
    assert abs(scattering.conj().T @ scattering - np.eye(40)).max() < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "options"), [(HPS, {}), (LippmannSchwinger, {"tolerance": 1e-9})])
def test_derivative_and_gradient_match_finite_differences(solver, options):
    forward, q, dq, step = solver(KBAR, N, NEAR, **options), lumpy(N), bump(N, 1, -0.1 + 0.1j, 0.05), 1e-3
    target = forward(0.7 * q)

    def misfit(q):
        return (abs(forward(q) - target) ** 2).sum() / 2

    assert relative(forward.derivative(q, dq), (forward(q + step * dq) - forward(q - step * dq)) / (2 * step)) < 1e-4
    difference = (misfit(q + step * dq) - misfit(q - step * dq)) / (2 * step)
    assert float((jax.grad(misfit)(q) * dq).sum()) == pytest.approx(float(difference), rel=1e-4)


@both
def test_adjoint_passes_dot_product_test(solver):
    random, forward, q = np.random.default_rng(0), solver(KBAR, N, NEAR), lumpy(N)
    dq, residual = random.normal(size=(N, N)), random.normal(size=(12, 12, 2)) @ [1, 1j]
    left, right = np.vdot(forward.derivative(q, dq), residual).real, np.vdot(dq, forward.adjoint(q, residual))
    assert left == pytest.approx(right, rel=1e-4)


def test_bicgstab_matches_block_gmres():
    by_source = LippmannSchwinger(KBAR, N, NEAR, method="bicgstab")
    assert relative(by_source(lumpy(N)), LippmannSchwinger(KBAR, N, NEAR)(lumpy(N))) < 5e-4


@pytest.mark.parametrize("method", ["block_gmres", "bicgstab"])
def test_solve_that_does_not_converge_raises(method):
    forward = LippmannSchwinger(KBAR, N, NEAR, method=method, max_products=2, grid=24)
    with pytest.raises(Exception, match="did not converge"):
        jax.block_until_ready(jax.jit(lambda q: forward(q))(3 * lumpy(N)))


@both
def test_potential_that_is_not_finite_raises(solver):
    with pytest.raises(Exception, match="must be finite"):
        jax.block_until_ready(solver(KBAR, N, NEAR)(np.full((N, N), np.nan)))


def test_potential_too_strong_for_hps_raises():
    with pytest.raises(Exception, match="cannot resolve"):
        jax.block_until_ready(HPS(KBAR, N, NEAR)(200 * lumpy(N)))


@both
def test_solver_is_a_pytree_under_vmap_and_pmap_in_single_precision(solver):
    forward, devices = solver(KBAR, N, NEAR), jax.local_device_count()
    q = np.linspace(0.5, 1, 2 * devices).reshape(devices, 2, 1, 1) * lumpy(N)
    d = jax.pmap(lambda forward, q: jax.vmap(forward)(q), in_axes=(None, 0))(forward, q.astype(np.float32))
    assert d.dtype == jnp.complex64
    assert relative(d[-1, -1], forward(q[-1, -1])) < 2e-4


@both
def test_wrong_shapes_are_rejected(solver):
    forward = solver(KBAR, N, NEAR)
    with pytest.raises(InputError, match="n=48"):
        forward(np.zeros((32, 32)))
    with pytest.raises(TypeError):
        forward(np.zeros((N, N + 1)))
    with pytest.raises(InputError, match="wavelengths per side"):
        solver(2.4e9)


@both
def test_every_matrix_product_asks_for_full_precision(solver):
    forward = solver(KBAR, N, NEAR)
    program = jax.jit(jax.grad(lambda q: abs(forward(q)).sum())).lower(lumpy(N)).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
