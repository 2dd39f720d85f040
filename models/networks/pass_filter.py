"""One pass of `newton_cnn`'s network, and its rehearsal: passes in which a convolution stands in for the solver.

A step towards the data undoes the part of an error that the rig sees, and adds some noise. Both are measured with the
real solver on a few media. The network can then learn from any number of media at the price of an FFT.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpscnn.models.inversion.priors.local import squared_slopes
from hpscnn.models.method import Block, Images, Inputs
from hpscnn.models.networks.corrector import Corrector
from hpscnn.models.networks.layers import Weights
from hpscnn.physics import grid
from hpscnn.runtime.parallel import Carried

Object = Float[Carried, "*sample unknown n n"]  # a medium's unknowns, less the background's or the known medium's

PASSES = 12  # of a rehearsal that is scored
OWN = 0.15  # the weight in the loss of the network's own image, beside that after the step
LEAK = 0.5  # of that of white errors. A network's own are finer, and leak less
FAINTEST = 3e-3  # of a medium: errors in what the rig sees, which another solver or a real rig always adds


class Trial(NamedTuple):
    """A medium on its way through the passes, with the spectra of `Steps.response` and a draw of its noise."""

    medium: Object
    transfer: Object
    leak: Object
    noise: Object
    estimate: Object
    step: Object


class PassFilter(Block):
    """Its inputs are a true "medium" and what `Steps.response` has measured; `improve` is what is used afterwards."""

    network: Corrector
    height: Float[Weights, ""]  # the usual one, among the media of training
    output_scale: Float[Weights, ""]
    signed: Float[Weights, "unknown 1 1"]  # 1 where an unknown ever falls below the background's
    symmetric: ClassVar[bool] = True

    def __call__(self, inputs: Inputs) -> Float[Array, "unknown n n"]:
        """A whole rehearsal."""
        trial = begin(inputs, jax.random.key(0))
        return jax.lax.fori_loop(
            0, PASSES, lambda count, trial: self.rehearse(trial, jax.random.key(1 + count))[1], trial
        ).estimate

    def calibrated(self, inputs: Inputs, targets: Images) -> "PassFilter":
        media = np.asarray(targets)
        heights = np.asarray(jax.vmap(_height)(media))
        errors = jax.vmap(_size)(jax.vmap(begin, (0, None))(inputs, jax.random.key(0)).estimate - media)
        scales = np.median(heights), 2 * np.median(np.asarray(errors) / heights)
        return replace(self, height=np.asarray(scales[0], np.float32), output_scale=np.asarray(scales[1], np.float32))

    def improve(self, estimate: Object, step: Object) -> Float[Array, "unknown n n"]:
        """The mean over the square's eight symmetries, whose errors partly cancel."""
        turned = (jnp.stack([grid.transformed(image, each) for each in range(8)]) for image in (estimate, step))
        made = jax.vmap(self._once)(*turned)
        return jnp.stack([grid.transformed(made[each], each, back=True) for each in range(8)]).mean(0)

    def rehearse(self, trial: Trial, key: PRNGKeyArray) -> tuple[Float[Array, ""], Trial]:
        """One pass and its loss. The root lets small errors count beside the large ones of the first passes."""
        improved = self._once(trial.estimate, trial.step)
        scrambled = jax.lax.stop_gradient(trial.medium - improved) * jax.random.rademacher(
            key, improved.shape, jnp.float32
        )
        step = (
            _filtered(trial.medium - improved, trial.transfer) + _filtered(scrambled, LEAK * trial.leak) + trial.noise
        )
        error = _size(improved + step - trial.medium) + OWN * _size(improved - trial.medium)
        unit = _size(trial.medium) + 0.2 * self.output_scale * self.height
        return 2 * jnp.sqrt(error / unit / self.output_scale + 0.02), trial._replace(
            estimate=improved + step, step=step
        )

    def _once(self, estimate: Object, step: Object) -> Float[Array, "unknown n n"]:
        """The last step shows where the pass before went wrong, and its size how much is still amiss."""
        own = _height(estimate)
        unit, level = jnp.clip(self.height, own / 2, 2 * own), _size(step) / _size(estimate) + 1e-3
        levels = jnp.stack([jnp.log(level) / 2 + 2, jnp.log(unit / self.height)])[:, None, None]
        # Most of an error lies at the edges, and a network is slow to learn a product.
        at_edges = step / _size(step) * jnp.sqrt(squared_slopes(estimate / unit) + 1e-6)
        images = [estimate / unit, 4 * step / unit / jnp.sqrt(level), at_edges, levels + jnp.zeros_like(step[0])]
        correction = jnp.moveaxis(self.network(jnp.moveaxis(jnp.concatenate(images), 0, -1)), -1, 0)
        improved = estimate + self.output_scale * unit * correction
        return jnp.where(self.signed, improved, jnp.maximum(improved, 0))


def begin(inputs: Inputs, key: PRNGKeyArray) -> Trial:
    """A medium under a new draw of noise, as the first step finds it. That step has the wide prior of all media."""
    medium, transfer, opening = inputs["medium"], inputs["transfer"], inputs["opening"]
    white = jax.random.normal(key, medium.shape, jnp.float32) * _size(medium)
    noise = _filtered(white, jnp.hypot(inputs["noise"], FAINTEST * transfer / jnp.sqrt((transfer**2).mean() + 1e-6)))
    estimate = _filtered(medium, opening) + _filtered(noise, jnp.where(transfer > 0, opening / (transfer + 1e-9), 1))
    return Trial(medium, transfer, inputs["leak"], noise, estimate, estimate)


def _filtered(image: Object, spectrum: Object) -> Float[Array, "unknown n n"]:
    n = image.shape[-1]
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * spectrum[..., : n // 2 + 1], (n, n))


def _size(image: Object) -> Float[Array, ""]:
    return jnp.sqrt((image**2).mean() + 1e-18)


def _height(image: Object) -> Float[Array, ""]:
    squares = (image**2).sum(0) + 1e-18
    return squares.sum() / jnp.sqrt(squares).sum()
