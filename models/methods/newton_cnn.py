"""`newton`'s image, then passes of one small network, with a step of the real solver after each.

It serves whatever `newton` does, and corrects every unknown that the training media had.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, repeat
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.survey import SOLVER_ERROR, Survey, survey_of
from hpscnn.models.inversion.plan import antennas
from hpscnn.models.inversion.plan.anchored import Steps
from hpscnn.models.inversion.plan.refinement import SLIGHT, has_higher_frequencies
from hpscnn.models.inversion.plan.stages import follow
from hpscnn.models.inversion.shape import has_jumps
from hpscnn.models.inversion.unknowns import Image
from hpscnn.models.method import Architecture, Block, Images, Inputs, Learned, TrainingStage, for_each_survey
from hpscnn.models.methods.correcting import Correcting
from hpscnn.models.methods.newton import Newton, by_plan, stepped_aside
from hpscnn.models.methods.stored.cells import CellNewtonCNN
from hpscnn.models.methods.stored.smooth import SmoothNewtonCNN
from hpscnn.models.networks.corrector import Corrector
from hpscnn.models.networks.family import Family, strength
from hpscnn.models.networks.layers import Weights
from hpscnn.models.networks.pass_filter import PassFilter
from hpscnn.physics import grid
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.programs import compiled

SETTLED = 0.01  # of all that the passes have changed: one that changes less is the last
CLOSER = 0.8  # of `newton`'s misfit: the network's own image fits so well only if it knows such media
DIVERGED = 2.0  # times the least misfit so far: the passes end before one that leaves more
AS_GOOD = 1.02  # of the least error: fewer passes that reach this are preferred
EVIDENCE = 4.0  # the log-likelihood by which a drawing with jumps must win: its stairs can also fit the noise
SMOOTH = 0.01  # the share of a medium that the networks' grid may lose, for its pixels to be samples


class Passes(Block):
    """How many passes did best with the real solver, and whether the media have jumps. It has no network."""

    network: tuple[()]
    count: Float[Weights, ""]
    cells: Float[Weights, ""]

    def __call__(self, inputs: Inputs) -> Float[Array, "unknown n n"]:
        return inputs["estimates"][self.count.astype(int)]

    def calibrated(self, inputs: Inputs, targets: Images) -> "Passes":
        media = np.asarray(targets)
        misses = np.sqrt(((inputs["estimates"] - media[:, None]) ** 2).sum((2, 3, 4)))
        errors = (misses / (np.sqrt((media**2).sum((1, 2, 3)))[:, None] + 1e-9)).mean(0)
        chosen = np.argmax(errors <= AS_GOOD * errors.min()), np.mean([has_jumps(each) for each in media]) > 0.25
        return Passes((), *(np.asarray(each, np.float32) for each in chosen))


class Drawn(NamedTuple):
    """What the passes have made."""

    estimate: Estimate
    misfit: float
    own_misfit: float  # of the network's last image, before the step towards the data


class NewtonCNN(Correcting):
    """A medium unlike those of training gets `newton`'s result, unless the network explains its data better."""

    from_known: ClassVar[bool] = True

    @classmethod
    def untrained(cls, acquisition: Acquisition, architecture: Architecture) -> Learned:
        design = cls if architecture.passes else CellNewtonCNN if architecture.unknowns else SmoothNewtonCNN
        return design(acquisition, architecture)

    @property
    def stages(self) -> tuple[TrainingStage, ...]:
        every = tuple(range(len(self.acquisition.kbar)))
        # One network cannot tell the kinds apart in its own estimates, and would draw them alike.
        kinds = {"filter": False, "filter for jumps": True} if self.architecture.two_kinds else {"filter": None}
        rehearsed = partial(TrainingStage, frequencies=every, effort=1 / len(kinds), calibration=128, rehearsed=True)
        return (
            TrainingStage("prior", every, effort=0, calibration=512),
            *(rehearsed(name, jumps=jumps) for name, jumps in kinds.items()),
            TrainingStage("passes", every, effort=0, calibration=512, validated=True),
        )

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        (count, n, _), one = self.image_shape, np.ones((), np.float32)
        if self.stages[stage].rehearsed:
            return PassFilter(
                Corrector(3 * count + 2, self.architecture.channels, count, key), one, one, self.family.signed
            )
        return Passes((), one, one) if stage else Family.untrained(count, n)

    def inputs(self, stage: int, measurements: Measurements, previous: Images | None) -> Inputs:
        def job(row: int, survey: Survey) -> Inputs:
            if self.stages[stage].rehearsed:
                medium = self.targets(stage, measurements.samples(np.array([row])))[0]
                return {"medium": medium} | self._steps(survey, medium).response(medium)
            start = self.object_of(Newton().hurried().estimate(survey), survey)
            if stage == 0:
                return {"estimate": start}
            passes = islice(self._passes(self._steps(survey, start)), self.architecture.passes + 1)
            return {"estimates": np.stack([self.family.bounded(image) for image, _ in passes])}

        return jax.tree.map(lambda *each: np.stack(each).astype(np.float32), *for_each_survey(job, measurements))

    def on_own_grid(self, objects: Image) -> Float[np.ndarray, "unknown n n"]:
        """Smooth media keep their samples, and others their means."""
        n, objects = self.architecture.grid, np.asarray(objects)
        samples = grid.resample(objects, n)
        lost = np.linalg.norm(grid.resample(samples, objects.shape[-1]) - objects)
        return (
            samples
            if n <= objects.shape[-1] and lost <= SMOOTH * np.linalg.norm(objects)
            else super().on_own_grid(objects)
        )

    def hurried(self) -> "NewtonCNN":
        return replace(self, fast=True)

    def estimate(self, survey: Survey) -> Estimate:
        given = survey.measurements
        if given.known is not None and survey.extent > 1:  # the model knows the rig by the user's own square
            acquisition, known = (each.on_square(1 / survey.extent) for each in (given.acquisition, given.known))
            given = replace(given, acquisition=acquisition, known=known, q=None, loss=None, density=None)  # type: ignore[arg-type]
        seen = self.seen_by(0, given)
        if seen is not given:
            return self.estimate(survey_of(seen)).for_other_frequencies()
        opened, ran = follow(antennas.OPENING, Newton().hurried().first_state(survey))
        early = None
        if not opened.finished and opened.fit.misfit < SLIGHT and has_higher_frequencies(opened):
            opening = by_plan((), opened, ran)
            if not self.unusable(opening, self.object_of(opening, survey)):
                early = self._drawn_from(opening, survey)
                # `newton` could fit no better, and its other stages take twice as long as the passes.
                if early.own_misfit < SOLVER_ERROR and early.misfit < SLIGHT:
                    return early.estimate
        plain = by_plan(antennas.REFINEMENT, opened, ran)
        start = self.object_of(plain, survey)
        if reason := self.unusable(plain, start):
            return self._aside(survey, plain, reason)
        if early is not None and not self._objection(early, plain, start):
            return replace(early.estimate, stages=plain.stages)
        drawn = self._drawn_from(plain, survey)
        reason = self._objection(drawn, plain, start)
        return self._aside(survey, plain, reason) if reason else drawn.estimate

    def _drawn_from(self, plain: Estimate, survey: Survey) -> Drawn:
        assert plain.solved is not None
        # The estimate's own survey may have freed the gain.
        steps, chosen = self._steps(plain.solved.survey, self.object_of(plain, survey)), self.blocks[-1]
        count = int(chosen.count) if isinstance(chosen, Passes) else self.architecture.passes * (len(self.blocks) > 1)
        images, misfits = zip(*islice(self._passes(steps), 1 + (min(count, 4) if self.fast else count)), strict=True)
        fit = steps.solve(self.family.bounded(images[-1]))
        cells = bool(chosen.cells) if isinstance(chosen, Passes) else plain.image.grid.cells
        earlier = [fit.image[0] + steps.padded(image - images[-1])[0] for image in images[:-1]]
        estimate = replace(
            plain, image=fit.on_grid(cells), method=self.name, earlier=earlier, solved=fit, subpixel_edges=True
        )
        return Drawn(estimate, float(fit.misfit), float(misfits[-1]))

    def _objection(self, drawn: Drawn, plain: Estimate, start: Image) -> str | None:
        """Why `newton`'s estimate, whose object is `start`, is to be preferred."""
        assert plain.solved is not None
        if not drawn.misfit < np.hypot(1.15 * plain.solved.misfit, 0.02):
            return "its own image explains the data less well"
        knows_such_media = drawn.own_misfit < max(CLOSER * plain.solved.misfit, SOLVER_ERROR)
        return None if knows_such_media else self.family.oddity(start)

    def _aside(self, survey: Survey, hurried: Estimate, reason: str) -> Estimate:
        return stepped_aside(self.name, hurried if self.fast else Newton().estimate(survey), reason)

    def _steps(self, survey: Survey, start: Image) -> Steps:
        family, size = self.family, strength(start)
        mean, power = size * np.asarray(family.mean), size**2 * np.asarray(family.rings)
        unknowns = self.unknowns(survey.acquisition)
        return Steps(survey, unknowns, start, mean, power)

    def _passes(self, steps: Steps) -> Iterator[tuple[Image, float]]:
        """The object before the first pass and after each, and the misfit of the network's own image.

        No network can see whether a rim has jumps, but the data tell whose drawing is right.
        """
        filters = [stage for stage, block in enumerate(self.blocks) if isinstance(block, PassFilter)] or [1]
        drawings = zip(*(self._drawing(steps, stage) for stage in filters), strict=True)
        handicaps = np.exp(np.arange(len(filters)) * EVIDENCE / steps.survey.numbers)
        return (each[np.argmin(handicaps * [misfit for _, misfit in each])] for each in drawings)

    def _drawing(self, steps: Steps, stage: int) -> Iterator[tuple[Image, float]]:
        estimate = step = steps.opened[0]
        misfit = least = np.inf
        while True:
            yield estimate, misfit
            improved = np.asarray(_improve(self.blocks[stage], estimate, step))
            fit, before = steps.solve(improved), estimate
            if not fit.misfit < DIVERGED * (least := min(least, fit.misfit)):
                yield from repeat((estimate, misfit))
            estimate, misfit = steps.towards_the_data(fit), fit.misfit
            step = estimate - improved
            if strength(estimate - before) < SETTLED * strength(estimate - steps.opened[0]):
                yield from repeat((estimate, misfit))


@compiled
def _improve(block: Block, estimate: Image, step: Image) -> Float[Array, "unknown n n"]:
    assert isinstance(block, PassFilter)
    return block.improve(estimate, step)
