"""The real images that an inversion moves, their bounds, and the map from them to the solver's coefficients."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from hpscnn.physics.medium import Medium, Tone, contrast, loss_scale_of, with_background
from hpscnn.physics.operator import Coefficients
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import small_kernel

NAMES = ("q", "loss", "density", "dispersion")
LOWEST_Q, HIGHEST_Q = -0.95, 200.0
MOST_LOSS = 1000.0  # it reflects all but a few percent of a wave, as metal does
DENSITIES = 0.05, 20.0

# One image for each name: q, asinh(loss), log(density) and asinh(dispersion). On these scales, metal has edges like any
# other object.
Image = Float[Carried, "unknown *_pixel"]
Slopes = Inexact[Array, "unknown coefficient *pixel"]
Scalar = Float[Carried, ""]
TINY, TINY_DOUBLE = 1e-30, 1e-300  # they keep a quotient or a root finite at zero, in single and in double precision


class Bounds(NamedTuple):
    """The image of no object, and the least and the most that each pixel may be. They meet where it is fixed."""

    base: Image
    low: Image
    high: Image


@dataclass(frozen=True)
class Unknowns:
    """Which of the `NAMES` are sought, and between which values q lies."""

    names: tuple[str, ...] = ("q",)
    q_min: float = LOWEST_Q
    q_max: float = HIGHEST_Q
    background_loss: float = 0.0
    most_loss: float = MOST_LOSS

    def background(self, n: int) -> Image:
        """The image of the empty square."""
        return self.image(Medium(np.zeros((n, n))))

    @property
    def limits(self) -> Float[np.ndarray, "2 unknown 1 1"]:
        """The least and the most that each image may be."""
        limits = {"q": (self.q_min, self.q_max), "loss": np.arcsinh([0, self.most_loss]), "density": np.log(DENSITIES)}
        limits["dispersion"] = np.arcsinh([-self.most_loss, self.most_loss])
        return np.array([limits[name] for name in self.names], np.float32).T[..., None, None]

    def medium(self, image: Image) -> Medium:
        """What an image stands for, where no medium is known."""
        return _medium(self.names, image, None, None, None)

    def image(self, medium: Medium) -> Image:
        """The image of a medium, whatever the bounds."""
        q, loss, density, dispersion = with_background(medium, self.background_loss)
        values = {"q": q, "loss": np.arcsinh(loss), "density": np.log(density), "dispersion": np.arcsinh(dispersion)}
        return np.stack([values[name] for name in self.names]).astype(np.float32)


class Material(eqx.Module):
    """What an image stands for. The last three are those of a known medium, where they are not sought."""

    names: tuple[str, ...] = eqx.field(static=True)
    wave: str = eqx.field(static=True)
    real: bool = eqx.field(static=True)  # whether the coefficients are
    background_loss: Float[Carried, ""]
    loss: Float[Carried, "*pixel"] | None = None
    density: Float[Carried, "*pixel"] | None = None
    dispersion: Float[Carried, "*pixel"] | None = None

    def medium(self, image: Image) -> Medium:
        return _medium(self.names, image, self.loss, self.density, self.dispersion)


def _medium(
    names: tuple[str, ...], image: Image, loss: Carried | None, density: Carried | None, dispersion: Carried | None
) -> Medium:
    """In the image's own kind of array."""
    values, arrays = dict(zip(names, image, strict=True)), image.__array_namespace__()
    return Medium(
        values["q"],
        arrays.sinh(values["loss"]) if "loss" in values else loss,
        arrays.exp(values["density"]) if "density" in values else density,
        arrays.sinh(values["dispersion"]) if "dispersion" in values else dispersion,
    )


@small_kernel
def coefficients_of(material: Material, share: Float[Carried, ""], image: Image) -> tuple[Coefficients, Slopes]:
    """The coefficients at this share of the top frequency, and their derivative. The law acts pixel by pixel."""

    def law(image: Image) -> Coefficients:
        medium, tone = material.medium(image), Tone(0.0, material.wave)
        if not material.real:
            loss = material.background_loss + 0 * medium.q if medium.loss is None else medium.loss
            medium = replace(medium, loss=loss)
            tone = Tone(0.0, material.wave, loss_scale_of(material.wave, share), material.background_loss, share=share)
        return jnp.stack(jax.tree.leaves(contrast(medium, tone)))

    coefficients, derivative = jax.linearize(law, image.astype(jnp.float64))
    slopes = jnp.stack([derivative(jnp.zeros(image.shape).at[each].set(1)) for each in range(len(image))])
    return coefficients, slopes.astype(jnp.float32 if material.real else jnp.complex64)
