"""What `newton_cnn` learns about a lab's media besides its filters: their spectra, and how to recognise one."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import scipy
from jaxtyping import Array, Float

from hpscnn.models.inversion.priors.local import amplitude, squared_slopes
from hpscnn.models.inversion.priors.spectral import Spectral, Square, from_rings, ring_spectrum
from hpscnn.models.inversion.shape import sharpness, variation
from hpscnn.models.inversion.unknowns import Image
from hpscnn.models.method import Block, Images, Inputs
from hpscnn.models.networks.layers import Weights

Level = Float[np.ndarray, "unknown 1 1"]

TRAITS = {
    "contrast": "contrast",
    "lowest": "lowest q",
    "area": "size",
    "edges": "length of edges",
    "sharpness": "sharpness",
    "hollows": "hollows",
}
MARGIN = 0.1  # of a trait's range in training: how far beyond it a medium is still familiar
# Of a trait's value. Stored ranges may be those of an earlier `newton`, which drew the same media otherwise.
DRIFTS = np.array([0.4 if name == "sharpness" else 0.1 for name in TRAITS])


class Family(Block):
    """Its images are objects: a medium's unknowns less the background's. It has no network."""

    network: tuple[()]
    mean: Float[Weights, "unknown 1 1"]  # this and the spectra are for objects of unit `strength`
    rings: Float[Weights, "unknown ring"]  # the spectrum about that mean
    error_rings: Float[Weights, "unknown ring"]  # the spectrum of what `newton` misses
    signed: Float[Weights, "unknown 1 1"]  # 1 where an unknown ever falls below the background's
    ranges: Float[Weights, "2 trait"]
    symmetric: ClassVar[bool] = True

    @classmethod
    def untrained(cls, unknowns: int, n: int) -> "Family":
        """One of the right shapes, for `calibrated` to fill."""
        each, rings = (unknowns, 1, 1), ring_spectrum(np.zeros((unknowns, n, n))).shape
        return cls((), *(np.ones(shape, np.float32) for shape in (each, rings, rings, each, (2, len(TRAITS)))))

    def __call__(self, inputs: Inputs) -> Float[Array, "unknown n n"]:
        return inputs["estimate"]

    def calibrated(self, inputs: Inputs, targets: Images) -> "Family":
        estimates, targets = inputs["estimate"], np.asarray(targets)
        # A medium that is lost in the noise says nothing of the others.
        scales = np.maximum([strength(each) for each in estimates], [strength(each) / 2 for each in targets])
        media, errors = (each / scales[:, None, None, None] for each in (targets, targets - estimates))
        mean = media.mean((0, 2, 3))[:, None, None]
        low, high = np.quantile([_traits(each) for each in estimates], [0.002, 0.998], axis=0)
        learned = {
            "mean": mean,
            "rings": np.mean([ring_spectrum(each) for each in media - mean], 0) + 1e-8,
            "error_rings": np.median([ring_spectrum(each) for each in errors], 0) + 1e-8,
            "signed": (targets.min((0, 2, 3)) < -1e-3 * abs(targets).max())[:, None, None],
            "ranges": [low - MARGIN * (high - low) - 0.01, high + MARGIN * (high - low) + 0.01],
        }
        arrays: dict[str, Any] = {name: np.asarray(value, np.float32) for name, value in learned.items()}
        return replace(self, **arrays)

    def as_a_whole(self, image: Image, background: Level, region: Square) -> Spectral:
        """The Gaussian prior for media as strong as this object."""
        scale = strength(image)
        power = scale**2 * from_rings(np.asarray(self.rings), len(region))
        return Spectral(region, power, background + scale * region * np.asarray(self.mean))

    def about(self, image: Image, background: Level, region: Square) -> Spectral:
        """The Gaussian prior for this object's own error, which lies mostly at its edges."""
        slopes = scipy.ndimage.gaussian_filter(squared_slopes(image), 0.7)
        support = region * np.sqrt(slopes / (slopes.mean() + 1e-30) + 0.05)
        power = strength(image) ** 2 * from_rings(np.asarray(self.error_rings), len(region))
        return Spectral(support, power, background + image)

    def bounded(self, image: Image) -> Image:
        """An unknown that never fell below the background's in training does not now."""
        return np.where(self.signed, image, np.maximum(image, 0))

    def oddity(self, image: Image) -> str | None:
        """The first trait in which `newton`'s object is unlike all those of training."""
        (low, high), traits = np.asarray(self.ranges), _traits(image)
        within = (low - DRIFTS * abs(low) <= traits) & (traits <= high + DRIFTS * abs(high))
        odd = next((name for name, usual in zip(TRAITS.values(), within, strict=True) if not usual), None)
        return odd and f"the medium is unlike those of training in its {odd}"


def strength(image: Image) -> float:
    """The root mean square, kept above zero."""
    return float(np.sqrt((image**2).sum(0).mean())) + 1e-9


def _traits(image: Image) -> Float[np.ndarray, " trait"]:
    typical, size = amplitude(image) + 1e-9, np.sqrt((image**2).sum(0))
    body = size > typical / 2
    area = float(size.mean()) / typical
    traits = {
        "contrast": np.log1p(typical),
        "lowest": min(float(scipy.ndimage.uniform_filter(image[0], 3).min()), 0),
        "area": area,
        "edges": variation(image) / typical,
        "sharpness": sharpness(image),
        "hollows": (scipy.ndimage.binary_fill_holes(body) & ~body).mean(),
    }
    return np.array([traits[name] for name in TRAITS])
