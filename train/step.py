"""The data-parallel steps, over every device of every process. Blocks of one shape share their compiled code."""

from collections.abc import Callable
from functools import cache, wraps
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from hpscnn.models.method import Block
from hpscnn.runtime.cluster import all_devices
from hpscnn.train.batches import Batch
from hpscnn.train.examples import sample_errors

DEVICES = "devices"


class Learner(NamedTuple):
    """What a step changes. The loss is summed here so that the host need not ask for it until the epoch ends."""

    block: Block
    moments: PyTree
    loss_sum: Float[Array | np.ndarray, "*device"]

    @classmethod
    def of(cls, block: Block) -> "Learner":
        """The state before the first step, on the host."""
        shapes = jax.eval_shape(_optimizer(0.0, 0.0).init, block.network)
        moments = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return cls(jax.device_get(block), moments, np.zeros((), np.float32))


def on_all_devices(step: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`pmap` over our own processes' devices, which are known only at the first call. A host may have more."""
    mapped = cache(lambda: jax.pmap(step, DEVICES, devices=all_devices()))
    return wraps(step)(lambda *arguments: mapped()(*arguments))


def _optimizer(rate: float | Array, weight_decay: float | Array) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate, b2=0.99, weight_decay=weight_decay))


@on_all_devices
def train_step(learner: Learner, batch: Batch, rates: Float[Array, " 2"]) -> Learner:
    """One AdamW step on the batch's mean loss. `rates` holds the learning rate and the weight decay."""

    def loss_sum(network: PyTree) -> Float[Array, ""]:
        block = learner.block.with_network(network)
        losses = block.over_batch(block.loss, batch.inputs, jnp.asarray(batch.target))
        return (losses * batch.weight).sum()

    network = learner.block.network
    (loss, gradient), count = jax.lax.psum((jax.value_and_grad(loss_sum)(network), batch.weight.sum()), DEVICES)
    gradient = jax.tree.map(lambda total: total.conj() / count, gradient)  # JAX's complex gradients are conjugated
    update, moments = _optimizer(*rates).update(gradient, learner.moments, network)
    block = learner.block.with_network(optax.apply_updates(network, update))
    return Learner(block, moments, learner.loss_sum + loss / count)


@on_all_devices
def add_errors(total: Float[Array, ""], block: Block, batch: Batch) -> Float[Array, ""]:
    """Add the relative errors of a batch's samples to `total`."""
    errors = sample_errors(block.over_batch(block, batch.inputs), batch.target)
    return total + jax.lax.psum((batch.weight * errors).sum(), DEVICES)


def advance(step: Callable[..., PyTree], state: PyTree, *arguments: PyTree) -> PyTree:
    """Queue `step(state, …)`, then wait for the step before it. Nothing is copied and the devices stay busy.

    A host that runs 32 steps ahead fills XLA's queue, and on CPUs that deadlocks the sum over the devices.
    """
    queued = step(state, *arguments)
    jax.block_until_ready(jax.tree.leaves(state)[0])
    return queued


def replicated(tree: PyTree) -> PyTree:
    """A copy for each local device."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (jax.local_device_count(), *leaf.shape)), tree)


def one_copy(tree: PyTree) -> PyTree:
    """The first device's copy, on the host."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0, ...], tree)
