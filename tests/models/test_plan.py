"""Each stage of the plans: when it runs, and what it does for a scene that needs it. The data are exact series."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import hpscnn
from hpscnn import models
from hpscnn.eval.experiments.scenes import catalogue
from hpscnn.eval.experiments.scenes.rigs import noisy, with_truth
from hpscnn.models.inversion.antennas.survey import survey_of
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.plan import metal, opening, smooth
from hpscnn.models.inversion.plan.anchored import Steps
from hpscnn.models.inversion.plan.antennas import PLAN
from hpscnn.models.inversion.plan.stages import Stage, follow
from hpscnn.models.inversion.plan.state import AntennaState
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.models.method import Inverting
from hpscnn.physics import Acquisition, Antennas, Measurements
from hpscnn.physics.cylinders import Cylinder, Layer, cell_averages, scattered_field
from hpscnn.physics.grid import cell_averages as on_cells
from hpscnn.physics.medium import Medium
from hpscnn.physics.simulation import Simulator
from hpscnn.runtime import InputError
from tests.models.test_volumes import TURN, only, rod, sphere
from tests.reference import bump, plane, relative

NAMES = [stage.name for stage in PLAN]
RING = Antennas.ring(32, 16, 1.5, 1.6)


def rod_scan(q=0.5, loss=0.0, kbar=(1.0, 2.0), radius=0.2, noise=0.02):
    rig, rods = Acquisition(np.array(kbar), RING), [Cylinder(0.05j, [Layer(radius, q, loss)])]
    return with_truth(Measurements(noisy(1, scattered_field(rods, rig), noise)[None], rig), cell_averages(rods, 64))


@cache
def smooth_scan(noise=0.0):
    rig, q = Acquisition(np.array([1.0, 2.0, 3.0]), Antennas.ring(48, 48)), bump(64, 1.0, 0.05, 0.15)[None]
    return Measurements(noisy(1, Simulator(rig, 64)(q)[0], noise)[None], rig, q)


def around(name, scan, **given):
    """The state before a stage and after it. The stage's condition must hold."""
    index = NAMES.index(name)
    before = follow(PLAN[:index], AntennaState(survey_of(scan), Limits(), **given))[0]
    assert not before.finished and PLAN[index].applies(before)
    return before, PLAN[index].run(before)


def error(state, scan):
    return relative(on_cells(state.fit.medium.q, 32), on_cells(scan.q[0], 32))


def test_a_plan_runs_the_stages_that_apply_until_one_finishes_it():
    def keep(state):
        return state

    def change(state):
        return SimpleNamespace(result=[], finished=True)

    def never(state):
        raise AssertionError

    plan = Stage(keep), Stage(never, lambda state: False), Stage(change), Stage(never)
    assert follow(plan, SimpleNamespace(result=None, finished=False))[1] == {"keep": False, "change": True}


def test_an_easy_scene_needs_no_search_and_its_result_says_so():
    (result,) = models.reconstruct(rod_scan(), n=64)
    assert {"first_descent", "final_descent"} <= set(result.stages) <= set(NAMES) and result.stages["final_descent"]
    assert not {"smooth_medium", "multistart", "long_search", "harden_metal"} & set(result.stages)


@pytest.mark.slow
def test_smooth_medium_ends_the_plan_for_rich_data():
    _, after = around("smooth_medium", smooth_scan())
    assert after.finished and after.search is None and relative(after.fit.medium.q, smooth_scan().q[0]) < 0.02
    assert not PLAN[0].applies(AntennaState(survey_of(rod_scan(kbar=(1.0, 2.0, 3.0))), Limits()))


def test_ladder_keeps_the_top_frequency_and_those_a_rung_apart():
    rig = Acquisition(np.arange(1.0, 11), RING)
    assert smooth.ladder(survey_of(Measurements(np.ones((1, 10, 32, 16), complex), replace(rig, magnitudes=True)))) == [
        0,
        1,
        3,
        6,
        9,
    ]


def test_a_users_start_comes_first_on_rich_data_and_smooth_restart_still_finds_the_smooth_medium():
    asked = []

    class Hint(models.Start):
        def guesses(self, attempts):
            asked.append(len(attempts.outcomes))
            yield models.Guess(0.5 * (abs(attempts.points) < 0.2))

    (result,) = models.reconstruct(smooth_scan(), models.Newton(starts=(Hint(),)), 64)
    assert asked == [0] and result.stages["smooth_restart"] and result.error < 0.02


