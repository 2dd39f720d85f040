"""Exact scattering by layered circular cylinders: a multipole series about each, coupled by Graf's addition theorem.

Lengths are in sides of the square. High orders and good conductors take Bessel functions far out of the range of a
float, so only their ratios and logarithms appear.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int
from scipy import special

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.known import METAL_LOSS, Known, disc_shares
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium, Tone
from hpscnn.runtime.errors import InputError

METAL = math.inf  # the loss of a perfect conductor


class Layer(NamedTuple):
    """A material out to `radius`. `loss` is ℓ at the top frequency, and None stands for the background's."""

    radius: float | int
    q: float | int = 0.0
    loss: float | int | None = None
    density: float | int = 1.0


@dataclass(frozen=True)
class Cylinder:
    """Concentric layers around x + iy, from the outermost inwards. A pipe's core is `Layer(radius)`."""

    centre: complex | float | int
    layers: Sequence[Layer]

    def __post_init__(self) -> None:
        radii = [layer.radius for layer in self.layers]
        if not radii or not all(outer > inner for outer, inner in pairwise([*radii, 0])):
            raise InputError(f"a cylinder's radii must be positive and fall from the outside in, not {radii}")

    @property
    def radius(self) -> float:
        """The outermost radius."""
        return float(self.layers[0].radius)


def scattered_field(
    cylinders: Sequence[Cylinder], acquisition: Acquisition
) -> Complex[np.ndarray, "frequency receiver source"]:
    """The exact d of cylinders that overlap neither each other nor an antenna."""
    if acquisition.wave != "sound" and any(layer.density != 1 for each in cylinders for layer in each.layers):
        raise InputError(f"only sound has a density, and the wave is {acquisition.wave}")
    if not cylinders:
        return np.zeros((len(acquisition.kbar), *acquisition.antennas.shape), complex)
    return np.stack([_solve(cylinders, acquisition.antennas, tone) for tone in acquisition.tones])


def known_field(known: Known, acquisition: Acquisition) -> Complex[np.ndarray, "frequency receiver source"] | None:
    """The exact d of a known medium's bodies, one of which may be a tank around all else. None if they overlap."""
    antennas, stacks, tanks = acquisition.antennas, [], []
    places = np.concatenate(antennas.places[: 1 if antennas.source_radii is None else 2])
    for centre, rings in known.rings.items():
        layers = [
            Layer(radius)
            if body is None
            else Layer(radius, body.q, METAL if body.loss >= METAL_LOSS else body.loss, body.density)
            for radius, body in rings
        ]
        hollow = sum(
            radius > abs(places - centre).min() for radius, _ in rings
        )  # one past the ring of the nearest antenna
        if hollow:
            if (
                antennas.source_radii is None
                or rings[hollow - 1][1] is not None
                or abs(places - centre).max() >= rings[hollow - 1][0]
            ):
                return None
            tanks.append(Cylinder(centre, layers[:hollow]))
        stacks += [Cylinder(centre, layers[hollow:])] if layers[hollow:] else []
    apart = all(abs(one.centre - other.centre) >= one.radius + other.radius for one, other in combinations(stacks, 2))
    inside = all(
        abs(one.centre - tank.centre) + one.radius <= tank.layers[-1].radius for one in stacks for tank in tanks
    )
    if len(tanks) > 1 or not (apart and inside):
        return None
    return np.stack([_solve(stacks, antennas, tone, *tanks) for tone in acquisition.tones])


def cell_averages(cylinders: Sequence[Cylinder], n: int, background_loss: float = 0.0) -> Medium:
    """The medium averaged over the cells of an n grid. Later cylinders cover earlier ones.

    `loss` and `density` are None where the whole scene has none.
    """
    images = np.zeros((3, n, n)) + np.array([0, background_loss, 1])[:, None, None]
    for cylinder in cylinders:
        shares = [disc_shares(cylinder.centre, layer.radius, n) for layer in cylinder.layers]
        images *= 1 - shares[0]
        for layer, (outer, inner) in zip(cylinder.layers, pairwise([*shares, np.zeros((n, n))]), strict=True):
            loss = background_loss if layer.loss is None else METAL_LOSS if layer.loss == METAL else layer.loss
            images += np.array([layer.q, loss, layer.density])[:, None, None] * np.maximum(outer - inner, 0)
    has_density = any(layer.density != 1 for cylinder in cylinders for layer in cylinder.layers)
    return Medium(images[0], images[1] if images[1].any() else None, images[2] if has_density else None)


