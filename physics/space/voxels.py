"""From an image's voxels to the susceptibility χ of the solver's, which may be coarser and fill only a box.

A plain mean leaves an error of first order at an edge. Across an edge it is D and not E that is continuous, so there a
voxel takes the harmonic mean of ε (Kottke, Farjadpour and Johnson, 2008). A mean also blurs, which is then undone to
second order. Together these let the solver's voxels be twice as wide.
"""

from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from hpscnn.physics.operator import Coefficients
from hpscnn.physics.space.green import ENTRY, PAIRS
from hpscnn.physics.space.parts import Parts
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import storable, traced_once

Volume = Inexact[Array, "_z _y _x"]
Tensor = Complex[Array, "_entry _z _y _x"]  # one entry for scalar waves, and six for Maxwell's equations

SINC = 1 / 24  # a voxel's mean exceeds its centre's value by this times the second difference


@storable
class Voxels(NamedTuple):
    """The share of each of the solver's voxels that each of the image's covers, along each axis."""

    z: Float[Carried, "_z n"]
    y: Float[Carried, "_y n"]
    x: Float[Carried, "_x n"]

    def mean(self, image: Volume) -> Volume:
        if jnp.iscomplexobj(image):
            return Parts.of(image).each(self.mean).joined
        for shares in self:
            image = jnp.tensordot(image, shares, (0, 1))
        return image

    def susceptibility(self, q: Volume, vector: bool) -> Tensor:
        mean = self.mean(q)
        if not vector:
            return _sharpened(mean[None], mean)
        excess, slopes = 1 + mean - 1 / (1 + self.mean(-q / (1 + q))), jnp.gradient(mean)
        # Where the neighbours show no direction, the plain mean stays.
        size = sum(map(_squared, slopes)) + _squared(excess) / 100 + 1e-12
        entries = [(i == j) * mean - excess * (slopes[i] * slopes[j].conj()).real / size for i, j in PAIRS]
        return _sharpened(jnp.stack(entries), mean)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Law:
    """χ as a function of the coefficients, about these. It has the precision of the `voxels`."""

    voxels: Voxels
    coefficients: Coefficients
    vector: bool = field(metadata={"static": True})

    @traced_once
    def value(self) -> Tensor:
        return self._at(self.coefficients)

    @traced_once
    def jvp(self, change: Coefficients) -> Tensor:
        return jax.jvp(self._at, (self._cast(self.coefficients),), (self._cast(change),))[1]

    @traced_once
    def vjp(self, cotangent: Complex[Array, "_entry point"]) -> Coefficients:
        chi, transpose = jax.vjp(self._at, self.coefficients)
        return transpose(cotangent.reshape(chi.shape))[0]

    def _at(self, coefficients: Coefficients) -> Tensor:
        return self.voxels.susceptibility(self._cast(coefficients)[0], self.vector)

    def _cast(self, values: Coefficients) -> Coefficients:
        return values.astype(jnp.result_type(self.voxels.x, jnp.complex64))


def polarised(chi: Parts, fields: Parts) -> Parts:
    """χ·E, where the first axes hold the entries of χ and the components of E."""
    if len(fields.real) == 1:
        return chi * fields
    rows = [reduce(add, (chi[entry] * fields[j] for j, entry in enumerate(row))) for row in ENTRY]
    return Parts.stack(rows)


def _sharpened(chi: Tensor, mean: Volume) -> Tensor:
    """Each pair of neighbours trades a little. A high jump trades less, so that no permittivity falls to zero."""
    size, sharp = jnp.sqrt(_squared(1 + mean))[None], chi
    for axis in (1, 2, 3):
        first, second = (size[(slice(None),) * axis + (part,)] for part in (slice(-1), slice(1, None)))
        flux = SINC * 4 * first * second / (first + second) ** 2 * jnp.diff(chi, axis=axis)
        sharp -= jnp.diff(jnp.pad(flux, [(int(each == axis),) * 2 for each in range(4)]), axis=axis)
    return sharp


def _squared(values: Volume) -> Volume:
    return values.real**2 + values.imag**2
