"""A medium in the units of the laboratory, for medium.h5 and the figures."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpscnn.data.scans.units import SPEED_OF_LIGHT, VACUUM_PERMITTIVITY
from hpscnn.models.inversion.unknowns import NAMES
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium, with_background

Image = Float[np.ndarray, "*pixel"]
Conversion = Callable[[Medium, Acquisition], dict[str, "Quantity"]]

STEP = 1e-3  # of q, over which a quantity's slope is taken
DECIBELS_PER_NEPER = 20 / np.log(10)


class Quantity(NamedTuple):
    """An image with its name and unit. The unit of a ratio is "1"."""

    name: str
    units: str
    image: Float[np.ndarray, "*pixel"]

    @property
    def label(self) -> str:
        return self.name.replace("_", " ") + ("" if self.units == "1" else f" ({self.units})")


def top_frequency(acquisition: Acquisition) -> tuple[float, str]:
    """The frequency at which `loss` holds, and its unit: Hz, or kbar for input without units."""
    if acquisition.side is None or acquisition.speed is None:
        return acquisition.top_kbar, "kbar"
    return acquisition.top_kbar * acquisition.speed / acquisition.side, "Hz"


def completed(medium: Medium, acquisition: Acquisition) -> dict[str, Float[np.ndarray, "*pixel"]]:
    """All its images by name, with the background's value where the medium has none."""
    return dict(zip(NAMES, with_background(medium, acquisition.background_loss), strict=True))


def physical(medium: Medium, acquisition: Acquisition) -> dict[str, Quantity]:
    """What "q" and "loss" stand for. It is empty for input without units."""
    if acquisition.side is None or acquisition.speed is None:
        return {}
    q, loss, *_ = completed(medium, acquisition).values()
    if acquisition.wave == "sound":
        # Im k, in nepers per metre and hertz. It is the same at every frequency.
        nepers = 2 * np.pi / acquisition.speed * np.sqrt(1 + q + 1j * loss).imag
        return {
            "q": Quantity("sound_speed", "m/s", acquisition.speed * _relative_speed(q)),
            "loss": Quantity("attenuation", "dB/cm/MHz", DECIBELS_PER_NEPER * nepers * 1e6 / 100),
        }
    background = (SPEED_OF_LIGHT / acquisition.speed) ** 2
    if acquisition.debye is not None:  # both hold at the top frequency
        relative = (1 + q + 1j * loss) * acquisition.debye.at(1.0)
        q, loss = relative.real - 1, relative.imag
    angular = 2 * np.pi * top_frequency(acquisition)[0]
    return {
        "q": Quantity("permittivity", "1", background * (1 + q)),
        "loss": Quantity("conductivity", "S/m", angular * VACUUM_PERMITTIVITY * background * loss),
    }


def for_display(medium: Medium, acquisition: Acquisition) -> dict[str, Quantity]:
    """Each unknown as a reader wants to see it: in its physical unit if there is one, and sound as a speed."""
    shown = {name: Quantity(name, "1", image) for name, image in completed(medium, acquisition).items()}
    shown["density"] = shown["density"]._replace(name="relative_density")
    if acquisition.wave == "sound":
        shown["q"] = Quantity("relative_sound_speed", "1", _relative_speed(medium.q))
    return shown | physical(medium, acquisition)


def spread_of(quantities: Conversion, medium: Medium, q_sigma: Image, acquisition: Acquisition) -> Quantity:
    """The standard deviation of what q stands for among these quantities."""
    here, there = (quantities(replace(medium, q=medium.q + step), acquisition)["q"] for step in np.array([0, STEP]))
    return Quantity(f"{here.name}_sigma", here.units, abs(there.image - here.image) / STEP * q_sigma)


def changes_of(quantities: Conversion, medium: Medium, change: Medium, acquisition: Acquisition) -> dict[str, Quantity]:
    """What a change of q and of the loss has done to these quantities, given the medium after it."""
    assert medium.loss is not None and change.loss is not None
    now, before = (
        quantities(each, acquisition) for each in (medium, Medium(medium.q - change.q, medium.loss - change.loss))
    )
    return {
        name: Quantity(f"{now[name].name}_change", now[name].units, now[name].image - before[name].image)
        for name in NAMES[:2]
        if name in now
    }


def change_spread_of(quantities: Conversion, medium: Medium, sigma: Image, acquisition: Acquisition) -> Quantity:
    """The standard deviation of that change, from that of q's."""
    spread = spread_of(quantities, medium, sigma, acquisition)
    return spread._replace(name=spread.name.replace("_sigma", "_change_sigma"))


def _relative_speed(q: Float[np.ndarray, "*pixel"]) -> Float[np.ndarray, "*pixel"]:
    """It is NaN where no wave travels."""
    return np.where(q > -1, 1 + q, np.nan) ** -0.5
