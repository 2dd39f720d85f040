"""Find the uniform rod whose exact scattered field best matches a residual.

A dense body that delays a wave by a whole period is all but invisible to a descent from nothing. Its field is still
there in the residual, and any compact body scatters much as the rod of its size and density does.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import special

from hpscnn.models.inversion.shape import SAME, distance
from hpscnn.models.inversion.starts.interface import Attempts, Guess, Outcome, Start
from hpscnn.physics import grid
from hpscnn.physics.measurements import Antennas
from hpscnn.physics.medium import Tone

MOST_ANTENNAS = 48  # of each kind; more would only take longer
PLACES = 40  # along each side
RADII = np.linspace(0.05, 0.42, 38)
TANGENT = 0.02  # loss over q. It takes out the sharpest resonances, which the neighbours would shift anyway
PERMITTIVITIES = np.geomspace(1.2, 8, 44)  # close enough that no rod is a quarter of a period off
CANDIDATES = 8  # earlier images that may get a rod


class Rods(Start):
    """The background or an earlier image, with the rod that best matches its residual."""

    def guesses(self, attempts: Attempts) -> Iterator[Guess]:
        survey, widest = attempts.survey, attempts.widest
        lowest, q = (
            survey.frequencies[0],
            (PERMITTIVITIES - 1)[max(widest.q_max, PERMITTIVITIES[0]) >= PERMITTIVITIES - 1],
        )
        table = RodTable(survey.acquisition.tones[lowest], survey.acquisition.antennas, q)
        nothing, tried = Outcome(np.zeros((3, attempts.n, attempts.n)), 1, 1, 0, survey.d[lowest]), list[Outcome]()
        for turn in count():
            bases = [nothing] if turn % 4 == 1 else attempts.promising[:CANDIDATES]
            ranks = [sum(old is base or distance(old.object, base.object) < SAME for old in tried) for base in bases]
            chosen = int(
                np.argmin(np.arange(len(bases)) + 2 * np.array(ranks))
            )  # a second rod counts as two places down
            tried.append(base := bases[chosen])
            rod = table.best(base.residual, ranks[chosen] + 1, survey.kind == "gain" and base is nothing)[-1]
            inside, (old_q, old_loss, _) = rod.covers(attempts.points), base.object
            loss = np.where(inside, 2 * TANGENT * rod.q, np.sinh(old_loss))
            yield Guess(np.where(inside, rod.q, old_q), loss, relaxed=True)


class Rod(NamedTuple):
    centre: complex
    radius: float
    q: float

    def covers(self, z: Complex[np.ndarray, "n n"]) -> Bool[np.ndarray, "n n"]:
        return abs(z - self.centre) < self.radius


class RodTable:
    """Every rod within a region, at one frequency. Each is taken to be alone in the background."""

    def __init__(self, tone: Tone, antennas: Antennas, q: Float[np.ndarray, " q"]) -> None:
        k, z = 2 * np.pi * tone.complex_kbar, (grid.axis(PLACES) + 1j * grid.axis(PLACES)[:, None]).ravel()
        room = np.minimum(0.5 - np.maximum(abs(z.real), abs(z.imag)), antennas.reach - abs(z))
        self.centres, self.q = z[room > RADII[0]], q
        self.fits = room[room > RADII[0], None] + 0.01 > RADII
        self.rows, self.columns = (
            np.unique(np.linspace(0, n - 1, MOST_ANTENNAS).round().astype(int)) for n in antennas.shape
        )
        top = int(abs(k) * RADII[-1]) + 4
        receivers = (antennas.receiver_radii * np.exp(1j * antennas.receiver_angles))[self.rows]
        self.receive = _outgoing(k, top, receivers - self.centres[:, None])
        angles, m = antennas.source_angles[self.columns], np.arange(-top, top + 1)[:, None, None]
        if antennas.source_radii is None:
            phase = np.exp(1j * k * (self.centres[:, None] * np.exp(-1j * angles)).real)
            self.send = (phase * np.exp(1j * m * (np.pi / 2 - angles))).astype(np.complex64)
        else:
            sources = antennas.source_radii[self.columns] * np.exp(1j * angles)
            self.send = 0.25j * _outgoing(k, top, (sources - self.centres[:, None]).conj())
        self.response = _responses(k, top, (1 + q * (1 + TANGENT * 1j)) / tone.background, tone.wave == "te")

    def best(self, residual: Complex[np.ndarray, "receiver source"], wanted: int, free_gain: bool = False) -> list[Rod]:
        """The rods that would remove the most of a residual, which is NaN where missing. No two are much alike."""
        r = residual[np.ix_(self.rows, self.columns)]
        share, r = np.mean(~np.isnan(r)), np.nan_to_num(r).conj().astype(np.complex64)
        overlap = ((self.receive @ r) * self.send).sum(-1).T @ self.response
        # On a ring of antennas the orders are nearly orthogonal.
        power = (abs(self.receive) ** 2).sum(-1, dtype=float) * (abs(self.send) ** 2).sum(-1, dtype=float)
        power = share * power.T @ abs(self.response) ** 2
        # Neighbours shade a rod, so its field may be weaker than alone, but not turned in phase.
        gain = (abs(overlap) if free_gain else np.maximum(overlap.real, 0)) ** 2 / power
        gain = np.nan_to_num(gain).reshape(len(self.centres), len(RADII), len(self.q)) * self.fits[..., None]
        rods = []
        for _ in range(wanted):
            place, size, height = np.unravel_index(gain.argmax(), gain.shape)
            rods.append(rod := Rod(complex(self.centres[place]), float(RADII[size]), float(self.q[height])))
            alike = (
                abs(self.centres - rod.centre) < 0.08,
                abs(RADII - rod.radius) < 0.06,
                abs(self.q - rod.q) < 0.25 * (1 + rod.q),
            )
            gain[np.ix_(*alike)] = 0
        return rods


def _outgoing(
    k: float | complex, top: int, z: Complex[np.ndarray, "place antenna"]
) -> Complex[np.ndarray, "order place antenna"]:
    """H_m(k|z|)·exp(imθ) for m from −top to top, by the upward recurrence."""
    x = k * abs(z)
    hankel = [special.hankel1(0, x), special.hankel1(1, x)]
    for m in range(1, top):
        hankel.append(2 * m / x * hankel[-1] - hankel[-2])
    turn = z / abs(z)
    return np.stack([np.sign(m + 0.5) ** m * hankel[abs(m)] * turn**m for m in range(-top, top + 1)]).astype(
        np.complex64
    )


def _responses(
    k: float | complex, top: int, permittivity: Complex[np.ndarray, " q"], te: bool
) -> Complex[np.ndarray, "order rod"]:
    """Mie's coefficients, for each radius and permittivity."""
    index, x, m = np.sqrt(permittivity), k * RADII[:, None], np.arange(top + 2)[:, None, None]

    def with_slope(values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[:-1], m[:-1] / x * values[:-1] - values[1:]

    inner, inner_slope = with_slope(special.jv(m, index * x), index * x)
    (regular, slope), (outgoing, outgoing_slope) = (with_slope(f(m, x), x) for f in (special.jv, special.hankel1))
    admittance = (1 / index if te else index) * inner_slope / inner
    response = (admittance * regular - slope) / (outgoing_slope - admittance * outgoing)
    return response[abs(np.arange(-top, top + 1))].reshape(2 * top + 1, -1)
