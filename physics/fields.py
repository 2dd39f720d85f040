"""The solution for every incident mode, and the derivative that follows from it without another solve.

By reciprocity δT_mn = (i/4)k² ∫ δq·u_m·u_n, with the very fields u that the forward solve has produced.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact


class Fields(eqx.Module):
    """The scattering matrix T, and the total fields u = mixᵀ·basis at a tensor grid of quadrature points.

    For a real q the HPS solver gives a real basis, which makes the derivative four times cheaper. Nothing
    here depends on that. `mix` includes the root of the factor (i/4)k².
    """

    t: Complex[Array, "*sample mode mode"]
    basis: Inexact[Array, "*sample mode point"]
    mix: Complex[Array, "*sample mode mode"]
    weigh: Float[
        Array, "*sample side n"
    ]  # along y and along x, from pixels to values at the points times their weights

    def project(self, dq: Inexact[Array, "n n"]) -> Inexact[Array, "mode mode"]:
        """X_mn = ∫ δq·v_m·v_n for the basis v, so that δT = mixᵀ·X·mix."""
        return (self.basis * (self.weigh @ dq @ self.weigh.T).ravel()) @ self.basis.T

    def back_project(self, x: Inexact[Array, "mode mode"]) -> Inexact[Array, "n n"]:
        """The transpose of `project`: g = Σ_mn X_mn·v_m·v_n."""
        values = jnp.sum((x @ self.basis) * self.basis, axis=0)
        return self.weigh.T @ values.reshape(len(self.weigh), -1) @ self.weigh
