"""One test of shapes, derivative and adjoint, over every operator."""

from functools import cache

import jax
import numpy as np
import pytest

from hpscnn.data.synthetic.solids import on_a_sphere
from hpscnn.physics import HPS, Antennas, LippmannSchwinger, Microscope
from hpscnn.physics.cylinders import Cylinder, Layer, cell_averages
from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.march import in_voxels
from hpscnn.physics.holography.split_step import ViewOperator
from hpscnn.physics.hps.set_up import hps_operator
from hpscnn.physics.operator import Derivative, Needs, Operator
from hpscnn.physics.volume.operators import iterative_operator
from tests.reference import bump, mie, plane, relative

N, KBAR = 32, 1.5
RING, CLOSE = Antennas.ring(16, 8, 2, 2.5), Antennas.ring(12, 8, 0.56, 0.55)
INSIDE = abs(plane(N)) < 0.4


def planar(count=1, lossy=False):
    """Coefficients that scatter many times, and a change of them."""
    images = [(bump(N, 1.0, 0.08 + 0.05j, 0.14), bump(N, 1.0, -0.05 + 0.1j)), (bump(N, -0.3, 0.1j), bump(N, 0.5, 0.1))]
    return np.array(images[:count]).swapaxes(0, 1) * INSIDE * (1 + 0.3j if lossy else 1)


def view(shape, lossy=False, thickness=1, **pose):
    optics, views = in_voxels(
        Microscope(0.5e-6, 0.15e-6, 1.335, **pose), Extent((shape[0], *shape[:0:-1]), shape[:0:-1], thickness)
    )
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    blobs = [np.exp(-sum((each - centre) ** 2 for each in axes) / 0.1) for centre in (0.1, -0.15)]
    images = 0.08 * np.array(blobs)[:, None]
    images = np.concatenate([images, 0.3 * images[::-1]], 1) if lossy else images
    return ViewOperator(optics, jax.tree.map(lambda each: each[0], views)), np.float32(images)


def solid(dipoles):
    places, polarizations = on_a_sphere(6, 1.2)
    antennas = Antennas.at(places, 0.9 * places[:4, ::-1], *((polarizations, polarizations[:4]) if dipoles else ()))
    axes = np.meshgrid(*[np.linspace(-1, 1, 12)] * 3, indexing="ij")
    blobs = [np.exp(-sum((each - centre) ** 2 for each in axes) / 0.2) for centre in (0.1, -0.15)]
    return LippmannSchwinger(0.8, 12, antennas, grid=8, tolerance=1e-3).solver, np.array(blobs)[:, None] * (1 + 0.3j)


CASES = {
    "lippmann_schwinger, scalar in 3D": lambda: solid(dipoles=False),
    "hps, real": lambda: (hps_operator(KBAR, RING, N, Needs()), planar()),
    "hps, band-limited": lambda: (hps_operator(KBAR, RING, N, Needs(cells=False)), planar()),
    "hps, complex": lambda: (hps_operator(KBAR, RING, N, Needs(lossy=True)), planar(lossy=True)),
    "hps, stiffness": lambda: (hps_operator(KBAR, RING, N, Needs(stiffness=True)), planar(2, True)),
    "hps, modes": lambda: (HPS(KBAR, N, RING, levels=2, p=9).solver, planar()),
    "lippmann_schwinger": lambda: (iterative_operator(KBAR, RING, N, Needs()), planar(lossy=True)),
    "lippmann_schwinger, modes": lambda: (LippmannSchwinger(KBAR, N, RING, grid=32).solver, planar()),
    "split_step, turned": lambda: view((20, 20, 16), angles=[0.7]),
    "split_step, tilted in 2D": lambda: view((32, 32), directions=[[0.4, 0]]),
    "split_step, thick and lossy": lambda: view((6, 32), True, 8, directions=[[0.2, 0]]),
}
SLOW = {
    "lippmann_schwinger, Maxwell": lambda: solid(dipoles=True),
    "hps, close": lambda: (hps_operator(KBAR, CLOSE, N, Needs(direct=True)), planar(lossy=True)),
    "hps, close modes": lambda: (HPS(KBAR, N, CLOSE, levels=2, p=9).solver, planar()),
    "lippmann_schwinger, close": lambda: (iterative_operator(KBAR, CLOSE, N, Needs(direct=True)), planar(lossy=True)),
    "lippmann_schwinger, stiffness": lambda: (
        iterative_operator(KBAR, RING, N, Needs(stiffness=True)),
        planar(2, True),
    ),
}


@cache
def built(name):
    return (CASES | SLOW)[name]()


@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_derivative_matches_finite_differences_and_its_adjoint_passes_the_dot_product_test(name):
    operator, (medium, change) = built(name)
    assert isinstance(operator, Operator) and operator.resolves(1.1) and not operator.resolves(1e4)

    @jax.jit
    def everything(operator, medium, change):
        prediction, derivative, converged, _ = operator.solve(medium)
        assert isinstance(derivative, Derivative)
        projected = derivative.project(change)
        x = (1 + 2j) * projected.conj() + prediction.conj().astype(projected.dtype)
        return prediction, converged, projected, x, derivative.back_project(x)

    prediction, converged, projected, x, back = everything(operator, medium, change)
    assert converged and projected.shape == prediction.shape and back.shape == medium.shape
    ahead, behind = (everything(operator, medium + step * change, change)[0] for step in (0.03, -0.03))
    assert relative(projected, (ahead - behind) / 0.06) < 0.02
    # A turned view takes the turn back for the transpose of the turn.
    tolerance = 2e-3 if "turned" in name else 1e-4
    assert float((back * change).sum().real) == pytest.approx(float((x * projected).sum().real), rel=tolerance)
    assert not everything(operator, medium * np.nan, change)[1]


@pytest.mark.parametrize("build", [hps_operator, iterative_operator])
def test_operator_between_antennas_matches_the_mie_series(build):
    operator, q = build(KBAR, RING, N, Needs(lossy=True)), cell_averages([Cylinder(0.1, [Layer(0.2, 0.5)])], N).q
    d = operator.left @ np.asarray(operator.solve(q[None] + 0j).prediction - operator.empty) @ operator.right.T
    assert relative(d, mie(KBAR, RING, 0.5, 0.2, 0.1)) < 0.02


def test_operators_of_many_frequencies_are_all_kept():
    def built_now():
        return [hps_operator(kbar, RING, N, Needs()) for kbar in np.linspace(1, 2, 70).tolist()]

    assert all(first is again for first, again in zip(built_now(), built_now(), strict=True))
