"""The independent reference: the forward model from the volume integral equation, solved iteratively."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from hpscnn.physics.forward import Data, Forward, checked_tone
from hpscnn.physics.measurements import Antennas
from hpscnn.physics.medium import Contrast
from hpscnn.physics.precision import turn_on_64_bit
from hpscnn.physics.volume.iterative import IterativeSolver, cycle_for, grid_for, iterative_solver
from hpscnn.runtime.errors import InputError

GRID_FOR_EDGES = 192  # where 1/ρ jumps, the error falls only as the grid's spacing


class LippmannSchwinger(Forward):
    """F by FFT convolutions and a Krylov method. It raises unless the true residual meets `tolerance`.

    `method` is "block_gmres", over all modes at once, or the paper's "bicgstab", source by source (`derivative` and
    `adjoint` always use the first). `max_products` limits the convolutions for each mode or source. The work is done
    on a `grid` that holds the waves in a q up to `contrast`; a sharp-edged q gains from a finer one.
    """

    solver: IterativeSolver
    method: str = eqx.field(static=True)

    def __init__(
        self,
        kbar: float,
        n: int = 192,
        antennas: Antennas | None = None,
        *,
        wave: str = "tm",
        background_loss: float = 0.0,
        method: str = "block_gmres",
        tolerance: float = 1e-4,
        max_products: int | None = None,
        grid: int | None = None,
        contrast: float = 3.0,
        on_failure: str = "raise",
    ) -> None:
        turn_on_64_bit()
        tone = checked_tone(kbar, n, wave, background_loss, contrast)
        if method not in ("block_gmres", "bicgstab"):
            raise InputError(f"method must be 'block_gmres' or 'bicgstab', not {method!r}")
        antennas = antennas or Antennas.ring()
        wavelengths = kbar * math.sqrt(1 + contrast)
        rigged = iterative_solver(
            tone.complex_kbar,
            n,
            grid or grid_for(wavelengths, 0 if wave == "tm" else min(n, GRID_FOR_EDGES)),
            antennas,
            antennas.reach,
            tolerance=tolerance,
            max_products=max_products or (400 if method == "block_gmres" else 40_000),
            cycle=cycle_for(wavelengths),
        )
        super().__init__(tone, n, antennas, rigged, on_failure)
        self.method = method

    @property
    def tolerance(self) -> float:
        """The largest residual that is accepted, relative to the incident field."""
        return self.solver.tolerance

    @property
    def max_products(self) -> int:
        """The most convolutions for each mode or source."""
        return self.solver.max_products

    def scatter(self, contrast: Contrast) -> Data:
        if self.method == "block_gmres":
            return super().scatter(contrast)
        solver, load = self.solver, self.solver.load(contrast)

        def solve(source: Complex[Array, " mode"]) -> tuple[Complex[Array, " mode"], Float[Array, ""]]:
            incident = ((source * solver.norms) @ solver.incident)[None]
            size = jnp.linalg.norm(incident * solver.clear.ravel())

            def apply(u: Array) -> Array:
                return solver.apply(load, u)

            scattered, _ = jax.scipy.sparse.linalg.bicgstab(
                apply,
                (incident - apply(incident)) / size,
                tol=0,
                atol=solver.tolerance / 2,
                maxiter=solver.max_products // 2,
            )
            u = incident + size * scattered
            return solver.outgoing(load.sources(u))[:, 0], jnp.linalg.norm(incident - apply(u)) / size

        outgoing, residuals = jax.lax.map(solve, self.send)
        d, converged = self.receive @ outgoing.T, (residuals <= solver.tolerance).all()
        return eqx.error_if(d, ~converged, solver.failure) if self.raises else jnp.where(converged, d, jnp.nan)
