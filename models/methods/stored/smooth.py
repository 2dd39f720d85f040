"""The design of the shipped `newton_cnn`, for smooth media: march, then twice a step over all frequencies and a CNN."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.fit import AntennaFit, moved
from hpscnn.models.inversion.antennas.posing import pose
from hpscnn.models.inversion.antennas.survey import Survey, survey_of
from hpscnn.models.inversion.descent import Descent, DescentOptions
from hpscnn.models.inversion.plan import smooth
from hpscnn.models.inversion.priors.spectral import Square
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.models.method import (
    Block,
    Images,
    Inputs,
    Inverting,
    Learned,
    TrainingStage,
    apply_block,
    for_each_survey,
)
from hpscnn.models.methods.newton import Newton, stepped_aside
from hpscnn.models.networks.layers import Convolutions, Weights, spread
from hpscnn.models.networks.learned_prior import LearnedPrior, size
from hpscnn.physics.images import GridImage
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.operator import Needs

CHANNELS = 5  # images that a filter sees
RESONANT = 2.4  # a q above which a medium traps waves, and every frequency tells something new
RUNGS = {1: 3, 2: 4}  # by stage: how many of the ladder's highest frequencies its step needs of exact data


class Filter(Block):
    """q̂ + uncertainty·CNN(images). Scaling by the uncertainty lets one network serve every noise level."""

    network: Convolutions
    input_scales: Float[Weights, " channel"]
    output_scale: Float[Weights, ""]
    symmetric: ClassVar[bool] = True

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        correction = self.network(jnp.moveaxis(inputs["images"], 0, -1) / self.input_scales)
        return (inputs["estimate"] + self.output_scale * inputs["uncertainty"] * correction)[0]

    def calibrated(self, inputs: Inputs, targets: Images) -> "Filter":
        errors = (targets[:, None] - inputs["estimate"]) / inputs["uncertainty"]
        typical = np.median(spread(errors, (1, 2, 3)))
        return replace(self, input_scales=spread(inputs["images"], (0, 2, 3)), output_scale=np.asarray(typical))

    def loss(self, inputs: Inputs, target: Float[Array, "n n"]) -> Float[Array, ""]:
        # The logarithm makes a gain of a tenth count the same for every sample, and tames a failed start.
        return jnp.log1p(10 * super().loss(inputs, target) / (self.output_scale * inputs["uncertainty"].mean()) ** 2)


class SmoothNewtonCNN(Inverting, Learned):
    """The default for the paper's acquisition. A medium unlike those of training gets `newton`'s result instead."""

    name: ClassVar[str] = "newton_cnn"
    allows_gaps: ClassVar[bool] = True
    fast: bool = eqx.field(static=True, default=False)
    sparing: bool = eqx.field(static=True, default=False)  # whether it fits only a few frequencies of exact data

    @property
    def stages(self) -> tuple[TrainingStage, ...]:
        every = tuple(range(len(self.acquisition.kbar)))
        return (
            TrainingStage("prior", every, effort=0, calibration=256),
            TrainingStage("first filter", every),
            TrainingStage("second filter", every, effort=0.5),
        )

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        if stage == 0:
            return LearnedPrior.untrained(self.architecture.grid)
        network = self.blocks[-1].network or Convolutions([CHANNELS, *[self.architecture.channels] * 3], key)
        return Filter(network, np.ones(CHANNELS, np.float32), np.ones((), np.float32))

    def inputs(self, stage: int, measurements: Measurements, previous: Images | None) -> Inputs:
        def job(row: int, survey: Survey) -> Inputs:
            if previous is not None:
                return self._step(stage, survey, np.asarray(previous)[row])[0]
            return {
                "estimate": self._march(survey)[-1][None, None],
                "noisiness": _noisiness(survey, self.architecture.grid).reshape(1, 1, 1, 1),
            }

        made = for_each_survey(job, measurements)
        return {name: np.concatenate([each[name] for each in made]) for name in made[0]}

    def hurried(self) -> "SmoothNewtonCNN":
        return replace(self, blocks=self.blocks[:2], fast=True)

    def estimate(self, survey: Survey) -> Estimate:
        if (seen := self.seen_by(0, survey.measurements)) is not survey.measurements:
            return self.estimate(survey_of(seen)).for_other_frequencies()
        marched = self._march(survey)
        if not self._prior.recognises(marched[-1][None], _noisiness(survey, self.architecture.grid))[0]:
            return self._step_aside(survey, marched, "the medium is unlike those of training")
        stages, ended = list(marched), None
        for stage in range(1, len(self.blocks)):
            inputs, ended = self._step(stage, survey, stages[-1])
            stages.append(np.asarray(apply_block(self.blocks[stage], inputs))[0])
        if ended is None:
            return Estimate(GridImage.of_samples(stages[-1]), self.name, stages[:-1])
        data = smooth.linearise(survey, survey.frequencies, stages[-1], some=moved(ended.data, stages[-1][None]))
        fit = AntennaFit(survey, tuple(survey.frequencies), Unknowns(), data)
        if np.median(fit.unexplained_shares) > 2 * smooth.GOOD_FIT:
            return self._step_aside(survey, marched, "its lossless medium does not explain the data")
        return Estimate(GridImage.of_samples(stages[-1]), self.name, stages[:-1], solved=fit)

    def _step_aside(self, survey: Survey, marched: list[Square], reason: str) -> Estimate:
        newton = Newton().hurried() if self.fast else Newton()
        whole = None if self._ladder(survey) else marched  # its own march takes every frequency
        return stepped_aside(self.name, newton.estimate(survey, whole), reason)

    def _march(self, survey: Survey) -> list[Square]:
        return smooth.continuation(survey, smooth.start(survey, self.architecture.grid)[0], self._ladder(survey))

    def _ladder(self, survey: Survey) -> list[int] | None:
        return smooth.ladder(survey) if self.sparing and survey.is_exact else None

    @property
    def _prior(self) -> LearnedPrior:
        prior = self.blocks[0]
        assert isinstance(prior, LearnedPrior)
        return prior

    def _step(self, stage: int, survey: Survey, previous: Square) -> tuple[Inputs, Descent]:
        """Step over all frequencies, and arrange the result for a filter, as a batch of one."""
        prior = self._prior.scaled_to(previous)
        if stage > 1:  # the last filter's output is a far better guess than the mean, and the data test its detail
            prior = replace(prior, mean=previous * prior.support, power=prior.power / 4)
        # Fewer iterations, or the first step's fields for the second, save a tenth of the time and add to the error.
        effort = DescentOptions(3, 20 if stage == 1 else 16, linear=0.1)
        ladder = self._ladder(survey) if previous.max() < RESONANT else None
        ended = smooth.fit(survey, ladder[-RUNGS[stage] :] if ladder else survey.frequencies, previous, prior, effort)
        q, scale = ended.image, size(previous[None])
        uncertainty = np.full((1, 1, 1), max(float(ended.uncertainty), 1e-12))
        # Whitening brings out the finest detail that is known, from which the CNN infers the rest of an edge.
        whitened = np.fft.irfft2(np.fft.rfft2(q) / np.sqrt(prior.power + 4 * uncertainty**2), q.shape[1:])
        change = (q - previous) / np.hypot(uncertainty, size(q - previous))
        images = q / scale, whitened, change, self._prior.mean, np.log(uncertainty / scale) + 4.5
        inputs = {
            "estimate": q[:, None],
            "uncertainty": uncertainty[:, None],
            "images": np.stack(np.broadcast_arrays(*images), axis=1),
        }
        return {name: values.astype(np.float32) for name, values in inputs.items()}, ended


def _noisiness(survey: Survey, n: int) -> Float[np.ndarray, " 1"]:
    """The noise that the modes let through, relative to the signal."""
    channels = pose(survey, survey.frequencies, n, Unknowns(), Needs(cells=False, compact=survey.compact)).channels
    shares = [each.noise / (each.signal + 1e-30) for each in channels]
    return np.sqrt([np.mean(shares)]).astype(np.float32)
