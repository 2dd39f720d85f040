"""The forward model from the volume integral equation, solved iteratively. In 2D it is the independent reference."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.forward import Data, Forward, checked_tone
from hpscnn.physics.medium import Contrast
from hpscnn.physics.precision import turn_on_64_bit
from hpscnn.physics.space.operator import VolumeOperator
from hpscnn.physics.space.set_up import volume_solver
from hpscnn.physics.volume.iterative import IterativeSolver, cycle_for, grid_for, iterative_solver
from hpscnn.runtime.errors import InputError

METHODS = {2: {"block_gmres": 400, "bicgstab": 40_000}, 3: {"cocg": 2000}}  # each with its usual `max_products`
GRID_FOR_EDGES = 192  # where 1/ρ jumps, the error falls only as the grid's spacing


class LippmannSchwinger(Forward):
    """F by FFT convolutions and a Krylov method. It raises unless the true residual meets `tolerance`.

    `method` is "block_gmres", over all modes at once, or the paper's "bicgstab", source by source (`derivative` and
    `adjoint` always use the first). `max_products` limits the convolutions for each mode or source. The work is done
    on a `grid` that holds the waves in a q up to `contrast`; a sharp-edged q gains from a finer one.

    With antennas in 3D, q is [z, y, x] and holds each voxel's mean. `wave` is then "em" for dipoles, and otherwise
    "scalar" or "sound". The `method` is "cocg", and the `grid` is at least n. A coarser one is faster, and still sees
    where edges lie within its voxels.
    """

    solver: IterativeSolver | VolumeOperator
    method: str = eqx.field(static=True)

    def __init__(
        self,
        kbar: float,
        n: int = 192,
        antennas: Antennas | None = None,
        *,
        wave: str | None = None,
        background_loss: float = 0.0,
        method: str | None = None,
        tolerance: float = 1e-4,
        max_products: int | None = None,
        grid: int | None = None,
        contrast: float = 3.0,
        on_failure: str = "raise",
    ) -> None:
        turn_on_64_bit()
        antennas = antennas or Antennas.ring()
        tone = checked_tone(kbar, n, antennas.checked_wave(wave), background_loss, contrast)
        methods = METHODS[antennas.dimensions]
        method = method or next(iter(methods))
        if method not in methods:
            raise InputError(
                f"method must be {' or '.join(map(repr, methods))} in {antennas.dimensions}D, not {method!r}"
            )
        wavelengths, limit = kbar * math.sqrt(1 + contrast), max_products or methods[method]
        if antennas.dimensions == 3:
            rigged = volume_solver(tone.complex_kbar, n, grid, antennas, contrast, tolerance, limit)
        else:
            grid = grid or grid_for(wavelengths, 0 if tone.wave == "tm" else min(n, GRID_FOR_EDGES))
            limits: dict[str, Any] = {"tolerance": tolerance, "max_products": limit, "cycle": cycle_for(wavelengths)}
            rigged = iterative_solver(tone.complex_kbar, n, grid, antennas, antennas.reach, **limits)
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
        if self.method != "bicgstab":
            return super().scatter(contrast)
        assert isinstance(self.solver, IterativeSolver)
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
