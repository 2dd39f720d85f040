"""The field of sources in a box of voxels: k²·G∗s for scalar waves, and (k² + ∇∇·)G∗s for Maxwell's equations.

G = exp(ikr)/(4πr) is cut off beyond the box's diagonal, which makes its spectrum smooth (Vico, Greengard and
Ferrando, 2016), and is then band-limited to the grid. The convolution is a product in a basis of cosines and sines on
the doubled box. Up to a hundred voxels a side, real matrices reach that basis faster than the FFT does.

Lengths are in voxels. A field is [component, z, y, wave, x], so that every transform is one plain matrix product.
"""

import math
from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hpscnn.physics.hps.batching import for_each
from hpscnn.physics.space.parts import Parts

# The place of each entry of a symmetric tensor among its six distinct ones. Components are in the order z, y, x.
ENTRY = ((0, 3, 4), (3, 1, 5), (4, 5, 2))
PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def green_spectrum(k: float | complex, shape: tuple[int, ...], vector: bool) -> Complex[np.ndarray, "z _entry y x"]:
    """The operator's eigenvalues, which a cosine and a sine share. Maxwell's equations have six entries."""
    cut = math.hypot(*shape) + 2
    counts = [math.ceil((n + cut) / 2) + 1 for n in shape]
    along = np.ix_(*map(_frequencies, counts))
    s = np.sqrt(sum(each**2 for each in along))

    def integral(rate: np.ndarray) -> np.ndarray:
        """∫exp(i·rate·r)dr up to the cut."""
        return cut * np.exp(0.5j * rate * cut) * np.sinc(rate * cut / (2 * np.pi))

    green, entries = (integral(k + s) - integral(k - s)) / (2j * s), []
    for i, j in PAIRS if vector else PAIRS[:1]:
        symbol = green * (k**2 * (i == j) - vector * along[i] * along[j])
        for axis, (n, count) in enumerate(zip(shape, counts, strict=True)):
            symbol = np.tensordot(symbol, _truncation(n, count, odd=i != j and axis in (i, j)), (0, 1))
        entries.append(symbol)
    return np.stack(entries, axis=1)


def radiate(spectrum: Parts, sources: Parts) -> Parts:
    """Convolve, in the precision of the sources. Each plane of the doubled box is finished while it is in the cache."""
    count, depth, height, _, width = sources.real.shape
    # Along its own axis a component takes the basis that is shifted by a quarter period. The odd entries of the
    # tensor then are plain products too.
    z, y, x = (
        [_basis(n, shifted=count > 1 and component == axis).astype(sources.real.dtype) for component in range(count)]
        for axis, n in enumerate((depth, height, width))
    )

    def plane(entries: Parts, values: list[Parts]) -> list[Parts]:
        values = [_along_last(x[i], _along_first(y[i], each)) for i, each in enumerate(values)]
        values = [reduce(add, (entries[ENTRY[i][j]] * values[j] for j in range(count))) for i in range(count)]
        return [_along_first(y[i].T, _along_last(x[i].T, each)) for i, each in enumerate(values)]

    def doubled(part: Float[Array, "z entry y x"]) -> Float[Array, "_z entry _y 1 _x"]:
        return jnp.tile(part, (2, 1, 2, 2))[:, :, :, None]

    planes = for_each(plane, spectrum.each(doubled), [_along_first(z[i], sources[i]) for i in range(count)])
    return Parts.stack([_along_first(z[i].T, each) for i, each in enumerate(planes)])


def _along_first(matrix: Float[np.ndarray, "new old"], values: Parts) -> Parts:
    return values.each(lambda part: (matrix @ part.reshape(len(part), -1)).reshape(-1, *part.shape[1:]))


def _along_last(matrix: Float[np.ndarray, "new old"], values: Parts) -> Parts:
    return values.each(lambda part: (part.reshape(-1, part.shape[-1]) @ matrix.T).reshape(*part.shape[:-1], -1))


def _frequencies(count: int) -> Float[np.ndarray, " count"]:
    """In radians per voxel. They lie between the usual ones, so that each has both a cosine and a sine."""
    return np.pi * (np.arange(count) + 0.5) / count


def _basis(n: int, shifted: bool) -> Float[np.ndarray, "_twice n"]:
    phases = np.outer(_frequencies(n), np.arange(n)) - shifted * np.pi / 2
    return np.concatenate([np.cos(phases), np.sin(phases)]) / math.sqrt(n)


def _truncation(n: int, count: int, odd: bool) -> Float[np.ndarray, "n count"]:
    """From a finely sampled spectrum to the kernel at distances below n, and on to the spectrum of that."""
    wave, apart = np.sin if odd else np.cos, np.arange(1 - n, n)
    return wave(np.outer(_frequencies(n), apart)) @ wave(np.outer(apart, _frequencies(count))) / count
