"""The network that `newton_cnn` applies again and again: convolutions on the image's own grid, and coarse levels."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hpscnn.models.networks.unet import Layer

LEVELS = 2  # each half as fine. They see the shape that an edge belongs to


class Corrector(eqx.Module):
    """From `before` channels to `after`, on any grid. It starts at zero."""

    first: Layer
    fine: tuple[Layer, ...]
    coarse: tuple[tuple[Layer, ...], ...]
    last: Layer

    def __init__(self, before: int, channels: int, after: int, key: PRNGKeyArray) -> None:
        keys = iter(jax.random.split(key, 5 + 2 * LEVELS))

        def layer() -> Layer:
            return Layer(channels, channels, next(keys), gain=1)

        self.first = Layer(before, channels, next(keys), gain=1)
        self.fine = tuple(layer() for _ in range(4))
        self.coarse = tuple((layer(), layer(), Layer(channels, channels, None)) for _ in range(LEVELS))
        self.last = Layer(channels, after, None)

    def __call__(self, image: Float[Array, "n n before"]) -> Float[Array, "n n after"]:
        n, gelu = len(image), jax.nn.gelu

        def with_coarse(image: Array, level: int) -> Array:
            if level == LEVELS:
                return image
            down, up, out = self.coarse[level]
            half = image.reshape(len(image) // 2, 2, len(image) // 2, 2, -1).mean((1, 3))
            half = with_coarse(half + down(gelu(half)), level + 1)
            return image + out(gelu(half + up(gelu(half)))).repeat(2, 0).repeat(2, 1)

        image = self.first(jnp.pad(image, ((0, -n % 2**LEVELS),) * 2 + ((0, 0),)))
        image = with_coarse(image + self.fine[1](gelu(self.fine[0](gelu(image)))), 0)
        return self.last(gelu(image + self.fine[3](gelu(self.fine[2](gelu(image))))))[:n, :n]
