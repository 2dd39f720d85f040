"""A colour window for soft tissue, whose contrast is lost on a scale that also holds bone or metal."""

import numpy as np
import scipy
from jaxtyping import Bool, Float

HARD = 0.25  # of the largest departure from the background
NARROW = 0.15  # of the whole scale: a wider window would show nothing new
FILLED = 0.03  # the share of the image that tissue must fill


def soft_window(
    image: Float[np.ndarray, "*pixel"], background: float, metal: Bool[np.ndarray, "*pixel"]
) -> tuple[float, float] | None:
    """The range of what lies clear of the strongest parts, or None unless that is a body with a far narrower one."""
    departure = abs(np.nan_to_num(image - background))
    largest = float(departure.max())
    hard = metal if metal.any() else departure > HARD * largest
    soft = image[~scipy.ndimage.binary_dilation(hard, iterations=len(image) // 40 + 1) & np.isfinite(image)]
    if soft.size < FILLED * image.size:
        return None
    low, high = np.percentile(soft, [0.2, 99.8])
    is_body = np.mean(abs(soft - background) > largest / 100) * soft.size > FILLED * image.size
    if not (is_body and 0 < high - low < NARROW * largest):
        return None
    return float(low - (high - low) / 10), float(high + (high - low) / 10)
