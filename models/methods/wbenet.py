"""The uncompressed Wide-band Equivariant Network (Zhang et al.): learned back-projections, then one CNN."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from hpscnn.models.method import Block, Images, Inputs, Learned, TrainingStage
from hpscnn.models.networks.layers import Convolutions, Weights, as_complex, as_pairs, spread
from hpscnn.models.networks.polar import EXTENT, on_ring, radial_mean, require_ring, to_square
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.parallel import Carried


def angular_spectrum(
    d: Complex[Carried, "*batch receiver source"], antennas: Antennas, angles: int
) -> Float[Carried, "*batch 2 {angles} {angles}"]:
    """The Fourier coefficients d̂[a, b] over receiver and source, arranged as [real or imaginary, a + b, a]."""
    total, a = np.arange(angles)[:, None], np.arange(angles)
    arrays = d.__array_namespace__()
    spectrum = arrays.fft.fft2(on_ring(d, antennas, angles), norm="forward")[..., a, (total - a) % angles]
    return arrays.stack([spectrum.real, spectrum.imag], axis=-3).astype(np.float32)


class BackProjection(eqx.Module):
    """α[j, ρ] = Re Σ_rs A[r, ρ] d[r + j, s + j] B[s, ρ] / angles², for each frequency.

    A and B start as exp(±ikρ cos θ), which makes this the adjoint of the Born approximation in the far field.
    """

    receiver_kernel: Float[Weights, "frequency angle radius 2"]
    source_kernel: Float[Weights, "frequency angle radius 2"]

    def __init__(self, acquisition: Acquisition, angles: int) -> None:
        k = 2 * np.pi * acquisition.kbar[:, None, None]
        theta, rho = 2 * np.pi * np.arange(angles)[:, None] / angles, (np.arange(angles) + 0.5) / angles * EXTENT
        wave = np.exp(1j * k * rho * np.cos(theta))
        far_field_phase = np.exp(1j * (k * acquisition.antennas.receiver_radii[0] + np.pi / 4))
        self.receiver_kernel, self.source_kernel = as_pairs(wave / far_field_phase), as_pairs(wave.conj())

    def __call__(self, spectrum: Float[Array, "frequency 2 angle angle"]) -> Float[Array, "angle radius frequency"]:
        """Shifting both indices by j multiplies d̂[a, b] by exp(i(a + b)θ_j), so one FFT over a + b gives every j."""
        angles = spectrum.shape[-1]
        total, a = np.arange(angles)[:, None], np.arange(angles)
        receiver, source = (jnp.fft.ifft(as_complex(k), axis=1) for k in (self.receiver_kernel, self.source_kernel))
        kernel = receiver[:, None] * source[:, (total - a) % angles]
        modes = jnp.einsum("fta,ftar->trf", as_complex(jnp.moveaxis(spectrum, 1, -1)), kernel)
        return jnp.fft.ifft(modes, axis=0, norm="forward").real


class WideBand(Block):
    """The back-projections of all frequencies, on the square, are the channels of a CNN."""

    network: tuple[BackProjection, Convolutions]
    channel_scales: Float[Weights, " frequency"]
    mean: Float[Weights, "n n"]
    deviation: Float[Weights, ""]

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        back_project, cnn = self.network
        images = to_square(back_project(inputs["spectrum"]) / self.channel_scales, len(self.mean))
        return self.mean + self.deviation * cnn(images)

    def calibrated(self, inputs: Inputs, targets: Images) -> "WideBand":
        polar = np.asarray(_back_project_all(self.network[0], inputs["spectrum"]))
        mean = radial_mean(np.asarray(targets))
        return replace(self, channel_scales=spread(polar, (0, 1, 2)), mean=mean, deviation=spread(targets - mean))

    def loss(self, inputs: Inputs, target: Float[Array, "n n"]) -> Float[Array, ""]:
        return super().loss(inputs, target) / self.deviation**2


_back_project_all = jax.jit(jax.vmap(BackProjection.__call__, (None, 0)))


class WBENet(Learned):
    """One network over all frequencies, trained in one stage."""

    name: ClassVar[str] = "wbenet"

    @property
    def stages(self) -> tuple[TrainingStage, ...]:
        require_ring(self.acquisition.antennas, self.name)
        if self.architecture.frequency is not None:
            raise InputError(f"{self.name} uses every frequency. Leave out --frequency, or use fynet")
        return (TrainingStage("all frequencies", tuple(range(len(self.acquisition.kbar))), effort=4.0),)

    def block_inputs(self, stage: int, d: Any, previous: Any) -> Inputs:
        return {"spectrum": angular_spectrum(d, self.acquisition.antennas, self.architecture.angles)}

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        frequencies, n, width = len(self.acquisition.kbar), self.architecture.grid, self.architecture.polar_channels
        network = (
            BackProjection(self.acquisition, self.architecture.angles),
            Convolutions([frequencies, width, width], key),
        )
        return WideBand(
            network, np.ones(frequencies, np.float32), np.zeros((n, n), np.float32), np.ones((), np.float32)
        )
