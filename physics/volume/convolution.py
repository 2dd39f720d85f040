"""The volume integral operator on a uniform grid: a medium turns a field into sources, and G radiates them."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from scipy import fft, special

from hpscnn.physics.hps.batching import for_each

Waves = Complex[Array, "wave point"]


class Load(NamedTuple):
    """A `Contrast` on the solver's grid, with κ² taken into its mass."""

    mass: Inexact[Array, "grid grid"]
    stiffness: Inexact[Array, "grid grid"] | None

    def sources(self, u: Waves) -> Waves:
        """κ²·mass·u + ∇·(stiffness·∇u), in the precision of u. The divergence is minus the gradient's transpose."""
        u = u.reshape(-1, *self.mass.shape)
        sources = self.mass.astype(u.dtype) * u
        if self.stiffness is not None:
            slope, stiffness = differences(len(self.mass)), self.stiffness.astype(u.dtype)
            sources -= along_x(slope.T, stiffness * along_x(slope, u))
            sources -= along_x(slope.T, stiffness.T * along_x(slope, u.mT)).mT
        return sources.reshape(len(u), -1)


def along_x(
    matrix: Float[np.ndarray, "grid grid"], u: Complex[Array, "wave grid grid"]
) -> Complex[Array, "wave grid grid"]:
    """Apply a real matrix to every row, by two real products."""
    matrix = matrix.T.astype(u.real.dtype)
    return jax.lax.complex(u.real @ matrix, u.imag @ matrix)


@cache
def differences(grid: int) -> Float[np.ndarray, "grid grid"]:
    """d/dx by the widest central difference that fits. Fields are not periodic, so the FFT cannot give it."""
    matrix = np.zeros((grid, grid))
    for row in range(1, grid - 1):
        width = min(row, grid - 1 - row)
        steps = np.arange(1, width + 1)
        weights = -np.cumprod((steps - 1 - width) / (steps + width)) * grid / steps
        matrix[row, row + steps], matrix[row, row - steps] = weights, -weights
    return matrix


def radiate(green: Complex[Array, "padded padded"], sources: Waves) -> Waves:
    """G∗sources, in their precision. One axis at a time, so that rows of padding are not transformed."""
    side, green = len(green) // 2, green.astype(sources.dtype)

    def convolve(source: Complex[Array, "grid grid"]) -> Complex[Array, "grid grid"]:
        spectrum = jnp.fft.fft(jnp.fft.fft(source, 2 * side).T, 2 * side) * green
        return jnp.fft.ifft(jnp.fft.ifft(spectrum)[:, :side].T)[:, :side]

    return for_each(convolve, sources.reshape(-1, side, side)).reshape(sources.shape)


def green_spectrum(kbar: float | complex, n: int) -> Complex[np.ndarray, "padded padded"]:
    """The spectrum, on a grid padded to 2n, of (i/4)H₀⁽¹⁾ cut off beyond the square's diagonal.

    The cut kernel has a smooth transform in closed form (Vico, Greengard and Ferrando, 2016), which makes the
    convolution spectrally accurate. It is even along both axes, so a quarter of it is enough.
    """
    k, cut = 2 * np.pi * kbar, 1.45
    frequencies = np.pi / 2 * np.arange(2 * n + 1)
    s = np.hypot(frequencies, frequencies[:, None])
    s[abs(s - k) < 1e-6] = k.real + 1e-6  # the singularity there is removable
    edge = s * special.j1(cut * s) * special.hankel1(0, cut * k) - k * special.j0(cut * s) * special.hankel1(1, cut * k)
    kernel = fft.idctn((1 + 0.5j * np.pi * cut * edge) / (s * s - k * k), type=1)
    near = np.r_[: n + 1, n - 1 : 0 : -1]
    return fft.fft2(kernel[np.ix_(near, near)])
