"""The refinement block: a CNN that corrects an estimate, given images that say what is wrong with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpscnn.models.method import Block, Images, Inputs
from hpscnn.models.networks.layers import Convolutions, Weights, spread


class Refinement(Block):
    """q̂ + CNN(q̂, g, …). It reads `inputs["images"]`, which is [channel, y, x] with q̂ as the first channel."""

    network: Convolutions
    input_scales: Float[Weights, " channel"]
    output_scale: Float[Weights, ""]
    symmetric: ClassVar[bool] = True

    @classmethod
    def untrained(cls, channels: Sequence[int], key: PRNGKeyArray) -> "Refinement":
        """A block that leaves q̂ as it is. `channels` counts the input images, then those of each hidden layer."""
        return cls(Convolutions(channels, key), np.ones(channels[0], np.float32), np.ones((), np.float32))

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        return self.refine(inputs["images"])

    def refine(self, images: Float[Array, "{self.input_scales.size} n n"]) -> Float[Array, "n n"]:
        """Correct the first image."""
        return images[0] + self.output_scale * self.network(jnp.moveaxis(images, 0, -1) / self.input_scales)

    def calibrated(self, inputs: Inputs, targets: Images) -> "Refinement":
        images = inputs["images"]
        return replace(self, input_scales=spread(images, (0, 2, 3)), output_scale=spread(targets - images[:, 0]))

    def loss(self, inputs: Inputs, target: Float[Array, "n n"]) -> Float[Array, ""]:
        return super().loss(inputs, target) / self.output_scale**2
