"""The design of stored models for a lab's own media: `newton`'s image, then twice a pair of steps and a U-Net."""

from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.fit import AntennaFit, moved, solve
from hpscnn.models.inversion.antennas.survey import Survey, survey_of
from hpscnn.models.inversion.descent import DescentOptions, descend
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.unknowns import Image
from hpscnn.models.method import Block, Images, Inputs, TrainingStage, apply_block, for_each_survey
from hpscnn.models.methods.correcting import Correcting
from hpscnn.models.methods.newton import Newton, stepped_aside
from hpscnn.models.networks.family import Family, strength
from hpscnn.models.networks.layers import Weights, spread
from hpscnn.models.networks.unet import UNet
from hpscnn.physics import grid
from hpscnn.physics.measurements import Measurements

LINEAR_STEP = DescentOptions(1, 24, linear=1e6)


class Filter(Block):
    """A fixed blend of an object and of two steps from it, plus a U-Net of the three."""

    network: UNet
    blend: Float[Weights, "unknown 2 1 1"]  # the share of each step
    input_scales: Float[Weights, " channel"]
    output_scale: Float[Weights, ""]
    typical_error: Float[Weights, ""]
    symmetric: ClassVar[bool] = True

    def __call__(self, inputs: Inputs) -> Float[Array, "unknown n n"]:
        """The mean over the square's eight symmetries, whose errors partly cancel."""

        def turned(symmetry: int) -> Inputs:
            return {name: grid.transformed(values, symmetry) for name, values in inputs.items()}

        made = jax.lax.map(self._once, jax.tree.map(lambda *each: jnp.stack(each), *map(turned, range(8))))
        return jnp.stack([grid.transformed(made[each], each, back=True) for each in range(8)]).mean(0)

    def _once(self, inputs: Inputs) -> Float[Array, "unknown n n"]:
        correction = self.network(jnp.moveaxis(_images(inputs), 0, -1) / self.input_scales)
        return self._blended(inputs) + self.output_scale * inputs["height"] * jnp.moveaxis(correction, -1, 0)

    def _blended(self, inputs: Inputs) -> Float[Weights, "*sample unknown n n"]:
        return inputs["estimate"] + (self.blend * inputs["steps"]).sum(-3)

    def calibrated(self, inputs: Inputs, targets: Images) -> "Filter":
        errors, steps = np.asarray(targets) - inputs["estimate"], inputs["steps"]
        # Each sample counts alike, so that one failed search cannot set the blend.
        weights = 1 / (np.sqrt((errors**2).mean((1, 2, 3), keepdims=True)) + 1e-9)
        blend = [
            np.linalg.lstsq(np.moveaxis(weights * steps[:, own], 1, -1).reshape(-1, 2), error.ravel())[0]
            for own, error in enumerate((weights * errors).swapaxes(0, 1))
        ]
        blended = replace(self, blend=np.array(blend, np.float32)[..., None, None])
        errors = np.asarray(targets) - blended._blended(inputs)
        return replace(
            blended,
            input_scales=spread(np.asarray(jax.vmap(_images)(inputs)), (0, 2, 3)).clip(1e-3),
            output_scale=np.asarray(3 * np.median(spread(errors / inputs["height"], (1, 2, 3)))),
            typical_error=np.asarray(np.median(spread(errors, (1, 2, 3)))),
        )

    def loss(self, inputs: Inputs, target: Float[Array, "unknown n n"]) -> Float[Array, ""]:
        # The error itself, which is what users average, and which tames a failed search better than its square.
        return jnp.sqrt(((self._once(inputs) - target) ** 2).mean() / self.typical_error**2 + 1e-4)


