"""`models.descend` for antennas and holograms, on the host and under JAX's transformations."""

import inspect
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest

from hpscnn import data, models
from hpscnn.eval.experiments.scenes import catalogue
from hpscnn.physics import Acquisition, Antennas, Measurements, Microscope, SplitStep
from hpscnn.physics.cylinders import Cylinder, Layer, cell_averages
from hpscnn.physics.grid import cell_averages as on_cells
from hpscnn.physics.hps.operators import RealHPS
from hpscnn.runtime import InputError
from tests.models.test_step import DISC, EMPTY, OTHER, START, cells, measured, problem_of, stacked
from tests.models.test_volumes import MEDIUM, rod
from tests.reference import mie, relative

EDGES = models.TotalVariation()


@cache
def rod_problem():
    return models.Problem(rod())


@pytest.mark.slow
def test_descent_is_one_program_and_gives_the_hosts_image_also_under_vmap():
    on_host = [models.descend(problem_of(shape), EMPTY, EDGES) for shape in (DISC, OTHER)]
    assert relative(on_host[0], cells()) < 0.3 and problem_of().misfit(on_host[0]) < 0.03
    whole = jax.jit(jax.vmap(lambda problem: models.descend(problem, EMPTY, EDGES)))
    lowered = whole.lower(problems := stacked(problem_of(), problem_of(OTHER)))
    assert "callback" not in lowered.as_text()
    for ours, expected in zip(lowered.compile()(problems), on_host, strict=True):
        assert relative(ours, expected) < 0.02


def test_a_step_whose_solve_fails_is_halved_and_never_returned(monkeypatch):
    solve, whole = RealHPS.solve, models.gauss_newton_step(problem_of(), EMPTY, EDGES)

    def failing(operator, coefficients):
        return solve(operator, coefficients)._replace(converged=coefficients.max() < 0.6 * whole.max())

    monkeypatch.setattr(RealHPS, "solve", failing)
    assert not models.descend(problem_of(), EMPTY, EDGES, steps=1).any()
    assert relative(models.descend(problem_of(), EMPTY, EDGES, steps=2), whole / 2) < 1e-4
    assert np.isnan(models.descend(problem_of(), whole, EDGES)).all()


def test_descent_stops_by_itself():
    assert np.array_equal(*(models.descend(problem_of(), START, EDGES, steps) for steps in (40, 80)))


def test_a_prior_without_a_minimum_gives_nan():
    assert np.isnan(models.descend(problem_of(), START, models.TotalVariation(-1.0))).all()


@pytest.mark.slow
def test_gradient_crosses_the_descent():
    problem = problem_of()

    def error(strength):
        return ((models.descend(problem, START, models.TotalVariation(strength), 2, 4) - cells()) ** 2).sum()

    assert float(jax.grad(error)(1.0)) == pytest.approx(float(error(1.02) - error(0.98)) / 0.04, rel=0.05)


@pytest.mark.slow
def test_holograms_descend_from_zero_under_jit():
    problem, truth = rod_problem(), (rod().refractive_index / MEDIUM) ** 2 - 1
    assert problem.shape == truth.shape and 0.8 < problem.misfit(np.zeros(problem.shape)) <= 1
    q = jax.jit(models.descend, static_argnames="steps")(problem, np.zeros(problem.shape), EDGES, steps=16)
    assert q.shape == problem.shape and relative(q, truth) < 0.15 and problem.misfit(q) < 0.1


def test_problem_of_a_volume_takes_q_as_z_y_x():
    scope, shape = Microscope(0.5e-6, 0.2e-6, 1.335, np.arange(8.0)), (24, 16, 24)
    z, y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in shape), indexing="ij")
    q = 0.02 * np.exp(-((x - 3) ** 2 + (y + 1) ** 2 / 2 + z**2) / 8)
    problem = models.Problem(
        replace(rod(), field=np.asarray(SplitStep(scope, shape)(q)), microscope=scope, refractive_index=None)
    )
    assert problem.shape == shape and problem.misfit(q) < 0.01 < 0.5 < problem.misfit(q[..., ::-1])


@pytest.mark.slow
def test_eight_steps_from_zero_image_a_cell(shared):
    problem = models.Problem(data.open_holograms(shared / "microscope/clean.npz"))
    q = jax.jit(models.descend)(problem, np.zeros(problem.shape), EDGES)
    excess = np.load(shared / "microscope/truth.npz")["refractive_index"] - 1.335
    assert relative(1.335 * (np.sqrt(1 + q) - 1), excess) < 0.15


@pytest.mark.slow
def test_eight_steps_from_zero_image_austria_under_vmap():
    scenes = [catalogue.austria(seed, 1.4, megahertz=(200, 400)) for seed in (1000, 1001)]
    problems = stacked(*map(models.Problem, scenes))
    images = jax.jit(jax.vmap(lambda problem: models.descend(problem, np.zeros((64, 64)), EDGES)))(problems)
    for image, scene in zip(images, scenes, strict=True):
        assert relative(image, on_cells(scene.q[0], 64)) < 0.25


def test_either_solver_descends_to_the_same_image():
    images = [
        models.descend(models.Problem(measured(), 32, solver=name), EMPTY, EDGES)
        for name in ("hps", "lippmann_schwinger")
    ]
    assert 0 < relative(*images) < 0.05


@pytest.mark.slow
def test_solvers_are_sized_for_the_stated_contrast_above_kbar_10():
    rig, q = (
        Acquisition(np.array([10.5]), Antennas.ring(16, 8)),
        cell_averages([Cylinder(0j, [Layer(0.03, 20.0)])], 384).q,
    )
    scan = Measurements(mie(10.5, rig.antennas, 20.0, 0.03, 0j)[None, None], rig)
    assert models.Problem(scan, 384, contrast=20).misfit(q) < 0.1 < models.Problem(scan, 384).misfit(q)


def test_bad_arguments_of_a_descent_are_refused():
    for arguments, cause in (({"steps": 0}, "steps"), ({"iterations": 1.5}, "iterations"), ({"q": EMPTY[1:]}, "shape")):
        with pytest.raises(InputError, match=cause):
            inspect.unwrap(models.descend)(**{"problem": problem_of(), "q": EMPTY, "prior": EDGES} | arguments)
    for given, options, cause in (
        (measured(), {"solver": "split_step"}, "no solver for antennas"),
        (rod(), {"solver": "hps"}, "no solver for holograms"),
        (measured(), {"contrast": 1e6}, "wavelengths wide"),
    ):
        with pytest.raises(InputError, match=cause):
            models.Problem(given, **options)
