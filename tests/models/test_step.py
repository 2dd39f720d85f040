"""The public problem and step, under JAX's transformations, and priors and starts of a user's own.

The data come from the exact series.
"""

import inspect
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hpscnn
from hpscnn import models
from hpscnn.physics import Acquisition, Antennas, Measurements
from hpscnn.physics.cylinders import Cylinder, Layer, cell_averages, scattered_field
from hpscnn.physics.hps.operators import RealHPS
from hpscnn.runtime import InputError
from tests.reference import bump, mie, plane, relative

N = 32
RIG = Acquisition(np.array([1.5]), Antennas.ring(16, 8, 2, 2.5))
DISC, OTHER = (0.5, 0.2, 0.1 - 0.05j), (0.3, 0.12, 0.3 + 0.3j)  # height, radius and centre
INSIDE = abs(plane(N)) < 0.4
START = np.float32(bump(N, 0.4, 0.05, 0.2) * INSIDE)
EMPTY = np.zeros((N, N), np.float32)
EDGES = models.TotalVariation()


class Towards(models.Prior):
    """Each pixel is near that of a given image."""

    centre: jax.Array | np.ndarray | float
    weight: jax.Array | float

    def about(self, image, data):
        return models.Quadratic(self.weight, self.centre)


def measured(shape=DISC, rig=RIG):
    return Measurements(np.stack([mie(kbar, rig.antennas, *shape) for kbar in rig.kbar])[None], rig)


def cells(shape=DISC, n=N):
    height, radius, centre = shape
    return cell_averages([Cylinder(centre, [Layer(radius, height)])], n).q


@cache
def problem_of(shape=DISC):
    return models.Problem(measured(shape), n=N)


def step(problem, q, prior=EDGES):
    return models.gauss_newton_step(problem, q, prior, iterations=4)