def _images(inputs: Inputs) -> Float[Array, "channel n n"]:
    """What the U-Net sees. All but the last two are in units of the object's height, so any contrast looks alike."""
    estimate, unit = inputs["estimate"], inputs["height"]
    levels = jnp.concatenate([jnp.log(inputs["misfit"] / 0.05 + 0.1), jnp.log(unit + 0.01)])
    steps = inputs["steps"].reshape(-1, *estimate.shape[1:])
    return jnp.concatenate([estimate / unit, steps / unit, jnp.broadcast_to(levels, (2, *estimate.shape[1:]))])


class CellNewtonCNN(Correcting):
    """A medium unlike those of training gets `newton`'s result, and so does one that the filters would fit worse."""

    @property
    def stages(self) -> tuple[TrainingStage, ...]:
        every = tuple(range(len(self.acquisition.kbar)))
        return (
            TrainingStage("prior", every, effort=0, calibration=512),
            TrainingStage("first filter", every, calibration=128),
            TrainingStage("second filter", every, effort=0.7, calibration=128),
        )

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        count, n, _ = self.image_shape
        if stage == 0:
            return Family.untrained(count, n)
        network = self.blocks[-1].network or UNet(3 * count + 2, self.architecture.channels, count, key)
        return Filter(network, *(np.ones(shape, np.float32) for shape in ((count, 2, 1, 1), (3 * count + 2,), (), ())))

    def inputs(self, stage: int, measurements: Measurements, previous: Images | None) -> Inputs:
        def job(row: int, survey: Survey) -> Inputs:
            if previous is not None:
                return self._steps(self._solved(survey, np.asarray(previous)[row]), survey)
            return {"estimate": self.object_of(Newton().estimate(survey), survey)}

        return jax.tree.map(lambda *each: np.stack(each), *for_each_survey(job, measurements))

    def hurried(self) -> "CellNewtonCNN":
        return replace(self, blocks=self.blocks[:2], fast=True)

    def estimate(self, survey: Survey) -> Estimate:
        if (seen := self.seen_by(0, survey.measurements)) is not survey.measurements:
            return self.estimate(survey_of(seen)).for_other_frequencies()
        plain = (Newton().hurried() if self.fast else Newton()).estimate(survey)
        image = self.object_of(plain, survey)
        if reason := self.unusable(plain, image) or self.family.oddity(image):
            return stepped_aside(self.name, plain, reason)
        assert plain.solved is not None
        survey = plain.solved.survey  # it may have freed the gain
        fit, stages = self._solved(survey, image), []
        for block in self.blocks[1:]:
            stages.append(fit.image[0])
            image = apply_block(block, {name: values[None] for name, values in self._steps(fit, survey).items()})[0]
            fit = self._solved(survey, image)
        if not fit.misfit < np.hypot(1.15 * plain.solved.misfit, 0.02):
            return stepped_aside(self.name, plain, "its own image explains the data less well")
        return replace(plain, image=fit.on_grid(cells=True), method=self.name, earlier=stages, solved=fit)

    def _solved(self, survey: Survey, image: Image) -> AntennaFit:
        unknowns = self.unknowns(survey.acquisition)
        medium = unknowns.medium(self.family.bounded(image) + unknowns.background(1))
        return solve(survey, survey.frequencies, medium, unknowns)

    def _steps(self, fit: AntennaFit, survey: Survey) -> Inputs:
        """One step from the object under the prior of the whole family, and one under that of its own error."""
        background, region = fit.unknowns.background(1), survey.region(self.architecture.grid, 0.5)
        priors = (each(fit.object, background, region) for each in (self.family.as_a_whole, self.family.about))
        steps = [descend(moved(fit.data, prior.confined(fit.image)), prior, LINEAR_STEP) for prior in priors]
        inputs = {
            "estimate": fit.object,
            "steps": np.stack([step.image - fit.image for step in steps], axis=1),
            "height": np.full((1, 1, 1), max(amplitude(fit.object), strength(fit.object), 1e-4)),
            "misfit": np.full((1, 1, 1), min(fit.misfit, 2)),
        }
        return {name: values.astype(np.float32) for name, values in inputs.items()}
