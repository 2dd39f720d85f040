"""The inversion's own derivative and priors, against finite differences of costs that are written out here in NumPy."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hpscnn.models import Prior, Problem, Quadratic, Smoothness, TotalVariation
from hpscnn.models.inversion.antennas.posing import pose
from hpscnn.models.inversion.antennas.residual import Readings
from hpscnn.models.inversion.antennas.survey import survey_of
from hpscnn.models.inversion.instrument import ANTENNA_GAINS, DRIFT, NO_GAINS, UNIT
from hpscnn.models.inversion.priors.local import amplitudes
from hpscnn.models.inversion.priors.spectral import Spectral
from hpscnn.models.inversion.problem import LeastSquares
from hpscnn.models.inversion.step import newton_step
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics import Acquisition, Antennas, Measurements
from hpscnn.physics.operator import Needs
from tests.reference import bump, mie, plane, relative

N, KBAR, H = 32, 1.5, 1 / 64
RING = Antennas.ring(16, 8, 2, 2.5)
RELAXATION = 0.03

# The acquisition and the unknowns of each case. Only the first two have real operators.
CASES = {
    "tm": ({}, "q"),
    "band_limited": ({"antennas": Antennas.ring(48, 48)}, None),
    "tm_lossy": ({"top_kbar": 2.0}, "q,loss"),
    "te": ({"wave": "te"}, "q"),
    "te_lossy": ({"wave": "te", "top_kbar": 2.0}, "q,loss"),
    "sound": ({"wave": "sound"}, "q,loss,density"),
    "bath": ({"background_loss": 0.2, "antennas": Antennas.ring(16, 8, 0.48, 0.45)}, "q,loss"),
}
EACH_UNKNOWN = [
    pytest.param(case, index, id=f"{case}-{name}", marks=[pytest.mark.slow] * (case == "bath"))
    for case, (_, unknowns) in CASES.items()
    for index, name in enumerate((unknowns or "q").split(","))
]


@cache
def posed(case):
    options, unknowns = CASES[case]
    acquisition = Acquisition(np.array([KBAR]), **{"antennas": RING} | options)
    measurements = Measurements(mie(KBAR, acquisition.antennas, 0.5, 0.2)[None, None], acquisition)
    if unknowns is None:
        return pose(survey_of(measurements), [0], N, Unknowns(), Needs(2.0, cells=False))
    problem = Problem(measurements, N, unknowns=unknowns)
    return LeastSquares(**{name: part for name, part in vars(problem).items() if name != "shape"})


def medium(problem):
    """Strong enough to scatter many times, and different in each unknown."""
    images = [bump(N, 1.2, 0.08 + 0.05j, 0.14) - bump(N, 0.3, -0.15j), bump(N, 0.6, -0.1), bump(N, 0.5, 0.1j)]
    base = problem.bounds.base
    return np.float32(base + np.array(images[: len(base)]) * (abs(plane(N)) < 0.4))


def direction(problem, unknown=slice(None), centre=-0.05 + 0.1j):
    change = np.zeros(problem.bounds.base.shape, np.float32)
    change[unknown] = (bump(N, 1.0, centre) - bump(N, 0.6, -1.5 * centre)) * (abs(plane(N)) < 0.4)
    return change


def reactions(problem, image):
    (channel,) = problem.channels
    return np.asarray(channel.solve(problem.material, image).solved.prediction - channel.offset)


def slope(function, image, change, h=H):
    return (function(image + h * change) - function(image - h * change)) / (2 * h)


def noise(shape, seed):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("case", "unknown"), EACH_UNKNOWN)
def test_taylor_remainder_of_the_field_is_of_second_order(case, unknown):
    problem = posed(case)
    assert problem.channels[0].operator.real == (case in ("tm", "band_limited"))
    image, change = medium(problem), direction(problem, unknown)
    linear = np.asarray(problem.channels[0].solve(problem.material, image).project(change))
    assert relative(linear, slope(lambda x: reactions(problem, x), image, change)) < 0.02
    here = reactions(problem, image)
    far, near = (np.linalg.norm(reactions(problem, image + h * change) - here - h * linear) for h in (0.4, 0.2))
    assert 3.3 < far / near < 4.7


@pytest.mark.parametrize(("case", "unknown"), EACH_UNKNOWN)
def test_gradient_and_hessian_are_made_of_the_adjoint(case, unknown):
    problem, random = posed(case), np.random.default_rng(0)
    data = problem.linearise(medium(problem))
    readings, (solution,), (residual,) = problem.channels[0].readings, data.solutions, data.residuals
    first, second = np.zeros((2, *data.image.shape), np.float32)
    first[unknown], second[:] = random.normal(size=(N, N)), random.normal(size=second.shape)
    one, other = (np.asarray(readings.field(solution.project(each))) for each in (first, second))
    weight, r = float(residual.weight), np.asarray(residual.r)
    for ours, field in ((data.gradient(), r), (data.hessian(second), other)):
        rounding = 1e-5 * weight * float(np.linalg.norm(one) * np.linalg.norm(field))
        assert float(np.vdot(ours, first)) == pytest.approx(weight * np.vdot(field, one).real, abs=rounding)


class Instrument:
    """A kind of reading: what it records of a medium, and what its best gains leave of given data."""

    def __init__(self, kind, problem, relaxed):
        self.problem, self.relaxed, probe = problem, relaxed, problem.channels[0].operator
        self.kind, self.reduced = {"complete": "field", "gaps": "field"}.get(kind, kind), kind == "complete"
        self.left, self.right = np.asarray(probe.left), np.asarray(probe.right)
        shape = len(self.left), len(self.right)
        self.mask = np.random.default_rng(1).random(shape) > (0 if self.reduced else 0.15)
        size = abs(self.field(medium(problem))).max()
        self.incident = self.mask * 2 * size * np.exp(1j * np.angle(noise(shape, 2)))
        self.mu = RELAXATION * np.linalg.eigvalsh(self.gram(medium(problem)))[-1] if relaxed else None

    def field(self, image):
        return self.mask * (self.left @ reactions(self.problem, image) @ self.right.T)

    def gram(self, image):
        v = np.asarray(self.problem.channels[0].solve(self.problem.material, image).solved.derivative.v, float)
        v = (v[:, : v.shape[1] // 2] + 1j * v[:, v.shape[1] // 2 :]) @ self.left.T
        return v.T @ v.conj() / len(v)

    def record(self, image):
        field, (rows, columns) = self.field(image), self.mask.shape
        total = self.incident + field
        return {
            "field": field,
            "gain": (0.6 + 1.1j) * field,
            "drift": (1.2 + 0.2j) * total - self.incident,
            "gains": (1 + 0.1 * noise((rows, 1), 3)) * (1 + 0.1 * noise((1, columns), 4)) * total - self.incident,
            "magnitudes": abs(total) + 0j,
        }[self.kind]

    def whitened(self, image):
        """The root of the relaxed weight, for each source over the receivers that it has."""
        if not self.relaxed:
            return lambda r: r
        seen = self.mask.T[:, :, None] * self.gram(image) * self.mask.T[:, None, :]
        power, vectors = np.linalg.eigh(seen)
        roots = vectors * np.sqrt(self.mu / (power + self.mu))[:, None] @ vectors.conj().swapaxes(1, 2)
        return lambda r: np.einsum("sab,bs->as", roots, r)

    def residual(self, d, image):
        field, white = self.field(image), self.whitened(image)
        if self.kind == "field":
            return white(d - field)
        if self.kind == "magnitudes":
            return d - abs(self.incident + field)
        d, model = (white(each + self.incident * (self.kind != "gain")) for each in (d, field))
        for axis in (0, 1) * 100 if self.kind == "gains" else (None,):
            model = model * (model.conj() * d).sum(axis, keepdims=True) / (abs(model) ** 2).sum(axis, keepdims=True)
        return d - model

    def linearise(self, d, image):
        if self.reduced:
            readings = Readings(NO_GAINS, np.complex64(self.left.conj().T @ d @ self.right.conj()))
        else:
            incident = None if self.kind in ("field", "gain") else np.complex64(self.incident)
            bases = np.complex64(self.left), np.complex64(self.right)
            gains = {"gain": UNIT, "drift": DRIFT, "gains": ANTENNA_GAINS}.get(self.kind, NO_GAINS)
            readings = Readings(gains, np.complex64(d), self.mask, *bases, incident, self.kind == "magnitudes")
        channels = (replace(self.problem.channels[0], readings=readings),)
        data = replace(self.problem, channels=channels).linearise(image)
        return data.relaxed(RELAXATION) if self.relaxed else data


KINDS = "complete", "gaps", "gain", "drift", "gains", "magnitudes"
EACH_KIND = [
    *(pytest.param(case, kind, False, id=f"{case}-{kind}") for case in ("tm", "tm_lossy") for kind in KINDS),
    *(pytest.param("tm_lossy", kind, True, id=f"relaxed-{kind}") for kind in KINDS[:4]),
]


@pytest.mark.parametrize(("case", "kind", "relaxed"), EACH_KIND)
def test_gradient_is_the_slope_of_the_cost(case, kind, relaxed):
    instrument = Instrument(kind, problem := posed(case), relaxed)
    image, change = medium(problem), direction(problem)
    d = instrument.record(image + 0.5 * direction(problem, centre=0.1j))
    data = instrument.linearise(d, image)
    expected = slope(lambda x: np.linalg.norm(instrument.residual(d, x)) ** 2, image, change)
    assert -2 * float(np.vdot(data.gradient(), change) / data.residuals[0].weight) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("case", "kind", "relaxed"), EACH_KIND)
def test_hessian_is_symmetric_and_is_the_curvature_of_the_cost_at_a_perfect_fit(case, kind, relaxed):
    instrument = Instrument(kind, problem := posed(case), relaxed)
    image, changes = medium(problem), np.stack([direction(problem), direction(problem, 0, 0.12 + 0.05j)])
    data = instrument.linearise(d := instrument.record(image), image)
    ours = np.array([[np.vdot(data.hessian(one), other) for one in changes] for other in changes])
    tolerance = 0.06 if kind == "gains" else 0.02  # a few sweeps over rows and columns take those out only nearly
    slopes = np.array([slope(lambda x: instrument.residual(d, x), image, each).ravel() for each in changes])
    assert relative(ours / float(data.residuals[0].weight), (slopes.conj() @ slopes.T).real) < tolerance
    assert relative(ours, ours.T) < 1e-4


class Fixed(Prior):
    quadratic: Quadratic

    def about(self, image, data):
        return self.quadratic


def squared_slopes(z):
    """Half the squared difference to each of a pixel's four neighbours, with the background beyond the square."""
    padded = np.pad(z, ((0, 0), (1, 1), (1, 1)))
    return sum((np.roll(padded, by, axis) - padded)[:, 1:-1, 1:-1] ** 2 for by in (-1, 1) for axis in (1, 2)) / 2


