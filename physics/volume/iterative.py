"""The scattering matrix from the integral equation u − G∗(κ²·mass·u + ∇·(stiffness·∇u)) = φ, for all modes at once."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact
from scipy import fft

from hpscnn.physics import clearance, waves
from hpscnn.physics import grid as pixels
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.fields import Fields, split
from hpscnn.physics.medium import Contrast
from hpscnn.physics.operator import Coefficients, Solved
from hpscnn.physics.scattering import ModeFields, ModeOperator, Rigged, rings
from hpscnn.physics.volume.convolution import Load, Waves, along_x, differences, green_spectrum, radiate
from hpscnn.physics.volume.krylov import block_gmres
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import on_host

BASIS_BYTES = 2**30  # the Krylov basis is capped at this size, and the iteration restarts when it is full
FEWEST_POINTS = 2.2  # to a wavelength


class IterativeSolver(ModeOperator):
    """The Green's function and the modes on a grid. Build it with `iterative_solver`."""

    failure: ClassVar[str] = "Lippmann-Schwinger did not converge. Raise max_products or the tolerance, or use HPS."
    tolerance: float = eqx.field(static=True)
    max_products: int = eqx.field(static=True)
    cycle: int = eqx.field(static=True)  # block steps between restarts, in a lossless TM medium
    k: Inexact[Carried, ""]
    green: Complex[Carried, "padded padded"]
    incident: Inexact[Carried, "mode point"]  # each of norm 1 where the medium may be, which single precision needs
    norms: Float[Carried, " mode"]
    clear: Bool[Carried, "grid grid"]  # of the antennas: where the modes sum to their fields
    smooth: Float[Carried, "grid n"]  # from pixels to the grid
    cells: Float[Carried, "grid n"]  # the same where that would ring

    def solve(self, coefficients: Coefficients) -> Solved:
        contrast = Contrast(*coefficients)
        load = self.load(contrast)
        u, residual = self.total_fields(load, self.incident.astype(jnp.complex128), jnp.iscomplexobj(coefficients))
        # By symmetry the residual's term cancels the first order of T's error (Schwinger's variational principle).
        sources = load.sources(u)
        t = self.outgoing(sources) + 0.25j / load.mass.size * self.norms[:, None] * (sources @ residual.T)
        derivative = ModeFields(self.fields(u, contrast), self.norms, not jnp.iscomplexobj(coefficients))
        return Solved(t * self.norms, derivative, (jnp.linalg.norm(residual, axis=1) <= self.tolerance).all())

    def total_fields(self, load: Load, incident: Waves, lossy: bool) -> tuple[Waves, Waves]:
        """The solutions for incident fields of norm 1, and their residuals.

        The cycles run in single precision, and each is restarted from the true residual.
        """
        cycle = 3 * self.cycle if lossy or load.stiffness is not None else self.cycle
        cycle = max(2, min(cycle, self.max_products, BASIS_BYTES // (8 * incident.size)))

        def restart(state: tuple[Array, Waves, Waves]) -> tuple[Array, Waves, Waves]:
            products, u, residual = state
            u += block_gmres(lambda v: self.apply(load, v), residual.astype(jnp.complex64), self.tolerance / 2, cycle)
            return products + cycle, u, incident - self.apply(load, u)

        def unfinished(state: tuple[Array, Waves, Waves]) -> Bool[Array, ""]:
            products, _, residual = state
            return (products < self.max_products) & (jnp.linalg.norm(residual, axis=1).max() > self.tolerance)

        start = jnp.asarray(0), incident, radiate(self.green, load.sources(incident))
        return jax.lax.while_loop(unfinished, restart, start)[1:]

    def resolves(self, permittivity: Any) -> Any:
        return FEWEST_POINTS * on_host(self.k).real / (2 * np.pi) * permittivity**0.5 <= len(self.clear)

    def load(self, contrast: Contrast) -> Load:
        """The medium on the solver's grid."""
        to_grid = self._to_grid(contrast)
        mass, stiffness = jax.tree.map(lambda image: self.clear * (to_grid @ image @ to_grid.T), contrast)
        return Load(self.k**2 * mass, stiffness)

    def apply(self, load: Load, u: Waves) -> Waves:
        """The left side of the equation, in the precision of u."""
        return u - radiate(self.green, load.sources(u))

    def outgoing(self, sources: Waves) -> Complex[Array, "mode wave"]:
        """What each of the sources radiates, in outgoing modes: (i/4)∫ φ·source."""
        moments = self.incident @ sources.real.T + 1j * (self.incident @ sources.imag.T)
        return 0.25j / self.clear.size * self.norms[:, None] * moments

    def fields(self, u: Waves, contrast: Contrast) -> Fields:
        """The derivative of the reactions among these total fields."""
        parts = [u.astype(jnp.complex64).reshape(-1, *self.clear.shape)]
        if contrast.stiffness is not None:
            slope = differences(len(self.clear))
            parts += [along_x(slope, parts[0].mT).mT, along_x(slope, parts[0])]
        points = split((self.clear * jnp.stack(parts, 1)).reshape(len(u), -1).T)
        units = 0.25j / self.clear.size * jnp.array([self.k**2, -1, -1])[: len(parts)]
        return Fields(points, None, None, None, units, self._to_grid(contrast))

    def _to_grid(self, contrast: Contrast) -> Float[Array, "grid n"]:
        return jnp.where(rings(contrast), self.cells, self.smooth)


def grid_for(wavelengths: float, least: int = 0) -> int:
    """A grid for so many of the shortest wavelengths per side, and for the detail of a smooth medium."""
    return fft.next_fast_len(max(least, 16 * math.ceil(max(4 + 0.1 * wavelengths, 0.275 * wavelengths))), real=True)


def cycle_for(wavelengths: float) -> int:
    """Room for the steps that such waves need, and little more: clearing an unused basis takes as long as a few."""
    return 8 * math.ceil(2 + wavelengths / 16)


def iterative_solver(
    kbar: float | complex,
    n: int,
    grid: int,
    antennas: Antennas,
    reach: float,
    *,
    tolerance: float,
    max_products: int,
    cycle: int,
    close: bool = False,
) -> Rigged:
    """Set up for media on an n grid that lie within `reach` of the centre. A lossy background has a complex kbar.

    With `close`, the medium may come so near the antennas that no sum of modes gives their fields.
    """
    x = pixels.axis(grid)
    z = (x + 1j * x[:, None]).ravel()
    if antennas.close or close:
        sums, receive, send = clearance.combinations(kbar, antennas)
        incident = sums.T @ np.hstack([each.fields(kbar, z) for each in clearance.emitters(antennas)]).T
        clear = clearance.clear_of(antennas, grid, clearance.TOUCHING / 2)
    else:
        modes = waves.mode_count(kbar, reach, antennas.nearest)
        receive, send = waves.antenna_matrices(kbar, modes, antennas)
        incident, clear = waves.regular_waves(kbar, modes, z).T, pixels.radius(grid) <= 1.06 * reach
    norms = np.linalg.norm(incident[:, clear.ravel()], axis=1)
    # The share of each of the grid's cells that each pixel covers.
    apart = abs(x[:, None] - pixels.axis(n))
    cells = np.clip((0.5 / n + 0.5 / grid - apart) * grid, 0, min(1, grid / n))
    solver = IterativeSolver(
        tolerance,
        max_products,
        cycle,
        np.asarray(2 * np.pi * kbar),
        green_spectrum(kbar, grid),
        incident / norms[:, None],
        norms,
        clear,
        pixels.resampler(n, grid).astype(float),
        cells,
    )
    return Rigged(solver, receive, send)
