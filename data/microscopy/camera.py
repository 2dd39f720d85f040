"""A camera's own images: their counts, and which of an array's LEDs light them directly."""

import numpy as np
from jaxtyping import Bool, Float, Real

from hpscnn.physics.holography.phase import RIM
from hpscnn.physics.holography.screening import listed
from hpscnn.runtime.errors import InputError

Counts = Real[np.ndarray, "view *_pixel"]

SATURATED = 0.005  # the share of a view's pixels that may stand at the highest count
FEW = 0.1  # the share of the views that may be spoilt, and of the counts that may be negative
DIM = 0.5  # of the usual brightness


def check_counts(images: Counts, name: str) -> None:
    """Refuse what no camera counts, and a camera that was saturated."""
    for view, image in enumerate(images):
        if not np.isfinite(image).all():
            raise InputError(f"{name} has NaN or infinite values in view {view}. Leave that view out")
    if np.mean([np.mean(image < 0) for image in images]) > FEW or images.max() <= 0:
        raise InputError(f"{name} is not positive. Give the camera's counts, and subtract only its dark image")
    highest = images.max()
    shares = np.array([np.mean(image == highest) for image in images])
    # Clipped counts pile up. A view that is nothing else is blank, and is left out later.
    is_clipped = (shares > SATURATED) & (shares < 1) & (shares * images[0].size > 3)
    if np.mean(is_clipped) > FEW:
        raise InputError(
            f"the camera is saturated: up to {shares[is_clipped].max():.1%} of the pixels of {name} stand at "
            f"{highest:g}, in {is_clipped.sum()} of {len(images)} views. Record again with a shorter exposure"
        )


def within_aperture(directions: Float[np.ndarray, "view 2"], widest: float) -> Bool[np.ndarray, " view"]:
    """The LEDs whose light is stated to enter the objective. `widest` is the aperture over the medium's index."""
    inside = np.hypot(*directions.T) < widest
    if not inside.any():
        raise InputError(
            "every LED lies beyond the aperture, and dark-field images alone are not inverted. Check --aperture, and "
            "give n·sin θ as --illumination"
        )
    return inside


def bright_field(images: Counts, directions: Float[np.ndarray, "view 2"], widest: float) -> Bool[np.ndarray, " view"]:
    """The LEDs whose light does enter it. At the pupil's rim only the images can tell."""
    radii, inside = np.hypot(*directions.T) / widest, within_aperture(directions, widest)
    means, spreads = np.array([(image.mean(dtype=float), image.std(dtype=float)) for image in images]).T
    usual = np.median(means[inside])
    looks_bright = (means > DIM * usual) & (spreads * RIM < means * np.median(spreads[inside]) / usual)
    if (far := radii > 1 / RIM).any() and np.mean(looks_bright[far]) > DIM:
        raise InputError(
            f"{np.sum(far & looks_bright)} LEDs are stated to lie beyond the aperture, but their images are bright "
            "field. Check --aperture. --directions takes sines in the medium, and --illumination takes n·sin θ"
        )
    on_rim = inside & (radii > RIM)
    is_dim = on_rim & (means < DIM * usual)
    # Where the rim cuts off some LEDs it cuts off a part of their neighbours too, which is not modelled.
    can_spare_rim = 2 * on_rim.sum() < inside.sum()
    return inside & ~(on_rim if is_dim.any() and can_spare_rim else is_dim)


def dark_field_notes(bright: Bool[np.ndarray, " view"]) -> tuple[str, ...]:
    if bright.all():
        return ()
    dark = np.flatnonzero(~bright).tolist()
    return (f"{len(dark)} LEDs in the dark field or on its edge were left out (counted from 0): {listed(dark)}",)