def stacked(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def assert_same_step(ours, expected, start):
    assert relative(ours - start, expected - start) < 2e-3


@pytest.mark.parametrize(("prior", "most"), [(EDGES, 0.15), (models.Smoothness(), 0.35)], ids=["edges", "smoothness"])
def test_steps_recover_a_disc(prior, most):
    problem, q = models.Problem(measured(rig=replace(RIG, kbar=np.array([1.5, 2.5]))), n=N), EMPTY
    for _ in range(12):
        q = models.gauss_newton_step(problem, q, prior)
    assert (q.shape, q.dtype) == ((N, N), np.float32)
    assert relative(q, cells()) < most
    assert problem.misfit(q) < 0.02


def test_steps_tell_loss_from_permittivity():
    rod = [Cylinder(0.05j, [Layer(0.2, 0.6, 0.3)])]
    problem = models.Problem(Measurements(scattered_field(rod, RIG)[None], RIG), n=N, unknowns="q,loss")
    image = np.zeros((2, N, N), np.float32)
    for _ in range(12):
        image = models.gauss_newton_step(problem, image, EDGES)
    core = abs(plane(N) - 0.05j) < 0.15
    assert [image[0][core].mean(), np.sinh(image[1][core]).mean()] == pytest.approx([0.6, 0.3], rel=0.1)


def test_misfit_is_that_of_the_exact_series_over_what_was_measured():
    scene = measured()
    other = measured(weaker := (0.3, 0.25, 0j))
    assert problem_of().misfit(EMPTY) == pytest.approx(1, abs=1e-5)
    assert problem_of().misfit(cells()) < 0.02
    assert problem_of().misfit(cells(weaker)) == pytest.approx(relative(other.d, scene.d), rel=0.02)
    kept = np.cos(RIG.antennas.receiver_angles[:, None] - RIG.antennas.source_angles) > -0.5
    gaps = models.Problem(replace(scene, d=np.where(kept, scene.d, np.nan)), n=N)
    assert gaps.misfit(cells(weaker)) == pytest.approx(relative(other.d * kept, scene.d * kept), rel=0.02)


def test_step_is_one_program_without_the_host():
    whole = jax.jit(step).lower(problem_of(), START, EDGES)
    assert "callback" not in whole.as_text()
    compiled = whole.compile()
    for shape in (DISC, OTHER):
        assert_same_step(compiled(problem_of(shape), START, EDGES), step(problem_of(shape), START), START)


@pytest.mark.slow
def test_vmap_over_images():
    problem, starts = problem_of(), np.stack([START, EMPTY])
    ours, misfits = jax.vmap(lambda q: (step(problem, q), problem.misfit(q)))(starts)
    for each, misfit, start in zip(ours, misfits, starts, strict=True):
        assert_same_step(each, step(problem, start), start)
        assert misfit == pytest.approx(float(problem.misfit(start)), rel=1e-4)


@pytest.mark.parametrize("mapped", [jax.vmap, jax.pmap])
def test_map_over_stacked_problems(mapped):
    # One disc lies in a corner, which screening notices. That must not change the shapes.
    shapes = (DISC, OTHER)[: jax.local_device_count() if mapped is jax.pmap else 2]
    ours = mapped(lambda problem: step(problem, START))(stacked(*map(problem_of, shapes)))
    for each, shape in zip(np.asarray(ours), shapes, strict=True):
        assert_same_step(each, step(problem_of(shape), START), START)


def assert_gradient(function, x, change, h, rel=0.02):
    expected = (function(x + h * change) - function(x - h * change)) / (2 * h)
    assert abs(expected) > 1e-3
    assert float(jnp.vdot(jax.grad(function)(x), change)) == pytest.approx(float(expected), rel=rel)


def error(q):
    return ((q - cells()) ** 2).sum()


@pytest.mark.slow
def test_gradient_reaches_the_strength():
    assert_gradient(lambda strength: error(step(problem_of(), START, models.TotalVariation(strength))), 1.0, 1.0, 0.02)


def test_gradient_reaches_the_field_of_a_users_prior():
    change = bump(N, 1.0, 0.1, 0.15)
    assert_gradient(lambda centre: error(step(problem_of(), START, Towards(centre, 30.0))), START, change, 0.01)


@pytest.mark.slow
def test_gradient_of_the_misfit():
    assert_gradient(problem_of().misfit, START, np.float32(bump(N, 1.0, 0.1, 0.15)), 0.005)


@pytest.mark.slow
def test_gradient_reaches_the_image_and_is_finite_at_the_empty_one():
    def after(q):
        return error(step(problem_of(), q))

    assert_gradient(after, START, np.float32(bump(N, 1.0, 0.1, 0.15) * INSIDE), 0.002)
    assert np.isfinite(jax.grad(after)(EMPTY)).all()


@pytest.mark.slow
def test_gradient_reaches_an_image_of_loss_and_density():
    problem = models.Problem(measured(rig=replace(RIG, wave="sound")), n=N, unknowns="q,loss,density")
    image = np.stack([START, 0.1 * INSIDE + START / 4, START / 2]).astype(np.float32)
    change = np.float32([bump(N, 1.0, centre, 0.15) * INSIDE for centre in (0.1, -0.1, 0.1j)])
    assert_gradient(lambda image: error(step(problem, image, models.Smoothness())[0]), image, change, 0.002)


def test_a_failed_solve_or_a_prior_without_a_minimum_gives_nan(monkeypatch):
    problem = problem_of()
    for prior in (models.TotalVariation(-1.0), Towards(np.nan, 1.0)):
        assert np.isnan(step(problem, START, prior)).all()
    assert np.isnan(step(problem, START * np.nan)).all()
    solve = RealHPS.solve
    monkeypatch.setattr(RealHPS, "solve", lambda *given: solve(*given)._replace(converged=jnp.array(False)))
    assert np.isnan(step(problem, START)).all() and np.isnan(problem.misfit(START))


def test_data_without_an_object_leave_the_image_empty():
    problem = models.Problem(replace(scene := measured(), d=0 * scene.d), n=N)
    assert not step(problem, EMPTY).any() and problem.misfit(EMPTY) == 0


@pytest.mark.slow
def test_newton_obeys_a_users_prior():
    belief = np.float32(bump(64, 0.3, -0.1j) * (abs(plane(64)) < 0.4))
    (usual,), (ours,) = (
        hpscnn.reconstruct(measured(), models.Newton(prior=prior), n=64) for prior in (None, Towards(belief, 1e6))
    )
    assert usual.trusted and relative(usual.q, cells(n=64)) < 0.25
    assert relative(ours.q, belief) < 0.02 and not ours.trusted


def test_newton_begins_at_a_users_start():
    dense, asked = (3.0, 0.3, 0.05), []

    class Hint(models.Start):
        def guesses(self, attempts):
            asked.append(len(attempts.outcomes))
            yield models.Guess(2.9 * (abs(attempts.points - 0.05) < 0.3))

    (result,) = hpscnn.reconstruct(measured(dense), models.Newton(starts=(Hint(),)), n=64)
    assert asked[0] == 0
    assert relative(result.q, cells(dense, 64)) < 0.15


class Careless(models.Prior):
    result: object

    def about(self, image, data):
        return self.result


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"q": EMPTY[1:]}, r"of shape \(32, 32\)"),
        ({"q": EMPTY + 0j}, "must be real"),
        ({"q": 0.0}, r"of shape \(32, 32\)"),
        ({"problem": measured()}, "must be a models.Problem"),
        ({"prior": models.TotalVariation}, "must be a models.Prior"),
        ({"prior": Careless(EMPTY)}, "must return a models.Quadratic"),
        ({"prior": Careless(models.Quadratic(centre=np.zeros((8, 8))))}, "centre of shape"),
        ({"iterations": 0}, "iterations"),
        ({"iterations": 2.5}, "iterations"),
    ],
)
def test_bad_arguments_of_a_step_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):  # as a user calls it, without the tests' check of annotations
        inspect.unwrap(models.gauss_newton_step)(**{"problem": problem_of(), "q": EMPTY, "prior": EDGES} | arguments)


@pytest.mark.parametrize(
    ("factors", "options", "cause"),
    [
        ([1, 1], {}, "one sample, not 2"),
        ([np.nan], {}, "measured entry"),
        ([np.inf], {}, "must be finite"),
        ([1], {"n": 2}, "at least 4"),
        ([1], {"contrast": np.nan}, "contrast"),
        ([1], {"unknowns": "q,density"}, "do not feel"),
        ([1], {"unknowns": "speed"}, "is not known"),
    ],
)
def test_bad_problems_are_refused(factors, options, cause):
    scene = measured()
    with pytest.raises(InputError, match=cause):
        models.Problem(replace(scene, d=np.concatenate([factor * scene.d for factor in factors])), **options)


def test_a_problem_is_not_built_within_a_trace():
    with pytest.raises(InputError, match="outside jit"):
        jax.jit(lambda q: models.Problem(measured(), n=N).misfit(q))(EMPTY)


def test_a_stack_of_problems_needs_a_map():
    with pytest.raises(InputError, match="vmap"):
        step(stacked(problem_of(), problem_of(OTHER)), np.stack([EMPTY, EMPTY])[:, None])
