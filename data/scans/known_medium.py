"""A known medium: from metres and materials to the square of an acquisition, and the field that it scatters."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hpscnn.data import limits
from hpscnn.data.scans.gains import Ratio
from hpscnn.data.scans.units import SPEED_OF_LIGHT, VACUUM_PERMITTIVITY, sound_loss
from hpscnn.physics.antennas import CLOSE, CORNER
from hpscnn.physics.known import METAL_LOSS, Body, Known, Picture
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import densest, dispersion_law, loss_scale_of
from hpscnn.runtime.errors import InputError

SAME_BATH = 0.1  # the most by which a picture's background may differ from the scan's: a refined speed does less
FAINT = 0.1  # an excess over the background that an earlier image's haze stays below
CELLS_PER_WAVELENGTH = 12
OTHER_UNIT = 20  # no material differs from its background by this factor


class StatedCylinder(NamedTuple):
    """One table of [[cylinders]]. Without a `centre` it stands in the rig's middle."""

    where: str
    radius: float
    inner_radius: float = 0.0
    centre: complex | None = None
    fixed: bool = False
    permittivity: float | None = None
    conductivity: float = 0.0
    speed: float | None = None
    density: float = 1.0
    metal: bool = False


@dataclass(frozen=True, eq=False)
class StatedPicture:
    """A file's `images` under the names of medium.h5. `top` is the frequency of its loss, if it gives one."""

    where: str
    axes: dict[str, Float[np.ndarray, " _cell"]]  # the cells' centres along x, y and in 3D z
    in_metres: bool | None
    images: dict[str, Float[np.ndarray, "*z y x"]]
    fixed: Bool[np.ndarray, "*z y x"]
    top: float | None = None
    wave: str | None = None


@dataclass(frozen=True, eq=False)
class StatedMedium:
    """All that the user says is there beforehand. `middle` is the rig's, in the antennas' coordinates."""

    cylinders: tuple[StatedCylinder, ...]
    picture: StatedPicture | None
    middle: tuple[float, ...] = (0.0, 0.0)

    def on(self, acquisition: Acquisition) -> Known | None:
        """The same on this acquisition's square, relative to its background."""
        if not self.cylinders and self.picture is None:
            return None
        bodies = tuple(_body(cylinder, complex(*self.middle), acquisition) for cylinder in self.cylinders)
        known = Known(bodies, None if self.picture is None else _picture(self.picture, acquisition))
        places = [cylinder.where for cylinder in self.cylinders]
        parts = [(where, Known((body,))) for where, body in zip(places, bodies, strict=True)]
        parts += [] if self.picture is None else [(self.picture.where, Known((), known.picture))]
        for where, part in parts:
            _check_place(part, known, acquisition, where)
        return known


def start_of(picture: StatedPicture, known: Known | None, acquisition: Acquisition) -> Known:
    """The medium to start from, with the known cylinders in it."""
    if known is not None and known.picture is not None:
        raise InputError(f"{picture.where}: --start does not go with a --known image. Leave out one of them")
    start = StatedMedium((), picture).on(acquisition)
    assert start is not None and start.picture is not None
    if known is not None:
        filled = np.nonzero(start.picture.excess.any(axis=0))
        points = np.column_stack([start.picture.x[filled[-1]], start.picture.y[filled[-2]]])
        if known.excess_at(points, acquisition.background_loss).any():
            raise InputError(f"{picture.where}: a known cylinder covers a part of this start. Leave out one of them")
    return Known(() if known is None else known.bodies, start.picture)


def known_field(known: Known, acquisition: Acquisition) -> Ratio:
    """The field that the known medium scatters: an exact series if it is cylinders that allow one, else simulated."""
    from hpscnn.physics import cylinders  # it imports SciPy
    from hpscnn.physics.space.simulation import volume_field

    if acquisition.dimensions == 3:
        factor = max(1.05 * known.extent, 1.0)
        wide, whole = acquisition.on_square(factor), known.on_square(factor)
        return volume_field(wide, lambda n: whole.medium(n, wide.background_loss)) / (1 if wide.side else factor)
    if known.picture is None and (exact := cylinders.known_field(known, acquisition)) is not None:
        return exact
    from hpscnn.physics import grid
    from hpscnn.physics.simulation import Simulator

    factor = max(known.extent * 1.02, 1.0) if known.extent > 1 else 1.0  # the last cells end short of the square's edge
    if (antennas := acquisition.antennas.on_square(factor)).reach < CORNER:
        medium = known.on_square(factor).medium(128, acquisition.background_loss)
        if medium.q[grid.radius(128) > antennas.reach].any():  # near antennas confine a medium, and close ones do not
            factor *= antennas.nearest / (0.99 * CLOSE)
    wide, whole = acquisition.on_square(factor), known.on_square(factor)
    wavelengths = wide.kbar[-1] * math.sqrt(max(densest(whole.medium(128, wide.background_loss)), 1))
    n = min(max(192, 64 * math.ceil(CELLS_PER_WAVELENGTH * wavelengths / 64)), limits.MAX_GRID)
    medium = whole.medium(n, wide.background_loss)
    images = (None if image is None else image[None] for image in (medium.loss, medium.density, medium.dispersion))
    return Simulator(wide, n, contrast=max(float(medium.q.max()), 0.0))(medium.q[None], *images)[0].astype(complex)


