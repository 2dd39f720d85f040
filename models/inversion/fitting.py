"""Fit an image of cells to some frequencies of a survey, under the prior of edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex
from scipy import ndimage

from hpscnn.models.inversion.bands import Linearisation
from hpscnn.models.inversion.edges import Edges, following_misfit, variation
from hpscnn.models.inversion.gauss_newton import Effort, descend
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.unknowns import Image, Unknowns
from hpscnn.physics import grid
from hpscnn.physics.medium import densest

RELAXATION = 0.03
SOFT = 4.5  # (k·cell)²·ℓ at which a wave decays over two thirds of a cell


@dataclass(frozen=True, eq=False)
class Fit:
    """An image, with its misfit at the frequencies that it was fitted to."""

    unknowns: Unknowns
    image: Image
    misfit: float = np.inf
    unexplained: float = np.inf  # the same without the noise, where that could be measured
    residual: Complex[np.ndarray, "receiver source"] | None = None  # at the lowest of them
    parts: Sequence[Linearisation] = ()  # its solves

    def as_unknowns(self, unknowns: Unknowns) -> "Fit":
        return Fit(unknowns, unknowns.image(self.unknowns.medium(self.image)))

    @cached_property
    def object(self) -> Image:
        """The image less the background."""
        return self.image - self.unknowns.background(1)

    @cached_property
    def variation(self) -> float:
        return variation(self.object)

    @cached_property
    def roughness(self) -> float:
        """The share that a median over a tenth of the square removes. Wrong images are shells and spikes."""
        width = 2 * (self.image.shape[-1] // 32) + 1
        smooth = ndimage.median_filter(self.object, (1, width, width))
        return float(np.linalg.norm(self.object - smooth) / (np.linalg.norm(self.object) + 1e-30))

    def distance(self, other: "Fit") -> float:
        """How far apart two images are, relative to the larger. Detail at the edges does not count."""
        every = replace(self.unknowns, names=("q", "loss", "density"))
        first, second = (fit.as_unknowns(every.unbounded()).object for fit in (self, other))
        apart = ndimage.gaussian_filter(first - second, (0, *[first.shape[-1] / 32] * 2))
        return float(np.linalg.norm(apart) / (max(np.linalg.norm(first), np.linalg.norm(second)) + 1e-30))


@dataclass(frozen=True, eq=False)
class Canvas:
    """The cells that an image is fitted on: blocks of `coarseness` × `coarseness` pixels of an n grid."""

    survey: Survey
    n: int
    coarseness: int = 1
    finer: int = 0  # terms to add to the solver's

    @cached_property
    def points(self) -> Complex[np.ndarray, "cell cell"]:
        """The cells' centres x + iy."""
        axis = grid.axis(self.n).reshape(-1, self.coarseness).mean(1)
        return axis + 1j * axis[:, None]

    @cached_property
    def region(self) -> np.ndarray:
        cells = len(self.points)
        return self.survey.region(self.n, 0.5).reshape(cells, self.coarseness, cells, -1).min((1, 3))

    def blank(self, unknowns: Unknowns) -> Fit:
        return Fit(unknowns, unknowns.background(len(self.points)))

    def adopt(self, fit: Fit, old: "Canvas") -> Fit:
        """A fit on another canvas, as a start on this one."""
        pixels = fit.image.repeat(old.coarseness, 1).repeat(old.coarseness, 2)
        return Fit(fit.unknowns, grid.resample_cells(pixels, self.n))

    def fit(
        self,
        start: Fit,
        frequencies: Sequence[int],
        steps: int,
        *,
        relaxed: bool = False,
        settled: float = 0.02,
        iterations: int = 8,
        hard: bool = False,
        **edges: float,
    ) -> Fit:
        """Descend from a start. `edges` replace settings of the prior.

        Unless it may be `hard`, loss stays so low that waves enter the first cell. Edges of metal can then still move.
        """
        survey, unknowns = self.survey, start.unknowns
        stiff = survey.acquisition.wave == "te" or "density" in unknowns.names
        permittivity = densest(unknowns.medium(start.image))
        bands = [survey.cell_band(index, self.n, permittivity, stiff, self.finer) for index in frequencies]
        relaxation = RELAXATION * (relaxed and not survey.acquisition.magnitudes)
        effort = Effort(steps, iterations, following_misfit, relaxation=relaxation, settled=settled)
        phase = 2 * np.pi * survey.acquisition.kbar[frequencies[-1]] / len(self.points)  # across a cell
        soft = max(SOFT / phase**2 / survey.acquisition.tones[frequencies[-1]].loss_scale, 3 * unknowns.background_loss)
        limited = unknowns if hard else replace(unknowns, most_loss=min(unknowns.most_loss, max(float(soft), 1.0)))
        prior = Edges(limited, self.region, self.least_scale(frequencies[-1]), **edges)
        ended = descend(bands, unknowns, start.image, prior, effort, self.coarseness, start.parts)
        return Fit(unknowns, ended.image, ended.misfit, ended.unexplained, ended.parts[0].at_antennas(), ended.parts)

    def least_scale(self, index: int) -> float:
        """About the least q that could scatter as strongly as the data show."""
        survey = self.survey
        strength = 1.0 if survey.free_gain else min(1.0, (survey.energy[index] / survey.opaque[index]) ** 0.5)
        return float(0.5 * max(strength, 1e-6) * min(1, 2.7 / survey.acquisition.kbar[index]))
