"""The plan for holograms: Rytov's image, then passes over the views with a descent after each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from hpscnn.models.inversion.plan.descent import Effort, descend
from hpscnn.models.inversion.plan.limits import Limits
from hpscnn.models.inversion.priors.edges import EDGE_COST, TotalVariation
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.priors.local import height
from hpscnn.models.inversion.starts.rytov import rytov
from hpscnn.models.inversion.unknowns import HIGHEST_Q, LOWEST_Q, Bounds, Image
from hpscnn.models.inversion.volumes.problem import Model
from hpscnn.models.inversion.volumes.views import Sums, Views, compare, views_of
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import progress

FEW = 48  # views. Of many more, so many find the image, and all of them only polish it
PASSES, POLISH = 7, 2  # the most for each round of `newton`; and over all views after those over a few
SETTLED = 0.007  # of the image: a smaller change ends the passes
BETWEEN = {2: Effort(5, 10), 3: Effort(3, 6)}  # by the dimension
FLAT = 0.02  # heights per voxel: the least slope that counts as an edge
# The prior's weight follows the residual, as an image and over the object's height. It is kept within these: a prior
# that grew with the misfit that it causes would erase the object. Noise raises the second.
ROUGHNESS = 0.01, 0.05
DAMPING, MOMENTUM = 0.1, 0.7
STIFFER = 1.5  # times the curvature of the model: a step that met more is cut back, and the damping raised
HOLLOW = -0.25  # of the height: a part that is clearly less dense than the medium


@dataclass(frozen=True, eq=False)
class Specimen:
    """Holograms on the voxels' grid, and the volume in which their object is sought."""

    holograms: Holograms
    depth: int

    @classmethod
    def of(cls, holograms: Holograms) -> "Specimen":
        return cls(phase.on_voxels(holograms), phase.volume_shape(holograms.microscope, holograms.field.shape[1:])[0])

    @cached_property
    def views(self) -> Views:
        return views_of(self.holograms, self.depth)

    @cached_property
    def energy(self) -> float:
        """The squared norm of what the object does to the fields."""
        return sum(float(np.linalg.norm(image - 1)) ** 2 for image in self.holograms.field)

    def region(self, reach: float = 1.0) -> Bool[np.ndarray, "*voxel"]:
        """The voxels within this share of the volume's width. All views of a turning object see only a cylinder."""
        shape = self.depth, *self.holograms.field.shape[:0:-1]
        z, x = (2 * abs(phase.centred(n)) / n for n in shape[:2])
        distance = (np.maximum if self.holograms.microscope.angles is None else np.hypot)(z[:, None], x)
        return np.broadcast_to((distance < reach).reshape(*shape[:2], *[1] * (len(shape) - 2)), shape)


class Found(NamedTuple):
    """q [z, x, y], and the share of it by which the last pass changed it."""

    q: Float[np.ndarray, "z *pixel"]
    unsettled: float = 0.0


def check_sign(specimen: Specimen, limits: Limits) -> None:
    """Conjugated holograms look much like those of a bubble, so only the user can tell."""
    if (limits.q_min or 0) >= 0 and phase.is_negative(specimen.holograms):
        raise InputError(f"{phase.NEGATIVE}. If the object is less dense than the medium, give newton --q_min=-0.2")


def linear_image(specimen: Specimen) -> Found:
    return Found(rytov(specimen.holograms, specimen.views, specimen.depth) * specimen.region())


def invert(specimen: Specimen, limits: Limits, prior: Prior | None, rounds: int) -> Found:
    """An object is denser than the medium, unless the user allows less or the start shows less."""
    holograms, region = specimen.holograms, specimen.region()
    many = len(holograms.field) > 1.5 * FEW and holograms.field.ndim > 2
    views = views_of(holograms, specimen.depth, FEW) if many else specimen.views
    start = rytov(holograms, views, specimen.depth) * region
    if not specimen.energy > 1e-12 * holograms.field.size or not start.any():
        return Found(0 * start)
    low = LOWEST_Q * _has_hollows(specimen, start) if limits.q_min is None else max(limits.q_min, LOWEST_Q)
    high = HIGHEST_Q if limits.q_max is None else limits.q_max
    bounds = Bounds(*(np.float32(each) * region[None] for each in (0, low, high)))
    image, least = start[None].clip(bounds.low, bounds.high), np.asarray(float(height(start[None])))
    top = np.asarray(holograms.microscope.k * specimen.depth / 2 / np.pi)
    model = Model(views, image, image, _single(1), _single(DAMPING), bounds, least, top)
    prior = prior or TotalVariation(flat=FLAT)
    model, found = _passes(model, prior, PASSES * rounds, SETTLED)
    if many:
        found = _passes(
            replace(model, views=specimen.views, anchor=found.q[None]), prior, min(rounds, POLISH), 2 * SETTLED
        )[1]
    return found


def _passes(model: Model, prior: Prior, most: int, settled: float) -> tuple[Model, Found]:
    """From the model's anchor. Momentum carries the image into what no view sees, where only the prior pulls."""
    ahead = image = model.anchor
    for count in progress(range(most), label="passes", patient=True):
        sums = compare(model.views, ahead[0])
        model, smooth = _anchored(model, ahead, sums, after_a_step=count > 0)
        before, image = image, descend(model.linearise(model.anchor), prior, BETWEEN[image.ndim - 1]).image
        change = float(np.linalg.norm(image - before) / (np.linalg.norm(image) + 1e-30))
        if not change > settled:
            break
        momentum = np.float32(smooth * min(count / (count + 2), MOMENTUM))
        ahead = (image + momentum * (image - before)).clip(model.bounds.low, model.bounds.high)
    return model, Found(image[0], change)


def _anchored(model: Model, image: Image, sums: Sums, after_a_step: bool) -> tuple[Model, bool]:
    """The model after a pass at this image, and whether the last one held all the way there."""
    pull, stiffness, size = np.asarray(sums.pull)[None], 1.0, max(float(height(image)), float(model.least_height))
    if after_a_step:
        step, expected = image - model.anchor, np.asarray(model.linearise(image).pull)
        stiffness = float(np.vdot(step, model.pull - pull) / (np.vdot(step, model.pull - expected) + 1e-30))
    if not (held := not stiffness > STIFFER):
        image, pull = model.anchor + step / stiffness, model.pull + (pull - model.pull) / stiffness
    residual = (max(float(sums.squared), 0) / image.size) ** 0.5 / size
    noise = residual * min(float(sums.noise / (sums.plain + 1e-30)), 1) ** 0.5
    roughness = np.clip(residual, ROUGHNESS[0], ROUGHNESS[1] + noise)
    weight, damping = (
        EDGE_COST / image.shape[-1] / size**2 / roughness,
        float(model.damping) * (1 if held else stiffness),
    )
    return replace(model, anchor=image, pull=pull, weight=_single(weight), damping=_single(damping)), held


def _has_hollows(specimen: Specimen, start: Float[np.ndarray, "z *pixel"]) -> bool:
    """Only an object that turns shows them. A tilted beam's linear image has false ones around every object."""
    if specimen.holograms.microscope.angles is None:
        return False
    smooth = scipy.ndimage.uniform_filter(start, max(3, round(2.5 * np.pi / specimen.holograms.microscope.k)))
    return bool(smooth[specimen.region(0.85)].min() < HOLLOW * height(start[None]))


def _single(value: float) -> Float[np.ndarray, ""]:
    return np.asarray(value, np.float32)
