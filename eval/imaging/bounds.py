"""`--bounds`: from a range in the laboratory's unit to one of q."""

from collections.abc import Sequence

import numpy as np

from hpscnn.eval.imaging.quantities import for_display
from hpscnn.models.reconstruction import Sample
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.medium import Medium
from hpscnn.runtime.errors import InputError

ROUNDING = 1e-6  # a bound may be the background's own value, as far as its digits go


def bounds_on_q(bounds: Sequence[float] | str, sample: Sample) -> tuple[float, float]:
    """They are on the permittivity, the speed of sound or the refractive index. Without units they are relative."""
    try:
        low, high = map(float, bounds.split(",") if isinstance(bounds, str) else bounds)
    except (TypeError, ValueError):
        raise InputError(f"--bounds={bounds} is not a range. Give low,high, such as 1400,1700") from None
    flag = f"--bounds={low:g},{high:g}"
    if not (low >= 0 and high > 0):
        raise InputError(f"{flag} must be two numbers of 0 or more")
    if low >= high:
        raise InputError(f"{flag} is the wrong way round, or empty. Give the lower bound first")
    if isinstance(sample, Holograms):
        name, background, power = "refractive index", sample.microscope.medium_index, 2.0
    else:
        empty = for_display(Medium(np.zeros((1, 1))), sample.acquisition)["q"]
        name, background, power = empty.label, empty.image.item(), -2.0 if sample.acquisition.wave == "sound" else 1.0
        if empty.name == "q":
            name, background = "relative permittivity", 1.0
    if not low * (1 - ROUNDING) <= background <= high * (1 + ROUNDING):
        raise InputError(
            f"{flag} excludes the background, whose {name} is {background:.6g}. The bounds must include it"
        )
    with np.errstate(divide="ignore"):
        least, most = np.sort((np.array([low, high]) / background) ** power - 1)
    return min(float(least), 0.0), max(float(most), 0.0)
