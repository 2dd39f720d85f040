"""HPS-CNN: FYNet at the lowest frequency, then for each higher one a CNN that filters the misfit's gradient."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray, PyTree

from hpscnn.models.method import Block, Images, Inputs, Learned, TrainingStage
from hpscnn.models.methods.fynet import FirstGuess, first_guess_inputs, first_guess_stage
from hpscnn.models.networks.layers import ChannelsFirst, as_complex
from hpscnn.models.networks.refinement import Refinement
from hpscnn.physics.hps.solver import HPS, block_solver
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.precision import turn_on_64_bit
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.execution import as_on_accelerators
from hpscnn.runtime.parallel import Carried, concurrently, per_device
from hpscnn.runtime.programs import compiled
from hpscnn.runtime.scope import arithmetic
from hpscnn.runtime.traces import traced_once

Data = Complex[Carried, "frequency receiver source"]


class HPSCNN(Learned):
    """q̂ ← q̂ + network(features(F, d, q̂)) at each frequency in turn. The paper's features are q̂ and DF[q̂]*(d − F[q̂]).

    For a method of your own, subclass it, give it a `name`, and replace `features`, `network` or both. Training may
    turn and mirror the features along with the medium. Set `symmetric = False` if one has a direction.
    """

    name: ClassVar[str] = "hps_cnn"
    symmetric: ClassVar[bool] = True

    def features(self, forward: HPS, d: Complex[Array, "receiver source"], q: Float[Array, "n n"]) -> Any:
        """What a block's network sees, as [channel, y, x]. It must be pure. Training scales each channel.

        `forward` is the solver of this block's frequency and grid. It never raises, however wild q is.
        """
        predicted, transpose = jax.vjp(forward, q)  # one solve gives both forward(q) and forward.adjoint(q, …)
        # Over the area of a pixel, the gradient's size does not depend on the grid.
        return jnp.stack([q, q.size * transpose((d - predicted).conj())[0]])

    def network(self, channels: int, key: PRNGKeyArray) -> Any:
        """Any Equinox module from so many features [channel, y, x] to the correction [y, x]. It is cast to float32."""
        return ChannelsFirst([channels, *[self.architecture.channels] * 3], key)

    @property
    def stages(self) -> tuple[TrainingStage, ...]:
        kbar, only = self.acquisition.kbar, self.architecture.frequency
        frequencies = [index if only is None else only for index in range(1, len(kbar))]
        stages = first_guess_stage(self), *(TrainingStage(f"refinement at kbar {kbar[f]:g}", (f,)) for f in frequencies)
        if not self.architecture.end_to_end:
            return stages
        return *stages, TrainingStage("end to end", tuple(range(len(kbar))), rate=0.05, tuning=True)

    def block_inputs(self, stage: int, d: Data, previous: Float[Carried, "n n"] | None) -> Inputs:
        if self.stages[stage].tuning:
            return {"d": d.__array_namespace__().stack([d.real, d.imag], axis=-1)}
        if stage == 0:
            return first_guess_inputs(d, self)
        images = _features(self._without_blocks, self._solver(stage), d[0], previous)
        return self._named(images, previous)

    def inputs(self, stage: int, measurements: Measurements, previous: Images | None) -> Inputs:
        if stage == 0 or self.stages[stage].tuning:
            return super().inputs(stage, measurements, previous)
        assert previous is not None
        d, q = measurements.d[:, 0].astype(np.complex64), np.asarray(previous, np.float32)
        given = self._without_blocks, self._solver(stage)
        if as_on_accelerators():
            images = _features_on_devices(given, d, q)
        else:
            # Only our own code is covered by the key of a stored trace.
            features = _usual_features if self._has_usual_features else partial(_compiled_features, given[0])
            images = np.stack(
                list(concurrently(lambda row: np.asarray(features(given[1], d[row], q[row])), range(len(q))))
            )
        return self._named(images, q)

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        if self.stages[stage].tuning:
            return Unrolled.of(self._without_blocks, self.blocks[:stage])
        if stage == 0:
            return FirstGuess.untrained(self.architecture, key)
        return self._first_refinement(key) if stage == 1 else self.blocks[stage - 1]

    def history(self, d: Any) -> list[Float[Array, "n n"]]:
        turn_on_64_bit()
        return super().history(d)

    def chain(self) -> Sequence[Block]:
        last = self.blocks[-1] if self.blocks else None
        return last.blocks if isinstance(last, Unrolled) else self.blocks

    def _named(self, images: Any, q: Any) -> Inputs:
        """The usual features begin with the estimate. Others need it beside them."""
        return {"images": images} | ({} if self._has_usual_features else {"estimate": q[..., None, :, :]})

    @property
    def _has_usual_features(self) -> bool:
        return type(self).features is HPSCNN.features

    @property
    def _without_blocks(self) -> "HPSCNN":
        """The hooks alone, so that all blocks and all states of training share their compiled programs."""
        return replace(self, blocks=())

    def _solver(self, stage: int) -> HPS:
        tone = self.acquisition.tones[self.stages[stage].frequencies[0]]
        with jax.ensure_compile_time_eval(), arithmetic():
            return block_solver(tone.kbar, self.architecture.grid, self.acquisition.antennas, tone.wave)

    def _first_refinement(self, key: PRNGKeyArray) -> Refinement:
        n, channels = self.architecture.grid, 2
        if not self._has_usual_features:
            d, q = (
                jax.ShapeDtypeStruct(self.acquisition.antennas.shape, np.complex64),
                jax.ShapeDtypeStruct((n, n), np.float32),
            )
            with arithmetic():
                channels = jax.eval_shape(_features, self._without_blocks, self._solver(1), d, q).shape[0]
        block = Refinement.around(self.network(channels, key), channels, self.symmetric)
        made = jax.eval_shape(lambda block: block.correction(jnp.zeros((channels, n, n), np.float32)), block)
        if made.shape != (n, n):
            raise InputError(
                f"{type(self).__name__}.network turns features of shape {channels, n, n} into the shape {made.shape}. "
                f"It must give the correction [y, x], which is {n, n}"
            )
        return block


def _features(method: HPSCNN, forward: HPS, d: Any, q: Any) -> Float[Array, "channel n n"]:
    images = method.features(forward, jnp.asarray(d, jnp.complex64), jnp.asarray(q))
    if not eqx.is_array(images) or images.shape[1:] != q.shape or jnp.iscomplexobj(images):
        found = f"{images.dtype}{list(images.shape)}" if eqx.is_array(images) else f"a {type(images).__name__}"
        raise InputError(
            f"{type(method).__name__}.features returned {found}. It must return one real array [channel, y, x], "
            f"whose images have q's shape {list(q.shape)}"
        )
    return jnp.asarray(images, jnp.float32)


_compiled_features = compiled(_features)
_features_on_devices = per_device(lambda given, d, q: _features(given[0], given[1], d, q))


@traced_once
def _usual_features(forward: HPS, d: Any, q: Any) -> Float[Array, "channel n n"]:
    return HPSCNN.features(None, forward, d, q)  # type: ignore[arg-type]


class Unrolled(Block):
    """All blocks as one, to be tuned together through the solver. It reads `inputs["d"]` as real pairs."""

    network: tuple[PyTree, ...]  # each block's network
    frames: tuple[Block, ...]  # each block without its network, which leaves the fixed scales
    method: HPSCNN = eqx.field(static=True)

    one_at_a_time: ClassVar[bool] = True

    @classmethod
    def of(cls, method: HPSCNN, blocks: Sequence[Block]) -> "Unrolled":
        """Join copies of trained blocks."""
        return cls(tuple(each.network for each in blocks), tuple(each.with_network(None) for each in blocks), method)

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(map(Block.with_network, self.frames, self.network))

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        return replace(self.method, blocks=self.blocks).predict(as_complex(inputs["d"]))

    def calibrated(self, inputs: Inputs, targets: Images) -> "Unrolled":
        return self

    def loss(self, inputs: Inputs, target: Float[Array, "n n"]) -> Float[Array, ""]:
        # The error itself, which is what users average, and which a rare hard medium sways less than its square.
        scale = self.frames[-1].output_scale if len(self.frames) > 1 else 1.0  # type: ignore[attr-defined]
        return jnp.sqrt(super().loss(inputs, target) / scale**2 + 1e-12)
