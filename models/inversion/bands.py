"""One frequency of a batch of samples, ready for the solver, and the forward model linearised about an estimate."""

from functools import lru_cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from hpscnn.models.method import Images
from hpscnn.physics import waves
from hpscnn.physics.fields import Fields
from hpscnn.physics.hps.modal import ModalSolver, Plan, modal_solver
from hpscnn.physics.measurements import Antennas, Measurements
from hpscnn.physics.precision import full_precision
from hpscnn.runtime.parallel import Carried, per_device
from hpscnn.runtime.stopwatch import set_up

COMPACT = 0.47  # the reach for which modes are counted when an object lies within the square's inscribed disc

# Top kbar: (levels, p, points). Frequencies share a few sizes of solver, because each size is compiled once.
# Each keeps the error of d near 1e-3 at contrast 2, and its grid holds the product of two fields.
_TIERS = {
    3: (2, 11, 32),
    7: (3, 10, 64),
    10: (3, 12, 80),
    14: (4, 10, 112),
    20: (4, 12, 160),
    28: (5, 10, 224),
    40: (5, 12, 320),
    64: (6, 11, 512),
}


def plan(kbar: float, reach: float, nearest: float) -> Plan:
    """The size of solver that reconstruction uses at a frequency."""
    top = min((top for top in _TIERS if kbar <= top * 1.001), default=max(_TIERS))
    levels, p, points = _TIERS[top]
    modes = waves.mode_count(top, reach, nearest)
    if modes > 2 ** (levels + 1) * (p - 2):  # close antennas need more modes than the boundary has room for
        levels += 1
    return Plan(levels, p, modes, points)


def work_grid(kbar: float) -> int:
    """The grid that holds all that waves up to this frequency can reveal."""
    return max(64, plan(kbar, COMPACT, 100).points or 0)


class Probe(eqx.Module):
    """What all samples share at one frequency: d = receive·T·sendᵀ."""

    solver: ModalSolver
    receive: Complex[Carried, "receiver mode"]
    send: Complex[Carried, "source mode"]


class Band(eqx.Module):
    """A frequency's data, zero where `mask` is false. Complete data are rotated into the range of the modes, which
    makes them smaller and leaves least squares unchanged; `outside` is the squared norm that this removes.
    """

    probe: Probe
    d: Complex[Carried, "sample receiver source"]
    mask: Bool[Carried, "sample receiver source"] | None
    outside: Float[np.ndarray, " sample"]

    def linearise(self, q: Images) -> "Linearisation":
        """Solve at each sample's q, on that sample's device."""
        return _linearise(self.probe, q, self.d, self.mask)


class Linearisation(eqx.Module):
    """DF[q] and the residual r = d − F[q] at one frequency. Its methods are matrix products; they solve nothing."""

    fields: Fields
    receive: Complex[Array, "*sample receiver mode"]
    send: Complex[Array, "*sample source mode"]
    mask: Bool[Array, "*sample receiver source"] | None
    gradient: Float[Array, "*sample n n"]  # DF*·r
    squared_residual: Float[Array, "*sample"]

    def normal(self, dq: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """DF*·DF·dq."""
        x = self.fields.project(dq)
        if self.mask is None:  # then the antennas enter only through two small Gram matrices
            left, right = self.receive.T @ self.receive.conj(), self.send.conj().T @ self.send
            return self.fields.back_project(left.real @ x @ right.real - left.imag @ x @ right.imag)
        change = self.mask * (self.receive @ x @ self.send.T)
        return self.fields.back_project((self.receive.T @ change.conj() @ self.send).real)


@per_device
@full_precision
def _linearise(
    probe: Probe,
    q: Float[Array, "n n"],
    d: Complex[Array, "receiver source"],
    mask: Bool[Array, "receiver source"] | None,
) -> Linearisation:
    fields = probe.solver.solve(q)[0]
    residual = (d - probe.receive @ fields.t @ probe.send.T).astype(jnp.complex64)
    residual = residual if mask is None else mask * residual
    receive, send = ((antennas @ fields.mix.T).astype(jnp.complex64) for antennas in (probe.receive, probe.send))
    gradient = fields.back_project((receive.T @ residual.conj() @ send).real)
    return Linearisation(fields, receive, send, mask, gradient, jnp.sum(abs(residual) ** 2))


@lru_cache(maxsize=256)
@set_up
def _probe(kbar: float, antennas: Antennas, n: int, reach: float, complete: bool) -> tuple[Probe, list[np.ndarray]]:
    """The probe, and for complete data the two matrices that rotate them."""
    solver = modal_solver(kbar, n, plan(kbar, reach, antennas.nearest))
    matrices = waves.antenna_matrices(kbar, solver.plan.modes, antennas)
    if not complete:
        return Probe(solver, *matrices), []
    (left, receive), (right, send) = map(np.linalg.qr, matrices)
    return Probe(solver, receive, send), [left.conj().T, right.conj()]


def make_band(
    kbar: float, antennas: Antennas, d: Complex[np.ndarray, "sample receiver source"], n: int, reach: float
) -> Band:
    """Prepare data, NaN where missing, for estimates on an n grid that vanish beyond `reach`."""
    mask = ~np.isnan(d)
    probe, rotations = _probe(kbar, antennas, n, reach, bool(mask.all()))
    if not rotations:
        return Band(probe, np.where(mask, d, 0).astype(np.complex64), mask, np.zeros(len(d)))
    rotated = rotations[0] @ d @ rotations[1]
    outside = (abs(d.astype(complex)) ** 2).sum((1, 2)) - (abs(rotated) ** 2).sum((1, 2))
    return Band(probe, rotated.astype(np.complex64), None, np.maximum(outside, 0))


def misfit_gradient(measurements: Measurements, q: Images) -> Images:
    """The paper's g = DF[q]*(d − F[q]) at the one frequency of `measurements`, on q's grid.

    It is divided by the area of a pixel, so that its size does not depend on the grid.
    """
    (kbar,), n = measurements.acquisition.kbar.tolist(), q.shape[-1]
    band = make_band(kbar, measurements.acquisition.antennas, measurements.d[:, 0], n, COMPACT)
    return band.linearise(q).gradient * np.float32(n * n)
