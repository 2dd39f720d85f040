"""The layers that the networks share. All weights are float32, and a complex weight is a real pair."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from hpscnn.runtime.parallel import Carried

KERNEL = 5  # pixels along each side of a convolution's kernel

Weights = Carried  # NumPy's when freshly loaded or calibrated


def pad_with_zeros(image: Float[Array, "y x channel"], width: int) -> Float[Array, "y+2*{width} x+2*{width} channel"]:
    """Surround an image with empty space."""
    return jnp.pad(image, ((width, width), (width, width), (0, 0)))


class Convolutions(eqx.Module):
    """Convolutions with ReLUs between them, from `channels[0]` channels to one. The last layer starts at zero."""

    kernels: tuple[Float[Weights, "_ _ _ _"], ...]
    biases: tuple[Float[Weights, " _"], ...]

    def __init__(self, channels: Sequence[int], key: PRNGKeyArray) -> None:
        hidden = [
            he_normal(layer_key, (KERNEL, KERNEL, before, after), KERNEL**2 * before)
            for layer_key, (before, after) in zip(
                jax.random.split(key, len(channels) - 1), pairwise(channels), strict=True
            )
        ]
        self.kernels = (*hidden, np.zeros((KERNEL, KERNEL, channels[-1], 1), np.float32))
        self.biases = tuple(np.zeros(kernel.shape[-1], np.float32) for kernel in self.kernels)

    def __call__(
        self, image: Float[Array, "y x channel"], pad: Callable[[Array, int], Array] = pad_with_zeros
    ) -> Float[Array, "y x"]:
        for layer, (kernel, bias) in enumerate(zip(self.kernels, self.biases, strict=True)):
            padded = pad(jax.nn.relu(image) if layer else image, KERNEL // 2)[None]
            # Channels last is the layout in which XLA's CPU convolutions are fast.
            image = jax.lax.conv_general_dilated(padded, kernel, (1, 1), "VALID", None, None, ("NHWC", "HWIO", "NHWC"))
            image = image[0] + bias
        return image[..., 0]


class ChannelsFirst(Convolutions):
    """The same for an image [channel, y, x]."""

    def __init__(self, channels: Sequence[int], key: PRNGKeyArray) -> None:
        super().__init__(channels, key)

    def __call__(self, image: Float[Array, "channel y x"]) -> Float[Array, "y x"]:  # type: ignore[override]
        return super().__call__(jnp.moveaxis(image, 0, -1))


class RingConvolutions(eqx.Module):
    """Periodic convolutions that span the whole ring, given by their lowest Fourier modes. A ReLU follows each."""

    spectra: tuple[Float[Weights, "mode _ _ 2"], ...]

    def __init__(self, channels: Sequence[int], modes: int, key: PRNGKeyArray) -> None:
        self.spectra = tuple(
            he_normal(layer_key, (modes, before, after, 2), 2 * before)
            for layer_key, (before, after) in zip(
                jax.random.split(key, len(channels) - 1), pairwise(channels), strict=True
            )
        )

    def __call__(self, ring: Float[Array, "angle before"]) -> Float[Array, "angle after"]:
        for spectrum in self.spectra:
            modes = jnp.einsum("fi,fio->fo", jnp.fft.rfft(ring, axis=0)[: len(spectrum)], as_complex(spectrum))
            modes = modes.at[0].set(modes[0].real)  # a CPU ignores the imaginary part of the mean, and cuFFT need not
            ring = jax.nn.relu(jnp.fft.irfft(modes, len(ring), axis=0))
        return ring


def as_complex(pairs: Float[Weights, "*shape 2"]) -> Complex[Array, "*shape"]:
    """Read real pairs as complex numbers."""
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


def as_pairs(numbers: Complex[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape 2"]:
    """Write complex numbers as real pairs."""
    return np.stack([numbers.real, numbers.imag], -1).astype(np.float32)


def spread(values: Float[np.ndarray, "..."], axis: tuple[int, ...] | None = None) -> Float[np.ndarray, "..."]:
    """The standard deviation, or 1 where nothing varies, so that it is safe to divide by."""
    deviation = values.std(axis, dtype=np.float64).astype(np.float32)
    return np.where(deviation > 0, deviation, np.float32(1))


def he_normal(key: PRNGKeyArray, shape: tuple[int, ...], fan_in: int) -> Float[Array, "..."]:
    """Random weights that keep the size of a signal through a ReLU."""
    return jax.random.normal(key, shape, jnp.float32) * (2 / fan_in) ** 0.5
