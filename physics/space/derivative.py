"""The derivative in 3D. By reciprocity δt = k²∫ v·δχ·u, for the total fields v and u of the two sets of antennas."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from hpscnn.physics.operator import Coefficients, Reactions
from hpscnn.physics.space.green import PAIRS
from hpscnn.physics.space.parts import Parts
from hpscnn.physics.space.voxels import Law, Tensor, Voxels, polarised
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import storable, traced_once

# The real parts of all waves come first, and then the imaginary ones.
Waves = Float[Array, "component _twice point"]
Unit = Complex[Carried, ""]  # the factor on a sum over the voxels that makes it the integral


@storable
class VolumeFields(NamedTuple):
    """The work is least if only the smaller set is touched voxel by voxel, and the other by one matrix product."""

    v: Waves
    u: Waves | None  # None if it is v
    unit: Unit
    law: Law

    def project(self, change: Coefficients) -> Reactions:
        """δt."""
        return reactions(self.unit, self.v, self.law.jvp(change), self._u)

    def back_project(self, x: Reactions) -> Coefficients:
        """The gradient of Re Σ X·t by the coefficients, without a conjugate."""
        return self.law.vjp(_products(self.unit, self.v, x, self._u))

    def sensitivity(self) -> Float[Array, "coefficient n n n"]:
        """About ‖∂t/∂coefficient‖² of each voxel."""
        return _sensitivity(self.unit, self.v, self._u, self.law.voxels)

    @property
    def _u(self) -> Waves:
        return self.v if self.u is None else self.u


@traced_once
def _products(unit: Unit, v: Waves, x: Reactions, u: Waves) -> Complex[Array, "_entry point"]:
    """The transpose of `reactions`: Σ X·v·u over the pairs of waves, for each entry of χ."""
    x = (unit * x).astype(jnp.result_type(v, jnp.complex64))
    if v.shape[1] > u.shape[1]:
        v, u, x = u, v, x.T
    mixing = jnp.block([[x.real, -x.imag], [x.imag, x.real]])
    a, b = jnp.split(v, 2, axis=1)
    c, d = zip(*(jnp.split(mixing @ each, 2) for each in u), strict=True)

    def entry(i: int, j: int) -> Complex[Array, " point"]:
        pairs = sorted({(i, j), (j, i)})
        real = sum(a[m] * c[n] - b[m] * d[n] for m, n in pairs)
        return jax.lax.complex(jnp.sum(real, 0), jnp.sum(sum(a[m] * d[n] + b[m] * c[n] for m, n in pairs), 0))

    return jnp.stack([entry(*pair) for pair in (PAIRS if len(v) > 1 else PAIRS[:1])])


@traced_once
def _sensitivity(unit: Unit, v: Waves, u: Waves, voxels: Voxels) -> Float[Array, "coefficient n n n"]:
    power = (v**2).sum((0, 1)) * (u**2).sum((0, 1)) / len(v)
    spread = Voxels(*(shares.T**2 for shares in voxels)).mean(power.reshape([*map(len, voxels)]))
    return (abs(unit) ** 2 * spread[None]).astype(jnp.float32)


@traced_once
def reactions(unit: Unit, v: Waves, chi: Tensor, u: Waves) -> Reactions:
    """Σ v·χ·u over the voxels, for each pair of waves."""
    if v.shape[1] > u.shape[1]:
        return reactions(unit, u, chi, v).T
    sources = polarised(Parts.of(chi.reshape(len(chi), 1, -1)), Parts(*jnp.split(v, 2, axis=1)))
    sums = sum(jnp.concatenate([sources.real[i], sources.imag[i]]) @ each.T for i, each in enumerate(u))
    (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=1) for half in jnp.split(sums, 2))
    return unit * jax.lax.complex(rr - ii, ri + ir)
