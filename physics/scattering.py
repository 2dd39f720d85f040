"""What the operators of a simulation share. Their prediction is the scattering matrix T.

T is taken between cylindrical modes or, for close antennas, between combinations of their own fields.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from hpscnn.physics.fields import Fields
from hpscnn.physics.medium import Contrast
from hpscnn.physics.operator import Coefficients, Operator, Solved
from hpscnn.runtime.parallel import Carried

STRAY = 0.01  # of a medium's strength, what may lie beyond its reach: the ripple of a band-limited edge


class ModeFields(eqx.Module):
    """The derivative of T from the total fields of the modes. Each is divided by its norm, for single precision."""

    fields: Fields
    norms: Float[Array, " mode"]
    real: bool = eqx.field(static=True)  # whether the medium is

    def project(self, change: Coefficients) -> Complex[Array, "mode mode"]:
        return self.norms[:, None] * self.fields.project(change) * self.norms

    def back_project(self, x: Complex[Array, "mode mode"]) -> Coefficients:
        images = self.fields.back_project(self.norms[:, None] * x * self.norms).astype(jnp.complex128)
        return images.real if self.real else images


class ModeOperator(Operator):
    """An operator whose prediction is T."""

    failure: ClassVar[str]  # what to tell the user of a solve that has not converged

    def predict(self, coefficients: Coefficients) -> Solved:
        """`solve` for a caller that needs no derivative."""
        return self.solve(coefficients)


class Rigged(NamedTuple):
    """An operator with its antennas: d = receive·T·sendᵀ."""

    solver: ModeOperator
    receive: Complex[np.ndarray, "receiver _row"]
    send: Complex[np.ndarray, "source _column"]


def stacked(contrast: Contrast) -> Coefficients:
    """A contrast as operators take it, in its own kind of array."""
    return contrast.mass.__array_namespace__().stack(jax.tree.leaves(contrast))


def rings(contrast: Contrast) -> Bool[Array, ""]:
    """Whether a band-limited interpolant would overshoot into gain, or take 1/ρ through zero.

    Solvers then take each pixel as a cell of constant material.
    """

    def jumps(image: Array, most: float) -> Bool[Array, ""]:
        return jnp.maximum(*(abs(jnp.diff(image, axis=axis)).max() for axis in (0, 1))) > most

    if contrast.stiffness is None:
        return jumps(contrast.mass, 100.0)
    return jumps(contrast.mass, 100.0) | jumps(jnp.log(abs(1 + contrast.stiffness)), 1.7)


def strays(contrast: Contrast, allowed: Bool[Carried, "*pixel"]) -> Any:
    """Whether a medium, in NumPy's or JAX's arrays, extends beyond these pixels."""
    found = False
    for image in contrast:
        if image is not None:
            outside = image * ~allowed
            for _ in image.shape:  # a ripple changes sign from pixel to pixel, and this removes it
                outside = (outside[:-2] + 2 * outside[1:-1] + outside[2:]).transpose(*range(1, image.ndim), 0) / 4
            found |= abs(outside).max() > STRAY * abs(image).max().clip(1e-4, 1)
    return found
