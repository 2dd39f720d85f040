"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of the gradients' covariance along a kernel's axes.

Neighbouring pixels are so alike that plain Adam needs several times the steps to learn from their differences.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hpscnn.runtime.parallel import Carried

MOMENTUM, MEMORY = 0.9, 0.99
REFRESH = 10  # steps between updates of the bases, after the first few
LARGEST = 3.0  # of an update, in learning rates

Kernel = Float[Carried, "*shape"]


class Moments(NamedTuple):
    """Of one array of weights. A kernel has a covariance and a basis for its taps, its inputs and its outputs."""

    mean: Kernel
    square: Kernel  # in the bases
    covariances: list[Float[Carried, "..."]]
    bases: list[Float[Carried, "..."]]

    @classmethod
    def of(cls, weights: Kernel) -> "Moments":
        sizes = _as_three_axes(weights).shape if weights.ndim == 4 else ()
        zero, bases = np.zeros(weights.shape, np.float32), [np.eye(size, dtype=np.float32) for size in sizes]
        return cls(zero, zero, [0 * basis for basis in bases], bases)


def directions(
    gradients: list[Array], moments: list[Moments], count: Int[Array, ""]
) -> tuple[list[Array], list[Moments]]:
    """What to subtract from the weights at a learning rate of 1, in step number `count` from 1."""
    size = jnp.maximum(jnp.sqrt(sum(jnp.vdot(each, each) for each in gradients)), 1)
    made = [
        _direction(each / size, own, count.astype(jnp.float32)) for each, own in zip(gradients, moments, strict=True)
    ]
    due, moments = (count <= 2 * REFRESH) | (count % REFRESH == 0), [own for _, own in made]
    bases = jax.lax.cond(due, lambda: [_refreshed(own) for own in moments], lambda: [own.bases for own in moments])
    return [direction for direction, _ in made], [
        own._replace(bases=new) for own, new in zip(moments, bases, strict=True)
    ]


def _direction(gradient: Array, own: Moments, count: Array) -> tuple[Array, Moments]:
    mean = MOMENTUM * own.mean + (1 - MOMENTUM) * gradient
    square = MEMORY * own.square + (1 - MEMORY) * _rotated(gradient, own.bases) ** 2
    scaled = _rotated(mean, own.bases) / (1 - MOMENTUM**count) / (jnp.sqrt(square / (1 - MEMORY**count)) + 1e-10)
    covariances = []
    for axis, old in enumerate(own.covariances):
        rows = jnp.moveaxis(_as_three_axes(gradient), axis, 0).reshape(len(old), -1)
        covariances.append(MEMORY * old + (1 - MEMORY) * rows @ rows.T)
    direction = _rotated(scaled, [basis.T for basis in own.bases]).clip(-LARGEST, LARGEST)
    return direction, Moments(mean, square, covariances, own.bases)


def _refreshed(own: Moments) -> list[Array]:
    """One step of orthogonal iteration, which keeps the vectors in their order."""
    return [
        jnp.linalg.qr(each @ basis + 1e-20 * basis)[0] for each, basis in zip(own.covariances, own.bases, strict=True)
    ]


def _rotated(kernel: Array, bases: list[Array]) -> Array:
    return jnp.einsum("abc,ai,bj,ck->ijk", _as_three_axes(kernel), *bases).reshape(kernel.shape) if bases else kernel


def _as_three_axes(kernel: Kernel) -> Float[Carried, "tap before after"]:
    return kernel.reshape(-1, *kernel.shape[2:])
