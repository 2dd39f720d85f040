"""The forward model of a holographic microscope, for programs of your own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Shaped

from hpscnn.physics.holography.march import Optics, View, as_samples, in_voxels, march, turned
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.runtime.errors import ShapeError


class SplitStep(eqx.Module):
    """q[z, y, x] → total/incident [view, y, x]; in 2D, q[z, x] → [view, x]. 1 + q is the square of n/n₀.

    A voxel is one of the microscope's pixels wide, and holds the mean of q there. The centre of the volume is the
    origin. Waves scatter many times, but never backward, and none steeper than 72° is followed. It holds for
    |n/n₀ − 1| up to 0.1 and for tilts up to 50°, on voxels of at most half a wavelength. It works in single precision.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    optics: Optics
    views: View

    def __init__(self, microscope: Microscope, shape: tuple[int, ...]) -> None:
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise ShapeError(f"the volume's shape must be (z, y, x) or (z, x), not {shape}")
        if len(shape) == 2 and microscope.tilts[:, 1].any():
            raise ShapeError("a beam in 2D tilts along x alone, and a direction has a y part")
        self.shape = tuple(map(int, shape))
        self.optics, self.views = jax.tree.map(jnp.asarray, in_voxels(microscope, self.shape[:0:-1]))

    def __call__(self, q: Shaped[Array | np.ndarray, "..."]) -> Complex[Array, "view *_pixel"]:
        """The views are made one after another, and a gradient keeps the fields of only one at a time."""
        if q.shape != self.shape or jnp.iscomplexobj(q):
            raise ShapeError(f"q must be real and of shape {self.shape}, not {q.dtype}{q.shape}")
        return _record(self.optics, self.views, jnp.asarray(q, jnp.float32))


@jax.jit
def _record(optics: Optics, views: View, q: Array) -> Array:
    samples = as_samples(q.swapaxes(1, -1))
    return jax.lax.map(jax.checkpoint(lambda view: march(optics, view, turned(samples, view.angle)).T), views)
