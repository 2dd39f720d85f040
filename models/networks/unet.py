"""A small U-Net. Its coarse levels see a whole object at once, which three plain convolutions cannot."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpscnn.models.networks.layers import Weights, he_normal

WIDTHS = (1, 2, 3, 4)  # of each level, in multiples of the finest one's channels


class Layer(eqx.Module):
    """A 3 × 3 convolution."""

    kernel: Float[Weights, "3 3 before after"]
    bias: Float[Weights, " after"]

    def __init__(self, before: int, after: int, key: PRNGKeyArray | None, gain: int = 2) -> None:
        """Without a key it starts at zero. `gain` is that of its first weights on a signal's power."""
        shape = 3, 3, before, after
        self.kernel = np.zeros(shape, np.float32) if key is None else he_normal(key, shape, 18 * before // gain)
        self.bias = np.zeros(after, np.float32)

    def __call__(self, image: Float[Array, "y x before"]) -> Float[Array, "y x after"]:
        layout = "NHWC", "HWIO", "NHWC"
        return jax.lax.conv_general_dilated(image[None], self.kernel, (1, 1), "SAME", None, None, layout)[0] + self.bias


class UNet(eqx.Module):
    """From `before` channels to `after`, on any grid. It starts at zero."""

    down: tuple[tuple[Layer, Layer], ...]
    up: tuple[tuple[Layer, Layer], ...]
    last: Layer

    def __init__(self, before: int, channels: int, after: int, key: PRNGKeyArray) -> None:
        widths, keys = [channels * width for width in WIDTHS], iter(jax.random.split(key, 4 * len(WIDTHS)))

        def pair(before: int, width: int) -> tuple[Layer, Layer]:
            return Layer(before, width, next(keys)), Layer(width, width, next(keys))

        self.down = tuple(map(pair, [before, *widths[:-1]], widths))
        self.up = tuple(map(pair, widths[:0:-1], widths[-2::-1]))
        self.last = Layer(channels, after, None)

    def __call__(self, image: Float[Array, "n n before"]) -> Float[Array, "n n after"]:
        n, skipped = len(image), []
        image = jnp.pad(image, ((0, -n % 2 ** len(self.up)),) * 2 + ((0, 0),))
        for level, (first, second) in enumerate(self.down):
            if level:
                image = image.reshape(len(image) // 2, 2, len(image) // 2, 2, -1).mean((1, 3))
            image = jax.nn.relu(first(image))
            skipped.append(image := image + jax.nn.relu(second(image)) / 2)
        for (narrow, mix), skip in zip(self.up, skipped[-2::-1], strict=True):
            image = jax.nn.relu(mix(skip + narrow(image).repeat(2, 0).repeat(2, 1) / 2))
        return self.last(image)[:n, :n]
