"""From hertz, metres and the background's material to an acquisition, which counts in sides of the square."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hpscnn.data import limits
from hpscnn.data.options import InputOptions
from hpscnn.data.scans.layout import Layout
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import SIMULATED_MODEL_ERROR, Acquisition, Debye
from hpscnn.runtime.errors import InputError, about

SPEED_OF_LIGHT = 299_792_458.0
VACUUM_PERMITTIVITY = 8.8541878188e-12
FASTEST_SOUND = 1e5  # m/s
DEFAULT_MAX_KBAR = 10
DEFAULT_MAX_KBAR_IN_3D = 4
NEED_UNITS = ("side", "speed", "permittivity", "conductivity", "attenuation")


@dataclass(frozen=True)
class Background:
    """The kind of wave and what it travels through. `speed` is in m/s, without the loss."""

    wave: str
    speed: float
    conductivity: float = 0.0
    attenuation: float = 0.0
    debye: Debye | None = None  # in seconds, and relative to a vacuum

    def at_top(self, hertz: float) -> tuple[float, float, Debye | None]:
        """The speed, the loss and any dispersion, as an acquisition with this top frequency has them."""
        if self.debye is None:
            return self.speed, self.loss(hertz), None
        static, infinite, time, conductivity = self.debye
        angular = 2 * math.pi * hertz
        conduction = (conductivity + self.conductivity) / (angular * VACUUM_PERMITTIVITY)
        real = Debye(static, infinite, angular * time).at(1.0).real
        return (
            SPEED_OF_LIGHT / math.sqrt(real),
            0.0,
            Debye(static / real, infinite / real, angular * time, conduction / real),
        )

    def loss(self, hertz: float) -> float:
        """ℓ at this frequency."""
        if self.wave != "sound":
            permittivity = VACUUM_PERMITTIVITY * (SPEED_OF_LIGHT / self.speed) ** 2
            return self.conductivity / (2 * math.pi * hertz * permittivity)
        return float(sound_loss(np.array(self.attenuation), self.speed))


def sound_loss(attenuation: np.ndarray, speed: float, q: np.ndarray | float = 0.0) -> np.ndarray:
    """ℓ for an attenuation in dB/cm/MHz, in a material of this q within a background of this speed."""
    nepers_per_metre_hertz = attenuation * math.log(10) / 20 * 100 / 1e6
    decay = nepers_per_metre_hertz * speed / (2 * math.pi)  # Im √(1 + q + iℓ)
    return np.asarray(2 * decay * np.sqrt(1 + q + decay**2))


def usual_wave(stated: str | None, layout: Layout) -> str:
    """The kind of wave if no option says it. What a file states counts only if it is a word for its dimension."""
    if stated in (("tm", "te", "sound") if layout.aims is None else ("em", "scalar", "sound")):
        return stated
    return layout.antennas().waves[0]


def background_of(options: InputOptions, stated_wave: str | None, where: str, debye: Debye | None = None) -> Background:
    """The background of input with units. `stated_wave` is what the file says. A flag overrides the rig's `debye`."""
    debye = None if options.speed or options.permittivity else debye
    speed = options.speed or SPEED_OF_LIGHT / math.sqrt(debye.static if debye else options.permittivity or 1)
    slow = options.speed is not None and speed < FASTEST_SOUND and stated_wave != "em"
    wave = options.wave or ("sound" if slow else stated_wave or "tm")
    if wave == "sound":
        options.refuse(("permittivity", "conductivity"), where, "sound")
        if options.speed is None:
            raise InputError(f"{where}: sound needs the background's speed. Give --speed in m/s, such as 1480 in water")
    else:
        options.refuse(("attenuation",), where, f"{wave.upper()} waves, whose loss is a --conductivity")
    return Background(wave, speed, options.conductivity or 0.0, options.attenuation or 0.0, debye)


def default_side(layout: Layout, hertz: float, speed: float, where: str) -> float:
    """The nearest antenna's distance, but at most ten wavelengths, rounded down to three digits.

    In 3D it is the usual antenna's distance, and at most four wavelengths.
    """
    if layout.in_sides:
        raise InputError(f"{where}: frequencies in hertz need the side of the imaged square. Give --side in metres")
    # A probe amid the others says nothing of the object's size.
    usual = min(np.median(radii) for radii in (layout.receiver_radii, layout.source_radii) if radii is not None)
    if usual == 0:
        raise InputError(f"{where}: the antennas stand at the square's centre. Check their positions, or give --side")
    if layout.dimensions == 3:
        return rounded_down(min(float(usual), DEFAULT_MAX_KBAR_IN_3D * speed / hertz))
    return rounded_down(min(max(layout.nearest, float(usual) / 4), DEFAULT_MAX_KBAR * speed / hertz))


def rounded_down(length: float) -> float:
    """To three digits."""
    step = 10.0 ** (math.floor(math.log10(1.0001 * length)) - 2)
    return float(f"{math.floor(1.0001 * length / step) * step:.3g}")


def acquisition_in_units(
    hertz: Float[np.ndarray, " frequency"], top: float, layout: Layout, side: float, background: Background, where: str
) -> Acquisition:
    """The acquisition of ideal antennas. `top` is the input's highest frequency, whether it was chosen or not."""
    antennas, (speed, loss, debye) = antennas_of(layout, side, where), background.at_top(top)
    kbar = hertz * side / speed
    remedy = (
        f"It comes from {hertz[0]:g} to {hertz[-1]:g} Hz, --side={side:g} m and --speed={speed:g} m/s: check those "
        "and the unit of frequency (a table's header may name one: frequency_ghz), or choose --frequencies"
    )
    limits.check_kbar(kbar, where, remedy)
    with about(where):
        return Acquisition(
            kbar, antennas, side, SIMULATED_MODEL_ERROR, background.wave, speed, loss, top * side / speed, debye=debye
        )


def antennas_of(layout: Layout, side: float | None, where: str) -> Antennas:
    """Antennas that stand neither too near nor too far."""
    unit = 1.0
    if not layout.in_sides:
        if side is None:
            raise InputError(f"{where}: antennas in metres need the side of the imaged square. Give --side in metres")
        unit, where = side, f"{where}, with --side={side:g}"
    with about(where):
        antennas = layout.antennas(unit)
    farthest = max(radii.max() for radii in (antennas.receiver_radii, antennas.source_radii) if radii is not None)
    if farthest < limits.MIN_FARTHEST:
        raise InputError(
            f"{where}: all antennas stand within {farthest:.3g} sides of the centre, in a small part of the square. "
            "Image a smaller square, or check the units of the positions"
        )
    if farthest > limits.MAX_RADIUS:
        raise InputError(
            f"{where}: an antenna stands {farthest:.3g} sides from the centre, and {limits.MAX_RADIUS:g} is the most. "
            "Check the units of the positions"
        )
    return antennas


def spell_frequencies(values: Float[np.ndarray, " frequency"], in_kbar: bool = False) -> str:
    """Such as "1, 2.5, 4 GHz"."""
    if in_kbar:
        return "kbar = " + ", ".join(f"{kbar:.4g}" for kbar in values)
    thousands = int(np.clip(math.log10(max(values.max(), 1)) // 3, 0, 4))
    return ", ".join(f"{hertz / 1000**thousands:.5g}" for hertz in values) + f" {' kMGT'[thousands].strip()}Hz"
