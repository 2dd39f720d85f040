"""The real images that an inversion moves, their bounds, and the one map from them to the solver's coefficients."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact

from hpscnn.physics.medium import Medium, Tone, contrast

NAMES = ("q", "loss", "density")
LOWEST_Q, HIGHEST_Q = -0.95, 200.0
MOST_LOSS = 1000.0  # it reflects all but a few percent of a wave, as metal does
DENSITIES = 0.05, 20.0
NUDGE = 1e-6

# One image for each name: q, asinh(loss) and log(density). On these scales, metal has edges like any other object.
Image = Float[np.ndarray, "unknown n n"]


@dataclass(frozen=True)
class Unknowns:
    """Which of q, loss and density are sought, and between which values q lies."""

    names: tuple[str, ...] = ("q",)
    q_min: float = LOWEST_Q
    q_max: float = HIGHEST_Q
    background_loss: float = 0.0
    most_loss: float = MOST_LOSS
    haze: float = 0.0  # loss that comes with every unit of q where loss is not sought. A hazy object cannot ring

    def background(self, n: int) -> Image:
        """The image of no object."""
        values = {"q": 0, "loss": np.arcsinh(self.background_loss), "density": 0}
        return np.stack([np.full((n, n), values[name], np.float32) for name in self.names])

    @property
    def bounds(self) -> Float[np.ndarray, "2 unknown 1 1"]:
        """The least and the most that each image may be."""
        limits = {"q": (self.q_min, self.q_max), "loss": np.arcsinh([0, self.most_loss]), "density": np.log(DENSITIES)}
        return np.array([limits[name] for name in self.names], np.float32).T[..., None, None]

    def medium(self, image: Image) -> Medium:
        """What an image stands for."""
        values = dict(zip(self.names, image, strict=True))
        loss = self.background_loss + self.haze * values["q"] if self.haze else None
        return Medium(
            values["q"],
            np.sinh(values["loss"]) if "loss" in values else loss,
            np.exp(values["density"]) if "density" in values else None,
        )

    def unbounded(self) -> "Unknowns":
        return Unknowns(self.names, background_loss=self.background_loss)

    def image(self, medium: Medium) -> Image:
        """The nearest image to a medium."""
        loss = np.full_like(medium.q, self.background_loss) if medium.loss is None else medium.loss
        density = np.ones_like(medium.q) if medium.density is None else medium.density
        values = {"q": medium.q, "loss": np.arcsinh(loss), "density": np.log(density)}
        return np.stack([values[name] for name in self.names]).astype(np.float32).clip(*self.bounds)

    def coefficients(self, image: Image, tone: Tone) -> Inexact[np.ndarray, "coefficient n n"]:
        """The `Contrast`'s mass, and its stiffness if it has one."""
        return np.stack([part for part in contrast(self.medium(image.astype(float)), tone) if part is not None])

    def slopes(self, image: Image, tone: Tone) -> Inexact[np.ndarray, "unknown coefficient n n"]:
        """The derivative of `coefficients`. The map acts pixel by pixel, so one difference per unknown gives it."""
        here, nudges = self.coefficients(image, tone), NUDGE * np.eye(len(self.names))[..., None, None]
        slopes = np.stack([self.coefficients(image + nudge, tone) - here for nudge in nudges]) / NUDGE
        return slopes.astype(np.complex64 if np.iscomplexobj(slopes) else np.float32)
