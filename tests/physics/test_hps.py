"""What is particular to the direct solver: its order, its resonances, and its agreement with jaxhps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from hpscnn.physics import HPS, Antennas, LippmannSchwinger
from hpscnn.physics.hps import leaves, radiation, tree
from hpscnn.physics.hps.set_up import hps_operator
from hpscnn.physics.medium import Contrast
from hpscnn.physics.operator import Needs
from tests.reference import bump, lumpy, mie, plane, relative

N = 48
ANTENNAS = Antennas.ring(16, 16)


@pytest.mark.slow
def test_error_falls_exponentially_with_p():
    truth = LippmannSchwinger(3, N, ANTENNAS, tolerance=1e-8)(lumpy(N))
    errors = [relative(HPS(3, N, ANTENNAS, levels=2, p=p)(lumpy(N)), truth) for p in (7, 9, 11)]
    assert errors[1] < errors[0] / 10
    assert errors[2] < errors[1] / 10


@pytest.mark.parametrize("kbar", [2.5 / 1.02, 2.5, 2**0.5, 5**0.5, 1.25**0.5])
def test_resonances_of_the_empty_box_do_no_harm(kbar):
    # The first is resonant for a box of side 1.02, and the others for side 1.
    assert relative(HPS(kbar, N, ANTENNAS)(lumpy(N)), LippmannSchwinger(kbar, N, ANTENNAS)(lumpy(N))) < 3e-4


def test_box_keeps_clear_of_its_resonances_at_any_frequency():
    squares = np.arange(1, 90) ** 2
    resonances = (squares + squares[:, None]).ravel()
    for kbar in np.linspace(0.3, 40, 400):
        assert (
            abs((2 * kbar * radiation.box_side(kbar)) ** 2 - resonances).min() > 0.09
        )  # the least, near the first, is 5% of it


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "kbar"), [(2, 2.0), (1, 1.0), (0, 0.55)], ids=["leaf", "merge", "filled_box"])
def test_sweep_through_a_dirichlet_resonance_keeps_its_accuracy(levels, kbar):
    """Raise q until the Dirichlet problem of one leaf, of four merged ones or of the box is singular."""
    forward, reference = HPS(kbar, N, ANTENNAS, levels=2, p=14), LippmannSchwinger(kbar, N, ANTENNAS)
    shape = np.exp(-((abs(plane(N)) / 0.36) ** 8))

    @jax.jit
    def flux(height):
        # The sum of a map's entries is the flux for edge values of 1. It has a pole at the lowest resonance.
        box = forward.solver.box
        maps = box.eliminate(box.at_nodes(Contrast(height * shape))).leaves.maps
        return tree.merge_up({2: maps[3:4], 1: maps[:4], 0: maps}[levels])[0].sum()

    def softness(height):
        return 1 / np.nan_to_num(float(flux(height)), nan=np.inf)

    heights = np.linspace(0.1, 2.5, 13)
    signs = np.sign([softness(height) for height in heights])
    first = np.flatnonzero(np.diff(signs) > 0)[0]
    resonant = optimize.brentq(softness, heights[first], heights[first + 1], xtol=1e-13)
    assert abs(softness(resonant)) < 1e-9
    dq = bump(N, 1, 0.1j)
    for offset in (-1e-2, -1e-5, -1e-8, 0, 1e-7, 1e-6, 3e-6, 1e-2):
        q = (resonant + offset) * shape
        assert relative(forward(q), reference(q)) < 5e-4
        assert relative(forward.derivative(q, dq), reference.derivative(q, dq)) < 2e-3


@pytest.mark.slow
def test_tree_agrees_with_jaxhps():
    import jaxhps

    p, levels, k = 12, 2, 5.0
    domain = jaxhps.Domain(p=p, q=p - 2, root=jaxhps.DiscretizationNode2D(-0.5, 0.5, -0.5, 0.5), L=levels)
    one, x = jnp.ones(domain.interior_points.shape[:2]), domain.interior_points[..., 0]
    problem = jaxhps.PDEProblem(
        domain, source=0 * one, D_xx_coefficients=one, D_yy_coefficients=one, I_coefficients=k**2 * (1 + x)
    )
    public = jaxhps.build_solver(problem, return_top_T=True)

    z, _, weights = radiation.boundary(1.0, 2**levels, p - 2)
    assert np.allclose(z, np.asarray(domain.boundary_points) @ [1, 1j])
    nodes, node_weights = leaves.gauss(18)
    left = tree.leaf_order(levels) % 4 / 4 - 0.5
    load = k**2 * (1 + left[:, None, None] + (nodes + 1) / 8) * np.outer(node_weights, node_weights) / 64
    solved, order = leaves.solve_leaves(p, jnp.asarray(load)), tree.boundary_order(levels, p - 2)
    ours, merges = tree.merge_up(solved.maps)
    values = jnp.asarray(np.cos(2 * z.real + z.imag))
    # These boundary values leave a weak singularity in the corners, so compare integrals of the flux.
    assert float(values[order] @ ours @ values[order]) == pytest.approx(
        float(weights * values @ public @ values), rel=1e-5
    )

    inside = np.asarray(jaxhps.solve(problem, values))
    edges = tree.pass_down(merges, values[order, None])
    terms = np.asarray(leaves.leaf_coefficients(p, edges, solved.lift @ edges))[3, ..., 0]
    points = (np.asarray(domain.interior_points[2]) + 0.125) * 8  # its leaf 2, our 3, is centred on (−1/8, −1/8)
    field = np.einsum("na,ab,nb->n", leaves.shapes(p, points[:, 1]), terms, leaves.shapes(p, points[:, 0]))
    assert relative(field, inside[2]) < 1e-5


@pytest.mark.parametrize("kbar", [48, 64, 84, 108])
def test_box_keeps_further_from_its_resonances_for_short_waves(kbar):
    # At kbar = 84, a relative distance of 1e-4 left the field of a breast up to 40% off.
    squares = np.arange(1, 340) ** 2
    assert abs((squares + squares[:, None]) / (2 * kbar * radiation.box_side(kbar)) ** 2 - 1).min() > 1.4e-4


@pytest.mark.slow
@pytest.mark.parametrize("kbar", [16.0, 22.0, 32.0])
def test_a_rough_solver_keeps_a_wave_s_phase_across_a_wide_box(kbar):
    # Errors of phase add up from leaf to leaf, and a weak body that fills the square shows them most.
    n, antennas, shape = 160, Antennas.ring(24, 8, 0.77, 0.77), (0.02, 0.4, 0.02j)
    operator = hps_operator(kbar, antennas, n, Needs(direct=True))
    fine = abs(plane(8 * n) - 3.5 * (1 + 1j) / (8 * n) - shape[2]) < shape[1]
    t = operator.solve(shape[0] * fine.reshape(1, n, 8, n, 8).mean((2, 4)) + 0j).prediction - operator.empty
    assert relative(operator.left @ t @ operator.right.T, mie(kbar, antennas, *shape)) < 0.02
