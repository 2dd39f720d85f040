"""The prior for objects with edges: few and short ones, within bounds. Its weight needs no known noise level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from hpscnn.models.inversion.bands import Band
from hpscnn.models.inversion.gauss_newton import DataTerm, Operator, Quadratic
from hpscnn.models.inversion.unknowns import Image, Unknowns

CLOSEST_FIT = 3e-3  # the solver's own error, relative to d
DAMPING = 100.0  # of a step, over the whole square, in units of the image's height
STRIDE = 0.5  # of that height: the most that a step may change a pixel


def following_misfit(band: Band, squared: float) -> float:
    """Take the residual itself for the noise, so that the prior weakens as long as the fit improves.

    What is not white looks like a medium, and so counts for only as many numbers as a medium can change.
    """
    white = min(squared, band.noise * band.inside)
    return white / band.inside + (squared - white + CLOSEST_FIT**2 * band.signal) / band.rank


@dataclass(frozen=True, eq=False)
class Edges:
    """The cost is strength·Σ φ(|∇z|/scale)/n over the pixels, where φ grows as the power `exponent` of a step's height.

    At 1 that is total variation. Near 0 a high edge costs little more than a low one, which keeps its full contrast.
    Slopes below `flat` count as a smooth variation. All unknowns share their edges.
    """

    unknowns: Unknowns
    region: Float[np.ndarray, "n n"]
    least_scale: float
    strength: float = 24.0
    exponent: float = 0.0
    flat: float | None = None  # None follows the misfit

    def coordinates(self, image: Image) -> tuple[Image, Callable[[Image], Image]]:
        return self.feasible(image - self._background), lambda z: self._background + z

    def feasible(self, z: Image) -> Image:
        return z.clip(*(self.unknowns.bounds - self._background)) * self.region

    def about(self, z: Image, data: DataTerm, gradient: Image) -> Quadratic:
        # Metal's loss is far higher than anything beside it, and must not make other edges cheap.
        n, least = z.shape[-1], max(min(height(z), 1), self.least_scale)
        scale = np.array([max(height(each[None]), least) for each in z], np.float32)[:, None, None]
        flat = self.flat or max(_misfit(data), 0.03) * 32 / n
        roughness = squared_slopes(z / scale) + flat**2
        stiffness = (self.strength / n / scale**2 * roughness ** (self.exponent / 2 - 1)).astype(np.float32)
        along_y, along_x = (stiffness[:, 1:] + stiffness[:, :-1]) / 2, (stiffness[..., 1:] + stiffness[..., :-1]) / 2
        damping = DAMPING / n**2 / scale**2

        def pull(z: Image) -> Image:
            force, up, right = np.zeros_like(z), along_y * (z[:, 1:] - z[:, :-1]), along_x * (z[..., 1:] - z[..., :-1])
            force[:, 1:] += up
            force[:, :-1] -= up
            force[..., 1:] += right
            force[..., :-1] -= right
            return force

        # A pixel that rests on a bound, and is pushed against it, takes no part in the step.
        (low, high), push = self.unknowns.bounds - self._background, gradient - pull(z)
        free = (((z > low) | (push > 0)) & ((z < high) | (push < 0))) * self.region
        precondition = _inverse(along_y, along_x, 0.3 * data.sensitivity() + damping, free)
        return Quadratic(free, pull, lambda step: pull(step) + damping * step, precondition, STRIDE * scale)

    @property
    def _background(self) -> Float[np.ndarray, "unknown 1 1"]:
        return self.unknowns.background(1)


def height(z: Image) -> float:
    """The typical size of what an image holds, however little of the square that fills."""
    size = np.sqrt((z**2).sum(0))
    return float((size**2).sum() / (size.sum() + 1e-30))


def variation(z: Image) -> float:
    """The total variation: the length of each edge, in sides, times its height."""
    return float(np.sqrt(squared_slopes(z)).sum() / z.shape[-1])


def sharpness(z: Image) -> float:
    """The share of its height that a typical edge climbs within a pixel. A true edge has over a half."""
    return height(np.sqrt(squared_slopes(z))[None]) / (height(z) + 1e-9)


def squared_slopes(z: Image) -> Float[np.ndarray, "n n"]:
    """|∇z|² per pixel, from the differences to all four neighbours, so that no direction is preferred."""
    up, right = (np.diff(z, axis=1) ** 2).sum(0) / 2, (np.diff(z, axis=2) ** 2).sum(0) / 2
    total = np.zeros(z.shape[1:], z.dtype)
    total[1:] += up
    total[:-1] += up
    total[:, 1:] += right
    total[:, :-1] += right
    return total


def _misfit(data: DataTerm) -> float:
    """The relative residual, by the measure of the step."""
    return float(np.mean([min(part.residual.relative(part.band.energy), 1) for part in data.parts]) ** 0.5)


def _inverse(
    along_y: Float[np.ndarray, "unknown _ n"], along_x: Float[np.ndarray, "unknown n _"], diagonal: Image, free: Image
) -> Operator:
    """Solve with the prior's exact precision and the data's diagonal, on the free pixels, by a banded Cholesky factor.

    The stiffness varies a thousandfold between plains and edges, which no convolution could precondition.
    """
    n, factors = diagonal.shape[-1], []
    for own, moves, up, right in zip(diagonal, free, along_y, along_x, strict=True):
        total, below, beside = own.astype(float), np.zeros((n, n)), np.zeros((n, n))
        total[1:] += up
        total[:-1] += up
        total[:, 1:] += right
        total[:, :-1] += right
        below[:-1], beside[:, :-1] = -up * moves[1:] * moves[:-1], -right * moves[:, 1:] * moves[:, :-1]
        banded = np.zeros((n + 1, n * n), np.float32, order="F")
        banded[0], banded[1], banded[n] = 1.00001 * total.ravel(), beside.ravel(), below.ravel()
        factors.append(lapack.spbtrf(banded, lower=1, overwrite_ab=1)[0])

    def solve(residual: Image) -> Image:
        parts = zip(factors, (free * residual).reshape(len(free), -1), strict=True)
        return np.stack([lapack.spbtrs(factor, part, lower=1)[0] for factor, part in parts]).reshape(free.shape)

    return solve