def test_first_descent_finds_a_weak_rod():
    _, after = around("first_descent", scan := rod_scan())
    assert error(after, scan) < 0.25 and after.search.succeeded and not opening.search_goes_on(after)


def test_multistart_finds_a_rod_on_which_the_first_descent_skips_a_cycle():
    before, after = around("multistart", scan := rod_scan(2.0, kbar=(2.5,), radius=0.3))
    assert error(before, scan) > 0.5 and error(after, scan) < 0.3


@pytest.mark.slow
def test_free_unit_finds_a_factor_on_the_data():
    scan = rod_scan(1.0)
    before, after = around("free_unit", replace(scan, d=scan.d * -20j, gains={"asked": "auto"}))
    assert before.fit.misfit > 0.5 and after.fit.gains == pytest.approx(-20j, rel=0.1) and error(after, scan) < 0.3
    assert not opening.unit_may_be_unknown(replace(before, survey=survey_of(replace(scan, gains={"asked": "none"}))))


@pytest.mark.slow
def test_other_sign_of_time_ends_the_search():
    _, after = around("other_sign_of_time", replace(scan := rod_scan(), d=scan.d.conj()))
    assert after.conjugate and not opening.multistart_has_failed(after)


@pytest.mark.slow
def test_long_search_finds_what_the_first_turn_of_the_starts_does_not():
    before, after = around("long_search", scan := catalogue.austria(1007, 10, megahertz=(100, 200, 300, 400)))
    assert after.search.cost(after.search.outcome) < after.search.cost(after.search.outcome_of(before.fit))
    assert error(after, scan) < 0.5 < error(before, scan)


@pytest.mark.parametrize(("loss", "names"), [(0.0, ("q",)), (0.3, ("q", "loss"))])
def test_choose_unknowns_keeps_a_loss_only_where_there_is_one(loss, names):
    assert around("choose_unknowns", rod_scan(loss=loss))[1].fit.unknowns.names == names


def test_frequency_continuation_reaches_the_top_and_sharpens_the_image():
    before, after = around("frequency_continuation", scan := rod_scan(kbar=(0.5, 1.0, 3.5), noise=0.1))
    assert (before.fit.frequencies[-1], after.fit.frequencies[-1]) == (1, 2)
    assert error(after, scan) < 0.9 * error(before, scan)


def test_final_descent_fits_every_frequency_under_the_users_prior():
    before, after = around("final_descent", scan := rod_scan())
    assert after.fit.frequencies == (0, 1) and error(after, scan) < error(before, scan)
    smoothed = around("final_descent", scan, prior=models.Smoothness(30.0))[1]
    assert error(smoothed, scan) > 2 * error(after, scan) and not PLAN[NAMES.index("gentler_prior")].applies(smoothed)


def test_weaker_prior_brings_back_what_too_strong_a_prior_has_erased():
    before, after = around("weaker_prior", scan := rod_scan(), strength=1000.0)
    assert after.strength < 1 and error(after, scan) < 0.5 * error(before, scan)


def test_gentler_prior_takes_the_stairs_out_of_a_slope():
    rig, q = Acquisition(np.array([2.0]), RING), bump(64, 0.8, 0.05, 0.15)[None]
    before, after = around(
        "gentler_prior", scan := Measurements(noisy(1, Simulator(rig, 64)(q)[0], 0.05)[None], rig, q)
    )
    assert error(after, scan) < 0.8 * error(before, scan)


@pytest.mark.slow
def test_harden_metal_raises_the_loss_of_a_conductor():
    before, after = around("harden_metal", catalogue.metal(1007))
    assert after.fit.medium.loss.max() > 3 * before.fit.medium.loss.max() and after.fit.misfit < before.fit.misfit


def test_a_cage_is_filled_and_a_wet_body_is_no_conductor():
    radius, nothing = abs(plane(32)), Medium(np.zeros((32, 32)))
    cage = Medium(np.ones((32, 32)), 30.0 * (abs(radius - 0.25) < 0.04))
    filled = metal.solid(cage, nothing)
    assert (
        filled.loss[radius < 0.15].min() == 30
        and not filled.q[radius < 0.15].any()
        and not filled.loss[radius > 0.3].any()
    )
    assert not metal.conductor(Medium(50.0 * (radius < 0.2), 10.0 * (radius < 0.2)), nothing).any()


