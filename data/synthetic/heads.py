"""Made-up sections of a head, for microwaves and for ultrasound, and their fields by Lippmann-Schwinger.

Each frequency is simulated with the tissues' own values there, so neither the solver nor the law of dispersion is the
inversion's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.data.scans.units import SPEED_OF_LIGHT, VACUUM_PERMITTIVITY, sound_loss
from hpscnn.physics import grid
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium
from hpscnn.physics.simulation import Simulator

GRID = 128
SAMPLES = 3  # along each axis of a cell

# The permittivity at 1 GHz and its fall to the GHz; the conductivity there in S/m, and its rise. They are rounded from
# S. Gabriel, R. W. Lau and C. Gabriel, Phys. Med. Biol. 41 (1996) 2271.
DIELECTRICS = {
    "skin": (41.0, 4.0, 0.90, 0.35),
    "bone": (12.4, 0.9, 0.16, 0.14),
    "fluid": (68.4, 2.0, 2.46, 0.50),
    "grey": (52.3, 4.0, 0.99, 0.46),
    "white": (38.6, 2.8, 0.62, 0.34),
    "blood": (61.1, 2.8, 1.58, 0.50),
}
# The speed in m/s, the density over water's, the attenuation at 1 MHz in dB/cm, and its power of the frequency.
ACOUSTICS = {
    "skin": (1590.0, 1.08, 1.2, 1.1),
    "bone": (2800.0, 1.75, 8.0, 1.2),
    "fluid": (1505.0, 1.0, 0.0, 1.0),
    "grey": (1545.0, 1.04, 0.6, 1.2),
    "white": (1545.0, 1.04, 0.6, 1.2),
    "blood": (1595.0, 1.06, 0.2, 1.2),
}


class Part(NamedTuple):
    """An ellipse of tissue, with its centre and half axes as x + iy in metres. Later parts cover earlier ones."""

    tissue: str
    centre: complex
    axes: complex


def head(random: np.random.Generator) -> list[Part]:
    """Skin, skull, a film of fluid, grey and white matter, and two ventricles."""
    centre = complex(*random.uniform(-3e-3, 3e-3, 2))
    outer = complex(random.uniform(0.066, 0.072), random.uniform(0.080, 0.086))
    depths = np.cumsum([0, random.uniform(4, 5), random.uniform(6, 7.5), 2, random.uniform(9, 12)]) * 1e-3
    layers = zip(("skin", "bone", "fluid", "grey", "white"), depths.tolist(), strict=True)
    ventricles = [Part("fluid", centre + side * 0.009 + 0.006j, 0.004 + 0.014j) for side in (-1, 1)]
    return [*(Part(tissue, centre, outer - depth * (1 + 1j)) for tissue, depth in layers), *ventricles]


def bleed(random: np.random.Generator) -> Part:
    """A disc of blood, 18 to 26 mm wide, in the white matter."""
    way, radius = np.exp(2j * np.pi * random.random()), random.uniform(0.009, 0.013)
    return Part("blood", complex(0.028 * way.real, 0.038 * way.imag), radius * (1 + 1j))


def medium(parts: Sequence[Part], acquisition: Acquisition, frequency: int = -1, n: int = GRID) -> Medium:
    """The means over the cells of the acquisition's square, as they are at one of its frequencies."""
    assert acquisition.side is not None
    x = acquisition.side * ((np.arange(n * SAMPLES) + 0.5) / (n * SAMPLES) - 0.5 - 0.5 / n)
    z, tone = x + 1j * x[:, None], acquisition.tones[frequency]
    permittivity, density = np.full(z.shape, tone.background, complex), np.ones(z.shape)
    for tissue, centre, axes in parts:
        inside = np.hypot((z - centre).real / axes.real, (z - centre).imag / axes.imag) < 1
        permittivity[inside], density[inside] = _material(tissue, acquisition, frequency)

    def mean(image: np.ndarray) -> np.ndarray:
        return image.reshape(n, SAMPLES, n, SAMPLES).mean((1, 3))

    mixed = mean(permittivity / density) * mean(density)  # it is the compressibility that averages
    return Medium(mixed.real - 1, mixed.imag, mean(density) if acquisition.wave == "sound" else None)


def scattered(parts: Sequence[Part], acquisition: Acquisition) -> Complex[np.ndarray, "frequency receiver source"]:
    """d of unit sources."""
    fields = []
    for index, tone in enumerate(acquisition.tones):
        there, alone = medium(parts, acquisition, index), replace(acquisition, kbar=acquisition.kbar[[index]])
        assert there.loss is not None
        loss = np.where(there.q == 0, acquisition.background_loss, there.loss / tone.loss_scale)
        density = None if there.density is None else there.density[None]
        fields.append(Simulator(alone, GRID, contrast=1.0)(there.q[None], loss[None], density)[0, 0])
    return np.stack(fields)


def skull(parts: Sequence[Part], acquisition: Acquisition, slower: float = 0.03) -> dict[str, Float[np.ndarray, "..."]]:
    """The arrays of a `--start` file, as a CT scan would give them: the bone alone, in water, and a little too slow."""
    assert acquisition.side is not None and acquisition.speed is not None
    x = acquisition.side * grid.axis(3 * GRID)
    z, is_bone = x + 1j * x[:, None], np.zeros((len(x), len(x)), bool)
    for tissue, centre, axes in parts:
        is_bone[np.hypot((z - centre).real / axes.real, (z - centre).imag / axes.imag) < 1] = tissue == "bone"
    speed, density, attenuation, _ = ACOUSTICS["bone"]
    images = {
        "sound_speed": (speed * (1 - slower), acquisition.speed),
        "density": (density, 1),
        "attenuation": (attenuation / 2, 0),
    }
    return {"x": x, "y": x} | {name: np.where(is_bone, *values).astype(np.float32) for name, values in images.items()}


def with_noise(
    field: Complex[np.ndarray, "frequency receiver source"], share: float, random: np.random.Generator
) -> Complex[np.ndarray, "frequency receiver source"]:
    """Each reading is off by this share of itself, as a rig's repeatability leaves it."""
    return field * (1 + share * (random.normal(size=(*field.shape, 2)) @ [1, 1j]) / 2**0.5)


def _material(tissue: str, acquisition: Acquisition, frequency: int) -> tuple[complex, float]:
    """1 + q + iℓ at that frequency, and the density."""
    assert acquisition.hertz is not None and acquisition.speed is not None
    hertz = float(acquisition.hertz[frequency])
    if acquisition.wave == "sound":
        speed, density, attenuation, power = ACOUSTICS[tissue]
        q = (acquisition.speed / speed) ** 2 - 1
        loss = sound_loss(np.array(attenuation * (hertz / 1e6) ** (power - 1)), acquisition.speed, q)
        return complex(1 + q, float(loss)), density
    permittivity, fall, conductivity, rise = DIELECTRICS[tissue]
    above = hertz / 1e9 - 1
    imaginary = (conductivity + rise * above) / (2 * np.pi * hertz * VACUUM_PERMITTIVITY)
    return complex(permittivity - fall * above, imaginary) * (acquisition.speed / SPEED_OF_LIGHT) ** 2, 1.0