class _Series(NamedTuple):
    """One cylinder's waves. Outgoing ones are divided by H_m on its surface, and regular ones multiplied by it."""

    centre: complex
    orders: Int[np.ndarray, " order"]
    log_surface: Complex[np.ndarray, " order"]
    response: Complex[np.ndarray, " order"]  # outgoing over regular

    def outgoing(self, k: complex, points: Complex[np.ndarray, " point"]) -> Complex[np.ndarray, "point order"]:
        """The outgoing waves at x + iy."""
        return np.exp(_log_outgoing(k, points - self.centre, self.orders) - self.log_surface)

    def incident(self, k: complex, antennas: Antennas) -> Complex[np.ndarray, "source order"]:
        """Each source's field in regular waves."""
        directions = np.exp(1j * antennas.source_angles)
        if antennas.source_radii is None:
            phase = k * (self.centre / directions).real[:, None]
            return np.exp(1j * (phase + np.outer(np.pi / 2 - antennas.source_angles, self.orders)) - self.log_surface)
        mirrored = (antennas.source_radii * directions - self.centre).conj()
        return 0.25j * np.exp(_log_outgoing(k, mirrored, self.orders) - self.log_surface)

    def lit_by(self, k: complex, other: "_Series | _Tank") -> Complex[np.ndarray, "order other"]:
        """Another cylinder's outgoing waves in this one's regular waves."""
        if other is self:
            return np.zeros((len(self.orders), len(self.orders)), complex)
        steps = other.orders - self.orders[:, None]
        if isinstance(other, _Tank):
            graf = _log_regular(k, np.array([self.centre - other.centre]), steps.ravel()).reshape(steps.shape)
            return np.exp(graf - self.log_surface[:, None] - other.log_regular)
        graf = _log_outgoing(k, np.array([self.centre - other.centre]), steps.ravel()).reshape(steps.shape)
        return np.exp(graf - self.log_surface[:, None] - other.log_surface)


class _Tank(NamedTuple):
    """A wall's echo. Regular waves are divided by J_m on its inner face, and the outgoing ones by H_m."""

    centre: complex
    orders: Int[np.ndarray, " order"]
    log_regular: Complex[np.ndarray, " order"]
    log_surface: Complex[np.ndarray, " order"]
    response: Complex[np.ndarray, " order"]  # regular over outgoing

    def outgoing(self, k: complex, points: Complex[np.ndarray, " point"]) -> Complex[np.ndarray, "point order"]:
        """The waves that it sends inwards, at x + iy."""
        return np.exp(_log_regular(k, points - self.centre, self.orders) - self.log_regular)

    def incident(self, k: complex, antennas: Antennas) -> Complex[np.ndarray, "source order"]:
        """Each source's field in outgoing waves."""
        mirrored = (antennas.places[1] - self.centre).conj()
        return 0.25j * np.exp(_log_regular(k, mirrored, self.orders) + self.log_surface)

    def lit_by(self, k: complex, other: "_Series | _Tank") -> Complex[np.ndarray, "order other"]:
        """A cylinder's outgoing waves in those about the tank's centre."""
        if other is self:
            return np.zeros((len(self.orders), len(self.orders)), complex)
        steps = other.orders - self.orders[:, None]
        graf = _log_regular(k, np.array([self.centre - other.centre]), steps.ravel()).reshape(steps.shape)
        return np.exp(graf + self.log_surface[:, None] - other.log_surface)