def test_an_anchored_step_takes_a_wrong_image_towards_the_data():
    scan = smooth_scan()
    truth, power = np.float32(scan.q), np.float32(1 / (1 + np.arange(46) ** 2))[None]
    steps = Steps(survey_of(scan), Unknowns(), truth, np.zeros((1, 1, 1), np.float32), 10 * power)
    wrong = truth + np.float32(bump(64, 0.1, -0.1j, 0.1))
    assert relative(steps.towards_the_data(steps.solve(wrong)), truth) < relative(wrong, truth) / 4


@pytest.mark.parametrize("scan", [rod_scan, smooth_scan])
def test_newton_without_rounds_still_gives_a_fair_image(scan):
    assert models.reconstruct(scan(), models.Newton(rounds=0), 64)[0].error < 0.3
    with pytest.raises(InputError, match="rounds"):
        models.Newton(rounds=-1)


def test_limits_give_the_narrowest_and_the_widest_unknowns():
    air, water = Acquisition(np.ones(1), side=1.0, speed=299792458.0), Acquisition(np.ones(1), wave="sound")
    assert [(each.names, each.q_min) for each in Limits().range_for(air)] == [(("q",), 0), (("q", "loss"), 0)]
    narrowest, widest = Limits.of("auto", None, 2.0).range_for(water)
    assert narrowest.q_min < 0 and widest.names == ("q", "loss", "density") and widest.q_max == 2


@pytest.mark.slow
def test_stages_of_holograms():
    plain, hollow, linear = only(rod()), only(rod(core=-0.02)), only(rod(), models.Newton(rounds=0))
    assert plain.stages == {"rytov_start": True, "fit_views": True} and "allow_hollows" in hollow.stages
    assert 2 * plain.error < linear.error < 0.4


@pytest.mark.slow
def test_many_views_are_fitted_by_a_share_and_then_polished():
    result = only(sphere(angles=np.r_[TURN, TURN + 0.05]))
    assert result.stages["polish_on_all_views"] and result.error < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("scan", [lambda: rod_scan(loss=0.3), lambda: rod_scan(2.0, kbar=(2.5,), radius=0.3)])
def test_the_other_solver_serves_the_whole_plan(scan):
    usual, other = (hpscnn.reconstruct(scan(), n=64, solver=name)[0] for name in ("hps", "lippmann_schwinger"))
    assert other.grade == "good" and other.unknowns == usual.unknowns and other.error < 1.2 * usual.error
    assert not np.array_equal(usual.q, other.q)


class LowestAlone(Inverting):
    """It fits only some of the input's frequencies, as a model does that was trained on fewer."""

    name = "lowest"
    newton: models.Newton

    def estimate(self, survey):
        seen = survey_of(survey.measurements.frequencies(np.array([0, 1])))
        return self.newton.estimate(seen).for_other_frequencies()


@pytest.mark.slow
def test_a_fitted_gain_survives_frequencies_that_were_not_fitted():
    scan = rod_scan(1.0, kbar=(1.0, 2.0, 2.2))
    scan = replace(scan, d=scan.d * -20j, gains={"asked": "auto"})
    (result,) = models.reconstruct(scan, LowestAlone(models.Newton()), 64)
    assert result.trusted and result.calibration == "fit" and result.gains == pytest.approx(-20j, rel=0.15)


@pytest.mark.slow
def test_a_fitted_density_survives_frequencies_that_were_not_fitted():
    rig = Acquisition(np.array([1.0, 2.0, 2.2]), RING, wave="sound")
    d = noisy(1, scattered_field([Cylinder(0j, [Layer(0.2, 0.2, 0.0, 1.3)])], rig), 0.02)
    newton = models.load_method("newton", unknowns="q,density")
    (result,) = models.reconstruct(Measurements(d[None], rig), LowestAlone(newton), 16)
    assert result.unknowns == ("q", "density") and result.density[8, 8] == pytest.approx(1.3, rel=0.1)
