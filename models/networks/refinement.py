"""The refinement block: a network that corrects an estimate, given images that say what is wrong with it."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hpscnn.models.method import Block, Images, Inputs
from hpscnn.models.networks.layers import Weights, spread


class Refinement(Block):
    """q̂ + network(images). It reads `inputs["images"]`, which is [channel, y, x].

    q̂ is `inputs["estimate"]`, which is [1, y, x], or without that the first of the images. The network may be any
    module: `network` holds its weights, `integers` its other arrays, and `structure` the rest, such as activations.
    """

    network: Any
    input_scales: Float[Weights, " channel"]
    output_scale: Float[Weights, ""]
    integers: Any
    structure: Any = eqx.field(static=True)
    isotropic: bool = eqx.field(static=True)  # whether none of its images has a direction

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return self.isotropic

    @classmethod
    def around(cls, network: Any, channels: int, symmetric: bool = True) -> "Refinement":
        """With scales of 1, and the network's weights in single precision."""
        arrays, structure = eqx.partition(eqx.nn.inference_mode(network), eqx.is_array)
        weights, integers = eqx.partition(arrays, eqx.is_inexact_array)
        weights = jax.tree.map(lambda leaf: leaf.astype(np.complex64 if np.iscomplexobj(leaf) else np.float32), weights)
        return cls(weights, np.ones(channels, np.float32), np.ones((), np.float32), integers, structure, symmetric)

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        return _estimate(inputs)[0] + self.output_scale * self.correction(inputs["images"])

    def correction(self, images: Float[Array, "{self.input_scales.size} n n"]) -> Any:
        """What the network makes of the scaled images."""
        network = eqx.combine(self.network, self.integers, self.structure)
        return network(images / self.input_scales[:, None, None]).astype(np.float32)

    def calibrated(self, inputs: Inputs, targets: Images) -> "Refinement":
        errors = targets - _estimate(inputs)[:, 0]
        return replace(self, input_scales=spread(inputs["images"], (0, 2, 3)), output_scale=spread(errors))

    def loss(self, inputs: Inputs, target: Float[Array, "n n"]) -> Float[Array, ""]:
        return super().loss(inputs, target) / self.output_scale**2


def _estimate(inputs: Inputs) -> Any:
    return inputs.get("estimate", inputs["images"])
