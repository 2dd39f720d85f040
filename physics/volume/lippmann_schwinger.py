"""The independent reference: the volume integral equation u − k²·G∗(q·u) = u_incident, solved iteratively."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from scipy import fft, special

from hpscnn.physics import grid as pixels
from hpscnn.physics import waves
from hpscnn.physics.fields import Fields
from hpscnn.physics.forward import Data, Forward, Potential, check_settings, complex_like
from hpscnn.physics.measurements import Antennas
from hpscnn.physics.precision import full_precision
from hpscnn.physics.volume.krylov import block_gmres
from hpscnn.runtime.errors import InputError

BASIS_BYTES = 2**30  # the Krylov basis is capped at this size, and the iteration restarts when it is full
NOT_CONVERGED = "Lippmann-Schwinger did not converge. q must be finite; else raise max_products or the tolerance."
Waves = Complex[Array, "wave point"]


class LippmannSchwinger(Forward):
    """F[q] by FFT convolutions and a Krylov method. It raises unless the true residual meets `tolerance`.

    `method` is "block_gmres", over all modes at once, or the paper's "bicgstab", source by source (derivatives
    always use the first). `max_products` limits the convolutions for each mode or source. The work is done on
    a `grid` that holds the waves and the detail of q that they can sense; a sharp-edged q gains from a finer one.
    """

    n: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_products: int = eqx.field(static=True)
    cycle: int = eqx.field(static=True)  # block steps between restarts
    k: Float[Array, ""]
    green: Complex[Array, "padded padded"]
    incident: Float[Array, "mode point"]  # each of norm 1, which single precision needs
    norms: Float[Array, " mode"]
    receive: Complex[Array, "receiver mode"]
    send: Complex[Array, "source mode"]

    def __init__(
        self,
        kbar: float,
        n: int = 192,
        antennas: Antennas | None = None,
        *,
        method: str = "block_gmres",
        tolerance: float = 1e-4,
        max_products: int | None = None,
        grid: int | None = None,
    ) -> None:
        check_settings(kbar, n)
        if method not in ("block_gmres", "bicgstab"):
            raise InputError(f"method must be 'block_gmres' or 'bicgstab', not {method!r}")
        antennas = antennas or Antennas.ring()
        grid = grid or fft.next_fast_len(16 * math.ceil(max(4 + 0.2 * kbar, 0.55 * kbar)), real=True)
        modes = waves.mode_count(kbar, waves.CORNER, antennas.nearest)
        incident = waves.regular_waves(kbar, modes, (pixels.axis(grid) + 1j * pixels.axis(grid)[:, None]).ravel()).T
        self.n, self.method, self.tolerance = n, method, tolerance
        self.max_products = max_products or (400 if method == "block_gmres" else 40_000)
        # Room for what contrast 3 needs, and little more: clearing an unused basis takes as long as a few steps.
        self.cycle = max(2, min(16 + int(1.2 * kbar), self.max_products, BASIS_BYTES // (8 * incident.size)))
        self.k = jnp.asarray(2 * np.pi * kbar)
        self.green = jnp.asarray(green_spectrum(kbar, grid))
        self.norms = jnp.asarray(norms := np.linalg.norm(incident, axis=1))
        self.incident = jnp.asarray(incident / norms[:, None])
        self.receive, self.send = map(jnp.asarray, waves.antenna_matrices(kbar, modes, antennas))

    def __call__(self, q: Potential) -> Data:
        return super().__call__(q) if self.method == "block_gmres" else _source_by_source(self, self._on_grid(q))

    def fields(self, q: Inexact[Array, "n n"]) -> Fields:
        fields, converged = self.attempt(q)
        return eqx.error_if(fields, ~converged, NOT_CONVERGED)

    @full_precision
    def attempt(self, q: Inexact[Array, "n n"]) -> tuple[Fields, Array]:
        """The fields, and whether they converged: single-precision cycles, restarted from the true residual."""
        load, side = self.load(q), len(self.green) // 2

        def restart(state: tuple[Array, Waves, Waves]) -> tuple[Array, Waves, Waves]:
            products, u, residual = state
            u += block_gmres(
                lambda v: self.apply(load, v), residual.astype(jnp.complex64), self.tolerance / 2, self.cycle
            )
            return products + self.cycle, u, self.incident - self.apply(load, u)

        def worst(residual: Waves) -> Float[Array, ""]:
            return jnp.linalg.norm(residual, axis=1).max()

        incident = self.incident.astype(jnp.complex128)
        _, u, residual = jax.lax.while_loop(
            lambda state: (state[0] < self.max_products) & (worst(state[2]) > self.tolerance),
            restart,
            (jnp.asarray(0), jnp.zeros_like(incident), incident),
        )
        mix = jnp.diag((0.25j) ** 0.5 * self.k * self.norms)
        weigh = jnp.asarray(pixels.resampler(self.n, side) / side)
        fields = Fields(self.outgoing(load, u) * self.norms, u.astype(jnp.complex64), mix, weigh)
        return fields, (jnp.linalg.norm(residual, axis=1) <= self.tolerance).all()

    def load(self, q: Inexact[Array, "n n"]) -> Inexact[Array, "grid grid"]:
        """k²·q on the solver's grid."""
        return self.k**2 * pixels.resample(q, len(self.green) // 2)

    def apply(self, load: Inexact[Array, "grid grid"], u: Waves) -> Waves:
        """u − G∗(load·u), in the precision of u. One axis at a time, so that rows of padding are not transformed."""
        side = len(load)
        source = (load.astype(u.dtype) * u.reshape(-1, side, side)).astype(u.dtype)
        spectrum = jnp.fft.fft(jnp.fft.fft(source, 2 * side).mT, 2 * side) * self.green.astype(u.dtype)
        return u - jnp.fft.ifft(jnp.fft.ifft(spectrum)[..., :side].mT)[..., :side].reshape(u.shape)

    def outgoing(self, load: Inexact[Array, "grid grid"], u: Waves) -> Complex[Array, "mode wave"]:
        """The scattered field of each total field u, in outgoing modes: (i/4)∫ φ·k²q·u."""
        source = (load.ravel() * u).T
        moments = self.incident @ source.real + 1j * (self.incident @ source.imag)
        return 0.25j / load.size * self.norms[:, None] * moments


@eqx.filter_jit
@full_precision
def _source_by_source(solver: LippmannSchwinger, q: Inexact[Array, "n n"]) -> Data:
    load = solver.load(q)

    def solve(source: Complex[Array, " mode"]) -> tuple[Complex[Array, " mode"], Float[Array, ""]]:
        incident = ((source * solver.norms) @ solver.incident)[None]
        u, _ = jax.scipy.sparse.linalg.bicgstab(
            lambda v: solver.apply(load, v), incident, tol=solver.tolerance / 2, maxiter=solver.max_products // 2
        )
        residual = jnp.linalg.norm(incident - solver.apply(load, u)) / jnp.linalg.norm(incident)
        return solver.outgoing(load, u)[:, 0], residual

    outgoing, residuals = jax.lax.map(solve, solver.send)
    d = (solver.receive @ outgoing.T).astype(complex_like(q))
    return eqx.error_if(d, ~(residuals <= solver.tolerance).all(), NOT_CONVERGED)


def green_spectrum(kbar: float, n: int) -> Complex[np.ndarray, "padded padded"]:
    """The spectrum, on a grid padded to 2n, of (i/4)H₀⁽¹⁾ cut off beyond the square's diagonal.

    The cut kernel has a smooth transform in closed form (Vico, Greengard and Ferrando, 2016), which makes the
    convolution spectrally accurate.
    """
    k, cut = 2 * np.pi * kbar, 1.45
    frequencies = 2 * np.pi * fft.fftfreq(4 * n, 1 / n)
    s = np.hypot(frequencies, frequencies[:, None])
    s[abs(s - k) < 1e-6] = k + 1e-6  # the singularity there is removable
    edge = s * special.j1(cut * s) * special.hankel1(0, cut * k) - k * special.j0(cut * s) * special.hankel1(1, cut * k)
    kernel = fft.ifft2((1 + 0.5j * np.pi * cut * edge) / (s * s - k * k))
    near = np.r_[:n, 3 * n : 4 * n]
    return fft.fft2(kernel[np.ix_(near, near)])