def _solve(
    cylinders: Sequence[Cylinder], antennas: Antennas, tone: Tone, tank: Cylinder | None = None
) -> Complex[np.ndarray, "receiver source"]:
    k = complex(2 * np.pi * tone.complex_kbar)
    receivers = antennas.receiver_radii * np.exp(1j * antennas.receiver_angles)
    sources = [] if antennas.source_radii is None else antennas.source_radii * np.exp(1j * antennas.source_angles)
    series: list[_Series | _Tank] = []
    for index, cylinder in enumerate(cylinders):
        others = [*cylinders[:index], *cylinders[index + 1 :]]
        gaps = [abs(other.centre - cylinder.centre) - other.radius for other in others]
        nearest = min([*gaps, abs(np.r_[receivers, sources] - cylinder.centre).min()])
        if nearest < cylinder.radius * (1 - 1e-9):
            raise InputError(f"the cylinder at {cylinder.centre:.3g} overlaps another, or an antenna")
        # Beyond the orders that radiate, terms fall as (radius/nearest)^2m.
        size, decay = abs(k) * cylinder.radius, max(math.log(nearest / cylinder.radius), 0.12)
        series.append(_series(cylinder, tone, int(size + 4 * size ** (1 / 3) + 4 + 10 / decay)))
    if tank is not None:
        within = [
            *abs(np.r_[receivers, sources] - tank.centre),
            *(abs(each.centre - tank.centre) + each.radius for each in cylinders),
        ]
        size, decay = abs(k) * tank.layers[-1].radius, max(math.log(tank.layers[-1].radius / max(within)), 0.05)
        series.append(_tank(tank, tone, int(size + 4 * size ** (1 / 3) + 4 + 6 / decay)))
    response = np.concatenate([each.response for each in series])[:, None]
    coupling = np.block([[each.lit_by(k, other) for other in series] for each in series])
    incident = np.concatenate([each.incident(k, antennas).T for each in series])
    amplitudes = np.linalg.solve(np.eye(len(response)) - response * coupling, response * incident)
    return np.hstack([each.outgoing(k, receivers) for each in series]) @ amplitudes


def _series(cylinder: Cylinder, tone: Tone, top: int) -> _Series:
    """Carry u and its flux u′/ρ, which are continuous, from the core outwards. Only their ratio matters."""

    def outgoing_share(at: _Bessel, admittance: complex) -> Complex[np.ndarray, " order"]:
        """The ratio of u's outgoing part to its regular part."""
        return -(admittance * at.regular_slope * u - flux) / (admittance * at.outgoing_slope * u - flux)

    u = flux = np.zeros(top + 1, complex)
    inner_radius = None
    for layer in reversed(cylinder.layers):
        if layer.loss == METAL:  # the electric field along its surface vanishes
            u, flux = (np.full(top + 1, value, complex) for value in ((1, 0) if tone.wave == "te" else (0, 1)))
        else:
            k, admittance = _material(layer, tone)
            outer, share = _bessel(k * layer.radius, top), np.zeros(top + 1, complex)
            if inner_radius is not None:
                inner = _bessel(k * inner_radius, top)
                growth = inner.product / outer.product * np.exp(2 * (outer.log_outgoing - inner.log_outgoing))
                share = outgoing_share(inner, admittance) * growth
            u, flux = 1 + share, admittance * (outer.regular_slope + share * outer.outgoing_slope)
        inner_radius = layer.radius
    k, admittance = _material(Layer(cylinder.radius), tone)
    surface, orders = _bessel(k * cylinder.radius, top), np.arange(-top, top + 1)
    response = (outgoing_share(surface, admittance) * surface.product)[abs(orders)]
    return _Series(complex(cylinder.centre), orders, _signed(surface.log_outgoing, orders), response)


