"""The split-step solver against the exact sphere and against HPS, and the phases that the inversion starts from."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hpscnn.physics import HPS, Antennas, Holograms, Microscope, SplitStep
from hpscnn.physics.holography import phase, spheres
from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.march import in_voxels, march
from hpscnn.physics.holography.split_step import ViewOperator
from hpscnn.physics.space.mie import partial_waves
from hpscnn.runtime import InputError

MEDIUM, WAVELENGTH = 1.333, 1.333e-6  # so a wavelength in the medium is a micrometre


def microscope(pixel=0.3e-6, **views):
    return Microscope(WAVELENGTH, pixel, MEDIUM, **{"aperture": 0.9 * MEDIUM} | views)


def layered(contrast, radius=4e-6, centre=(0.6e-6, -0.4e-6, 0.9e-6)):
    return spheres.Sphere([(radius / 2, MEDIUM * (1 + contrast)), (radius, MEDIUM * (1 + 0.6 * contrast))], centre)


def error(sphere, scope, n):
    """Of the marched field, against the series. The voxels are the means of ones half as wide."""
    fine = spheres.refractive_index(sphere, replace(scope, pixel=scope.pixel / 2), 2 * n)
    q = ((fine / MEDIUM) ** 2 - 1).reshape(n, 2, n, 2, n, 2).mean((1, 3, 5))
    exact = spheres.holograms(sphere, scope, n)
    return np.linalg.norm(SplitStep(scope, q.shape)(q) - exact) / np.linalg.norm(exact - 1)


def test_series_keeps_power_and_has_borns_limit():
    k = 2e6 * np.pi
    np.testing.assert_allclose(abs(1 + 2 * partial_waves(k, [(2e-6, 1.69), (4e-6, 1.39)])), 1, atol=1e-9)
    outgoing = partial_waves(k, [(2e-6, (1 + 1e-5) ** 2)])
    forward = ((2 * np.arange(len(outgoing)) + 1) * outgoing).sum() / (1j * k)
    assert forward == pytest.approx(k**2 * 2e-5 * 2e-6**3 / 3, rel=1e-3)


@pytest.mark.parametrize(
    ("contrast", "views", "most"),
    [
        (0.04, {"angles": [0.0, 0.7, 4.0]}, 0.02),
        (0.04, {"angles": [1.0], "distance": 5e-6}, 0.02),
        (0.1, {"angles": [1.0]}, 0.06),
        (0.04, {"directions": [[0.6, 0.32], [-0.1, -0.67]]}, 0.05),
        (0.04, {"directions": [[0.766, 0.0]]}, 0.08),
        (0.04, {"angles": [2.0], "directions": [[0.2, -0.3]]}, 0.03),
    ],
)
def test_field_matches_the_layered_sphere(contrast, views, most):
    assert error(layered(contrast), microscope(**views), 48) < most


@pytest.mark.parametrize(("thickness", "most"), [(1, 0.02), (4, 0.03)])
def test_absorbing_sphere_matches_its_series_in_thin_slices_and_in_thick_ones(thickness, most):
    scope = microscope(directions=[[0.1, -0.15]], aperture=0.35 * MEDIUM)
    sphere = spheres.Sphere([(4e-6, MEDIUM * (1.02 + 0.015j))], (0.6e-6, -0.4e-6, 0.9e-6))
    contrast = (spheres.refractive_index(sphere, scope, 48) / MEDIUM) ** 2 - 1
    slices = contrast.reshape(-1, thickness, 48, 48).mean(1).swapaxes(1, 2)
    optics, views = in_voxels(scope, Extent(slices.shape, (48, 48), thickness))
    marched = march(optics, jax.tree.map(lambda each: each[0], views), np.float32(slices.real), np.float32(slices.imag))
    exact = spheres.holograms(sphere, scope, 48)[0]
    assert abs(exact).min() < 0.6 and np.linalg.norm(marched.T - exact) < most * np.linalg.norm(exact - 1)


def test_derivatives_by_shift_focus_and_tilt_match_finite_differences():
    optics, views = in_voxels(microscope(directions=[[0.3, -0.2]]), Extent((12, 16, 16), (16, 16)))
    view, x = jax.tree.map(lambda each: each[0], views), np.linspace(-1, 1, 16)
    q = np.float32(0.05 * np.exp(-8 * (x[:12, None, None] ** 2 + x[:, None] ** 2 + x**2)))[None]
    field_and_slopes = jax.jit(lambda view: ViewOperator(optics, view).sensitivities(q, by_tilt=True))
    for slope, step in zip(field_and_slopes(view)[1], np.diag(np.float32([0.05] * 3 + [0.002] * 2)), strict=True):
        ahead, behind = (
            field_and_slopes(view._replace(shift=sign * step[:3], tilt=view.tilt + sign * step[3:]))[0]
            for sign in (1, -1)
        )
        assert np.linalg.norm((ahead - behind) / 2 / step.max() - slope) < 0.03 * np.linalg.norm(slope)


def test_error_falls_at_least_as_the_square_of_the_voxel():
    sphere, scope = layered(0.002, 2.4e-6), microscope(angles=[0.5], aperture=0.5 * MEDIUM)
    coarse, fine = (error(sphere, replace(scope, pixel=19.2e-6 / n), n) for n in (20, 40))
    assert np.log2(coarse / fine) > 2 and fine < 0.01


def test_plane_field_matches_hps():
    n, kbar, behind = 64, 8.0, 0.8
    x = (np.arange(n) - n / 2) / n

    def medium(x, z):
        return 0.15 * np.exp(-((x - 0.05) ** 2 + (z + 0.04) ** 2) / 0.03) - 0.1 * np.exp(
            -((x + 0.1) ** 2 + z**2) / 0.01
        )

    places = x + 0.5 / n + 1j * behind
    antennas = Antennas(np.angle(places), abs(places), np.array([np.pi / 2]))
    exact = HPS(kbar, n, antennas, contrast=0.2)(medium(x, x[:, None]))[:, 0] * np.exp(-2j * np.pi * kbar * behind)
    scope = Microscope(1e-6, kbar * 1e-6 / n, 1.0, [0.0], distance=behind * kbar * 1e-6)
    marched = SplitStep(scope, (n, n))(medium(x + 0.5 / n, x[:, None] + 0.5 / n))[0]
    assert np.linalg.norm(marched - 1 - exact) < 0.02 * np.linalg.norm(exact)


def test_solver_works_under_jit_vmap_pmap_and_grad():
    random, forward = np.random.default_rng(0), SplitStep(microscope(angles=[0.3, 2.0]), (10, 8, 10))
    q, change = 0.05 * random.random((2, jax.local_device_count(), 10, 8, 10), np.float32)
    each = np.stack([forward(one) for one in q])
    assert each.shape[1:] == (2, 8, 10)
    for mapped in (jax.vmap, jax.pmap):
        np.testing.assert_allclose(
            mapped(lambda solver, one: solver(one), in_axes=(None, 0))(forward, q), each, atol=1e-5
        )

    def cost(q):
        return (abs(forward(q) - 1) ** 2).sum()

    slope = (cost(q[0] + 0.05 * change[0]) - cost(q[0] - 0.05 * change[0])) / 0.1
    assert float(jnp.vdot(jax.jit(jax.grad(cost))(q[0]), change[0])) == pytest.approx(float(slope), rel=2e-3)
    with pytest.raises(InputError, match="shape"):
        forward(q)


def test_phase_is_unwrapped_through_noise():
    x = np.linspace(-1, 1, 60)
    true = 14 * np.exp(-(x**2 + x[:50, None] ** 2 * 2) * 6) + 0.1 * np.random.default_rng(0).normal(size=(50, 60))
    np.testing.assert_allclose(phase.unwrapped(np.exp(1j * true)), true, atol=1e-6)


@pytest.mark.parametrize("n", [96, 101])
def test_voxels_keep_the_centre_and_the_waves(n):
    sphere, scope = layered(0.02, 3e-6), microscope(0.14e-6, angles=[0.4])
    coarse = phase.on_voxels(Holograms(spheres.holograms(sphere, scope, n), scope))
    exact = spheres.holograms(sphere, coarse.microscope, n // 3)
    assert coarse.microscope.pixel == pytest.approx(0.42e-6)
    assert np.linalg.norm(coarse.field - exact) < 0.02 * np.linalg.norm(exact - 1)
