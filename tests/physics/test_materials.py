"""Loss, metal, TE and density in both solvers, against the series for layered cylinders and finite differences."""

import equinox as eqx
import jax
import numpy as np
import pytest

from hpscnn.physics import HPS, Acquisition, Antennas, LippmannSchwinger
from hpscnn.physics.cylinders import METAL, Cylinder, Layer, cell_averages, scattered_field
from hpscnn.runtime import InputError
from tests.reference import bump, disc, lumpy, plane, relative

N, KBAR, CENTRE = 64, 2.0, 0.06 - 0.04j
RING = Antennas.ring(12, 8, 1.2, 1.3)
both = pytest.mark.parametrize("solver", [HPS, LippmannSchwinger])


def series(layers, antennas=RING, **physics):
    return scattered_field([Cylinder(CENTRE, layers)], Acquisition(np.array([KBAR]), antennas, **physics))[0]


def profile(radius):
    return (1 - np.tanh((radius - 0.2) / 0.04)) / 2


def graded(q, density):
    """A smooth cylinder, as layers so thin that their steps change d by less than 1e-4."""
    edges = np.linspace(0.42, 0, 281)
    shares = profile((edges[1:] + edges[:-1]) / 2)
    return [
        Layer(float(radius), float(q * share), density=float(1 + (density - 1) * share))
        for radius, share in zip(edges, shares, strict=False)
    ]


def smooth_error(forward, density=1.0):
    shape = profile(abs(plane(N) - CENTRE))
    d = forward(shape, None if density == 1 else 1 + (density - 1) * shape)
    return relative(d, series(graded(1.0, density), wave=forward.wave))


@both
@pytest.mark.parametrize(("wave", "density"), [("te", 1.0), ("sound", 1.8)])
def test_smooth_cylinder_matches_the_series(solver, wave, density):
    assert smooth_error(solver(KBAR, N, RING, wave=wave), density) < 1e-3


@pytest.mark.slow
def test_te_converges_at_a_high_order_in_both_solvers():
    by_leaves = [smooth_error(HPS(KBAR, N, RING, wave="te", levels=levels, p=6)) for levels in (2, 3)]
    by_points = [smooth_error(LippmannSchwinger(KBAR, N, RING, wave="te", grid=grid)) for grid in (16, 32)]
    for coarse, fine in (by_leaves, by_points):
        assert np.log2(coarse / fine) > 3


@pytest.mark.slow
@both
@pytest.mark.parametrize(("wave", "layer"), [("te", Layer(0.2, 2)), ("sound", Layer(0.2, 0.2, density=1.5))])
def test_sharp_cylinder_matches_the_series(solver, wave, layer):
    medium = cell_averages([Cylinder(CENTRE, [layer])], 192)
    d = solver(KBAR, 192, RING, wave=wave)(medium.q, medium.density)
    assert relative(d, series([layer], wave=wave)) < 0.03


@both
def test_lossy_object_in_a_lossy_bath_matches_the_series(solver):
    q = disc(N, 1, 0.2, CENTRE) * (-0.4 + 0.3j) + 0.2j
    expected = series([Layer(0.2, -0.4, 0.5)], background_loss=0.2)
    assert relative(solver(KBAR, N, RING, background_loss=0.2)(q), expected) < 2e-3


@pytest.mark.slow
@both
def test_good_conductor_matches_the_series_and_nearly_a_perfect_one(solver):
    medium = cell_averages([Cylinder(CENTRE, [Layer(0.15, loss=200)])], 192)
    d = solver(KBAR, 192, RING)(1j * medium.loss)
    assert relative(d, series([Layer(0.15, loss=200)])) < 0.04  # the skin is one and a half pixels deep
    assert relative(d, series([Layer(0.15, loss=METAL)])) < 0.15


@both
def test_near_antennas_see_what_lies_inside_them_and_refuse_the_rest(solver):
    near = Antennas.ring(12, 8, 0.6, 0.6)
    forward = solver(KBAR, N, near)
    assert relative(forward(profile(abs(plane(N) - CENTRE))), series(graded(1.0, 1.0), near)) < 2e-3
    with pytest.raises(Exception, match="antennas this near"):
        jax.block_until_ready(forward(bump(N, 1, 0.42 + 0.42j, 0.03)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "options"), [(HPS, {"levels": 2, "p": 9}), (LippmannSchwinger, {"tolerance": 1e-8, "grid": 32})]
)
@pytest.mark.parametrize("wave", ["tm", "te", "sound"])
def test_gradients_for_complex_q_and_density_match_finite_differences(solver, options, wave):
    forward, step = solver(KBAR, N, RING, wave=wave, **options), 1e-3
    medium, change = [lumpy(N) + 0.4j * bump(N)], [(1 - 2j) * bump(N, 1, -0.1 + 0.1j, 0.07)]
    if wave == "sound":
        medium, change = [*medium, 1 + bump(N, 0.5, 0.1j)], [*change, bump(N, 1, 0.1, 0.08)]

    def at(amount):
        return forward(*(image + amount * each for image, each in zip(medium, change, strict=True)))

    difference = np.asarray(at(step) - at(-step)) / (2 * step)
    gradients = jax.grad(lambda medium: (abs(forward(*medium)) ** 2).sum() / 2)(medium)
    slope = sum((gradient * each).sum().real for gradient, each in zip(gradients, change, strict=True))
    assert float(slope) == pytest.approx(np.vdot(at(0), difference).real, rel=1e-3)
    assert relative(forward.derivative(medium[0], change[0], *medium[1:], *change[1:]), difference) < 1e-3


@both
def test_gradients_for_the_antennas_are_right_and_others_are_refused(solver):
    forward, q = solver(KBAR, N, RING), lumpy(N)

    def power(receive, send):
        return (abs(eqx.tree_at(lambda f: (f.receive, f.send), forward, (receive, send))(q)) ** 2).sum()

    # d is linear in each, so scaling either by 1 + ε scales the power by 1 + 2ε.
    arrays = forward.receive, forward.send
    for gradient, array in zip(jax.grad(power, (0, 1))(*arrays), arrays, strict=True):
        assert float((gradient * array).sum().real) == pytest.approx(2 * float(power(*arrays)), rel=1e-6)
    with pytest.raises(InputError, match="not for its other arrays"):
        eqx.filter_grad(lambda forward: (abs(forward(q)) ** 2).sum())(forward)


def test_density_belongs_to_sound_and_must_be_positive():
    with pytest.raises(InputError, match="only sound has a density"):
        HPS(KBAR, N, RING)(lumpy(N), np.ones((N, N)))
    with pytest.raises(Exception, match="finite and positive"):
        jax.block_until_ready(HPS(KBAR, N, RING, wave="sound")(lumpy(N), bump(N) - 0.5))