def _tank(wall: Cylinder, tone: Tone, top: int) -> _Tank:
    """Carry u and its flux inwards from the outside, where waves only leave. The last layer is the hollow."""

    def regular_share(at: _Bessel, admittance: complex) -> Complex[np.ndarray, " order"]:
        return -(admittance * at.outgoing_slope * u - flux) / (admittance * at.regular_slope * u - flux)

    bath, bath_admittance = _material(Layer(wall.radius), tone)
    u, flux = np.ones(top + 1, complex), bath_admittance * _bessel(bath * wall.radius, top).outgoing_slope
    for layer, within in pairwise(wall.layers):
        if layer.loss == METAL:
            u, flux = (np.full(top + 1, value, complex) for value in ((1, 0) if tone.wave == "te" else (0, 1)))
            continue
        k, admittance = _material(layer, tone)
        outer, inner = _bessel(k * layer.radius, top), _bessel(k * within.radius, top)
        growth = inner.product / outer.product * np.exp(2 * (outer.log_outgoing - inner.log_outgoing))
        share = regular_share(outer, admittance) * growth
        u, flux = 1 + share, admittance * (inner.outgoing_slope + share * inner.regular_slope)
    face, orders = _bessel(bath * wall.layers[-1].radius, top), np.arange(-top, top + 1)
    logs = (_signed(each, orders) for each in (np.log(face.product) - face.log_outgoing, face.log_outgoing))
    return _Tank(
        complex(wall.centre), orders, next(logs), next(logs), regular_share(face, bath_admittance)[abs(orders)]
    )


def _material(layer: Layer, tone: Tone) -> tuple[complex, complex]:
    """The wavenumber k, and k/ρ."""
    permittivity = complex(1 + layer.q, tone.loss_scale * (tone.background_loss if layer.loss is None else layer.loss))
    k = 2 * math.pi * tone.kbar * cmath.sqrt(permittivity * tone.dispersion)
    return k, k / (permittivity if tone.wave == "te" else layer.density)


class _Bessel(NamedTuple):
    regular_slope: Complex[np.ndarray, " order"]  # J′/J
    outgoing_slope: Complex[np.ndarray, " order"]  # H′/H
    log_outgoing: Complex[np.ndarray, " order"]
    product: Complex[np.ndarray, " order"]  # J·H, by their Wronskian


def _bessel(z: complex, top: int) -> _Bessel:
    """Orders 0 to `top`. The recurrence of J is stable downwards, and forgets a start that has underflowed."""
    start, orders = top + 20, np.arange(top + 1)
    last, beyond = special.jve([start, start + 1], z)
    ratios = [beyond / last if abs(beyond) > 1e-280 else 0j]
    for m in range(start, 0, -1):
        ratios.append(1 / (2 * m / z - ratios[-1]))
    logs = _log_hankel(np.array([z]), top + 1)[0]
    regular, outgoing = orders / z - np.array(ratios[::-1][: top + 1]), orders / z - np.exp(np.diff(logs))
    return _Bessel(regular, outgoing, logs[:-1], 2j / (np.pi * z * (outgoing - regular)))


def _log_hankel(z: Complex[np.ndarray, " point"], top: int) -> Complex[np.ndarray, "point order"]:
    """log H_m⁽¹⁾ for orders 0 to `top`, whose recurrence is stable upwards."""
    factors = [special.hankel1e(0, z), special.hankel1e(1, z) / special.hankel1e(0, z)]
    for m in range(1, top):
        factors.append(2 * m / z - 1 / factors[-1])
    return 1j * z[:, None] + np.log(np.stack(factors, axis=1)).cumsum(1)


def _signed(
    logs: Complex[np.ndarray, "*point _"], orders: Int[np.ndarray, " order"]
) -> Complex[np.ndarray, "*point order"]:
    """H_{−m} = (−1)^m·H_m."""
    return logs[..., np.abs(orders)] + 1j * np.pi * (np.minimum(orders, 0) % 2)


def _log_outgoing(
    k: complex, offsets: Complex[np.ndarray, " point"], orders: Int[np.ndarray, " order"]
) -> Complex[np.ndarray, "point order"]:
    """log(H_m(kr)·exp(imθ))."""
    radial = _signed(_log_hankel(k * abs(offsets), int(abs(orders).max())), orders)
    return radial + 1j * np.outer(np.angle(offsets), orders)


def _log_regular(
    k: complex, offsets: Complex[np.ndarray, " point"], orders: Int[np.ndarray, " order"]
) -> Complex[np.ndarray, "point order"]:
    """log(J_m(kr)·exp(imθ))."""
    each = [_bessel(k * max(abs(offset), 1e-9), int(abs(orders).max())) for offset in offsets.tolist()]
    radial = _signed(np.array([np.log(at.product) - at.log_outgoing for at in each]), orders)
    return radial + 1j * np.outer(np.angle(offsets), orders)
