"""A solve, and the derivative that follows from its fields by reciprocity. Nothing here solves again.

δt = (i/4)∫(κ²·δmass·v·u − δstiffness·∇v·∇u), for the fields v of the receivers and u of the sources.
`forward` applies this to a change of the coefficients, and `transposed` is its plain transpose.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from hpscnn.physics.hps import driven
from hpscnn.physics.hps.box import Box
from hpscnn.physics.hps.driven import Split
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import compiled

Change = Inexact[np.ndarray, "coefficient n n"]
Reactions = Complex[np.ndarray, "row column"]


@dataclass(frozen=True, eq=False)
class ModeSolution:
    """The fields are rows·basis and columns·basis for a real basis, so a real change needs only real products.

    `columns` refer to the `narrow` basis instead, if there is one.
    """

    t: Reactions
    growth: Float[np.ndarray, ""]
    weigh: Float[np.ndarray, "side n"]
    inside: Int[np.ndarray, " point"]  # of side × side
    rows: Complex[np.ndarray, "row mode"]
    columns: Complex[np.ndarray, "column _"]
    basis: Float[Carried, "mode point"]
    narrow: Float[Carried, "fewer point"] | None

    def forward(self, change: Change) -> Reactions:
        weights = (self.weigh @ change[0] @ self.weigh.T).ravel()[self.inside]
        return self.rows @ np.asarray(self.basis @ (self._other * weights).T) @ self.columns.T

    def transposed(self, y: Reactions) -> Change:
        """Only the real part, which is all that a real change needs."""
        x = (self.rows.T @ y.astype(np.complex64) @ self.columns).real.T.copy()
        values = np.zeros(len(self.weigh) ** 2, np.float32)
        values[self.inside] = row_products((x @ self.basis).T, self._other.T)
        return (self.weigh.T @ values.reshape(len(self.weigh), -1) @ self.weigh)[None]

    @property
    def _other(self) -> Float[Carried, "_ point"]:
        return self.basis if self.narrow is None else self.narrow


def row_products(
    first: Float[Carried, "point wave"], second: Float[Carried, "point wave"]
) -> Float[np.ndarray, " point"]:
    """The dot product of each pair of rows, computed where the arrays lie."""
    return np.asarray((np if isinstance(first, np.ndarray) else jnp).einsum("pw,pw->p", first, second))


@dataclass(frozen=True, eq=False)
class CellSolution:
    """The fields on every cell, and after them their slopes over k where the medium has a stiffness."""

    t: Reactions
    growth: Float[Array, ""]
    v: Split
    u: Split
    scale: float
    box: Box
    factored: driven.Factored
    sampler: driven.Sampler

    def forward(self, change: Change) -> Reactions:
        weights = (self._units * change[self._coefficient]).astype(np.complex64)
        (rr, ri), (ir, ii) = _quarters(np.asarray(_project_cells(self.v, self.u, weights.real, weights.imag)))
        return rr - ii + 1j * (ri + ir)

    def transposed(self, y: Reactions) -> Change:
        (rows, columns), real = y.shape, np.empty((2 * len(y), 2 * y.shape[1]), np.float32)
        real[:rows, :columns] = real[rows:, columns:] = y.real
        real[:rows, columns:], real[rows:, :columns] = y.imag, -y.imag
        parts = self._units * np.asarray(_back_project_cells(self.v, self.u, real)).reshape(-1, self._n, self._n)
        return parts if len(parts) == 1 else np.stack([parts[0], parts[1] + parts[2]])

    def sensitivity(self) -> Float[np.ndarray, "coefficient n n"]:
        """About ‖∂t/∂coefficient‖² of each cell."""
        v, u = (np.einsum("pw,pw->p", fields, fields) for fields in map(np.asarray, (self.v, self.u)))
        parts = abs(self._units) ** 2 * (v * u).reshape(-1, self._n, self._n)
        return parts if len(parts) == 1 else np.stack([parts[0], parts[1] + parts[2]])

    @cached_property
    def gram(self) -> Complex[np.ndarray, "row row"]:
        """∫v·v̄, which says how cheaply volume sources can make each pattern at the receivers."""
        return (self._v.T @ self._v.conj()).astype(complex) / self._n**2

    def extended(self, multipliers: Reactions) -> "CellSolution":
        """With the fields of the volume sources that change t by gram·multipliers."""
        sources = self._v.conj() @ (multipliers / (0.25j * self.scale)).astype(np.complex64)
        added = driven.radiate(self.box, self.factored, self.sampler, sources.reshape(self._n, self._n, -1))
        return replace(self, u=jnp.asarray(np.asarray(self.u) + np.asarray(added)))

    @property
    def _n(self) -> int:
        return len(self.sampler.values)

    @cached_property
    def _v(self) -> Complex[np.ndarray, "cell row"]:
        real, imaginary = np.split(np.asarray(self.v)[: self._n**2], 2, axis=1)
        return real + 1j * imaginary

    @cached_property
    def _coefficient(self) -> list[int]:
        """The coefficient that goes with the field, and with each of its slopes."""
        return [0] if self.sampler.slopes is None else [0, 1, 1]

    @cached_property
    def _units(self) -> Complex[np.ndarray, "part 1 1"]:
        k = complex(np.asarray(self.box.k))
        units = 0.25j * self.scale / self._n**2 * np.array([k**2, -(abs(k) ** 2)])
        return units[self._coefficient, None, None].astype(np.complex64)


def _quarters(matrix: Float[np.ndarray, "_ _"]) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    rows, columns = len(matrix) // 2, matrix.shape[1] // 2
    return tuple((half[:, :columns], half[:, columns:]) for half in (matrix[:rows], matrix[rows:]))


@compiled
def _project_cells(
    v: Split, u: Split, real: Float[Array, "part n n"], imaginary: Float[Array, "part n n"]
) -> Float[Array, "_ _"]:
    (a, b), real, imaginary = jnp.split(u, 2, axis=1), real.reshape(-1, 1), imaginary.reshape(-1, 1)
    return v.T @ jnp.concatenate([real * a - imaginary * b, real * b + imaginary * a], axis=1)


@compiled
def _back_project_cells(v: Split, u: Split, y: Float[Carried, "_ _"]) -> Complex[Array, " point"]:
    (a, b), (c, d) = jnp.split(v @ y, 2, axis=1), jnp.split(u, 2, axis=1)
    return (a * c - b * d).sum(1) + 1j * (a * d + b * c).sum(1)
