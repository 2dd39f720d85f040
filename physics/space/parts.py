"""Complex arrays that are held as two real ones. On a CPU, XLA works on those several times as fast."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex


class Parts(eqx.Module):
    """The real and the imaginary part of an array, with the arithmetic of complex numbers."""

    real: Any
    imag: Any

    @classmethod
    def of(cls, values: Any) -> "Parts":
        return cls(values.real, values.imag)

    @classmethod
    def stack(cls, rows: list["Parts"]) -> "Parts":
        return cls(jnp.stack([row.real for row in rows]), jnp.stack([row.imag for row in rows]))

    @property
    def joined(self) -> Complex[Array, "..."]:
        return jax.lax.complex(self.real, self.imag)

    def each(self, linear: Any) -> "Parts":
        """Apply a real, linear function."""
        return Parts(linear(self.real), linear(self.imag))

    def __getitem__(self, index: Any) -> "Parts":
        return Parts(self.real[index], self.imag[index])

    def __add__(self, other: "Parts") -> "Parts":
        return Parts(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Parts") -> "Parts":
        return Parts(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Parts":
        """The other factor may also be a complex array."""
        return Parts(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)
