"""FYNet (Fan and Ying): an image from the data of one frequency, by convolutions that commute with rotation."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from hpscnn.models.method import Architecture, Block, Images, Inputs, Learned, TrainingStage
from hpscnn.models.networks.layers import Convolutions, RingConvolutions, Weights, spread
from hpscnn.models.networks.polar import midpoint_offset, pad_polar, radial_mean, require_ring, to_square
from hpscnn.runtime.parallel import Carried


class FYNetwork(eqx.Module):
    """Three convolutions along the midpoint m lead to one channel per radius; three more filter that polar image."""

    ring: RingConvolutions
    filter: Convolutions

    def __init__(self, architecture: Architecture, key: PRNGKeyArray) -> None:
        ring_key, filter_key = jax.random.split(key)
        angles, width = architecture.angles, architecture.polar_channels
        modes = min(architecture.fourier_modes, angles // 2)
        self.ring = RingConvolutions([angles, width, width, angles // 2], modes, ring_key)
        self.filter = Convolutions([1, width, width], filter_key)

    def polar(self, d: Float[Array, "angle angle"]) -> Float[Array, "angle radius"]:
        """The image on the polar grid."""
        return self.filter(self.ring(d)[..., None], pad_polar)

    def __call__(self, d: Float[Array, "angle angle"], n: int) -> Float[Array, "{n} {n}"]:
        return to_square(self.polar(d)[..., None], n)[..., 0]


class DataScale(eqx.Module):
    """Gives resampled data zero mean and unit variance, in the same way at every midpoint."""

    mean: Float[Weights, " offset"]
    deviation: Float[Weights, ""]

    @classmethod
    def of(cls, d: Float[np.ndarray, "sample angle offset"]) -> "DataScale":
        """Measure the scale of some training data."""
        mean = d.mean((0, 1))
        return cls(mean, spread(d - mean))

    @classmethod
    def neutral(cls, angles: int) -> "DataScale":
        """The scale that changes nothing."""
        return cls(np.zeros(angles, np.float32), np.ones((), np.float32))

    def __call__(self, d: Float[Array, "angle offset"]) -> Float[Array, "angle offset"]:
        return (d - self.mean) / self.deviation


class FirstGuess(Block):
    """FYNet as a block: it predicts how the potential departs from the mean one."""

    network: FYNetwork
    data_scale: DataScale
    mean: Float[Weights, "n n"]
    deviation: Float[Weights, ""]

    @classmethod
    def untrained(cls, architecture: Architecture, key: PRNGKeyArray) -> "FirstGuess":
        """A block with random weights."""
        mean = np.zeros((architecture.grid, architecture.grid), np.float32)
        return cls(FYNetwork(architecture, key), DataScale.neutral(architecture.angles), mean, np.ones((), np.float32))

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        return self.mean + self.deviation * self.network(self.data_scale(inputs["d"]), len(self.mean))

    def calibrated(self, inputs: Inputs, targets: Images) -> "FirstGuess":
        mean = radial_mean(np.asarray(targets))
        return replace(
            self, data_scale=DataScale.of(inputs["d"]), mean=mean, deviation=spread(np.asarray(targets) - mean)
        )

    def loss(self, inputs: Inputs, target: Float[Array, "n n"]) -> Float[Array, ""]:
        return super().loss(inputs, target) / self.deviation**2


def first_guess_stage(model: Learned) -> TrainingStage:
    """The stage that trains a `FirstGuess`: at the lowest frequency, unless the architecture chooses another."""
    require_ring(model.acquisition.antennas, model.name)
    frequency = model.architecture.frequency or 0
    # A step costs a fraction of a refinement block's, and the network starts from nothing.
    return TrainingStage(
        f"FYNet at kbar {model.acquisition.kbar[frequency]:g}", (frequency,), first_guess=True, effort=4.0
    )


def first_guess_inputs(d: Complex[Carried, "1 receiver source"], model: Learned) -> Inputs:
    """What a `FirstGuess` sees of one sample at one frequency."""
    return {"d": midpoint_offset(d[0], model.acquisition.antennas, model.architecture.angles)}


class FYNet(Learned):
    """FYNet alone."""

    name: ClassVar[str] = "fynet"

    @property
    def stages(self) -> tuple[TrainingStage, ...]:
        return (first_guess_stage(self),)

    def block_inputs(self, stage: int, d: Any, previous: Any) -> Inputs:
        return first_guess_inputs(d, self)

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        return FirstGuess.untrained(self.architecture, key)
