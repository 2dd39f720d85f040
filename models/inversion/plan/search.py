"""Search for the image of a dense object, where a descent from nothing skips a cycle.

Each attempt descends from one guess through the lowest frequencies. Wrong images can fit the data too, but they need
many more edges. So the search ends with the first image that fits and is simple, and only hard scenes pay for many.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, cycle, islice

import numpy as np

from hpscnn.models.inversion.antennas.fit import AntennaFit, improve, penetrable, solve
from hpscnn.models.inversion.antennas.posing import least_amplitude, most_numbers
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.descent import DescentOptions
from hpscnn.models.inversion.instrument import ANTENNA_GAINS, UNIT
from hpscnn.models.inversion.limits import in_bath
from hpscnn.models.inversion.priors.edges import LONG, TotalVariation
from hpscnn.models.inversion.shape import SAME, distance, variation
from hpscnn.models.inversion.starts.interface import RELAXATION, Attempts, Guess, Outcome, Start
from hpscnn.models.inversion.unknowns import NAMES, Unknowns
from hpscnn.physics import grid
from hpscnn.physics.hps.set_up import TOPS, top_of, work_grid
from hpscnn.physics.medium import Medium
from hpscnn.runtime.parallel import concurrently
from hpscnn.runtime.progress import progress

COARSE_GRID, COARSE = 32, 4.5  # cells a side, and the highest kbar that they can follow
CHEAP = TOPS[0]  # the highest kbar that the smallest solver serves
COARSE_FIT = 0.05  # the misfit beyond the noise that coarse cells leave of the right image
NEARLY = 0.11  # and what a good real rig leaves: a simple image with less needs no second attempt to confirm it
SIMPLE = 7.0  # a complexity that wrong images seldom fit the data with
PARSIMONY = 0.7  # twice as many edges must lower the misfit by this power of two
CLOSE_FIT, PLAINEST = 0.02, 2.0  # a misfit and a complexity, below which less is no better
MOST_WORK = 64  # attempts at one low frequency; about half a minute on two cores

PRIOR = TotalVariation(strength=0.34, exponent=1.0)  # weak and convex, so that edges can still move
SHORT = DescentOptions(5, tolerance=0.03)  # from an image that is nearly right
FIRST = SHORT._replace(steps=13)  # from a guess


@dataclass(eq=False)
class Search:
    """`widest` is all that the image may hold. `hints` are tried before any start."""

    survey: Survey
    widest: Unknowns
    starts: Sequence[Start]
    hints: Sequence[Guess] = ()
    best: AntennaFit = field(init=False)

    @cached_property
    def opening(self) -> list[int]:
        """The lowest frequency, and up to two more that the coarse grid can follow."""
        kbar, (lowest, *others) = self.survey.acquisition.kbar, self.survey.frequencies
        if top_of(2 * float(kbar[lowest])) == CHEAP:  # an octave is enough to judge an attempt
            top = max([lowest, *(index for index in others if top_of(float(kbar[index])) == CHEAP)])
        else:
            top = max([lowest, *(index for index in others if kbar[index] <= COARSE)])
        middle = min([lowest, *others], key=lambda index: abs(np.log(kbar[index] ** 2 / kbar[lowest] / kbar[top])))
        return sorted({lowest, middle, top})

    @cached_property
    def attempts(self) -> Attempts:
        return Attempts(self.survey, self.widest, COARSE_GRID if self._kbar <= COARSE else work_grid(self._kbar))

    @property
    def outcome(self) -> Outcome:
        """That of the best fit."""
        return min(self.attempts.outcomes, key=self.cost)

    @property
    def succeeded(self) -> bool:
        """Whether the best image fits so well, and is so simple, that no other attempt could beat it."""
        return self.outcome.unexplained < COARSE_FIT and self.complexity(self.outcome) < SIMPLE

    @property
    def confirmed(self) -> bool:
        """Whether another attempt has ended at the best image too."""
        return sum(distance(self.outcome.object, other.object) < SAME for other in self.attempts.outcomes) > 1

    def cost(self, outcome: Outcome) -> float:
        """Lower is better: a closer fit, and a simpler image."""
        cost = np.log(max(outcome.misfit, CLOSE_FIT)) + PARSIMONY * np.log(self.complexity(outcome) + PLAINEST)
        return float(np.nan_to_num(cost, nan=np.inf))

    def complexity(self, outcome: Outcome) -> float:
        """The total variation, with lengths in threes of the longest wavelength.

        Shorter waves than the coarse grid's tell more numbers, which as many more edges cannot fit by chance.
        """
        told = min(most_numbers(self._kbar), self.survey.numbers / len(self.survey.frequencies) / 2)
        return outcome.variation * self._kbar / 3 / max(1, told / most_numbers(COARSE))

    def affords(self, attempts: int) -> bool:
        """Whether so many attempts lie within the bound on its work."""
        return attempts * self._work <= MOST_WORK

    def run(self, most: int | None = None) -> "Search":
        """Go on until the search is over, or has made `most` attempts. Two run at a time, on any machine."""
        outcomes, budget = self.attempts.outcomes, max(1, int(MOST_WORK / self._work))
        with progress(total=budget, label="search", patient=True) as bar:
            bar.update(len(outcomes))
            while len(outcomes) < min(budget, most or budget) and not (outcomes and self.is_over):
                pair = list(islice(self._guesses, min(2, budget - len(outcomes)) if outcomes else 1))
                if not pair:
                    break
                for fit in concurrently(self._attempt, pair):
                    self._record(fit)
                    bar.update()
        return self

    def adopt(self, other: AntennaFit) -> None:
        """Descend from the image that another reading of the data has given."""
        self._record(improve(solve(self.survey, self.opening, other.medium, other.unknowns), PRIOR, FIRST))

    def _record(self, fit: AntennaFit) -> None:
        outcome = self.outcome_of(fit)
        self.attempts.outcomes.append(outcome)
        self.best = fit if self.outcome is outcome else self.best

    @property
    def is_over(self) -> bool:
        """The worse the best image fits and the more intricate it is, the more work must have failed to beat it."""
        if self.succeeded or not self.survey.stands_out or self.survey.faults:
            return True
        best = self.outcome
        due = 100 * max(best.unexplained - COARSE_FIT, 0) + 1.5 * max(self.complexity(best) - SIMPLE, 0)
        # At one frequency a wrong image can be simple and nearly fit, so each start then has two turns.
        if len(self.opening) == 1 and best.unexplained > COARSE_FIT:
            due += 2 * len(self.starts)
        nearly = best.unexplained < NEARLY and self.complexity(best) < SIMPLE
        spent = len(self.attempts.outcomes) * self._work
        return spent >= due * min(1, self._kbar / LONG) and (nearly or self.confirmed)

    @cached_property
    def _guesses(self) -> Iterator[Guess]:
        turns = islice(cycle([start.guesses(self.attempts) for start in self.starts]), MOST_WORK * len(self.starts))
        return chain(self.hints, filter(None, (next(queue, None) for queue in turns)))

    @property
    def _kbar(self) -> float:
        return float(self.survey.acquisition.kbar[self.opening[0]])

    @cached_property
    def _work(self) -> float:
        """What an attempt costs, in those at one low frequency."""
        acquisition = self.survey.acquisition
        size = max(1, float(acquisition.kbar[self.opening[-1]]) / CHEAP) ** 1.5 * self.attempts.n / COARSE_GRID
        return len(self.opening) * size * (2 if acquisition.wave == "te" else 1)

    def _attempt(self, guess: Guess) -> AntennaFit:
        """Through the opening frequencies, adding one at a time. The last steps are plain ones."""
        survey, opening, widest = self.survey, self.opening, self.widest
        can_relax = survey.gains != ANTENNA_GAINS and not survey.acquisition.magnitudes
        relaxation = RELAXATION if guess.relaxed and can_relax else 0.0
        # The first descent of all runs on the grid of the final image, so that an easy scene needs no other.
        n = self.attempts.n if self.attempts.outcomes else work_grid(self._kbar)
        start, unknowns = self._first_image(guess, n)
        fit = solve(survey, opening[:1], start, penetrable(unknowns, survey, opening[0], n), general=relaxation > 0)
        fit = improve(fit, PRIOR, FIRST._replace(relaxation=relaxation))
        names = tuple(name for name in unknowns.names if name in widest.names)
        unknowns = penetrable(replace(widest, names=names, q_min=unknowns.q_min), survey, opening[-1], n)
        for reached in range(2, len(opening) + 1):
            fit = solve(survey, opening[:reached], fit, unknowns, general=relaxation > 0)
            fit = improve(fit, PRIOR, SHORT._replace(relaxation=relaxation))
        return improve(solve(survey, opening, fit, unknowns, general=True), PRIOR, SHORT) if guess.relaxed else fit

    def _first_image(self, guess: Guess, n: int) -> tuple[Medium, Unknowns]:
        """An object is denser than its surroundings, unless the guess is not or they are a bath."""
        survey, widest, known = self.survey, self.widest, self.survey.known(n)
        q = grid.resample_cells(np.asarray(guess.q, np.float32), n)
        if survey.gains == UNIT and not q.any():  # an unknown gain cannot be fitted to an empty image
            q = 3 * least_amplitude(survey, self.opening[0]) * (grid.radius(n) < 0.4) * (1 if widest.q_max > 0 else -1)
        plain = guess.loss is not None and not guess.relaxed
        either_way = plain or in_bath(survey.acquisition) or widest.q_max <= 0 or q.min() < 0
        unknowns = replace(widest, names=("q",), q_min=widest.q_min if either_way else max(widest.q_min, 0))
        if guess.loss is None:
            return replace(known, q=known.q + q), unknowns
        names = widest.names if plain else tuple(name for name in NAMES if name == "loss" or name in widest.names)
        loss = (widest.background_loss if known.loss is None else known.loss) + grid.resample_cells(guess.loss, n)
        return replace(known, q=known.q + q, loss=loss), replace(unknowns, names=names)

    def outcome_of(self, fit: AntennaFit) -> Outcome:
        """A fit on the search's grid, without its solves."""
        images = dict(zip(fit.unknowns.names, grid.cell_averages(fit.object, self.attempts.n), strict=True))
        whole = np.stack([images.get(name, 0 * images["q"]) for name in NAMES[:3]])
        return Outcome(whole, fit.misfit, fit.unexplained, fit.freedom * variation(whole))
