"""Antennas among the pixels: their own fields, and the pixels that they leave to the medium."""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex
from scipy import special

from hpscnn.physics import grid
from hpscnn.physics.antennas import CORNER, Antennas
from hpscnn.physics.diagnosis import widest_gap

CLEARANCE = 0.03  # sides around a close antenna that stay background: two cells of the usual grid
CLEARANCE_IN_3D = 0.09  # where the cells are coarser, and a near field is steeper
WIDEST_GAP = np.pi / 2  # radians between neighbours, in a ring that counts as closed
TOUCHING = CLEARANCE / 2  # the solvers refuse a medium that is nearer than this to an antenna
UNSEEN = 1e-4  # of the strongest combination of antennas; weaker ones change no d that a solver can resolve


class Emitters(NamedTuple):
    """Line sources charge·(i/4)H₀⁽¹⁾ at x + iy, or plane waves along those directions."""

    places: Complex[np.ndarray, " antenna"]
    charge: complex
    plane: bool

    def fields(self, kbar: float | complex, z: Complex[np.ndarray, " point"]) -> Complex[np.ndarray, "point antenna"]:
        """At the points z. They are kept finite at the antennas, where no medium is."""
        k = 2 * np.pi * kbar
        if self.plane:
            return np.exp(1j * k * (z[:, None] * self.places.conj()).real)
        return 0.25j * self.charge * _hankel(0, k * abs(z[:, None] - self.places).clip(1e-6))

    def slopes(
        self, kbar: float | complex, z: Complex[np.ndarray, " point"], direction: Complex[np.ndarray, " point"]
    ) -> Complex[np.ndarray, "point antenna"]:
        """The fields' derivatives along unit directions."""
        k, away = 2 * np.pi * kbar, z[:, None] - self.places
        if self.plane:
            return 1j * k * (direction[:, None] * self.places.conj()).real * self.fields(kbar, z)
        distance = abs(away).clip(1e-6)
        return -0.25j * self.charge * k * _hankel(1, k * distance) * (away * direction[:, None].conj()).real / distance


def emitters(antennas: Antennas) -> tuple[Emitters, Emitters]:
    """The receivers and the sources. A receiver's field is H₀⁽¹⁾, since the reaction of two fields holds the i/4."""
    receivers, sources = antennas.places
    return Emitters(receivers, -4j, False), Emitters(sources, 1 + 0j, antennas.source_radii is None)


@lru_cache(maxsize=32)
def room(antennas: Antennas, n: int) -> Bool[np.ndarray, "*_z n n"]:
    """The pixels that may hold an object: clear of every antenna, and inside a closed ring of them."""
    if antennas.dimensions == 3:
        return clear_of(antennas, n, CLEARANCE_IN_3D)
    if not antennas.close:
        return grid.radius(n) < antennas.reach
    z, places = grid.axis(n) + 1j * grid.axis(n)[:, None], _standing(antennas)
    places = places[np.argsort(np.angle(places))]
    angles = np.angle(places)
    if widest_gap(places) > WIDEST_GAP * 1.001:
        return clear_of(antennas, n)
    after = np.searchsorted(angles, np.angle(z)) % len(places)
    chord = places[after] - places[after - 1]
    return clear_of(antennas, n) & (((z - places[after - 1]) * chord.conj()).imag >= 0)


@lru_cache(maxsize=32)
def clear_of(antennas: Antennas, n: int, clearance: float = CLEARANCE) -> Bool[np.ndarray, "*_z n n"]:
    """The pixels that keep their distance from every antenna."""
    axes, clear = np.ix_(*[grid.axis(n)] * antennas.dimensions)[::-1], np.ones((n,) * antennas.dimensions, bool)
    places = np.concatenate(antennas.positions[: 1 if antennas.source_radii is None else 2])
    for place in places[abs(places).max(1) < 0.5 + clearance]:
        clear &= reduce(np.hypot, (along - each for along, each in zip(axes, place, strict=True))) > clearance
    return clear


def allowed(antennas: Antennas, n: int) -> Bool[np.ndarray, "*_z n n"] | None:
    """The pixels in which the solvers take a medium, or None if they do in all."""
    if antennas.close:
        return clear_of(antennas, n, max(TOUCHING, antennas.reach / n))  # never the pixel that an antenna stands in
    return grid.radius(n) <= antennas.reach + 1 / n if antennas.reach < CORNER else None


def combinations(
    kbar: float | complex, antennas: Antennas
) -> tuple[
    Complex[np.ndarray, "antenna wave"], Complex[np.ndarray, "receiver wave"], Complex[np.ndarray, "source wave"]
]:
    """Orthogonal waves that stand in for modes: as sums of the antennas, and the antennas as sums of them."""
    fields = [samples(kbar, antennas, each) for each in emitters(antennas)]
    sizes = np.concatenate([np.full((len(each), 1), np.linalg.norm(each)) for each in fields])
    basis, singular, _ = np.linalg.svd(np.concatenate(fields) / sizes, full_matrices=False)
    basis = basis[:, singular > UNSEEN * singular[0]]
    receive, send = np.split(basis * sizes, [len(fields[0])])
    return basis.conj() / sizes, receive, send


def samples(kbar: float | complex, antennas: Antennas, chosen: Emitters) -> Complex[np.ndarray, "antenna point"]:
    """Their fields away from the antennas, at points that hold every wave, each with the root of its share."""
    n = 24 + 2 * int(kbar.real)
    z = (grid.axis(n) + 1j * grid.axis(n)[:, None])[clear_of(antennas, n, TOUCHING)]
    return chosen.fields(kbar, z).T / len(z) ** 0.5


def _standing(antennas: Antennas) -> Complex[np.ndarray, " antenna"]:
    receivers, sources = antennas.places
    return np.unique(receivers if antennas.source_radii is None else np.r_[receivers, sources].round(9))


def _hankel(order: int, x: np.ndarray) -> Complex[np.ndarray, "..."]:
    """For a real argument the two real functions are several times faster."""
    if np.iscomplexobj(x):
        return special.hankel1(order, x)
    return special.j1(x) + 1j * special.y1(x) if order else special.j0(x) + 1j * special.y0(x)
