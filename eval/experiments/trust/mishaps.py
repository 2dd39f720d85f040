"""Ordinary mishaps. Each turns a set-up into the scan that its user would hand in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpscnn.eval.experiments.scenes import rigs
from hpscnn.eval.experiments.scenes.rigs import Rig, line_sources
from hpscnn.eval.experiments.trust.setups import GRID, INSTRUMENTS, Setup
from hpscnn.physics import cylinders, grid
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import Medium


def four_antennas(setup: Setup) -> Measurements:
    rig = INSTRUMENTS[setup.instrument]._replace(ports=4).rig()
    return setup.scan(setup.field(rig), rig)


def one_source(setup: Setup) -> Measurements:
    d = setup.field()
    return setup.rig.read(setup.medium, scattered=np.where(np.arange(d.shape[2]) == 0, d, np.nan))


def small_square(setup: Setup) -> Measurements:
    return setup.scan(rig=_described(setup.rig, side=0.65 * INSTRUMENTS[setup.instrument].options.side))  # type: ignore[operator]


def wrong_speed(setup: Setup) -> Measurements:
    """4% too high, beside a scan of the water."""
    return setup.scan(rig=_described(setup.rig, speed=1540), empty=setup.rig.incident)


def wrong_speed_alone(setup: Setup) -> Measurements:
    """The same with no such scan."""
    return _described(setup.rig, speed=1540).read(setup.medium, scattered=setup.field())


def wrong_sign(setup: Setup) -> Measurements:
    return setup.rig.read(setup.medium, scattered=setup.field().conj())


def wrong_polarization(setup: Setup) -> Measurements:
    return setup.scan(rig=_described(setup.rig, wave="tm"))


def swapped_ports(setup: Setup) -> Measurements:
    """Two pairs of cables."""
    order = np.arange(setup.rig.layout.shape[0])
    chosen = rigs.stream(setup.seed, rigs.MOVES).choice(order, 4, replace=False)
    order[chosen] = chosen[::-1]
    return setup.rig.read(setup.medium, scattered=setup.field()[:, order][:, :, order])


def unknown_unit(setup: Setup) -> Measurements:
    size, phase = rigs.stream(setup.seed, rigs.CABLES).random(2)
    return setup.rig.read(setup.medium, scattered=30 ** (2 * size - 1) * np.exp(2j * np.pi * phase) * setup.field())


def drift(setup: Setup) -> Measurements:
    """Of 3% and 2°, between the two scans."""
    gain, incident = 1.03 * np.exp(0.035j), setup.rig.incident
    return setup.scan(gain * (incident + setup.field()) - incident)


def dispersion(setup: Setup) -> Measurements:
    """q falls from 1.25 to 0.75 times its mean over the band."""
    rig, medium = setup.rig, setup.medium
    tones = (Rig(rig.hertz[[index]], rig.layout, rig.options) for index in range(len(rig.hertz)))
    shares = np.linspace(1.25, 0.75, len(rig.hertz))
    fields = [setup.field(tone, Medium(share * medium.q)) for tone, share in zip(tones, shares, strict=True)]
    return replace(setup, medium=Medium(medium.q)).scan(np.concatenate(fields))


def moved_object(setup: Setup) -> Measurements:
    """By an eighth of the side, before the upper half of the sweep."""
    medium = setup.medium
    moved = Medium(*(None if image is None else np.roll(image, GRID // 8, 0) for image in (medium.q, medium.loss)))
    before, after = setup.field(), setup.field(medium=replace(moved, q=moved.q * (grid.radius(GRID) < 0.49)))
    return setup.scan(np.concatenate([before[: len(before) // 2], after[len(before) // 2 :]]))


def hidden_body(setup: Setup) -> Measurements:
    """A rod of ε = 1.5 is in both scans, and nobody says so."""
    rod = cylinders.cell_averages([cylinders.Cylinder(0.05j, [cylinders.Layer(0.35, 0.5)])], GRID)
    before = replace(setup, noise=0.0).field(medium=Medium(rod.q))
    after = setup.field(medium=replace(setup.medium, q=setup.medium.q + rod.q))
    return setup.scan(after - before, empty=setup.rig.incident + before)


def misplaced_antennas(setup: Setup) -> Measurements:
    """Each by 2 mm, which is a thirtieth of the shortest wave."""
    rig = setup.rig
    places = rig.layout.receiver_radii * np.exp(1j * rig.layout.receiver_angles)
    places += 2e-3 * np.exp(2j * np.pi * rigs.stream(setup.seed, rigs.MOVES).random(len(places)))
    true = Rig(rig.hertz, line_sources(places), rig.options)
    return setup.scan(setup.field(true), empty=true.incident)


def directive_antennas(setup: Setup) -> Measurements:
    """They look at the centre, and so see less of their neighbours than of the object."""
    places = setup.rig.acquisition.antennas.places[0]
    ahead = np.cos(np.angle((places[:, None] - places) / places[:, None]))
    return setup.scan(empty=setup.rig.incident * (ahead * ahead.T) ** 0.5)


def wild_readings(setup: Setup) -> Measurements:
    """One in thirty."""
    d, random = setup.field(), rigs.stream(setup.seed, rigs.MOVES)
    wild = 3 * np.nanmax(abs(d)) * np.exp(2j * np.pi * random.random(d.shape))
    return setup.scan(np.where(random.random(d.shape) < 1 / 30, wild, d))


def _described(rig: Rig, **wrong: float | str) -> Rig:
    return Rig(rig.hertz, rig.layout, replace(rig.options, **wrong))  # type: ignore[arg-type]


# Each with the instrument that it befalls.
MISHAPS: tuple[tuple[Callable[[Setup], Measurements], str], ...] = (
    (four_antennas, "analyser"),
    (one_source, "two octaves"),
    (small_square, "analyser"),
    (wrong_speed, "ultrasound"),
    (wrong_speed_alone, "ultrasound"),
    (wrong_sign, "one frequency"),
    (wrong_polarization, "TE"),
    (swapped_ports, "analyser"),
    (unknown_unit, "analyser"),
    (drift, "analyser"),
    (dispersion, "analyser"),
    (moved_object, "analyser"),
    (hidden_body, "analyser"),
    (misplaced_antennas, "analyser"),
    (directive_antennas, "analyser"),
    (wild_readings, "two octaves"),
)
