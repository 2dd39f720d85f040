"""The Lippmann-Schwinger solver as an `AntennaOperator`, so that an inversion can use it."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.fields import Fields, joined, split
from hpscnn.physics.hps.batching import loop_if_mapped
from hpscnn.physics.hps.set_up import wavelengths_for
from hpscnn.physics.medium import Contrast
from hpscnn.physics.operator import AntennaOperator, Coefficients, Needs, Reactions, Solved
from hpscnn.physics.volume.convolution import radiate
from hpscnn.physics.volume.iterative import IterativeSolver, cycle_for, iterative_solver
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.stopwatch import set_up
from hpscnn.runtime.tables import kept_tables
from hpscnn.runtime.traces import traced_once

POINTS = 4.4  # to the shortest wavelength, so that the grid holds the product of two fields
TOLERANCE = 2e-3  # of the fields. The error of the prediction goes as its square
MOST_PRODUCTS = 400


class IterativeOperator(AntennaOperator):
    """The solver works on modes. `receive` and `send` give each combination of antennas as a sum of them."""

    real: ClassVar[bool] = False

    left: Complex[Carried, "receiver row"]
    right: Complex[Carried, "source column"]
    solver: IterativeSolver
    receive: Complex[Carried, "row mode"]
    send: Complex[Carried, "column mode"]
    empty: Reactions

    def solve(self, coefficients: Coefficients) -> Solved:
        return Solved(*_scatter(self.solver, self.receive, self.send, coefficients), coefficients)

    def resolves(self, permittivity: Any) -> Any:
        return self.solver.resolves(permittivity)

    def extended(self, solved: Solved, multipliers: Reactions) -> Fields:
        return solved.derivative._replace(u=_extended(self.solver, solved.factors, solved.derivative, multipliers))


def iterative_operator(kbar: float | complex, antennas: Antennas, n: int, needs: Needs) -> AntennaOperator:
    """The operator for such media on an n grid. A lossy background has a complex kbar."""
    wavelengths = wavelengths_for(kbar.real, needs)
    # The slope of a field jumps where 1/ρ does, and then the grid must be finer than the cells.
    refinement = max(math.ceil(POINTS * wavelengths / n), 2 if needs.stiffness else 1)
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    cells = needs.cells or needs.stiffness  # samples of 1/ρ would ring
    return _tabulated(kbar, antennas, n, refinement * n, cycle_for(wavelengths), cells, needs.direct, device)


@kept_tables
@set_up
def _tabulated(
    kbar: float | complex, antennas: Antennas, n: int, grid: int, cycle: int, cells: bool, close: bool, device: object
) -> IterativeOperator:
    """Each GPU's thread keeps its own copy."""
    limits: dict[str, Any] = {"tolerance": TOLERANCE, "max_products": MOST_PRODUCTS, "cycle": cycle}
    solver, *matrices = iterative_solver(kbar, n, grid, antennas, antennas.reach, close=close, **limits)
    assert isinstance(solver, IterativeSolver)
    # The inversion says what its pixels stand for, so the solver must not choose by the medium.
    to_grid = solver.cells if cells else solver.smooth
    (left, receive), (right, send) = map(np.linalg.qr, matrices)
    empty = np.zeros((len(receive), len(send)), complex)
    tables = replace(solver, smooth=to_grid, cells=to_grid), receive, send, empty
    return IterativeOperator(left, right, *jax.device_put(tables))


@traced_once
def _scatter(
    solver: IterativeSolver,
    receive: Complex[Carried, "row mode"],
    send: Complex[Carried, "column mode"],
    coefficients: Coefficients,
) -> tuple[Reactions, Fields, Bool[Array, ""]]:
    t, modes, converged, _ = loop_if_mapped(IterativeSolver.solve)(solver, coefficients)
    total = joined(modes.fields.v)
    v, u = (split(total @ (sums * modes.norms).T.astype(jnp.complex64)) for sums in (receive, send))
    return receive @ t @ send.T, modes.fields._replace(v=v, u=u), converged


@traced_once
def _extended(
    solver: IterativeSolver, coefficients: Coefficients, fields: Fields, multipliers: Reactions
) -> Float[Array, "point _twice"]:
    assert fields.u is not None
    contrast = Contrast(*coefficients)
    sources = joined(fields.v[: solver.clear.size]).conj() @ (multipliers / 0.25j).astype(jnp.complex64)
    incident = radiate(solver.green, sources.T.astype(jnp.complex128))
    size = jnp.linalg.norm(incident, axis=1).max() + np.finfo(float).tiny
    total, _ = solver.total_fields(solver.load(contrast), incident / size, lossy=True)
    return fields.u + solver.fields(size * total, contrast).v
