"""What single scattering tells of a volume's spectrum: each view sees a cap of a sphere through the origin (Ewald)."""

from collections.abc import Callable
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpscnn.physics.holography.march import Optics, View, Waves

Spectrum = Float[Array, "z *pixel"]  # in the order of an FFT


def cap(optics: Optics, view: View, shape: tuple[int, ...]) -> tuple[Waves, list[Array]]:
    """The waves of a view, and the place of each in an FFT of the volume, which has this shape."""
    waves = optics.waves(view, shape[1:])
    z, (x, *y) = optics.thickness * (waves.along - waves.beam), waves.across
    if view.angle is not None:
        cosine, sine = jnp.cos(view.angle), jnp.sin(view.angle)
        z, x = z * cosine + x * sine, x * cosine - z * sine
    places = [each * (n / 2 / np.pi) for each, n in zip((z, x, *y), shape, strict=True)]
    held = (abs(z) <= np.pi * 1.001) & (abs(x) <= np.pi * 1.001)
    return waves._replace(recorded=waves.recorded & held), jnp.broadcast_arrays(*places)


def summed(of: Callable[[View], tuple[list[Array], Array]], views: View, used: Array, empty: Spectrum) -> Spectrum:
    """Add up the values that the first so many views have at their places.

    Each stands for a whole line of the spectrum, which one view cannot resolve.
    """

    def add(index: Array, total: Array) -> Array:
        places, values = of(jax.tree.map(lambda each: each[index], views))
        indices, shares = _corners(places, empty.shape)
        return total.at[indices].add(shares * values, mode="promise_in_bounds")

    return len(empty) * jax.lax.fori_loop(0, used, add, empty.ravel()).reshape(empty.shape)


def opposite(spectrum: Array) -> Array:
    """Each entry's value at the opposite frequency. What is seen of that in a real volume is seen of both."""
    return jnp.roll(jnp.flip(spectrum), (1,) * spectrum.ndim, tuple(range(spectrum.ndim)))


def at_places(spectrum: Spectrum, places: list[Array]) -> Array:
    indices, shares = _corners(places, spectrum.shape)
    return (spectrum.ravel().at[indices].get(mode="promise_in_bounds") * shares).sum(0)


def _corners(places: list[Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Flat indices, and their shares for linear interpolation along z and x. A place lies on the grid along y."""
    below, indices, shares = [jnp.floor(each) for each in places[:2]], [], []
    for steps in product((0, 1), repeat=2):
        corner = [*(each + step for each, step in zip(below, steps, strict=True)), *map(jnp.round, places[2:])]
        indices.append(jnp.ravel_multi_index(tuple(each.astype(jnp.int32) for each in corner), shape, "wrap"))
        shares.append((1 - abs(places[0] - corner[0])) * (1 - abs(places[1] - corner[1])))
    return jnp.stack(indices), jnp.stack(shares)
