"""The derivative in 3D. By reciprocity δt = k²∫ v·δχ·u, for the total fields v and u of the two sets of antennas."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from hpscnn.physics.operator import Coefficients, Reactions
from hpscnn.physics.space.green import PAIRS
from hpscnn.physics.space.parts import Parts
from hpscnn.physics.space.voxels import Tensor, Voxels, polarised
from hpscnn.runtime.traces import storable

# The real parts of all waves come first, and then the imaginary ones.
Waves = Float[Array, "component _twice point"]


@storable
class VolumeFields(NamedTuple):
    """The work is least if only the smaller set is touched voxel by voxel, and the other by one matrix product."""

    v: Waves
    u: Waves | None  # None if it is v
    unit: Complex[Array, ""]  # the integral's factor
    coefficients: Coefficients
    voxels: Voxels

    def project(self, change: Coefficients) -> Reactions:
        """δt."""
        q = self.coefficients[0]
        chi = jax.jvp(self._law, (q.astype(self._type),), (change[0].astype(self._type),))[1]
        return self.unit.astype(self._type) * reactions(self.v, chi, self._u)

    def back_project(self, x: Reactions) -> Coefficients:
        """The gradient of Re Σ X·t by the coefficients, without a conjugate."""
        few, many, x = self.v, self._u, (self.unit * x).astype(self._type)
        if few.shape[1] > many.shape[1]:
            few, many, x = many, few, x.T
        mixing = jnp.block([[x.real, -x.imag], [x.imag, x.real]])
        a, b = jnp.split(few, 2, axis=1)
        c, d = zip(*(jnp.split(mixing @ each, 2) for each in many), strict=True)

        def entry(i: int, j: int) -> Complex[Array, " point"]:
            pairs = sorted({(i, j), (j, i)})
            real = sum(a[m] * c[n] - b[m] * d[n] for m, n in pairs)
            return jax.lax.complex(jnp.sum(real, 0), jnp.sum(sum(a[m] * d[n] + b[m] * c[n] for m, n in pairs), 0))

        chi, transpose = jax.vjp(self._law, self.coefficients[0].astype(self._type))
        (image,) = transpose(jnp.stack([entry(*pair) for pair in PAIRS[: len(chi)]]).reshape(chi.shape))
        if not jnp.iscomplexobj(self.coefficients):
            image = image.real
        return image[None].astype(self.coefficients.dtype)

    def sensitivity(self) -> Float[Array, "coefficient n n n"]:
        """About ‖∂t/∂coefficient‖² of each voxel."""
        power = (self.v**2).sum((0, 1)) * (self._u**2).sum((0, 1)) / len(self.v)
        spread = Voxels(*(shares.T**2 for shares in self.voxels)).mean(power.reshape([*map(len, self.voxels)]))
        return (abs(self.unit) ** 2 * spread[None]).astype(jnp.float32)

    @property
    def _u(self) -> Waves:
        return self.v if self.u is None else self.u

    @property
    def _law(self) -> partial:
        return partial(self.voxels.susceptibility, vector=len(self.v) > 1)

    @property
    def _type(self) -> jnp.dtype:
        return jnp.result_type(self.v, jnp.complex64)


def reactions(v: Waves, chi: Tensor, u: Waves) -> Reactions:
    """Σ v·χ·u over the voxels, for each pair of waves."""
    if v.shape[1] > u.shape[1]:
        return reactions(u, chi, v).T
    sources = polarised(Parts.of(chi.reshape(len(chi), 1, -1)), Parts(*jnp.split(v, 2, axis=1)))
    sums = sum(jnp.concatenate([sources.real[i], sources.imag[i]]) @ each.T for i, each in enumerate(u))
    (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=1) for half in jnp.split(sums, 2))
    return jax.lax.complex(rr - ii, ri + ir)