def _body(stated: StatedCylinder, middle: complex, acquisition: Acquisition) -> Body:
    side, speed, where = acquisition.side, acquisition.speed, stated.where
    if side is None or speed is None:
        raise InputError(f"{where} is in metres, and the input has no units. Give --side and the background")
    is_sound = acquisition.wave == "sound"
    if stated.metal and not is_sound:
        q, loss = 0.0, METAL_LOSS
    elif is_sound and stated.speed is not None:
        q, loss = (speed / stated.speed) ** 2 - 1, 0.0
    elif not is_sound and stated.permittivity is not None:
        q, loss = map(float, _relative(np.array(stated.permittivity), np.array(stated.conductivity), acquisition))
    else:
        wanted = "its speed and density" if is_sound else "its permittivity and conductivity, or metal = true"
        raise InputError(f"{where} is not described for {'sound' if is_sound else 'these waves'}. Give {wanted}")
    centre = ((middle if stated.centre is None else stated.centre) - complex(*acquisition.centre)) / side
    sizes = (centre.real, centre.imag, stated.radius / side, stated.inner_radius / side)
    return Body(*sizes, q, min(loss, METAL_LOSS), stated.density, stated.fixed)


def _relative(
    permittivity: np.ndarray, conductivity: np.ndarray, acquisition: Acquisition
) -> tuple[np.ndarray, np.ndarray]:
    """q and ℓ of a material. In a dispersive bath no such pair holds at all frequencies, and this one fits best."""
    assert acquisition.hertz is not None and acquisition.speed is not None
    scales, dispersions = np.array([(tone.loss_scale, tone.dispersion) for tone in acquisition.tones], complex).T
    of_permittivity = (acquisition.speed / SPEED_OF_LIGHT) ** 2 / dispersions
    of_conductivity = 1j * of_permittivity / (2 * np.pi * acquisition.hertz * VACUUM_PERMITTIVITY)
    shares = scales.real / (scales.real**2).sum()
    q = permittivity * of_permittivity.real.mean() + conductivity * of_conductivity.real.mean() - 1
    return np.asarray(q), np.asarray(
        permittivity * (shares @ of_permittivity.imag) + conductivity * (shares @ of_conductivity.imag)
    )


