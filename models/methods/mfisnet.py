"""MFISNet-Refinement (Melia et al.): one FYNet per frequency, each correcting the estimate so far. It has no solver."""

from collections.abc import Sequence
from typing import Any, ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from hpscnn.models.method import Block, Images, Inputs, Learned, TrainingStage
from hpscnn.models.methods.fynet import DataScale, FirstGuess, FYNetwork, first_guess_inputs, first_guess_stage
from hpscnn.models.networks.layers import Convolutions, Weights, spread
from hpscnn.models.networks.polar import midpoint_offset
from hpscnn.physics import grid
from hpscnn.runtime.errors import InputError


class Correction(Block):
    """q̂ + CNN(q̂, FYNet(d))."""

    network: tuple[FYNetwork, Convolutions]
    data_scale: DataScale
    estimate_scale: Float[Weights, ""]
    output_scale: Float[Weights, ""]

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        (fynet, cnn), estimate = self.network, inputs["estimate"]
        seen = fynet(self.data_scale(inputs["d"]), len(estimate))
        return estimate + self.output_scale * cnn(jnp.stack([estimate / self.estimate_scale, seen], -1))

    def calibrated(self, inputs: Inputs, targets: Images) -> "Correction":
        estimates = inputs["estimate"]
        return Correction(self.network, DataScale.of(inputs["d"]), spread(estimates), spread(targets - estimates))

    def loss(self, inputs: Inputs, target: Float[Array, "n n"]) -> Float[Array, ""]:
        return super().loss(inputs, target) / self.output_scale**2


class Chain(Block):
    """A first guess and its corrections as one block, to be trained end to end."""

    network: tuple[PyTree, ...]  # each block's network
    frames: tuple[Block, ...]  # each block without its network, which leaves the fixed scales

    @classmethod
    def of(cls, blocks: tuple[Block, ...]) -> "Chain":
        """Chain copies of trained blocks."""
        return cls(tuple(block.network for block in blocks), tuple(block.with_network(None) for block in blocks))

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(map(Block.with_network, self.frames, self.network))

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        first, *corrections = self.blocks
        # Not a scan: inside a loop, XLA's CPU convolutions are ten times slower.
        estimates = [first({"d": inputs["d"][0]})]
        for correction, d in zip(corrections, inputs["d"][1:], strict=True):
            estimates.append(correction({"d": d, "estimate": estimates[-1]}))
        return estimates[-1]

    def calibrated(self, inputs: Inputs, targets: Images) -> "Chain":
        return self

    def loss(self, inputs: Inputs, target: Float[Array, "n n"]) -> Float[Array, ""]:
        return super().loss(inputs, target) / cast(Correction, self.frames[-1]).output_scale ** 2


class MFISNet(Learned):
    """Trained block by block, each towards a sharper version of q than the last, and then end to end."""

    name: ClassVar[str] = "mfisnet"

    @property
    def stages(self) -> tuple[TrainingStage, ...]:
        kbar = self.acquisition.kbar
        if self.architecture.frequency is not None or len(kbar) < 2:
            raise InputError(f"{self.name} works through two or more frequencies. For a single one, use fynet")
        corrections = (TrainingStage(f"correction at kbar {kbar[f]:g}", (f,)) for f in range(1, len(kbar)))
        # A step through the whole chain costs as much as one step of every block.
        end_to_end = TrainingStage("end to end", tuple(range(len(kbar))), effort=0.25, rate=0.2)
        return first_guess_stage(self), *corrections, end_to_end

    def block_inputs(self, stage: int, d: Any, previous: Any) -> Inputs:
        if stage == len(self.acquisition.kbar):
            return {"d": midpoint_offset(d, self.acquisition.antennas, self.architecture.angles)}
        inputs = first_guess_inputs(d, self)
        return inputs if previous is None else {**inputs, "estimate": previous}

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        if stage == len(self.acquisition.kbar):
            return Chain.of(self.blocks[:stage])
        if stage == 0:
            return FirstGuess.untrained(self.architecture, key)
        # Each FYNet starts from the one before. The CNN starts afresh: that FYNet's image is of no use at first.
        before = self.blocks[stage - 1].network
        cnn = Convolutions([2, *[self.architecture.polar_channels] * 2], key)
        one = np.ones((), np.float32)
        return Correction(
            (before if stage == 1 else before[0], cnn), DataScale.neutral(self.architecture.angles), one, one
        )

    def target(self, stage: int, q: Float[np.ndarray, "sample n n"]) -> Float[np.ndarray, "sample n n"]:
        kbar = self.acquisition.kbar
        if stage >= len(kbar) - 1:
            return q
        gaussian = 0.5 ** ((grid.cycles(q.shape[-1]) / (2 * kbar[stage])) ** 2)  # its half width is 2·kbar
        return np.fft.irfft2(np.fft.rfft2(q) * gaussian, q.shape[1:]).astype(np.float32)

    def chain(self) -> Sequence[Block]:
        last = self.blocks[-1] if self.blocks else None
        return last.blocks if isinstance(last, Chain) else self.blocks


class UnsmoothedMFISNet(MFISNet):
    """MFISNet with q itself as every block's target."""

    name: ClassVar[str] = "mfisnet_unsmoothed"

    def target(self, stage: int, q: Float[np.ndarray, "sample n n"]) -> Float[np.ndarray, "sample n n"]:
        return q
