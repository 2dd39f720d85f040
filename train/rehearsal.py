"""Train a network that is applied again and again. It learns from the estimates that it has made itself.

A pool of media is on its way through the passes. A step takes a few of them one pass further, and now and then puts
a new medium in one's place. No gradient crosses a pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hpscnn.models.method import Block, Inputs
from hpscnn.models.networks.pass_filter import PassFilter, Trial, begin
from hpscnn.runtime.parallel import Carried
from hpscnn.train import soap
from hpscnn.train.batches import Batch
from hpscnn.train.examples import Rows
from hpscnn.train.settings import Settings
from hpscnn.train.step import DEVICES, Learner, on_all_devices

GROUPS = 12  # batches in the pool
RENEWED = 0.12  # of the media in each step, so that one lives through about eight passes


class Memory(NamedTuple):
    """What a rehearsal keeps in the place of Adam's moments. The pool's arrays are [group, sample, ...]."""

    moments: list[soap.Moments]
    pool: Trial
    count: Int[Carried, "*device"]
    seed: Int[Carried, "*device"]


@dataclass(frozen=True)
class Practice:
    """`count` media, as `Examples`. They take turns with the responses that were `measured` on a few."""

    media: Callable[[Rows], Float[np.ndarray, "sample unknown n n"]]
    count: int
    measured: Inputs

    def __len__(self) -> int:
        return self.count

    @property
    def sample_bytes(self) -> int:
        return sum(values[0].nbytes for values in self.measured.values())

    def read(self, rows: Rows) -> tuple[Inputs, np.ndarray]:
        media = self.media(rows)
        return {name: values[rows % len(values)] for name, values in self.measured.items()} | {
            "medium": media
        }, media.copy()


def first_learner(block: Block, settings: Settings, shape: tuple[int, ...]) -> Learner:
    """The state before the first step, for objects of this shape."""
    pool = Trial(*[np.zeros((GROUPS, settings.batch, *shape), np.float32)] * len(Trial._fields))
    moments = [soap.Moments.of(weights) for weights in jax.tree.leaves(block.network)]
    memory = Memory(moments, pool, np.zeros((), np.int32), np.asarray(settings.seed, np.int32))
    return Learner(jax.device_get(block), memory, np.zeros((), np.float32))


@on_all_devices
def rehearsal_step(learner: Learner, batch: Batch, rates: Float[Array, " 2"]) -> Learner:
    """The batch offers new media for one group of the pool. The result does not depend on the number of devices."""
    (moments, pool, count, seed), block = learner.moments, learner.block
    assert isinstance(block, PassFilter)
    share, size, group = len(batch.weight), pool.medium.shape[1], count % GROUPS
    slots = jax.lax.axis_index(DEVICES) * share + jnp.arange(share)

    def chosen(slot: Array, inputs: Inputs) -> tuple[Trial, Array]:
        first, second, third = jax.random.split(
            jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), count), slot), 3
        )
        renewed = (count < GROUPS) | (jax.random.uniform(first, dtype=jnp.float32) < RENEWED)
        old = jax.tree.map(lambda values: values[group, jnp.minimum(slot, size - 1)], pool)
        return jax.tree.map(lambda new, kept: jnp.where(renewed, new, kept), begin(inputs, second), old), third

    def loss_sum(network: Any) -> tuple[Array, Trial]:
        losses, after = jax.vmap(block.with_network(network).rehearse)(trials, keys)  # type: ignore[attr-defined]
        return jnp.where(slots < size, losses, 0).sum() / size, after

    trials, keys = jax.vmap(chosen)(slots, batch.inputs)
    (loss, after), gradient = jax.value_and_grad(loss_sum, has_aux=True)(block.network)
    loss, gradient = jax.lax.psum((loss, gradient), DEVICES)
    after = jax.lax.all_gather(after, DEVICES, tiled=True)
    pool = jax.tree.map(lambda values, new: values.at[group].set(new[:size]), pool, after)
    weights, structure = jax.tree.flatten(block.network)
    directions, moments = soap.directions(jax.tree.leaves(gradient), moments, count + 1)
    weights = [each - rates[0] * (move + rates[1] * each) for each, move in zip(weights, directions, strict=True)]
    memory = Memory(moments, pool, count + 1, seed)
    return Learner(block.with_network(jax.tree.unflatten(structure, weights)), memory, learner.loss_sum + loss)
