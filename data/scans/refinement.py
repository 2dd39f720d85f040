"""A rig's own errors: where its antennas really stand, and the background's real speed.

Both turn the phase of a path by k times the change of its length, and leave its magnitude. Noise, echoes and an
antenna's beam disturb phase and magnitude alike. So data ask for a refinement when their phases fit clearly worse.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from hpscnn.data import limits
from hpscnn.data.scans.gains import Ratio, additive_fit, rank_one
from hpscnn.data.scans.layout import polar
from hpscnn.data.scans.units import SPEED_OF_LIGHT
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition

Trust = Float[np.ndarray, "_frequency receiver source"]  # each path's weight, and 0 for one that does not count

CLEARLY = 1.5  # the ratio of two typical errors that is no accident
NEGLIGIBLE_PHASE = 0.005  # radians
LARGEST_STRETCH = 0.12  # of the wavenumber: salt and heat change water's speed by less
RING_SIZE_ERROR = 0.005  # a smaller mismatch of speed is taken for one of the ring's size
SEARCHED = 48  # antennas of each kind, on which the speed is first searched
LARGEST_PHASE = 0.15  # radians; a fit that typically leaves more explains nothing
STEPS = 8


class Paths(NamedTuple):
    """The antennas' distinct `places`, and each receiver's and source's index among them. Plane waves have none."""

    places: Complex[np.ndarray, " place"]
    receivers: Int[np.ndarray, " receiver"]
    sources: Int[np.ndarray, " source"] | None
    directions: Complex[np.ndarray, " source"]

    @classmethod
    def of(cls, antennas: Antennas) -> "Paths":
        receivers, sources = antennas.places
        points = receivers if antennas.source_radii is None else np.r_[receivers, sources]
        _, first, index = np.unique(points.round(6), return_index=True, return_inverse=True)
        own = None if antennas.source_radii is None else index[len(receivers) :]
        return cls(points[first], index[: len(receivers)], own, np.exp(1j * antennas.source_angles))

    def spans(self, moves: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Each path's length and direction, with the places moved."""
        places = self.places + moves
        if self.sources is None:
            lengths = (places[self.receivers, None] * self.directions.conj()).real
            return lengths, np.broadcast_to(self.directions, lengths.shape)
        span = places[self.receivers, None] - places[self.sources]
        return abs(span), span / np.maximum(abs(span), 1e-12)


@dataclass(frozen=True, eq=False)
class RigFit:
    """ratio ≈ receivers × sources × exp(ik·longer), for paths made longer by `moves` and a factor 1 + `stretch`.

    `free` names what is fitted beside the gains: "speed", "positions", both or nothing.
    """

    ratio: Ratio
    k: Float[np.ndarray, " frequency"]
    paths: Paths
    receivers: Complex[np.ndarray, "frequency receiver"]
    sources: Complex[np.ndarray, "frequency source"]
    moves: Complex[np.ndarray, " place"]
    stretch: float = 0.0
    free: tuple[str, ...] = ()

    @classmethod
    def begin(cls, ratio: Ratio, acquisition: Acquisition, trust: Trust, free: tuple[str, ...] = ()) -> "RigFit":
        """Fit the gains, after a search for the speed if that is free."""
        k, paths = (
            np.array([2 * np.pi * tone.complex_kbar.real for tone in acquisition.tones]),
            Paths.of(acquisition.antennas),
        )
        trusted, lengths = np.where(trust > 0, ratio, np.nan), paths.spans()[0]
        stretch = _search_stretch(trusted, k, lengths) if "speed" in free else 0.0
        fits = [rank_one(each * np.exp(-1j * stretch * own * lengths), 2) for each, own in zip(trusted, k, strict=True)]
        receivers, sources = (np.array([fit[kind] for fit in fits]) for kind in (0, 1))
        return cls(ratio, k, paths, receivers, sources, np.zeros(len(paths.places), complex), stretch, free)

    @property
    def errors(self) -> Ratio:
        """log(ratio/fit): errors of magnitude, plus i times errors of phase."""
        before, after = self.paths.spans()[0], self.paths.spans(self.moves)[0]
        left = self.ratio / (self.receivers[:, :, None] * self.sources[:, None, :])
        phase = np.angle(left) - self.k[:, None, None] * ((1 + self.stretch) * after - before)
        spreading = 0 if self.paths.sources is None else np.log(after / before) / 2
        return np.log(abs(left)) + spreading + 1j * ((phase + np.pi) % (2 * np.pi) - np.pi)

    def stepped(self, trust: Trust, errors: Ratio) -> "RigFit":
        """One Gauss-Newton step from these `errors` of this fit, in which wild readings lose their weight."""
        weights = np.array([_weights(*pair) for pair in zip(errors, np.broadcast_to(trust, errors.shape), strict=True)])
        errors, fit = np.nan_to_num(errors, posinf=0, neginf=0), self
        if self.free:
            moves, stretch = _geometry_step(self, errors.imag, weights)
            fit = replace(self, moves=self.moves + moves, stretch=self.stretch + stretch)
            longer = (1 + fit.stretch) * self.paths.spans(fit.moves)[0] - (1 + self.stretch) * self.paths.spans(
                self.moves
            )[0]
            errors = errors - 1j * self.k[:, None, None] * longer
        steps = [
            additive_fit(error, weight + 1e-12 * weight.max() + 1e-30)
            for error, weight in zip(errors, weights, strict=True)
        ]
        receivers, sources = (np.exp([step[kind] for step in steps]) for kind in (0, 1))
        return replace(fit, receivers=self.receivers * receivers, sources=self.sources * sources)

    def converged(self, trust: Trust) -> "RigFit":
        fit = self
        for _ in range(STEPS if "positions" in self.free else 3):
            fit, before = fit.stepped(trust, fit.errors), fit
            if "positions" in self.free and self.k[-1] * abs(fit.moves - before.moves).max() < NEGLIGIBLE_PHASE:
                break
        return fit

    def phase_error(self, trust: Trust) -> float:
        """The typical error of phase, raised by as much as fitting noise with these unknowns would have lowered it."""
        readings = np.count_nonzero(np.isfinite(self.ratio) & (trust > 0))
        gains = self.receivers.size + self.sources.size - len(self.k)
        unknowns = 2 * len(self.moves) - 3 if "positions" in self.free else len(self.free)
        # A path and its reverse share their errors of geometry and echo, and so do neighbouring frequencies.
        left = 1 - 2 * unknowns * len(self.k) ** 0.5 / max(readings - gains, 1)
        return typical_errors(self.errors, trust)[1] / left**0.5 if left > 0 else np.inf


def typical_errors(errors: Ratio, trust: Trust) -> tuple[float, float]:
    """The median errors of magnitude and of phase on the trusted paths, averaged over the frequencies."""
    chosen = [
        each[counts] for each, counts in zip(errors, np.isfinite(errors) & (trust > 0), strict=True) if counts.any()
    ]
    medians = [(np.median(abs(each.real)), np.median(abs(each.imag))) for each in chosen]
    magnitude, phase = np.mean(medians or [(np.inf, np.inf)], axis=0)
    return float(magnitude), float(phase)


def asks_for_geometry(errors: Ratio, trust: Trust) -> bool:
    """Whether the phases fit clearly worse than the magnitudes."""
    magnitude, phase = typical_errors(errors, trust)
    return phase > max(CLEARLY * magnitude, NEGLIGIBLE_PHASE)


def freed(refine: tuple[str, ...]) -> tuple[str, ...]:
    """What a fit must vary for these words of --refine. A ring's size acts as a speed does, so positions need both."""
    return ("speed", "positions") if "positions" in refine else ("speed",) if "speed" in refine else ()


def refined(ratio: Ratio, acquisition: Acquisition, trust: Trust, refine: tuple[str, ...]) -> RigFit:
    """The fit with the errors that `refine` names. Under "auto", each must clearly lower the error of phase."""
    if "auto" not in refine:
        return RigFit.begin(ratio, acquisition, trust, freed(refine)).converged(trust)
    plain = RigFit.begin(ratio, acquisition, trust).converged(trust)
    if not asks_for_geometry(plain.errors, trust):
        return plain
    fits = [plain, RigFit.begin(ratio, acquisition, trust, ("speed",)).converged(trust)]
    if asks_for_geometry(fits[1].errors, trust) and len(plain.moves) <= limits.MAX_REFINED:
        fits.append(replace(fits[1], free=("speed", "positions")).converged(trust))
    return simplest(fits, trust)


def simplest(fits: list[RigFit], trust: Trust) -> RigFit:
    """Of fits with ever more unknowns, the last that is clearly better than those before it."""
    best, error = fits[0], fits[0].phase_error(trust)
    for fit in fits[1:]:
        # Beyond half a wavelength the phase cannot tell a move, and such a fit hides another fault.
        credible = abs(fit.stretch) <= LARGEST_STRETCH and fit.k[0] * np.median(abs(fit.moves)) < np.pi
        if credible and CLEARLY * (own := fit.phase_error(trust)) < error and own < LARGEST_PHASE:
            best, error = fit, own
    return best


def corrected(acquisition: Acquisition, fit: RigFit, refine: tuple[str, ...]) -> Acquisition:
    """The acquisition with the fit's antennas and speed."""
    if not fit.free:
        return acquisition
    factor, places = 1 + fit.stretch, fit.paths.places + fit.moves
    too_fast = (acquisition.speed or 0) / factor > SPEED_OF_LIGHT
    may_resize = "auto" in refine or "positions" in refine
    if may_resize and (refine == ("positions",) or too_fast or abs(fit.stretch) < RING_SIZE_ERROR):
        factor, places = 1.0, places.mean() + factor * (places - places.mean())
    antennas = acquisition.antennas
    if not np.array_equal(places, fit.paths.places):
        sources = (antennas.source_angles, None) if fit.paths.sources is None else polar(places[fit.paths.sources])
        antennas = Antennas(*polar(places[fit.paths.receivers]), *sources)
    kbar, top_kbar, speed = acquisition.kbar * factor, acquisition.top_kbar * factor, acquisition.speed
    return replace(acquisition, antennas=antennas, kbar=kbar, top_kbar=top_kbar, speed=speed and speed / factor)


def _weights(errors: Complex[np.ndarray, "receiver source"], trust: Float[np.ndarray, "receiver source"]) -> np.ndarray:
    """The inverse variance of each reading at one frequency. `trust` gives their ratios, and the errors their scale."""
    counts = np.isfinite(errors) & (trust > 0)
    if not counts.any():
        return np.zeros(errors.shape)
    squares = np.where(counts, trust * (errors.real**2 + errors.imag**2), 0)
    typical = max(float(np.median(squares[counts])), 1e-12 * trust.max())
    return counts * trust / typical / (1 + squares / (9 * typical)) ** 2


def _search_stretch(ratio: Ratio, k: Float[np.ndarray, " frequency"], lengths: np.ndarray) -> float:
    """The stretch at which the phases come nearest to a product of gains. No cycle can be skipped here."""
    rows, columns = (np.unique(np.linspace(0, count - 1, SEARCHED).round().astype(int)) for count in lengths.shape)
    some = np.unique(np.linspace(0, len(k) - 1, 3).round().astype(int))
    turns, lengths = (
        np.nan_to_num(np.exp(1j * np.angle(ratio[np.ix_(some, rows, columns)]))),
        lengths[np.ix_(rows, columns)],
    )
    widest = k[-1] * np.ptp(lengths[turns.any(axis=0)]) if turns.any() else 0
    steps = int(min(LARGEST_STRETCH * widest, 300))  # one to a radian
    stretches = LARGEST_STRETCH * np.arange(-steps, steps + 1) / max(steps, 1)

    def coherence(stretch: float) -> float:
        turned = turns * np.exp(-1j * stretch * k[some, None, None] * lengths)
        return float(np.linalg.eigvalsh(turned.conj().swapaxes(1, 2) @ turned)[:, -1].sum())

    return float(max(stretches, key=coherence))


def _geometry_step(fit: RigFit, phases: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Least squares for the moves and the stretch. Each frequency's gains are eliminated from the normal equations.

    A path's phase depends on one receiver and one source, so every block of those equations is a sum along rows or
    columns of the data, or has their shape.
    """
    paths, (receivers, sources) = fit.paths, phases.shape[1:]
    lengths, along = paths.spans(fit.moves)
    places = len(paths.places) * ("positions" in fit.free)
    at_receiver, at_source = np.arange(receivers), receivers + np.arange(sources)
    gains, size = receivers + sources, receivers + sources + 2 * places + 1
    # Each term: the slope of the phase over k, whether its unknown goes with the receiver, and that unknown's index.
    terms: list[tuple[np.ndarray | float, bool, np.ndarray]] = [
        (1.0, True, at_receiver),
        (1.0, False, at_source),
        (lengths, True, np.full(receivers, size - 1)),
    ]
    for start, part in ((gains, along.real), (gains + places, along.imag)) if places else ():
        terms.append((part, True, start + paths.receivers))
        terms += [] if paths.sources is None else [(-part, False, start + paths.sources)]

    normal, right = np.zeros((size - gains, size - gains)), np.zeros(size - gains)
    for k, phase, weight in zip(fit.k, phases, weights, strict=True):
        matrix, vector = np.zeros(size * size), np.zeros(size)
        for number, (slope, by_receiver, index) in enumerate(terms):
            weighted = weight * slope
            np.add.at(vector, index, (weighted * phase).sum(axis=int(by_receiver)))
            for later, (other, also_by_receiver, columns) in enumerate(terms[number:]):
                block = weighted * other * (1 if later else 0.5)
                if by_receiver == also_by_receiver:
                    np.add.at(matrix, index * size + columns, block.sum(axis=int(by_receiver)))
                else:
                    np.add.at(
                        matrix, (index[:, None] * size + columns).ravel(), (block if by_receiver else block.T).ravel()
                    )
        matrix = matrix.reshape(size, size) + matrix.reshape(size, size).T
        own = matrix[:gains, :gains] + (1e-9 * matrix.diagonal()[:gains].max() + 1e-30) * np.eye(gains)
        absorbed = np.linalg.solve(own, matrix[:gains, gains:]).T
        normal += k**2 * (matrix[gains:, gains:] - absorbed @ matrix[:gains, gains:])
        right += k * (vector[gains:] - absorbed @ vector[:gains])
    # The moves' prior has the spread that they show so far. It also fixes the shift and the turn that no data can tell.
    spread = (
        max(float(np.mean(abs(fit.moves) ** 2) / 2) ** 0.5, NEGLIGIBLE_PHASE / fit.k[-1])
        if fit.moves.any()
        else 1 / fit.k[-1]
    )
    prior = np.r_[np.full(2 * places, spread**-2), LARGEST_STRETCH**-2]
    now = np.r_[fit.moves.real[:places], fit.moves.imag[:places], fit.stretch]
    step = np.linalg.solve(normal + np.diag(prior), right - prior * now)
    return step[:places] + 1j * step[places:-1] if places else np.zeros_like(fit.moves), float(step[-1])
