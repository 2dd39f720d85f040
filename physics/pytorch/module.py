"""A solver as a PyTorch module. Tensors pass through the host, which costs little beside a solve."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import torch
from jaxtyping import Array, Complex, Inexact

from hpscnn.physics.forward import Forward
from hpscnn.runtime.errors import ShapeError
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.scope import own_call

Media = Inexact[Carried, "batch 1 n n"]
Data = Complex[Carried, "batch source receiver"]


class Scattering(torch.nn.Module):
    """q [batch, 1, y, x] → d [batch, source, receiver]. Rows of q run along rising y."""

    def __init__(self, solver: Forward) -> None:
        super().__init__()
        self.solver = solver

    def forward(self, q: torch.Tensor) -> torch.Tensor:
        n = self.solver.n
        if q.shape[1:] != (1, n, n) or not len(q):
            raise ShapeError(f"q has shape {list(q.shape)}, and this solver takes [batch, 1, {n}, {n}]")
        return _Solve.apply(q.to(torch.promote_types(q.dtype, torch.float32)), self.solver)


class _Solve(torch.autograd.Function):
    """The forward pass keeps the fields, so that the backward pass solves nothing."""

    @staticmethod
    @own_call()
    def forward(context: Any, q: torch.Tensor, solver: Forward) -> torch.Tensor:
        context.solver, context.q = solver, _array(q)
        if not context.needs_input_grad[0]:
            return _tensor(_fields(solver, context.q), q)
        d, context.transpose = _fields_and_transpose(solver, context.q)
        return _tensor(d, q)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @own_call()
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        # JAX's VJP is the plain transpose, and PyTorch's the conjugate one.
        return _tensor(np.conj(_applied(context.transpose, _array(gradient).conj())), gradient), None

    @staticmethod
    @own_call()
    def jvp(context: Any, change: torch.Tensor, _: None) -> torch.Tensor:
        return _tensor(_derivatives(context.solver, context.q, _array(change)), change)


def _array(tensor: torch.Tensor) -> np.ndarray:
    """A copy, since PyTorch may change a tensor in place while JAX still reads it."""
    return tensor.numpy(force=True).copy()


def _tensor(array: Array | np.ndarray, like: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(np.array(array)).to(like.device)


@eqx.filter_jit
def _fields(solver: Forward, q: Media) -> Data:
    return jax.vmap(lambda image: solver(image))(q[:, 0]).mT


@eqx.filter_jit
def _fields_and_transpose(solver: Forward, q: Media) -> tuple[Data, Any]:
    return jax.vjp(lambda q: _fields(solver, q), q)


@eqx.filter_jit
def _applied(transpose: Any, cotangent: Data) -> Media:
    return transpose(cotangent)[0]


@eqx.filter_jit
def _derivatives(solver: Forward, q: Media, change: Media) -> Data:
    return jax.vmap(lambda *images: solver.derivative(*images))(q[:, 0], change[:, 0]).mT
