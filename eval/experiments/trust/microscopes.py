"""A random cell under a microscope, and what ordinarily goes wrong there. Its views come from exact spheres."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from hpscnn.data.microscopy.fields import Frame, of_interferogram
from hpscnn.data.synthetic import spheres
from hpscnn.eval.experiments.scenes import rigs
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.drift import without_translation
from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.physics.holography.phase import true_voxels
from hpscnn.physics.holography.spheres import Sphere

N, VIEWS, MEDIUM = 48, 40, 1.335
DRAW, NOISE, FAULT = 17, 18, 19  # streams of random numbers
NOISES = 0.01, 0.02, 0.05, 0.1
OBJECT = 0.05  # of the peak of |q|: the voxels of the object
_AROUND = 2 * np.pi * np.arange(VIEWS) / VIEWS
_RING = np.c_[np.cos(_AROUND), np.sin(_AROUND)]
INSTRUMENTS: dict[str, dict[str, Any]] = {
    "a full turn": {"angles": _AROUND, "aperture": 1.2},
    "half a turn": {"angles": _AROUND / 2, "aperture": 1.2},
    "a tilting beam": {"directions": 0.6 * _RING, "aperture": 1.2},
    "a ring of LEDs": {"directions": 0.68 * _RING, "aperture": 0.7 * MEDIUM},
}


@dataclass(frozen=True, eq=False)
class Specimen:
    """All that makes the views."""

    seed: int
    instrument: str
    noise: float
    absorption: float = 0.0

    @property
    def microscope(self) -> Microscope:
        return Microscope(550e-9, 200e-9, MEDIUM, **INSTRUMENTS[self.instrument])

    @property
    def cell(self) -> list[Sphere]:
        return spheres.random_cell(rigs.stream(self.seed, DRAW), self.microscope, N, self.absorption)

    @property
    def random(self) -> np.random.Generator:
        """For a mishap."""
        return rigs.stream(self.seed, FAULT)

    def fields(self, shifts: np.ndarray | float = 0.0, cell: list[Sphere] | None = None, **true: Any) -> spheres.Fields:
        """With their noise. The `true` microscope may differ from the stated one."""
        exact = spheres.fields_of(cell or self.cell, replace(self.microscope, **true), N, shifts)
        return spheres.noisy(exact, self.noise, rigs.stream(self.seed, NOISE))

    def views(self, fields: spheres.Fields | None = None, **stated: Any) -> Holograms:
        """As a user's file would be read."""
        fields, truth = self.fields() if fields is None else fields, spheres.index_of(self.cell, self.microscope, N)
        if self.instrument == "a ring of LEDs":
            return Holograms.of_intensities(
                abs(fields) ** 2, replace(self.microscope, **stated), refractive_index=truth
            )
        return Holograms(fields, replace(self.microscope, **stated), truth)


def as_described(specimen: Specimen) -> Holograms:
    return specimen.views()


def drift(specimen: Specimen) -> Holograms:
    return specimen.views(spheres.drifted(specimen.fields(), specimen.random))


def axis_off_centre(specimen: Specimen) -> Holograms:
    return specimen.views(
        specimen.fields(np.array([specimen.random.choice([-1, 1]) * specimen.random.uniform(0.5, 4), 0]))
    )


def jitter(specimen: Specimen) -> Holograms:
    """Of a pixel, less what would only move the cell."""
    shifts = without_translation(specimen.random.normal(size=(VIEWS, 3)), specimen.microscope, np.ones(VIEWS, bool))
    return specimen.views(spheres.drifted(specimen.fields(shifts[:, :2]), specimen.random))


def out_of_focus(specimen: Specimen) -> Holograms:
    return specimen.views(specimen.fields(distance=specimen.random.uniform(-4e-6, 4e-6)))


def absorption(specimen: Specimen) -> Holograms:
    return replace(specimen, absorption=specimen.random.uniform(0.05, 0.4)).views()


def spoilt_views(specimen: Specimen) -> Holograms:
    """A blank one, one of noise, and three hot pixels."""
    fields, random = specimen.fields(), specimen.random
    blank, wild = random.choice(VIEWS, 2, replace=False)
    fields[blank], fields[wild] = 1, np.exp(2j * np.pi * random.random((N, N)))
    fields[tuple(random.integers(0, [[VIEWS], [N], [N]], (3, 3)))] = 8
    return specimen.views(fields)


