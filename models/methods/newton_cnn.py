"""`newton` with a learned prior and learned filters: march, then twice a step over all frequencies and a CNN."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpscnn.models.inversion.gauss_newton import Effort, descend
from hpscnn.models.inversion.priors import Estimates
from hpscnn.models.inversion.survey import Survey, by_extent
from hpscnn.models.method import Block, Images, Inputs, Learned, Stage, apply_block
from hpscnn.models.methods import newton
from hpscnn.models.networks.layers import Convolutions, Weights, spread
from hpscnn.models.networks.learned_prior import LearnedPrior, size
from hpscnn.physics.measurements import Measurements

STEP = Effort(steps=3, iterations=16, linear=0.1)
CHANNELS = 5  # images that a filter sees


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


class NewtonCNN(Learned):
    """The default for the paper's acquisition. A medium unlike those of training gets `newton`'s result instead."""

    name: ClassVar[str] = "newton_cnn"
    allows_gaps: ClassVar[bool] = True

    @property
    def stages(self) -> tuple[Stage, ...]:
        every = tuple(range(len(self.acquisition.kbar)))
        return (
            Stage("prior", every, effort=0, calibration=256),
            Stage("first filter", every),
            Stage("second filter", every, effort=0.5),
        )

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        if stage == 0:
            return LearnedPrior.untrained(self.architecture.grid)
        network = self.blocks[-1].network or Convolutions([CHANNELS, *[self.architecture.channels] * 3], key)
        return Filter(network, np.ones(CHANNELS, np.float32), np.ones((), np.float32))

    def inputs(self, stage: int, measurements: Measurements, previous: Images | None) -> Inputs:
        names = ("estimate", "noisiness") if previous is None else ("estimate", "uncertainty", "images")

        def job(survey: Survey, rows: np.ndarray) -> list[np.ndarray]:
            if previous is None:
                return [
                    newton.march(survey, newton.search(survey))[-1][:, None],
                    _noisiness(survey).reshape(-1, 1, 1, 1),
                ]
            return list(self.step(stage, survey, np.asarray(previous)[rows]).values())

        return dict(zip(names, by_extent(measurements, self.architecture.grid, job), strict=True))

    def estimates(self, measurements: Measurements) -> list[Images]:
        return list(by_extent(self.seen_by(0, measurements), self.architecture.grid, self._estimates))

    def hurried(self) -> "NewtonCNN":
        return NewtonCNN(self.acquisition, self.architecture, self.blocks[:2])

    def _estimates(self, survey: Survey, _: np.ndarray) -> list[Estimates]:
        estimates = newton.march(survey, newton.search(survey))
        marched, filters = estimates[-1], range(1, len(self.blocks))
        familiar = self._prior.recognises(marched, _noisiness(survey))
        for stage in filters:
            q = estimates[-1]
            estimates.append(
                np.asarray(apply_block(self.blocks[stage], self.step(stage, survey, q))) if familiar.any() else q
            )
        if not familiar.all():
            polished, first = newton.polish(survey, marched), len(estimates) - max(1, len(filters))
            estimates[first:] = [np.where(familiar[:, None, None], q, polished) for q in estimates[first:]]
        return estimates

    @property
    def _prior(self) -> LearnedPrior:
        prior = self.blocks[0]
        assert isinstance(prior, LearnedPrior)
        return prior

    def step(self, stage: int, survey: Survey, previous: Estimates) -> Inputs:
        """Step over all frequencies, and arrange the result for a filter."""
        prior = self._prior.scaled_to(previous)
        if stage > 1:  # the last filter's output is a far better guess than the mean, and the data test its detail
            prior = prior._replace(mean=previous * prior.support, power=prior.power / 4)
        q, _, uncertainty = descend(survey, range(len(survey.bands)), previous, prior, STEP)
        uncertainty, scale = np.maximum(uncertainty, 1e-12)[:, None, None], size(previous)
        # Whitening brings out the finest detail that is known, from which the CNN infers the rest of an edge.
        whitened = np.fft.irfft2(np.fft.rfft2(q) / np.sqrt(prior.power + 4 * uncertainty**2), q.shape[1:])
        change = (q - previous) / np.hypot(uncertainty, size(q - previous))
        images = q / scale, whitened, change, self._prior.mean, np.log(uncertainty / scale) + 4.5
        inputs = {
            "estimate": q[:, None],
            "uncertainty": uncertainty[:, None],
            "images": np.stack(np.broadcast_arrays(*images), axis=1),
        }
        return {name: values.astype(np.float32) for name, values in inputs.items()}


def _noisiness(survey: Survey) -> Float[np.ndarray, " sample"]:
    """The noise that the modes let through, relative to the signal."""
    return np.sqrt((survey.noise * survey.inside / (survey.signal + 1e-30)).mean(1)).astype(np.float32)
