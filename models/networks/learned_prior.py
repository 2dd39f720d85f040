"""What `newton_cnn` learns about media besides its filters: their mean, their spectrum, and how to recognise one."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float

from hpscnn.models.inversion.priors.spectral import Spectral, Square, from_rings, ring_spectrum
from hpscnn.models.method import Block, Images, Inputs
from hpscnn.models.networks.layers import Weights
from hpscnn.physics import grid

Estimates = Float[np.ndarray, "sample n n"]

RADII = np.array([0.1, 0.2, 0.28, 0.34, 0.38, 0.42, 0.46])  # the rings over which an estimate is summarised
CYCLES = np.array([1, 2, 4, 7, 10, 14, 18, 22, 26, 30])  # and the bands of its spectrum
TRAITS = 2 * (len(RADII) + 1) + len(CYCLES) - 1
FAMILIAR = 6.0  # deviations; no trait of a familiar estimate is further from training's


class LearnedPrior(Block):
    """A Gaussian prior for q over its own root mean square, so that it serves any contrast. It has no network."""

    network: tuple[()]
    mean: Float[Weights, "n n"]
    rings: Float[Weights, " ring"]  # the spectrum about that mean
    reach: Float[Weights, ""]  # no training medium extends further from the centre
    trend: Float[Weights, "cause trait"]  # how an estimate's traits vary with its contrast and noise
    scatter: Float[Weights, " trait"]  # and about that trend
    symmetric: ClassVar[bool] = True

    @classmethod
    def untrained(cls, n: int) -> "LearnedPrior":
        """A prior of the right shapes, for `calibrated` to fill."""
        shapes = (n, n), ring_spectrum(np.zeros((1, n, n))).shape[1:], (), (4, TRAITS), (TRAITS,)
        return cls((), *(np.ones(shape, np.float32) for shape in shapes))  # type: ignore

    def __call__(self, inputs: Inputs) -> Float[Array, "n n"]:
        return inputs["estimate"][0]

    def calibrated(self, inputs: Inputs, targets: Images) -> "LearnedPrior":
        media, n = np.asarray(targets) / size(np.asarray(targets)), targets.shape[-1]
        shells = np.unique((grid.radius(n) * n * 2).round(), return_inverse=True)[1].ravel()  # half a pixel wide
        mean = (np.bincount(shells, media.mean(0).ravel()) / np.bincount(shells))[shells].reshape(n, n)
        occupied = np.sqrt((media**2).mean(0)) > 5e-3
        reach = grid.radius(n)[occupied].max() + 0.015
        # All the variance lies within the reach, and a spectrum spreads it over the square.
        rings = ring_spectrum(media - mean).mean(0) / (grid.radius(n) < reach).mean() + 1e-8
        estimates = inputs["estimate"][:, 0]
        causes, traits = _causes(estimates, inputs["noisiness"].ravel()), _traits(estimates)
        trend = np.linalg.lstsq(causes, traits)[0]
        scatter = (traits - causes @ trend).std(0) + 0.02
        learned = {"mean": mean, "rings": rings, "reach": reach, "trend": trend, "scatter": scatter}
        return replace(self, **{name: np.asarray(value, np.float32) for name, value in learned.items()})  # type: ignore

    def scaled_to(self, q: Square) -> Spectral:
        """The prior for media as strong as q."""
        n, scale = len(q), size(q[None])[0]
        support = (grid.radius(n) < np.asarray(self.reach)).astype(np.float32)
        return Spectral(
            support, scale**2 * from_rings(np.asarray(self.rings), n), scale * support * np.asarray(self.mean)
        )

    def strangeness(self, q: Estimates, noisiness: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " sample"]:
        """By how many deviations each estimate's most unusual trait differs from those of training."""
        return (abs(_traits(q) - _causes(q, noisiness) @ np.asarray(self.trend)) / np.asarray(self.scatter)).max(1)

    def recognises(self, q: Estimates, noisiness: Float[np.ndarray, " sample"]) -> Bool[np.ndarray, " sample"]:
        """Whether each estimate looks like those of training."""
        return self.strangeness(q, noisiness) < FAMILIAR


def size(q: Estimates) -> Float[np.ndarray, "sample 1 1"]:
    """The root mean square, kept above zero."""
    return np.sqrt((q**2).mean((1, 2), keepdims=True)) + np.float32(1e-12)


def _causes(q: Estimates, noisiness: Float[np.ndarray, " sample"]) -> Float[np.ndarray, "sample cause"]:
    return np.stack([np.ones(len(q)), np.log(size(q).ravel()), noisiness**0.5, np.log(noisiness + 0.003)], axis=1)


def _traits(q: Estimates) -> Float[np.ndarray, "sample trait"]:
    """The mean and the log of the deviation in each ring about the centre, and the log of the power in each band."""
    q = q / size(q)
    rings, spectrum = np.digitize(grid.radius(q.shape[-1]), RADII), ring_spectrum(q)
    bands = np.digitize(np.arange(spectrum.shape[1]), CYCLES)
    # On a tiny grid a ring may hold no pixel. It then borrows the centre's.
    pixels = [q[:, (rings == ring) if (rings == ring).any() else rings == 0] for ring in range(len(RADII) + 1)]
    means, deviations = [each.mean(1) for each in pixels], [np.log(each.std(1) + 0.01) for each in pixels]
    powers = [np.log(spectrum[:, bands == band].sum(1) + 1e-12) for band in range(1, len(CYCLES))]
    return np.stack(means + deviations + powers, axis=1)
