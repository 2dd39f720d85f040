"""The solution for every incident mode, from which the derivative follows without another solve.

By reciprocity δT_mn = (i/4)k² ∫ δq·u_m·u_n, with the very fields u that the forward solve has produced.
"""

import equinox as eqx
from jaxtyping import Array, Complex, Float, Inexact


class Fields(eqx.Module):
    """The scattering matrix T, and the total fields u = mixᵀ·basis at a tensor grid of quadrature points.

    For a real q the HPS solver gives a real basis, which makes the derivative four times cheaper. Nothing
    here depends on that. `mix` includes the root of the factor (i/4)k².
    """

    t: Complex[Array, "*sample mode mode"]
    basis: Inexact[Array, "*sample mode point"]
    mix: Complex[Array, "*sample mode mode"]
    weigh: Float[Array, "*sample side n"]  # along either axis, from pixels to weighted values at the points