def rough(case, count=8):
    """Data about an image with edges and grain, and directions in which it is free to move."""
    problem, random = posed(case), np.random.default_rng(5)
    free, shape = problem.bounds.low < problem.bounds.high, problem.bounds.base.shape
    image = np.float32(free * (abs(medium(problem)) + 0.4 * (abs(plane(N)) < 0.2) + random.uniform(0.1, 0.2, shape)))
    return problem.linearise(image), free * random.normal(size=(count, *shape))


def slopes_of(cost, z, changes):
    return np.array([slope(cost, np.asarray(z, float), change, 1e-6) for change in changes])


def pulls_of(system, changes):
    return 2 * np.tensordot(changes, np.asarray(system.gradient, float), 3)


@pytest.mark.parametrize("case", ["tm", "tm_lossy"])
@pytest.mark.parametrize(
    ("prior", "exponent"),
    [(TotalVariation(exponent=1.0, flat=0.05), 1), (TotalVariation(exponent=0.5, flat=0.05), 0.5), (Smoothness(), 2)],
    ids=["total_variation", "concave", "smoothness"],
)
def test_prior_on_slopes_pulls_down_its_cost_in_proportion_to_its_strength(case, prior, exponent):
    data, changes = rough(case)
    scale = np.asarray(amplitudes(data.image, data.problem.least_amplitude), float)
    expected = slopes_of(
        lambda z: ((squared_slopes(z / scale).sum(0) + 0.05**2) ** (exponent / 2)).sum(), data.image, changes
    )
    once, thrice = (pulls_of(replace(prior, strength=strength).system(data)[0], changes) for strength in (1.0, 3.0))
    assert relative(once / np.linalg.norm(once), expected / np.linalg.norm(expected)) < 1e-4
    assert relative(thrice, 3 * once) < 1e-5


