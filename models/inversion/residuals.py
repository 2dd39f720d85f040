"""From a predicted field to its residual: gaps, magnitudes, an unknown gain, drift, and a relaxed measure of size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex

Matrix = Complex[np.ndarray, "_receiver _source"]


@dataclass(frozen=True, eq=False)
class Readings:
    """One frequency of one sample, zero where `mask` is false.

    With `magnitudes`, d is |incident + scattered|. Otherwise an `incident` field means that it may have drifted.
    """

    d: Matrix
    mask: Bool[np.ndarray, "receiver source"] | None
    incident: Matrix | None = None
    magnitudes: bool = False
    free_gain: bool = False

    def masked(self, field: Matrix) -> Matrix:
        return field if self.mask is None else self.mask * field


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The weight μ·(V·Vᴴ + μ)⁻¹ over each source's receivers, where V holds their fields in the present medium.

    It forgives what small volume sources could explain, such as a wave that comes a period late. That is wavefield
    reconstruction (van Leeuwen and Herrmann, 2013), in the space of the data.
    """

    left: Complex[np.ndarray, "receiver row"]
    forgiven: Complex[np.ndarray, "_source row row"]
    mu: float

    @classmethod
    def of(
        cls,
        gram: Complex[np.ndarray, "row row"],
        left: Complex[np.ndarray, "receiver row"],
        mask: Bool[np.ndarray, "receiver source"] | None,
        share: float,
    ) -> "Relaxation":
        """μ is that `share` of the largest eigenvalue of V·Vᴴ = left·gram·leftᴴ."""
        mu, identity = share * float(np.linalg.eigvalsh(gram)[-1]), np.eye(len(gram))
        seen = identity[None] if mask is None else (left.conj().T * mask.T[:, None]) @ left
        return cls(left, np.linalg.solve(mu * identity + gram @ seen, gram).astype(np.complex64), mu)

    def __call__(self, r: Matrix) -> Matrix:
        """The weighted residual, still to be masked."""
        reduced = self.left.conj().T @ r
        if len(self.forgiven) == 1:
            return r - self.left @ (self.forgiven[0] @ reduced)
        return r - self.left @ (self.forgiven @ reduced.T[..., None])[..., 0].T


class Residual:
    """r = d − model, where the model's gain and drift are those that fit best, and the weight that measures it."""

    def __init__(self, readings: Readings, field: Matrix, relaxation: Relaxation | None = None) -> None:
        self.readings, self.relaxation = readings, relaxation
        self.gain, self.drift = 1 + 0j, 0j
        self._phase: Matrix | None = None
        self._free: list[tuple[Matrix, Matrix]] = []  # directions that cost nothing, each with its dual
        self.field = field = readings.masked(field)
        if readings.magnitudes:
            total = readings.incident + field
            self._phase = readings.masked(total / np.maximum(abs(total), 1e-30))
            self.r = (readings.d.real - abs(total)) * self._phase
            return
        self.r = readings.d - field
        if readings.free_gain and field.any():
            self.gain += self._release(field)
        elif readings.incident is not None:
            self.drift = self._release(readings.incident + field)
            self.gain += self.drift

    @cached_property
    def squared(self) -> float:
        """‖r‖², without any relaxation."""
        return float(np.vdot(self.r, self.r).real)

    @cached_property
    def weighted(self) -> Matrix:
        return self._relaxed(self.r)

    @cached_property
    def cost(self) -> float:
        """The weighted ‖r‖²."""
        return float(np.vdot(self.r, self.weighted).real)

    def relative(self, energy: float) -> float:
        """`cost` over that of no object at all, whose plain squared norm is `energy`."""
        if self.relaxation is not None:
            energy = float(np.vdot(self.readings.d, self._relaxed(self.readings.d)).real)
        return self.cost / energy if energy > 0 else 0.0

    def normal(self, change: Matrix) -> Matrix:
        """The data's part of the Gauss-Newton Hessian, for a change of the predicted field."""
        change = self.readings.masked(change)
        if self._phase is not None:
            return self._phase * (self._phase.conj() * change).real
        for direction, dual in self._free:
            change = change - direction * np.vdot(dual, change)
        return abs(self.gain) ** 2 * self._relaxed(change)

    def _relaxed(self, r: Matrix) -> Matrix:
        return r if self.relaxation is None else self.readings.masked(self.relaxation(r))

    def _release(self, direction: Matrix) -> complex:
        """Take from r what a free factor on this direction explains, and return that factor."""
        weighted = self._relaxed(direction)
        dual = weighted / np.vdot(direction, weighted).real
        factor = complex(np.vdot(dual, self.r))
        self._free.append((direction, dual))
        self.r = self.r - factor * direction
        return factor
