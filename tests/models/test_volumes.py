"""Volumes from exact holograms."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special

import hpscnn
from hpscnn import data, models
from hpscnn.models.inversion.plan import views as plan
from hpscnn.physics import Holograms, Microscope
from hpscnn.physics.holography import spheres
from hpscnn.runtime import InputError

MEDIUM, WAVELENGTH = 1.333, 1.333e-6  # so a wavelength in the medium is a micrometre
TURN = 2 * np.pi * np.arange(48) / 48
UNEVEN = TURN + 0.3 * np.sin(2 * TURN)


@cache
def rod(contrast=0.03, distance=0.0, core=None):
    """A 2D cylinder of radius 6 µm off the axis, with any core of half that, by its series in plane waves."""
    n, pixel, radius, centre, k = 96, 0.25, 6.0, 1.5 - 1j, 2 * np.pi
    orders, ratio = np.arange(-60, 61), 0
    layers = [*[(radius / 2, 1 + (core or 0))] * (core is not None), (radius, 1 + contrast), (None, 1)]
    for (r, inner), (_, outer) in zip(layers, layers[1:], strict=False):  # noqa: RUF007
        a, b = k * inner * r, k * outer * r
        value = special.jv(orders, a) + ratio * special.hankel1(orders, a)
        slope = inner / outer * (special.jvp(orders, a) + ratio * special.h1vp(orders, a))
        ratio = (slope * special.jv(orders, b) - value * special.jvp(orders, b)) / (
            value * special.h1vp(orders, b) - slope * special.hankel1(orders, b)
        )
    x, slant = (np.arange(n) - (n - 1) / 2) * pixel, np.linspace(-1.25, 1.25, 1500)
    far = ratio @ np.exp(1j * orders[:, None] * slant) * (slant[1] - slant[0]) / np.pi
    seen = centre * np.exp(-1j * UNEVEN)[:, None, None]
    path = (x[:, None] - seen.real) * np.sin(slant) + (distance - seen.imag) * (np.cos(slant) - 1)
    apart, index = abs(x + 1j * x[:, None] - centre), np.ones((n, n))
    for r, value in layers[-2::-1]:
        index = index + np.clip((r - apart) / pixel + 0.5, 0, 1) * (value - index)
    scope = Microscope(WAVELENGTH, pixel * 1e-6, MEDIUM, UNEVEN, distance=distance * 1e-6)
    return Holograms((1 + np.exp(1j * k * path) @ far).astype(np.complex64), scope, MEDIUM * index)


def sphere(**views):
    body = spheres.Sphere([(2e-6, MEDIUM * 1.04), (4.6e-6, MEDIUM * 1.025)], (0.6e-6, -0.4e-6, 0.8e-6))
    scope = Microscope(WAVELENGTH, 0.3e-6, MEDIUM, aperture=0.9 * MEDIUM, **views)
    field = spheres.holograms(body, scope, 48)
    noise = np.random.default_rng(0).normal(size=(*field.shape, 2)) @ [1, 1j] * 0.02 * (field - 1).std() / 2**0.5
    return Holograms((field + noise).astype(np.complex64), scope, spheres.refractive_index(body, scope, 48))


def only(holograms, *arguments, **options):
    (result,) = hpscnn.reconstruct(holograms, *arguments, **options)
    return result


def changed(holograms, **changes):
    return replace(holograms, microscope=replace(holograms.microscope, **changes))


@pytest.mark.slow
@pytest.mark.parametrize(("contrast", "distance"), [(0.03, 0.0), (0.03, 8.0), (0.06, 0.0)])
def test_rod_at_uneven_angles_is_found_far_better_than_by_the_linear_image(contrast, distance):
    result, linear = (only(rod(contrast, distance), method) for method in ("newton", "fbp"))
    assert result.grade == "good" and result.error < 0.05 and 2 * result.error < linear.error < 0.6
    assert result.refractive_index.shape == (96, 96) and result.voxel == pytest.approx(0.25e-6)


def test_phase_alone_is_enough():
    whole = rod()
    result = only(replace(whole, field=whole.field / abs(whole.field), phase_only=True))
    assert result.trusted and result.error < 0.08


@pytest.mark.slow
def test_more_passes_do_not_make_the_image_worse(monkeypatch):
    usual = only(rod())
    monkeypatch.setattr(plan, "OPTIONS", plan.OPTIONS._replace(tolerance=0.0))
    assert only(rod(), models.Newton(rounds=4)).error < usual.error + 0.01


@pytest.mark.slow
def test_a_hollow_below_the_medium_is_kept_unless_a_bound_forbids_it():
    free, bound = (only(rod(core=-0.02), q_min=q_min) for q_min in (None, 0))
    assert free.error < 0.08 and free.q.min() < -0.03 and bound.q.min() == 0 and bound.grade != "good"


@pytest.mark.slow
def test_a_prior_of_ones_own_acts_on_a_volume():
    assert only(rod(), models.Newton(prior=models.Smoothness(100.0))).error > 2 * only(rod()).error


def test_empty_holograms_give_an_empty_volume():
    result = only(replace(rod(), field=np.ones_like(rod().field), refractive_index=None))
    assert not result.q.any() and result.trusted and result.error is None


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda h: changed(h, angles=np.random.default_rng(0).permutation(UNEVEN)), "unexplained"),
        (lambda h: changed(h, distance=15e-6), "focus"),
        (lambda h: replace(h, field=np.roll(h.field, 6, 1)), "axis"),
        (lambda h: changed(h, angles=np.radians(UNEVEN)), "gap"),
        (lambda h: changed(h, angles=UNEVEN[::8].repeat(8)), "too few"),
        (lambda h: rod(0.14), "holds only|unexplained"),
        (lambda h: changed(h, directions=[[0.82, 0]] * 48), "holds only up to 50"),
    ],
)
def test_wrong_holograms_are_not_trusted_as_they_stand(spoil, cause):
    result = only(replace(spoil(rod()), refine="none"), unknowns="q", fast=True)
    assert not result.trusted and any(word in result.doubt for word in cause.split("|"))


def test_negative_phase_is_refused_unless_the_object_may_be_less_dense():
    with pytest.raises(InputError, match="sign is wrong"):
        only(replace(rod(), field=rod().field.conj()))
    assert only(rod(-0.02), q_min=-0.2).error < 0.06


@pytest.mark.parametrize(
    "option", [{"method": "hps_cnn"}, {"n": 64}, {"noise": 0.1}, {"unknowns": "q,density"}, {"side": 1}]
)
def test_what_has_no_meaning_for_holograms_is_refused(option):
    with pytest.raises(InputError, match="holograms"):
        only(rod(), **option)


@pytest.mark.slow
def test_sphere_that_turns_and_sphere_under_a_tilting_beam():
    turning = only(sphere(angles=TURN))
    assert turning.grade == "good" and turning.error < 0.06 and turning.noise[0] == pytest.approx(0.02, rel=0.4)
    tilting = only(sphere(directions=np.sin(np.radians(43)) * np.c_[np.cos(TURN), np.sin(TURN)]))
    assert tilting.grade == "approximate" and tilting.error < 0.12


@pytest.mark.slow
@pytest.mark.parametrize(("name", "every"), [("cell_2d", 1), ("cell_3d", 6)])
def test_odtbrains_cells(shared, name, every):
    cell = data.open_holograms(shared / "outside" / f"{name}.npz")
    scope = replace(cell.microscope, angles=cell.microscope.angles[::every])
    result = only(replace(cell, field=cell.field[::every], microscope=scope))
    assert result.trusted and result.error < 0.105
