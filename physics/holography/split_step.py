"""The forward model of a holographic microscope: as an operator, and for programs of your own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Shaped

from hpscnn.physics.forward import checked_on_failure
from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.march import (
    HIGHEST_CONTRAST,
    Optics,
    View,
    as_samples,
    in_voxels,
    march,
    recorded,
    transmitted,
    turned,
)
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.physics.operator import Coefficients, Operator, Prediction, Solved
from hpscnn.runtime.errors import ShapeError


class ViewOperator(Operator):
    """One view's total/incident [x, y], from q and any loss at the voxels' centres [1 or 2, z, x, y]. 2D has no y."""

    optics: Optics
    view: View

    def solve(self, coefficients: Coefficients) -> Solved:
        volume = self.turned(coefficients)
        field, pullback = jax.vjp(self.march, volume)
        return Solved(field, ViewDerivative(self, volume, pullback), jnp.isfinite(field).all())

    def resolves(self, permittivity: Any) -> Any:
        return abs(permittivity**0.5 - 1) <= HIGHEST_CONTRAST

    def turned(self, coefficients: Coefficients) -> Coefficients:
        """The coefficients as this view's beam meets them."""
        return _each_turned(coefficients, self.view.angle)

    def march(self, volume: Coefficients) -> Prediction:
        """The field of a volume that is already turned."""
        return march(self.optics, self.view, *volume)

    def sensitivities(
        self, coefficients: Coefficients, by_tilt: bool
    ) -> tuple[Prediction, Complex[Array, "by *_pixel"]]:
        """The field, and its derivatives by the view's three shifts and, at thrice the cost, by its tilt."""
        optics, view, volume = self.optics, self.view, self.turned(coefficients)

        def spectrum_at(tilt: Array) -> tuple[Array, Array]:
            return (transmitted(optics, view._replace(tilt=tilt), *volume),) * 2

        tilt = jnp.asarray(view.tilt)
        slopes, spectrum = jax.jacfwd(spectrum_at, has_aux=True)(tilt) if by_tilt else spectrum_at(tilt)

        def field_after(change: Array) -> tuple[Array, Array]:
            moved, waves = view._replace(shift=view.shift + change[:3]), spectrum
            if by_tilt:
                moved, waves = moved._replace(tilt=tilt + change[3:]), spectrum + (slopes * change[3:]).sum(-1)
            return (recorded(optics, moved, waves, volume.shape[1:]),) * 2

        derivatives, field = jax.jacfwd(field_after, has_aux=True)(jnp.zeros(5 if by_tilt else 3, tilt.dtype))
        return field, jnp.moveaxis(derivatives, -1, 0)


class ViewDerivative(eqx.Module):
    """By automatic differentiation of the march. Turning back stands in for the transpose of turning, which is slow."""

    operator: ViewOperator
    volume: Coefficients
    pullback: Any

    def project(self, change: Coefficients) -> Prediction:
        return jax.jvp(self.operator.march, (self.volume,), (self.operator.turned(change),))[1]

    def back_project(self, x: Prediction) -> Coefficients:
        angle = self.operator.view.angle
        return _each_turned(self.pullback(x)[0], None if angle is None else -angle)


class SplitStep(eqx.Module):
    """q[z, y, x] → total/incident [view, y, x]; in 2D, q[z, x] → [view, x]. 1 + q is the square of n/n₀.

    A voxel is one of the microscope's pixels wide, and holds the mean of q there. The centre of the volume is the
    origin. Waves scatter many times, but never backward, and none steeper than 72° is followed. It holds for
    |n/n₀ − 1| up to 0.1 and for tilts up to 50°, on voxels of at most half a wavelength. It works in single precision.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    optics: Optics
    views: View

    def __init__(self, microscope: Microscope, shape: tuple[int, ...], *, on_failure: str = "raise") -> None:
        checked_on_failure(on_failure)  # a march cannot fail, so both words mean the same
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise ShapeError(f"the volume's shape must be (z, y, x) or (z, x), not {shape}")
        if len(shape) == 2 and microscope.tilts[:, 1].any():
            raise ShapeError("a beam in 2D tilts along x alone, and a direction has a y part")
        self.shape = tuple(map(int, shape))
        self.optics, self.views = jax.tree.map(jnp.asarray, in_voxels(microscope, Extent(self.shape, self.shape[1:])))

    def __call__(self, q: Shaped[Array | np.ndarray, "..."]) -> Complex[Array, "view *_pixel"]:
        """The views are made one after another, and a gradient keeps the fields of only one at a time."""
        if q.shape != self.shape or jnp.iscomplexobj(q):
            raise ShapeError(f"q must be real and of shape {self.shape}, not {q.dtype}{q.shape}")
        return _record(self.optics, self.views, jnp.asarray(q, jnp.float32))


def _each_turned(coefficients: Coefficients, angle: Any) -> Coefficients:
    return coefficients if angle is None else jnp.stack([turned(each, angle) for each in coefficients])


@jax.jit
def _record(optics: Optics, views: View, q: Array) -> Array:
    samples = as_samples(q.swapaxes(1, -1))
    return jax.lax.map(jax.checkpoint(lambda view: march(optics, view, turned(samples, view.angle)).T), views)