def _picture(stated: StatedPicture, acquisition: Acquisition) -> Picture:
    where, images, side, is_sound = stated.where, stated.images, acquisition.side, acquisition.wave == "sound"
    if len(stated.axes) != acquisition.dimensions:
        raise InputError(
            f"{where}: 2D and 3D are mixed: this medium is in {len(stated.axes)}D, and the antennas are in "
            f"{acquisition.dimensions}D. In 3D its images are [z, y, x], beside the vectors x, y and z"
        )
    if stated.in_metres not in (None, side is not None) or (side is None and "q" not in images):
        units = ("has none", "is in metres") if side else ("is in metres", "has none")
        raise InputError(f"{where}: other units: this medium {units[0]}, and the input {units[1]}. Give both the same")
    other = {"permittivity", "conductivity"} if is_sound else {"sound_speed", "attenuation"}
    if other & set(images) or stated.wave not in (None, *(("sound",) if is_sound else ("tm", "te", "em", "scalar"))):
        raise InputError(f"{where}: it is a medium for another kind of wave than {acquisition.wave}. Check the file")
    speed, bath = acquisition.speed or 1.0, acquisition.background_loss
    if is_sound:
        q = (speed / images.get("sound_speed", np.array(speed))) ** 2 - 1
        loss = sound_loss(images["attenuation"], speed, images.get("q", q)) if "attenuation" in images else bath
    elif side is not None:
        background = (SPEED_OF_LIGHT / speed) ** 2
        q, loss = _relative(
            images.get("permittivity", np.array(background)), images.get("conductivity", np.array(0.0)), acquisition
        )
        loss = loss if "conductivity" in images else bath
    else:
        q, loss = np.zeros(()), bath
    _check_units(stated, q, speed)
    if "q" in images:  # relative to the file's own background, which drifts a little between scans
        if {"permittivity", "sound_speed"} & set(images) and abs(np.nanmedian(q - images["q"])) > SAME_BATH:
            raise InputError(
                f"{where}: its q is relative to another background than this scan's. Check --speed or --permittivity"
            )
        q = images["q"]
    share = acquisition.top_kbar * (speed / side if side else 1) / stated.top if stated.top else 1.0
    if "loss" in images:
        loss = images["loss"] * loss_scale_of(acquisition.wave, share)
    dispersion = images["dispersion"] if "dispersion" in images and images["dispersion"].any() else None
    if dispersion is not None:  # from the file's top frequency to this scan's
        shift = dispersion * dispersion_law(acquisition.wave, share)
        q, loss = q + shift.real, loss + shift.imag
    excess = np.array(
        np.broadcast_arrays(q, np.minimum(loss, METAL_LOSS) - bath, images.get("density", 1.0) - 1, stated.fixed)[:3],
        float,
    )
    excess[abs(excess) < 1e-6 * (1 + bath)] = 0  # single precision's rounding
    if excess[2].any() and not (is_sound and acquisition.dimensions == 2):
        raise InputError(f"{where}: it has a density, which only sound has, and only in 2D. Leave it out")
    axes = [(cells - at) / (side or 1) for cells, at in zip(stated.axes.values(), acquisition.centre, strict=True)]
    largest = limits.MAX_KNOWN_EXTENT
    if any(np.ptp(cells) < 1 / largest**2 or abs(cells).max() > largest for cells in axes):
        spans = " and ".join(f"{name} from {cells[0]:g} to {cells[-1]:g}" for name, cells in stated.axes.items())
        raise InputError(
            f"{where}: it runs along {spans}, and the {acquisition.region}'s side is {side or 1:g}. "
            f"Are they in other units? Give {'metres' if side else 'sides'}"
        )
    return Picture(axes[0], axes[1], excess, stated.fixed, axes[2] if len(axes) > 2 else None, dispersion)


def _check_units(stated: StatedPicture, q: np.ndarray, speed: float) -> None:
    """Refuse values that no body has, as a speed in km/s or a density in kg/m³ gives."""
    images, where = stated.images, stated.where
    if "sound_speed" in images and "q" not in images and not 1 / OTHER_UNIT < np.median(1 + q) ** 0.5 < OTHER_UNIT:
        raise InputError(
            f"{where}: its sound_speed is about {np.median(images['sound_speed']):.4g}, and the background's is "
            f"{speed:g} m/s. Is it in other units? Give m/s"
        )
    if "density" in images and np.median(images["density"]) > OTHER_UNIT:
        raise InputError(
            f"{where}: its density is about {np.median(images['density']):.4g}. Is it in other units? "
            "Give it relative to the background's"
        )
    if "permittivity" in images and "q" not in images and np.median(images["permittivity"]) < 1 / OTHER_UNIT:
        raise InputError(f"{where}: its permittivity is far below 1. Is it in other units? Give the relative one")


def _check_place(part: Known, whole: Known, acquisition: Acquisition, where: str) -> None:
    """Refuse a part that lies far out, or that puts an antenna in another material than the background."""
    antennas, side, bath = acquisition.antennas, acquisition.side or 1.0, acquisition.background_loss
    if part.extent > limits.MAX_KNOWN_EXTENT:
        raise InputError(
            f"{where} reaches {part.extent / 2:.3g} sides from the centre, and {limits.MAX_KNOWN_EXTENT / 2:g} is the "
            "most. Is it in other units? Give metres, or image a larger square"
        )
    kinds = zip(("receiver", "source"), antennas.positions[: 1 if antennas.source_radii is None else 2], strict=False)
    for kind, places in kinds:
        least = FAINT if part.picture else 1e-3
        if len(
            inside := np.flatnonzero(np.minimum(part.excess_at(places, bath), whole.excess_at(places, bath)) > least)
        ):
            at = ", ".join(f"{each:.4g}" for each in acquisition.centre + side * places[inside[0]])
            raise InputError(
                f"{where}: {kind} {inside[0] + 1} (counted from 1), at ({at}), stands "
                "inside this known body. Antennas must stand in the background: check its size and units, or give "
                "a wall its inner_radius"
            )