def test_step_under_a_quadratic_solves_its_equations_and_knows_what_it_costs():
    data, changes = rough("tm_lossy")
    weight, centre, tension = np.random.default_rng(6).uniform(0.5, 2, (3, *data.image.shape))

    def cost(z):
        return (weight * (z - centre) ** 2 + tension * squared_slopes(z)).sum()

    step = newton_step(data, Fixed(Quadratic(weight, centre, tension)), 60)
    assert relative(pulls_of(step.system, changes), slopes_of(cost, data.image, changes)) < 1e-4
    for move in (step.take(), step.take(0.5)):
        assert float(move.penalty) == pytest.approx(cost(np.asarray(move.image, float)) - cost(data.image), rel=1e-3)
    # At the minimum, the data pull as hard as the prior and the damping, in every free direction.
    change = np.asarray(step.change)
    pull = np.tensordot(changes, data.gradient() - data.hessian(change) - step.system.damping * change, 3)
    assert relative(2 * pull, slopes_of(cost, data.image + change, changes)) < 0.01


def test_spectral_prior_pulls_down_its_cost():
    data, changes = rough("tm")
    random, cycles = np.random.default_rng(7), np.fft.fftfreq(N, 1 / N)
    support, mean, tension = random.uniform(0.3, 1, (3, N, N))
    power = 1 / (1 + cycles**2 / 4 + cycles[:, None] ** 2 / 9)

    def cost(z):
        slopes = sum((np.roll(z, -1, axis) - z) ** 2 for axis in (1, 2))
        return (abs(np.fft.fft2(z, norm="ortho")) ** 2 / power).sum() + (tension * slopes).sum()

    system, right_side = Spectral(support, power[:, : N // 2 + 1], mean, tension).system(data)
    expected = slopes_of(cost, (data.image - mean) / support, changes)
    assert relative(pulls_of(system, changes), expected) < 1e-4
    assert relative(np.tensordot(changes, support * data.gradient() - right_side, 3), expected / 2) < 1e-3
    # Without a mean it only damps.
    assert not Spectral(support, power[:, : N // 2 + 1]).system(data)[0].gradient.any()
