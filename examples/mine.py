"""A variant of HPS-CNN. Its networks also see the misfit's curvature, and have a wider view."""

import equinox as eqx
import jax
import jax.numpy as jnp

from hpscnn import models


class Mine(models.HPSCNN):
    """Train it with `hpscnn train --method=examples/mine.py:Mine`."""

    name = "mine"

    def features(self, forward, d, q):
        """The estimate, the misfit's gradient, and the Hessian's response to that gradient."""
        gradient = forward.adjoint(q, d - forward(q))
        return jnp.stack([q, gradient, forward.adjoint(q, forward.derivative(q, gradient))])

    def network(self, channels, key):
        """Dilated convolutions. The last starts at zero, so that an untrained block leaves the estimate as it is."""
        width, keys, relu = self.architecture.channels, jax.random.split(key, 3), eqx.nn.Lambda(jax.nn.relu)
        first = eqx.nn.Conv2d(channels, width, 3, padding="SAME", key=keys[0])
        wide = eqx.nn.Conv2d(width, width, 3, padding="SAME", dilation=2, key=keys[1])
        last = jax.tree.map(jnp.zeros_like, eqx.nn.Conv2d(width, 1, 3, padding="SAME", key=keys[2]))
        return eqx.nn.Sequential([first, relu, wide, relu, last, eqx.nn.Lambda(lambda image: image[0])])
