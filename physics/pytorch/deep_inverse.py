"""A solver as a DeepInverse `Physics`, for that library's optimisers, priors and samplers."""

from typing import Any

import deepinv
import torch
from torch.autograd import forward_ad

from hpscnn.physics.forward import Forward
from hpscnn.physics.pytorch.module import Scattering


class ScatteringPhysics(deepinv.physics.Physics):
    """q [batch, 1, y, x] → d [batch, source, receiver].

    The parent's derivatives use `torch.func`, whose tensors cannot be handed to JAX.
    """

    def __init__(self, solver: Forward, **settings: Any) -> None:
        super().__init__(**settings)
        self.scattering = Scattering(solver)

    def A(self, x: torch.Tensor, **_: Any) -> torch.Tensor:
        return self.scattering(x)

    def A_vjp(self, x: torch.Tensor, v: torch.Tensor, **_: Any) -> torch.Tensor:
        """DF*·v. To differentiate this in turn raises an error, where a detached result would mislead."""
        is_traced = torch.is_grad_enabled() and v.requires_grad
        with torch.enable_grad():
            x = x if x.requires_grad else x.detach().requires_grad_()
            return torch.autograd.grad(d := self.A(x), x, v.to(d.dtype), create_graph=is_traced)[0]

    def A_jvp(self, x: torch.Tensor, u: torch.Tensor, **_: Any) -> torch.Tensor:
        """DF·u."""
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(self.A(forward_ad.make_dual(x, u))).tangent
