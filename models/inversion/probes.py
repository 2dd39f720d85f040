"""A solver with the antennas of one frequency. It depends on no data, so all samples share it.

The antennas enter through the few combinations of them that the object can tell apart: d = left·t·rightᵀ, where
`left` and `right` have orthonormal columns. A probe gives t, and the fields from which its derivative follows.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from hpscnn.models.inversion.solutions import CellSolution, ModeSolution
from hpscnn.physics import grid, waves
from hpscnn.physics.hps import driven
from hpscnn.physics.hps.box import Box, boundary_modes, make_box
from hpscnn.physics.hps.modal import ModalSolver, Plan, modal_solver
from hpscnn.physics.hps.sizing import Size, size_for
from hpscnn.physics.measurements import Antennas
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import for_products
from hpscnn.runtime.stopwatch import set_up
from hpscnn.runtime.traces import traced_once

COMPACT = 0.47  # the reach for which modes are counted when an object lies within the square's inscribed disc
TOPS = (3, 7, 10, 14, 20, 28, 40, 56, 80, 128)  # frequencies share the sizes of the next of these, and its programs
PADDED = (8, 16, 32, 48, 64, 96)  # so do numbers of antennas, and above these, multiples of 64
FAINT = 2e-3  # of the strongest combination of antennas; weaker ones see nothing of the object
UNUSED = 0.05  # of the strongest field of a basis; a weaker one hardly adds to a derivative

Coefficients = Inexact[np.ndarray, "coefficient n n"]


def top_of(kbar: float) -> float:
    """The highest frequency that shares a solver's size with this one."""
    return min((top for top in TOPS if kbar <= top * 1.001), default=kbar)


def wavelengths_for(kbar: float, densest: float) -> float:
    """How many wavelengths per side to size for, where the permittivity reaches `densest`.

    Small solvers are cheap and slow to compile, so all are sized for a permittivity of 3, and serve up to 4.5.
    A wild estimate cannot ask for a solver without limit: it is left unresolved.
    """
    top = top_of(kbar)
    if top > 10:
        return top * math.sqrt(np.clip(densest, 1.15, 4.5))
    return float(np.clip(kbar * math.sqrt(max(densest, 1) / 1.5), top * math.sqrt(3), 30))


def work_grid(kbar: float) -> int:
    """The grid that holds all that waves up to this frequency can reveal."""
    top = top_of(kbar)
    return 64 if top <= 7 else 16 * math.ceil(max(min(8 * top, 112), 4.8 * top) / 16)


@dataclass(frozen=True, eq=False)
class ModeProbe:
    """For smooth, lossless media at constant density, in real arithmetic. This is the fast path."""

    size: Size
    left: Complex[np.ndarray, "receiver row"]
    right: Complex[np.ndarray, "source column"]
    solver: ModalSolver
    receive: Complex[Array, "row mode"]
    send: Complex[Array, "column mode"]
    inside: Int[np.ndarray, " point"]  # the solver's points at which an image can change

    def solve(self, coefficients: Coefficients, coarseness: int = 1) -> ModeSolution:
        q = coefficients[0].astype(np.float32)
        small, large = _solve_modes(self.solver, self.receive, self.send, self.inside, q)
        (t, growth, weigh, rows, columns), (basis, narrow) = map(np.asarray, small), jax.tree.map(for_products, large)
        # The solver's size is shared with higher frequencies, so the last fields of its basis are hardly ever needed.
        used = (abs(rows) > UNUSED * abs(rows).max()).any(0)
        if narrow is None:
            used |= (abs(columns) > UNUSED * abs(columns).max()).any(0)
        kept = slice(len(used) - int(used[::-1].argmax()))
        columns = columns[:, kept] if narrow is None else columns
        return ModeSolution(t, growth, weigh, self.inside, rows[:, kept], columns, basis[kept], narrow)


@traced_once
def _solve_modes(
    solver: ModalSolver,
    receive: Complex[Array, "row mode"],
    send: Complex[Array, "column mode"],
    inside: Int[Carried, " point"],
    q: Float[Carried, "n n"],
) -> tuple[tuple, tuple]:
    """The parts of a `ModeSolution`."""
    fields, growth = solver.solve(q)
    rows, columns = ((antennas @ fields.mix.T).astype(jnp.complex64) for antennas in (receive, send))
    basis, narrow = fields.basis[:, inside], None
    if 2 * len(columns) < len(basis):  # the fields of a few sources are fewer than the basis
        narrow = jnp.concatenate([columns.real, columns.imag]) @ basis
        columns = jnp.kron(jnp.array([1, 1j], jnp.complex64), jnp.eye(len(columns), dtype=jnp.float32))
    return (receive @ fields.t @ send.T, growth, fields.weigh, rows, columns), (basis, narrow)


