"""Faults of a scan that its data show alone, before any medium is tried."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.resolution import turns

Paths = Bool[np.ndarray, "receiver source"]

SAME_PLACE = 1e-4  # sides
ONE_SIDE = 110  # degrees between a source and a receiver, seen from the centre: up to this, waves only come back
FEWEST_PORTS = 8  # fewer have no order to speak of
UNLIKE = 1.8  # how much more two neighbours must differ than either does from the ports that it is most like
SMOOTH = 1.0  # radians by which a scattered field may turn from port to port, if neighbours are to be alike
FLAT = 0.02  # the antennas' spread across their plane, over that within it
NEAR = 1.5  # of the usual spacing: ports further apart are no neighbours


def faults(measurements: Measurements) -> list[str]:
    """Each fault of the first sample, with what to try."""
    measured, antennas = np.isfinite(measurements.d[0]).any(0), measurements.acquisition.antennas
    found = _only_reflections(measured, antennas), _too_few(measured), _beside(antennas), _one_side(measured, antennas)
    return [fault for fault in (*found, disorder(measurements)) if fault]


def _only_reflections(measured: Paths, antennas: Antennas) -> str | None:
    if antennas.source_radii is None or (antennas.distances[measured] > SAME_PLACE).any():
        return None
    return (
        "these are reflections alone, each at the antenna that sent (monostatic). They show edges, and not the "
        "material. Add the transmissions between antennas"
    )


def _too_few(measured: Paths) -> str | None:
    for name, axis in (("source", 0), ("receiver", 1)):
        if measured.any(axis).sum() == 1:
            return f"too few readings: one {name} sees the object from one side, which many images explain. Add {name}s"
    return None


def _beside(antennas: Antennas) -> str | None:
    if antennas.dimensions == 3:
        return None
    places = np.concatenate(antennas.places)
    away = places - places.mean()
    ring = widest_gap(away) < np.pi / 2 and abs(away).min() > abs(away).max() / 3
    if antennas.source_radii is None or not ring or widest_gap(places) < np.pi:
        return None
    return "the antennas surround a place, but not the square. Move the square into their middle with --centre"


def _one_side(measured: Paths, antennas: Antennas) -> str | None:
    if np.linalg.norm(turns(antennas), axis=-1)[measured].min(initial=2) < 2 * np.cos(np.radians(ONE_SIDE) / 2):
        return None
    return (
        "the antennas do not surround the square: no wave crosses it, and reflections from one side show the near "
        "edges but not the material. Add antennas on the far side, or move the square among them with --centre"
    )


def flatness(antennas: Antennas) -> str | None:
    """What antennas in 3D cannot see if they all lie in one plane."""
    places = np.concatenate(antennas.positions)
    spreads = np.linalg.svd(places - places.mean(0), compute_uv=False)
    if antennas.dimensions == 2 or (len(spreads) == 3 and spreads[2] > FLAT * spreads[0]):
        return None
    return (
        "all antennas lie in one plane. They cannot tell what is above it from its mirror image below, and they see "
        "little of an object's extent across it. Add antennas off that plane"
    )


def widest_gap(places: Complex[np.ndarray, " place"]) -> float:
    """The largest angle about the origin that holds none of these."""
    angles = np.sort(np.angle(places))
    return float(np.diff(angles, append=angles[0] + 2 * np.pi).max())


def disorder(measurements: Measurements) -> str | None:
    """Whether the ports are out of order: neighbours record much the same, and these are more like other ports."""
    antennas = measurements.acquisition.antennas
    if antennas.dimensions == 3:  # neighbours there differ in their polarizations
        return None
    if len(antennas.receiver_angles) < FEWEST_PORTS or not antennas.are_ports or measurements.acquisition.magnitudes:
        return None
    levels = measurements.incident is not None and measurements.acquisition.calibration != "self"
    if not levels and 2 * np.pi**2 * measurements.acquisition.kbar[0] > SMOOTH * len(antennas.receiver_angles):
        return None
    unlike, order = _unlikeness(measurements, levels), np.argsort(antennas.receiver_angles % (2 * np.pi))
    after, usual, places = np.roll(order, -1), np.sort(unlike, axis=1)[:, 1], antennas.places[0]
    spacing = abs(places[after] - places[order])
    broken = (unlike[order, after] > UNLIKE * np.maximum(usual[order], usual[after])) & np.isfinite(
        unlike[order, after]
    )
    broken &= spacing < NEAR * np.median(spacing)
    if broken.sum() < 2:
        return None
    first, second = order[broken][0], after[broken][0]
    return (
        f"the ports seem to be in another order than their positions. Ports {first + 1} and {second + 1} (counted from "
        f"1) should be neighbours, but port {first + 1} records most like port {unlike[first].argmin() + 1}, and "
        f"{broken.sum() - 1} more pairs disagree. List the positions in the order of the ports"
    )


def _unlikeness(measurements: Measurements, levels: bool) -> Float[np.ndarray, "port port"]:
    """How much the readings of every two ports differ. Without the object, levels show it whatever the cables do."""
    if measurements.incident is None or not levels:
        rows = measurements.d[0, 0]
    else:
        size = np.sqrt((abs(measurements.incident[0]).astype(float) ** 2).mean(0))
        rows = np.log(np.where(size > 0, size, np.nan))
        for axis in (0, 1):
            rows = rows - np.nansum(rows, axis, keepdims=True) / np.isfinite(rows).sum(axis, keepdims=True).clip(1)
    known, values = np.isfinite(rows) * 1.0, np.nan_to_num(rows).astype(complex)
    power, shared = abs(values) ** 2 @ known.T, known @ known.T
    squared = (power + power.T - 2 * (values @ values.conj().T).real).clip(0) / shared.clip(1)
    apart = np.where(shared > known.sum(1).max() / 2, np.sqrt(squared + 1e-6 * power.mean() / len(rows)), np.inf)
    return apart + np.diag(np.full(len(rows), np.inf))
