"""A medium, and the coefficients that it gives the one equation ∇·(a∇u) + k²·b·u = 0.

With ε = 1 + q + iℓ and the density ρ, they are a = 1/ρ and b = ε/ρ. In TM ρ = 1, and in TE ρ = ε.
In 3D ρ = 1, and Maxwell's equations are ∇×∇×E = k²·b·E.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from hpscnn.runtime.parallel import Carried

WAVES = ("tm", "te", "sound", "em", "scalar")


@dataclass(frozen=True, eq=False)
class Medium:
    """Images of q and of the `loss` ℓ at the top frequency, and of the `density`. None stands for the background's.

    `loss` includes the background's share, and `density` is relative to the background's. The `dispersion` says how
    q and ℓ change below the top frequency: see `dispersion_law`.
    """

    q: Float[Carried, "*pixel"]
    loss: Float[Carried, "*pixel"] | None = None
    density: Float[Carried, "*pixel"] | None = None
    dispersion: Float[Carried, "*pixel"] | None = None


class Contrast(NamedTuple):
    """The coefficients relative to the background's, less 1: ∇·((1 + stiffness)∇u) + κ²(1 + mass)u = 0.

    κ is the background's wavenumber, complex if it is lossy. Both vanish outside the object. They are real where they
    can be, and `stiffness` is None where it is zero, because the solvers are then several times faster.
    """

    mass: Inexact[Any, "*pixel"]
    stiffness: Inexact[Any, "*pixel"] | None = None


class Tone(NamedTuple):
    """One frequency of one kind of wave. `Acquisition.tones` makes them."""

    kbar: float
    wave: str = "tm"
    loss_scale: float = 1.0  # ℓ at this frequency over ℓ at the top one
    background_loss: float = 0.0  # at the top frequency
    dispersion: float | complex = 1.0  # a factor on every permittivity at this frequency, the background's too
    share: float = 1.0  # of the top frequency

    @property
    def background(self) -> float | complex:
        """ε of the background."""
        return complex(1, self.loss_scale * self.background_loss) if self.background_loss else 1.0

    @property
    def complex_kbar(self) -> float | complex:
        """The background's wavenumber over 2π. It is a float unless the background is lossy."""
        return self.kbar * (self.background * self.dispersion) ** 0.5


def with_background(medium: Medium, background_loss: float) -> tuple[Float[Carried, "*pixel"], ...]:
    """All four images, with the background's value where the medium has none, and NaN where q is."""
    nothing = 0 * medium.q
    loss = nothing + background_loss if medium.loss is None else medium.loss
    density = nothing + 1 if medium.density is None else medium.density
    return medium.q, loss, density, nothing if medium.dispersion is None else medium.dispersion


def loss_scale_of(wave: str, share: Any) -> Any:
    """ℓ at this share of the top frequency, over ℓ there. A conductivity's falls with frequency; sound's stays."""
    return 1.0 if wave == "sound" else 1 / share


def dispersion_law(wave: str, share: Any) -> Any:
    """What a dispersion D of 1 adds to ε at this share of the top frequency. The share may be traced.

    For sound, ℓ changes by D·ln(share): the attenuation grows as about the power 1 + D/ℓ of the frequency.
    Otherwise D is the part of ℓ that is the same at all frequencies, where that of a conductivity falls as 1/f. The
    Kramers-Kronig relations then make the permittivity fall by 2D/π for each factor e, as it does in tissue.
    """
    logarithm = jnp.log(share) if isinstance(share, jax.Array) else np.log(share)
    if wave == "sound":
        return 1j * logarithm
    return -2 / np.pi * logarithm + 1j * (1 - 1 / share)


def densest(medium: Medium) -> float:
    """The highest permittivity in which waves travel, over a few pixels. They do not enter a conductor."""
    permittivity = 1 + medium.q
    if medium.loss is not None:
        permittivity = np.where(medium.loss < 1 + permittivity, permittivity, 1)
    return float(np.quantile(permittivity, 0.998))


def contrast(medium: Medium, tone: Tone) -> Contrast:
    """The coefficients of a medium at one frequency. The images may be NumPy's or JAX's, and the tone's loss traced."""
    permittivity = 1 + medium.q
    if medium.dispersion is not None:
        permittivity = permittivity + medium.dispersion * dispersion_law(tone.wave, tone.share)
    if medium.loss is not None or tone.background_loss:
        loss = tone.background_loss if medium.loss is None else medium.loss
        permittivity = (permittivity + 1j * tone.loss_scale * loss) / (1 + 1j * tone.loss_scale * tone.background_loss)
    if tone.wave == "te":
        return Contrast(0 * permittivity, 1 / permittivity - 1)
    if medium.density is None:
        return Contrast(permittivity - 1)
    return Contrast(permittivity / medium.density - 1, (1 / medium.density - 1).astype(permittivity.dtype))
