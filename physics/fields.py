"""The linearisation of every solver. By reciprocity it follows from the forward fields, so nothing is solved again:

δt = (i/4)∫ κ²·δmass·v·u − δstiffness·∇v·∇u, for the total fields v of the receivers and u of the sources.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from hpscnn.physics.operator import Coefficients, Reactions
from hpscnn.runtime.traces import storable


@storable
class Fields(NamedTuple):
    """Fields at a square of points. Where the medium has a stiffness, their slopes along y and x follow as more points.

    They are held as real arrays, whose products run twice as fast: either `split`, or as a real basis that `rows` or
    `columns` mix. A real medium has such a basis, which halves the work again, and its derivative is real too.
    """

    v: Float[Array, "point _"]
    u: Float[Array, "point _"] | None  # None if it is v
    rows: Complex[Array, "row _"] | None
    columns: Complex[Array, "column _"] | None
    units: Complex[Array, " part"]  # the integral's factor on the fields, and on each of their slopes
    weigh: Float[Array, "side n"] | None  # from pixels to points along either axis; None if they are the same

    def back_project(self, x: Reactions) -> Coefficients:
        """The gradient of Σ X·t by the coefficients, without a conjugate."""
        x, u = x.astype(jnp.complex64), self._u
        mixed = jnp.concatenate([x, 1j * x]) if self.rows is None else self.rows.T @ x
        if self.columns is None:
            (a, b), (c, d) = jnp.split(self.v @ split(mixed), 2, axis=1), jnp.split(u, 2, axis=1)
            values = jax.lax.complex((a * c - b * d).sum(1), (a * d + b * c).sum(1))
        else:
            values = products(self.v, (mixed @ self.columns).real, u)
        images = self._by_coefficient(self.units.astype(jnp.complex64), values)
        images = images if self.rows is None else images.real
        return images if self.weigh is None else self._weigh.T @ images @ self._weigh

    def project(self, change: Coefficients) -> Reactions:
        """δt, which is the transpose of `back_project`."""
        shape = jax.ShapeDtypeStruct(self.shape, jnp.complex64)
        change = change.astype(jnp.complex64) if self.rows is None else change.real.astype(jnp.float32)
        return jax.linear_transpose(self.back_project, shape)(change)[0]

    def sensitivity(self) -> Float[Array, "coefficient n n"]:
        """About ‖∂t/∂coefficient‖² of each pixel."""
        v, u = (
            (basis**2).sum(1) if mix is None else products(basis, (mix.conj().T @ mix).real, basis)
            for basis, mix in ((self.v, self.rows), (self._u, self.columns))
        )
        images = self._by_coefficient((abs(self.units) ** 2).astype(jnp.float32), v * u)
        return images if self.weigh is None else self._weigh.T**2 @ images @ self._weigh**2

    @property
    def shape(self) -> tuple[int, int]:
        """That of t."""
        rows = self.v.shape[1] // 2 if self.rows is None else len(self.rows)
        return rows, self._u.shape[1] // 2 if self.columns is None else len(self.columns)

    @property
    def _u(self) -> Float[Array, "point _"]:
        return self.v if self.u is None else self.u

    @property
    def _weigh(self) -> Float[Array, "side n"]:
        return jnp.asarray(self.weigh, jnp.float32)

    @staticmethod
    def _by_coefficient(units: Inexact[Array, " part"], values: Inexact[Array, " point"]) -> Inexact[Array, "_ _ _"]:
        side = round((len(values) / len(units)) ** 0.5)
        parts = units[:, None, None] * values.reshape(-1, side, side)
        return parts if len(parts) == 1 else jnp.stack([parts[0], parts[1] + parts[2]])


def products(
    v: Inexact[Array, "*point row"], x: Inexact[Array, "row column"], u: Inexact[Array, "*point column"]
) -> Inexact[Array, "*point"]:
    """Σ X_mn·v_m·u_n at each point."""
    return ((v @ x) * u).sum(-1)


def split(waves: Complex[Array, "*point wave"]) -> Float[Array, "*point _twice"]:
    """The real parts of all waves, and then the imaginary ones."""
    return jnp.concatenate([waves.real, waves.imag], -1).astype(jnp.float32)


def joined(parts: Float[Array, "*point _twice"]) -> Complex[Array, "*point _wave"]:
    """The inverse of `split`."""
    return jax.lax.complex(*jnp.split(parts, 2, -1))