def mode_probe(kbar: float, antennas: Antennas, n: int, reach: float, densest: float) -> ModeProbe:
    """For estimates on an n grid that vanish beyond `reach`."""
    wavelengths, modes = wavelengths_for(kbar, densest), _mode_count(top_of(kbar), reach, antennas.nearest)
    points = 16 * math.ceil(4.4 * wavelengths / 16)  # they hold the product of two fields
    plan = Plan(*size_for(wavelengths, modes, shared=True), modes, points)
    return _mode_probe(kbar, antennas, n, plan, 0.53 if reach <= COMPACT else 1.0, _device())


@lru_cache(maxsize=64)
@set_up
def _mode_probe(kbar: float, antennas: Antennas, n: int, plan: Plan, radius: float, device: object) -> ModeProbe:
    (left, receive), (right, send) = map(np.linalg.qr, waves.antenna_matrices(kbar, plan.modes, antennas))
    solver, receive, send = jax.device_put((modal_solver(kbar, n, plan), receive, send))
    inside = np.flatnonzero(grid.radius(plan.points) < radius)
    return ModeProbe(Size(plan.levels, plan.p), left, right, solver, receive, send, inside)


@dataclass(frozen=True, eq=False)
class CellProbe:
    """For any medium and background, as cells of constant value."""

    size: Size
    left: Complex[np.ndarray, "receiver row"]
    right: Complex[np.ndarray, "source column"]
    scale: float  # the waves are of order 1, and t is this many times their reaction
    box: Box
    receivers: driven.Incident
    sources: driven.Incident
    stiff: bool

    def solve(self, coefficients: Coefficients, coarseness: int = 1) -> CellSolution:
        """Each coefficient stands for a block of `coarseness` × `coarseness` pixels."""
        mass, *stiffness = coefficients.astype(complex).repeat(coarseness, 1).repeat(coarseness, 2)
        factored = driven.factor(self.box, mass, stiffness[0] if self.stiff else None)
        sampler = self._samplers[coarseness]
        reactions, v, u = driven.scatter(self.box, factored, sampler, self.receivers, self.sources)
        t = (
            self.scale * (np.asarray(reactions) - self._empty)
            if coefficients.any()
            else np.zeros(reactions.shape, complex)
        )
        return CellSolution(t, factored.growth, v, u, self.scale, self.box, factored, sampler)

    @cached_property
    def _samplers(self) -> dict[int, driven.Sampler]:
        n = self.box.to_nodes.shape[1]
        return {
            coarseness: jax.device_put(driven.make_sampler(self.box, n, coarseness, self.stiff))
            for coarseness in (1, 2)
        }

    @cached_property
    def _empty(self) -> Complex[np.ndarray, "row column"]:
        """The solver's error without any object. Near antennas make it count, and an object hardly changes it."""
        nothing = np.zeros((self.box.to_nodes.shape[1],) * 2, complex)
        factored = driven.factor(self.box, nothing, nothing if self.stiff else None)
        return np.asarray(driven.scatter(self.box, factored, self._samplers[1], self.receivers, self.sources)[0])


def cell_probe(kbar: float | complex, antennas: Antennas, n: int, densest: float, stiff: bool, finer: int) -> CellProbe:
    """For images on an n grid, with a stiffness or without."""
    size = size_for(wavelengths_for(kbar.real, densest), finer=finer, shared=True, rough=True)
    return _cell_probe(kbar, antennas, n, size, stiff, _device())


@lru_cache(maxsize=64)
@set_up
def _cell_probe(
    kbar: float | complex, antennas: Antennas, n: int, size: Size, stiff: bool, device: object
) -> CellProbe:
    modes = _mode_count(kbar, antennas.reach, antennas.nearest)
    strength, on_boundary = waves.strengths(kbar, modes, antennas.reach), boundary_modes(kbar, size, modes)
    bases, incident, scale = [], [], 1.0
    for matrix in waves.antenna_matrices(kbar, modes, antennas):
        basis, singular, _ = np.linalg.svd(matrix * strength, full_matrices=False)
        rank = int((singular > FAINT * singular[0]).sum())
        width = min((width for width in PADDED if rank <= width), default=64 * math.ceil(rank / 64))
        bases.append(np.pad(basis[:, :width], ((0, 0), (0, max(0, width - basis.shape[1])))))
        incident.append(driven.Incident(*(each @ matrix.T @ bases[-1].conj() / singular[0] for each in on_boundary)))
        scale *= float(singular[0])
    box, receivers, sources = jax.device_put((make_box(kbar, n, size, standing=False, cells=True), *incident))
    return CellProbe(size, bases[0], bases[1], scale, box, receivers, sources, stiff)


_mode_count = lru_cache(maxsize=256)(waves.mode_count)


def _device() -> object:
    """Each GPU's thread keeps its own copies."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]