def raw_fringes(specimen: Specimen) -> Holograms:
    """Without an empty image."""
    microscope, random = specimen.microscope, specimen.random
    camera = vars(replace(microscope, pixel=microscope.pixel / spheres.FINER))
    counts = spheres.fringes_of(replace(specimen, noise=0.0).fields(), random)
    found = of_interferogram(Frame(counts, None, None, None, camera, None, False))
    return replace(found, refractive_index=spheres.index_of(specimen.cell, microscope, N))


def misplaced_beams(specimen: Specimen) -> Holograms:
    """Each by about a degree and a half."""
    errors = 0.02 * specimen.random.normal(size=(VIEWS, 2))
    return specimen.views(specimen.fields(directions=specimen.microscope.tilts + errors - errors.mean(0)))


def half_turn_stated(specimen: Specimen) -> Holograms:
    return specimen.views(angles=_AROUND / 2)


def sines_in_air(specimen: Specimen) -> Holograms:
    return specimen.views(directions=MEDIUM * specimen.microscope.tilts)


def uneven_turning(specimen: Specimen) -> Holograms:
    """By up to 17°. This and the next two are faults that are not fitted."""
    return specimen.views(specimen.fields(angles=_AROUND + 0.3 * np.sin(2 * _AROUND)))


def slanted_axis(specimen: Specimen) -> Holograms:
    """By 12°, within the picture."""
    fields = specimen.fields() - 1
    return specimen.views(1 + ndimage.rotate(fields, 12, (1, 2), reshape=False))


def moved_nucleus(specimen: Specimen) -> Holograms:
    """To the other side, halfway through the scan."""
    body, nucleus, *others = specimen.cell
    x, y, z = nucleus.centre
    later = specimen.fields(cell=[body, nucleus._replace(centre=(-x, -y, -z)), *others])
    return specimen.views(np.concatenate([specimen.fields()[: VIEWS // 2], later[VIEWS // 2 :]]))


# Each with the instrument that it befalls. Seeds take them in turn.
SCENES: tuple[tuple[Callable[[Specimen], Holograms], str], ...] = (
    *((as_described, instrument) for instrument in INSTRUMENTS),
    (drift, "a full turn"),
    (axis_off_centre, "half a turn"),
    (jitter, "a full turn"),
    (jitter, "a tilting beam"),
    (out_of_focus, "a full turn"),
    (out_of_focus, "half a turn"),
    (absorption, "a full turn"),
    (absorption, "a ring of LEDs"),
    (spoilt_views, "a full turn"),
    (raw_fringes, "a full turn"),
    (misplaced_beams, "a tilting beam"),
    (half_turn_stated, "a full turn"),
    (sines_in_air, "a tilting beam"),
    (uneven_turning, "a full turn"),
    (slanted_axis, "a full turn"),
    (moved_nucleus, "a full turn"),
)


def draw_specimen(seed: int) -> tuple[Callable[[Specimen], Holograms], Specimen]:
    scene, instrument = SCENES[seed % len(SCENES)]
    return scene, Specimen(seed, instrument, float(rigs.stream(seed, NOISE).choice(NOISES)))


def errors(result: Reconstruction, views: Holograms) -> tuple[float, float, Any, float, float]:
    """The numbers of a `Finding`."""
    assert result.grid is not None and result.loss is not None and result.q_sigma is not None
    true = (np.asarray(true_voxels(views, result.grid)) / MEDIUM) ** 2 - 1 + 0j
    found = result.q + 1j * result.loss
    across, along = views.microscope.finest_detail
    blur = np.array([along, across, across]) / result.grid.spacing / 2.355
    miss, size = (np.linalg.norm(ndimage.gaussian_filter(each, blur, mode="constant")) for each in (found - true, true))
    body, off = abs(true.real) > OBJECT * abs(true.real).max(), abs(found.real - true.real)
    return (
        float(miss / size),
        float(np.linalg.norm(off) / np.linalg.norm(true.real)),
        result.expected_error,
        float((off <= 2 * result.q_sigma)[body].mean()),
        float(np.linalg.norm(result.q_sigma[body]) / np.linalg.norm(off[body])),
    )
