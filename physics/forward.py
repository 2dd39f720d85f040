"""What both solvers offer: the map from q to d, its derivative, the adjoint, and `jax.grad` through them."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from hpscnn.physics.fields import Fields
from hpscnn.physics.hps.batching import loop_if_mapped
from hpscnn.physics.precision import full_precision
from hpscnn.runtime.errors import InputError, ShapeError

Potential = Inexact[Array | np.ndarray, "n n"]
Data = Complex[Array, "receiver source"]


class Forward(eqx.Module):
    """A forward model F: q[y, x] → d[receiver, source] = A·T(q)·Bᵀ. The result has the precision of q."""

    n: eqx.AbstractVar[int]
    receive: eqx.AbstractVar[Complex[Array, "receiver mode"]]
    send: eqx.AbstractVar[Complex[Array, "source mode"]]

    @abstractmethod
    def fields(self, q: Inexact[Array, "n n"]) -> Fields:
        """Solve for every mode, and raise if the solve has failed."""

    def __call__(self, q: Potential) -> Data:
        """The scattered field."""
        return _call(self, self._on_grid(q))

    def derivative(self, q: Potential, dq: Potential) -> Data:
        """DF[q]·dq. `jax.jvp` cannot give it, because a `custom_vjp` forbids forward mode."""
        return _derivative(self, self._on_grid(q), self._on_grid(dq))

    def adjoint(self, q: Potential, residual: Complex[Array | np.ndarray, "receiver source"]) -> Inexact[Array, "n n"]:
        """DF[q]*·residual, so that Re⟨DF·dq, residual⟩ = Re⟨dq, DF*·residual⟩. It is real for a real q."""
        if residual.shape != (len(self.receive), len(self.send)):
            raise InputError(f"the residual has shape {residual.shape}, and d has {len(self.receive), len(self.send)}")
        return _adjoint(self, self._on_grid(q), jnp.asarray(residual))

    def _on_grid(self, q: Potential) -> Inexact[Array, "n n"]:
        if q.shape != (self.n, self.n):
            raise ShapeError(f"q has shape {q.shape}, and this solver was built with n={self.n}")
        return jnp.asarray(q)


def check_settings(kbar: float, n: int) -> None:
    """Refuse a frequency or a grid that no solver can take."""
    if not 0 < kbar <= 100:
        raise InputError(f"kbar counts wavelengths per side and must lie in (0, 100], not {kbar:g}")
    if n < 4:
        raise InputError(f"the grid must have at least 4 pixels a side, not {n}")


def complex_like(q: Inexact[Array, "n n"]) -> np.dtype:
    """The complex type of q's precision."""
    return np.result_type(q.dtype, np.complex64)


@full_precision
def _solve(forward: Forward, q: Inexact[Array, "n n"]) -> tuple[Data, tuple[Forward, Fields, Inexact[Array, "n n"]]]:
    fields = loop_if_mapped(type(forward).fields)(forward, q)
    return (forward.receive @ fields.t @ forward.send.T).astype(complex_like(q)), (forward, fields, q)


@full_precision
def _transpose(
    saved: tuple[Forward, Fields, Inexact[Array, "n n"]], cotangent: Data
) -> tuple[None, Inexact[Array, "n n"]]:
    forward, fields, q = saved
    x = (forward.receive @ fields.mix.T).T @ cotangent @ (forward.send @ fields.mix.T)
    if jnp.iscomplexobj(q):
        return None, fields.back_project(x.astype(fields.basis.dtype)).astype(q.dtype)
    x = x if jnp.iscomplexobj(fields.basis) else x.real
    return None, fields.back_project(x.astype(fields.basis.dtype)).real.astype(q.dtype)


@jax.custom_vjp
def _scatter(forward: Forward, q: Inexact[Array, "n n"]) -> Data:
    return _solve(forward, q)[0]


_scatter.defvjp(_solve, _transpose)
_call = eqx.filter_jit(_scatter)


@eqx.filter_jit
@full_precision
def _derivative(forward: Forward, q: Inexact[Array, "n n"], dq: Inexact[Array, "n n"]) -> Data:
    fields = loop_if_mapped(type(forward).fields)(forward, q)
    x = fields.project(dq.astype(jnp.complex64 if jnp.iscomplexobj(dq) else jnp.float32))
    return ((forward.receive @ fields.mix.T) @ x @ (fields.mix @ forward.send.T)).astype(complex_like(q))


@eqx.filter_jit
def _adjoint(forward: Forward, q: Inexact[Array, "n n"], residual: Data) -> Inexact[Array, "n n"]:
    return _transpose(_solve(forward, q)[1], residual.conj())[1].conj()
