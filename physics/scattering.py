"""What a solver does at one frequency: from a `Contrast` to the scattering matrix T.

T is taken between cylindrical modes or, for close antennas, between combinations of their own fields.
A solution carries its own derivative, by the reciprocity of `fields`.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from hpscnn.physics.fields import Fields
from hpscnn.physics.medium import Contrast
from hpscnn.runtime.parallel import Carried

STRAY = 0.01  # of a medium's strength, what may lie beyond its reach: the ripple of a band-limited edge


class Solution(eqx.Module):
    """T, and what the solver keeps of the fields."""

    t: eqx.AbstractVar[Complex[Array, "mode mode"]]

    @abstractmethod
    def back_project(self, x: Complex[Array, "mode mode"]) -> Contrast:
        """The gradient of Re Σ X_mn·T_mn in JAX's convention, which has no conjugate. It is real for a real medium."""


class FieldSolution(Solution):
    """T with the total fields of the waves, each over its norm, which single precision needs."""

    t: Complex[Array, "mode mode"]
    fields: Fields
    norms: Float[Array, " mode"]
    real: bool = eqx.field(static=True)  # whether the medium is

    def back_project(self, x: Complex[Array, "mode mode"]) -> Contrast:
        images = self.fields.back_project(self.norms[:, None] * x * self.norms).astype(jnp.complex128)
        return Contrast(*(images.real if self.real else images))


class Solver(eqx.Module):
    """All that depends on the frequency and not on the medium."""

    failure: eqx.AbstractClassVar[str]  # what to tell the user if an attempt fails

    @abstractmethod
    def attempt(self, contrast: Contrast) -> tuple[Solution, Bool[Array, ""]]:
        """Solve for every mode, and say whether that worked. Under `jit`, reading only `t` keeps no fields."""

    @abstractmethod
    def resolves(self, permittivity: Inexact[Array, ""]) -> Bool[Array, ""]:
        """Whether there is room for the waves in a material of this 1 + q."""


class Rigged(NamedTuple):
    """A solver with its antennas: d = receive·T·sendᵀ."""

    solver: Solver
    receive: Complex[np.ndarray, "receiver mode"]
    send: Complex[np.ndarray, "source mode"]


def rings(contrast: Contrast) -> Bool[Array, ""]:
    """Whether a band-limited interpolant would overshoot into gain, or take 1/ρ through zero.

    Solvers then take each pixel as a cell of constant material.
    """

    def jumps(image: Array, most: float) -> Bool[Array, ""]:
        return jnp.maximum(*(abs(jnp.diff(image, axis=axis)).max() for axis in (0, 1))) > most

    if contrast.stiffness is None:
        return jumps(contrast.mass, 100.0)
    return jumps(contrast.mass, 100.0) | jumps(jnp.log(abs(1 + contrast.stiffness)), 1.7)


def strays(contrast: Contrast, allowed: Bool[Carried, "n n"]) -> Any:
    """Whether a medium, in NumPy's or JAX's arrays, extends beyond these pixels."""
    found = False
    for image in contrast:
        if image is not None:
            outside = image * ~allowed
            for _ in "yx":  # a ripple changes sign from pixel to pixel, and this removes it
                outside = (outside[:-2] + 2 * outside[1:-1] + outside[2:]).T / 4
            found |= abs(outside).max() > STRAY * abs(image).max().clip(1e-4, 1)
    return found
