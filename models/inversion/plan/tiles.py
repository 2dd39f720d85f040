"""A wide field of intensities, as overlapping tiles that each follow the plan. Their volumes fade into each other."""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.plan.holograms import PLAN
from hpscnn.models.inversion.plan.stages import follow
from hpscnn.models.inversion.plan.views import HologramState
from hpscnn.models.inversion.unknowns import NAMES, Image
from hpscnn.runtime.progress import progress

MOST_VOXELS = 2**23  # of a tile. A descent holds about 250 bytes for each


class Span(NamedTuple):
    """A tile along one axis: its pixels, its voxels in the whole volume, and their share in the result."""

    pixels: slice
    voxels: slice
    shares: Float[np.ndarray, " _voxel"]


def follow_in_tiles(state: HologramState) -> tuple[HologramState, dict[str, bool]]:
    """Follow the plan. The tile with the most contrast goes first, and settles what holds for the whole instrument."""
    survey = state.survey
    tiles = list(product(*_spans(survey))) if survey.holograms.intensity_only else []
    if len(tiles) < 2:
        return follow(PLAN, state)
    tiles.sort(key=lambda tile: -float(survey.holograms.field[:, tile[0].pixels, tile[1].pixels][::3].real.var()))
    whole, stages = np.zeros((2, *survey.shape), np.float32), dict[str, bool]()
    for tile in progress(tiles, label="tiles"):
        ended, ran = follow(PLAN, replace(state, survey=_part(survey, tile)))
        whole[: len(ended.result), :, tile[1].voxels, tile[0].voxels] += _faded(ended.result, tile)
        stages = ran | stages
        if state.may_align:
            unknowns = NAMES[:2] if len(ended.result) > 1 else state.limits.unknowns
            settled = {name: getattr(ended, name) for name in ("alignment", "least_amplitude", "held_out")}
            state = replace(state, may_align=False, limits=replace(state.limits, unknowns=unknowns), **settled)
        del ended  # it holds a tile's views and residuals
    return replace(state, result=whole if whole[1].any() else whole[:1]), stages


def _spans(survey: HologramSurvey) -> list[list[Span]]:
    """Along y and x. Each voxel needs all the beams that cross it, so tiles overlap by two of the volume's margins."""
    extent, spans = survey.extent, []
    for n, margin in zip(extent.pixels, extent.margins, strict=True):
        overlap = 2 * margin
        widest = max(math.isqrt(MOST_VOXELS // extent.shape[0]) - overlap, 2 * overlap)
        count = max(1, math.ceil((n - overlap) / (widest - overlap)))
        width = math.ceil((n + (count - 1) * overlap) / count)
        starts = np.linspace(0, n - width, count).round().astype(int).tolist()
        # The fade takes the middle half of each overlap. The shares add up to 1 everywhere.
        places, seams = np.arange(n + overlap) - margin, (np.array(starts[1:]) + starts[:-1] + width - 1) / 2
        beyond = [1, *((1 + np.sin(np.pi * ((places - seam) / margin).clip(-0.5, 0.5))) / 2 for seam in seams), 0]
        shares = [np.ones(len(places)) * beyond[index] - beyond[index + 1] for index in range(count)]
        voxels = [slice(start, start + width + overlap) for start in starts]
        spans.append(
            [Span(slice(a, a + width), own, each[own]) for a, own, each in zip(starts, voxels, shares, strict=True)]
        )
    return spans


def _part(survey: HologramSurvey, tile: tuple[Span, ...]) -> HologramSurvey:
    y, x = tile
    field = np.ascontiguousarray(survey.holograms.field[:, y.pixels, x.pixels])
    extent, earlier = survey.extent.about(field.shape[1:]), survey.earlier
    if earlier is not None:
        image = earlier[0][:, :, x.voxels, y.voxels]
        room = [((wide - n) // 2,) * 2 for wide, n in zip(extent.shape[:0:-1], image.shape[2:], strict=True)]
        earlier = np.pad(image, [(0, 0), (0, 0), *room]), earlier[1]
    holograms = replace(survey.holograms, field=field, refractive_index=None)
    return replace(survey, holograms=holograms, extent=extent, shown=extent, earlier=earlier)


def _faded(image: Image, tile: tuple[Span, ...]) -> Image:
    """A tile's margins may be wider than the whole volume's, for the sake of their FFT."""
    shares = np.outer(tile[1].shares, tile[0].shares).astype(np.float32)
    x, y = (slice((wide - n) // 2, (wide + n) // 2) for wide, n in zip(image.shape[2:], shares.shape, strict=True))
    return image[:, :, x, y] * shares
