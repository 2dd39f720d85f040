"""Antenna layouts for simulated data, described in degrees."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from hpscnn.data.limits import check_antenna_counts
from hpscnn.physics.antennas import CORNER, Antennas
from hpscnn.physics.diagnosis import widest_gap
from hpscnn.runtime.errors import InputError

CLEARANCE = 0.04  # in sides: the background around a close antenna


def arrange_antennas(
    receivers: int | Sequence[float] = 192,
    sources: int | Sequence[float] = 192,
    *,
    receiver_radius: float | Sequence[float] = 100,
    source_radius: float | Sequence[float] | None = None,
    aperture: float = 360,
) -> Antennas:
    """Place antennas by their number or by their angles in degrees, with one radius for all or one each.

    A number of antennas is spread evenly over an arc of `aperture` degrees, centred on the +x axis. Without
    `source_radius` the sources are plane waves: they come from that arc, or travel towards the angles given.
    """
    if not 0 < aperture <= 360:
        raise InputError(f"the aperture must be above 0 and at most 360 degrees, not {aperture:g}")
    if aperture < 360 and not (isinstance(receivers, int) or isinstance(sources, int)):
        raise InputError("an aperture has no effect when all angles are listed. Give one or the other")
    counts = [given if isinstance(given, int) else len(given) for given in (receivers, sources)]
    if min(counts) < 1:
        raise InputError("there must be at least one source and one receiver")
    check_antenna_counts(counts[0], counts[1], "the antennas")
    source_angles = _angles(sources, aperture)
    if source_radius is None and isinstance(sources, int) and aperture < 360:
        source_angles += np.pi
    return Antennas(
        _angles(receivers, aperture),
        _radii(receiver_radius, counts[0], "receiver"),
        source_angles,
        None if source_radius is None else _radii(source_radius, counts[1], "source"),
    )


def within_gap(antennas: Antennas, gap: float) -> Bool[np.ndarray, "receiver source"]:
    """Which receivers stand less than `gap` degrees from a source, or from where its plane wave comes."""
    apart = np.degrees(np.arccos(antennas.alignment))
    return apart < gap - 1e-6  # a receiver on the gap's edge is kept, whatever the rounding


def room(antennas: Antennas, n: int) -> Bool[np.ndarray, "{n} {n}"]:
    """The cells that a medium may fill: within `reach`, clear of close antennas, and inside a closed ring of them."""
    cells = (np.arange(n) / n - 0.5) + 1j * (np.arange(n) / n - 0.5)[:, None]
    if not antennas.close:
        return (abs(cells) <= antennas.reach) | (antennas.reach >= CORNER)
    places = np.unique(np.concatenate(antennas.places[: 1 if antennas.source_radii is None else 2]).round(6))
    margin, free = max(CLEARANCE, 3 / n), np.ones((n, n), bool)
    for place in places[abs(places) < CORNER + margin]:
        free &= abs(cells - place) > margin
    if widest_gap(places) < np.pi / 4 + 1e-3:
        free &= abs(cells) < np.interp(np.angle(cells), np.angle(places), abs(places), period=2 * np.pi) - margin
    return free


def _angles(given: int | Sequence[float], aperture: float) -> Float[np.ndarray, " antenna"]:
    if not isinstance(given, int):
        return np.radians(np.asarray(given, float))
    if aperture == 360:
        return 2 * np.pi * np.arange(given) / given
    return np.radians(aperture) * ((np.arange(given) + 0.5) / given - 0.5)


def _radii(given: float | Sequence[float], count: int, kind: str) -> Float[np.ndarray, " antenna"]:
    radii = np.atleast_1d(np.asarray(given, float))
    if len(radii) not in (1, count):
        raise InputError(f"{len(radii)} {kind} radii for {count} {kind}s. Give one for all, or one each")
    return np.broadcast_to(radii, count).copy()
