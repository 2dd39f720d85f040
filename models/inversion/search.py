"""Search for the image of a dense object, where a descent from nothing goes astray.

Each attempt descends from one start through the lowest frequencies, on a coarse grid and under a relaxed measure of
the misfit. Wrong images can fit the data too, but they need many more edges. So the search ends with the
first image that fits and is simple, and only hard scenes pay for many attempts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count, islice

import numpy as np
from scipy import ndimage

from hpscnn.models.inversion.edges import Edges
from hpscnn.models.inversion.fitting import Canvas, Fit
from hpscnn.models.inversion.probes import work_grid
from hpscnn.models.inversion.rods import Rod, Rods
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics.medium import Medium
from hpscnn.runtime.parallel import concurrently

COARSE = 4.5  # the highest kbar that 32 cells a side can follow
CHEAP = 3.003  # and the highest that the smallest solver serves
SIMPLE = 7.0  # a `complexity` that no wrong image has fitted the data with
SAME = 0.2  # the distance within which two attempts have found one image
ROUGH = 0.3
MOST_WORK = 90  # attempts at one low frequency; about half a minute on two cores

Attempt = Callable[[], Fit]


@dataclass(eq=False)
class Search:
    """`widest` is all that the image may hold. `found` grows with every attempt."""

    survey: Survey
    widest: Unknowns
    found: list[Fit] = field(default_factory=list)
    abandoned: bool = False  # because the data have the wrong sign of time

    @cached_property
    def opening(self) -> list[int]:
        """The lowest frequency, and up to two more that the coarse grid can follow."""
        kbar, (lowest, *others) = self.survey.acquisition.kbar, self.survey.frequencies
        limit = CHEAP if kbar[lowest] <= CHEAP / 2 else COARSE  # an octave is enough to judge an attempt
        top = max([lowest, *(index for index in others if kbar[index] <= limit)])
        middle = min([lowest, *others], key=lambda index: abs(np.log(kbar[index] ** 2 / kbar[lowest] / kbar[top])))
        return sorted({lowest, middle, top})

    @cached_property
    def canvas(self) -> Canvas:
        lowest = float(self.survey.acquisition.kbar[self.opening[0]])
        return Canvas(self.survey, 64, 2) if lowest <= COARSE else Canvas(self.survey, work_grid(lowest))

    @property
    def best(self) -> Fit:
        return min(self.found, key=self._cost)

    @property
    def succeeded(self) -> bool:
        """Whether the best image fits so well, and is so simple, that no other attempt could beat it."""
        return self.best.unexplained < 0.05 and self._complexity(self.best) < SIMPLE

    def beats(self, fit: Fit) -> bool:
        """Whether this search, of data that were read in another way, has done far better than that fit."""
        return self._cost(self.best) < self._cost(fit) - 0.5 and self.best.unexplained < 0.2

    def run(self, most: float = np.inf) -> Fit:
        """Go on until the search is over, or has made `most` attempts. Two run at a time, on any machine."""
        while len(self.found) < most and not self._is_over():
            pair = list(islice(self._queue, 2 if self.found else 1))
            self.add(*(concurrently(lambda attempt: attempt(), pair) if len(pair) > 1 else [pair[0]()]))
        return self.best

    def add(self, *fits: Fit) -> None:
        """Keep what attempts have found, without their fields."""
        self.found += [replace(fit, parts=()) for fit in fits]

    def resume_from(self, medium: Medium) -> None:
        """Make an attempt from an image that was found in another way, given on this search's cells."""
        self.add(self._descend(Fit(self.widest, self.widest.image(medium)), relaxed=False))

    def doubt(self) -> str | None:
        """Why the best image may not be the right one, however well it fits."""
        best, remedy = self.best, "Add a lower frequency, or give --q_max if you know it"
        for other in self.found:
            if (
                other.misfit < 1.15 * best.misfit
                and other.variation < 1.2 * best.variation
                and self._differ(other, best)
            ):
                return f"the search found another image that is as simple and explains the data as well. {remedy}"
        if self._complexity(best) > SIMPLE and (best.roughness > ROUGH or not self._confirmed(best)):
            return (
                "the search found no simple image, and one so intricate can explain the data by chance. "
                f"The contrast may be too high for these frequencies. {remedy}"
            )
        return None

    def _differ(self, first: Fit, second: Fit) -> bool:
        """Whether they are images of different things. Two that hold next to nothing are not."""
        faint = max(first.variation, second.variation) < self.canvas.least_scale(self.opening[0])
        return not faint and first.distance(second) > 2.5 * SAME

    def _cost(self, fit: Fit) -> float:
        """Lower is better: a closer fit, and a simpler image."""
        simplest = 4 * self.canvas.least_scale(self.opening[0])
        cost = np.log(max(fit.misfit, 0.02)) + 0.7 * np.log(fit.variation + simplest)
        return float(np.nan_to_num(cost, nan=np.inf))

    def _complexity(self, fit: Fit) -> float:
        """The total variation, with lengths in threes of the longest wavelength."""
        return fit.variation * float(self.survey.acquisition.kbar[self.opening[0]]) / 3

    def _confirmed(self, fit: Fit) -> bool:
        return sum(fit.distance(other) < SAME for other in self.found) > 1

    def _is_over(self) -> bool:
        """The worse the best image fits and the more intricate it is, the more work must have failed to beat it."""
        if not self.found:
            return False
        best, work = self.best, len(self.found) * self._work
        if self.succeeded or not self.survey.stands_out or (work >= MOST_WORK and len(self.found) >= 3):
            return True
        due = 100 * max(best.unexplained - 0.04, 0) + 1.5 * max(self._complexity(best) - SIMPLE, 0)
        due *= min(1, float(self.survey.acquisition.kbar[self.opening[0]]) / 2)  # long waves seldom mislead
        return work >= due and (self._confirmed(best) or (due < 3 and self._complexity(best) <= SIMPLE))

    @cached_property
    def _work(self) -> float:
        """What an attempt costs, in those at one low frequency."""
        acquisition, stages = self.survey.acquisition, len(self.opening)
        size = max(1, float(acquisition.kbar[self.opening[-1]]) / 3.5) ** 3 * (2 / self.canvas.coarseness)
        return (1, 2, 3)[stages - 1] * size * (2 if acquisition.wave == "te" else 1)

    @cached_property
    def _queue(self) -> Iterator[Attempt]:
        return self._attempts()

    def _attempts(self) -> Iterator[Attempt]:
        """The likeliest first. Later ones build on what the earlier ones have found."""
        blank, random = self.canvas.blank(self._within(names=("q",))), np.random.default_rng(0)
        yield partial(self._descend, blank)
        yield partial(self._from_disc, 0.7, 0.7)
        yield partial(self._descend, self.canvas.blank(self.widest), relaxed=False)  # metal, and negative q
        yield partial(self._from_disc, 1.4, 0.3)
        yield self._from_haze
        tried: list[tuple[Fit, int]] = []
        for turn in count():
            # An image that is right as far as it goes is a simple one, and leaves the rest in its residual.
            ranked = sorted(self.found, key=lambda fit: fit.misfit * (fit.variation + 3) ** 1.5)
            yield partial(self._with_rod, *self._untried([self._nothing] if turn % 4 == 1 else ranked, tried))
            if turn % 2:
                centre = complex(*random.uniform(-0.1, 0.1, 2))
                height = (2.2, 1.0, 1.7, 3.2, 1.3, 2.7, 5.0, 8.0)[turn // 2 % 8]
                yield partial(self._from_disc, height, random.uniform(0.2, 0.6), centre, 0.47 - abs(centre))
            else:
                yield partial(self._blurred, ranked[turn // 4 % 3] if turn % 4 else self.best, closed=bool(turn % 4))

    @staticmethod
    def _untried(bases: list[Fit], tried: list[tuple[Fit, int]]) -> tuple[Fit, int]:
        """The most promising image to add a rod to, and how many better rods it has had already."""
        ranks = [sum(old is base or old.distance(base) < SAME for old, _ in tried) for base in bases[:8]]
        chosen = int(np.argmin(np.arange(len(ranks)) + 2 * np.array(ranks)))
        tried.append((bases[chosen], ranks[chosen]))
        return tried[-1]

    def _within(self, ceiling: float = np.inf, **changes: object) -> Unknowns:
        """Unknowns for an attempt: under a ceiling, which keeps spikes down, and above 0 where that is usual."""
        widest = self.widest
        either_way = widest.background_loss or widest.q_max <= 0 or self.survey.acquisition.wave == "sound"
        floor = widest.q_min if either_way else max(widest.q_min, 0)
        ceiling = max(floor + 1, ceiling)
        limits = {
            "q_min": floor,
            "q_max": min(widest.q_max, ceiling),
            "most_loss": min(ceiling, widest.most_loss),
        }
        return replace(widest, **limits | changes)  # type: ignore[arg-type]

    def _start(self, medium: Medium, ceiling: float) -> Fit:
        """Starts absorb, even where the object may not, because an absorbing medium cannot ring."""
        unknowns = self._within(ceiling, names=("q", "loss", *{"density"} & set(self.widest.names)))
        return Fit(unknowns, unknowns.image(medium))

    def _from_disc(self, q: float, haze: float, centre: complex = 0j, radius: float = 0.44) -> Fit:
        disc = q * Rod(centre, radius, q).covers(self.canvas.points)
        return self._descend(self._start(Medium(disc, self.widest.background_loss + haze * disc), 2 + 1.4 * q))

    def _from_haze(self) -> Fit:
        """An opaque object first, which shows its outline, and then a clearer one."""
        fit = self.canvas.blank(self._within(names=("q",)))
        for haze, ceiling in ((1.0, 1.5), (0.4, 4.0)):
            hazy = Fit(self._within(ceiling, names=("q",), haze=haze), fit.image)
            fit = self.canvas.fit(self._visible(hazy), self.opening[:1], 4, relaxed=True)
        return self._descend(self._start(fit.unknowns.medium(fit.image), 6))

    def _with_rod(self, base: Fit, rank: int) -> Fit:
        assert base.residual is not None
        rod = self._rods.best(base.residual, rank + 1, self.survey.free_gain and base is self._nothing)[-1]
        inside, old = rod.covers(self.canvas.points), base.unknowns.medium(base.image)
        q, bath = np.where(inside, rod.q, old.q), self.widest.background_loss
        loss = np.where(inside, bath + 0.05 * rod.q, bath if old.loss is None else old.loss)
        return self._descend(self._start(Medium(q, loss), max(4, 1.3 * rod.q)))

    def _blurred(self, base: Fit, closed: bool) -> Fit:
        """A right image comes back after a blur. A wrong one often has the right outline, whose gaps can be closed."""
        q = ndimage.gaussian_filter(base.image[0], len(base.image[0]) / 25)
        if closed:
            q = 1.3 * ndimage.grey_closing(q, len(q) // 3 | 1)
        ceiling = 2 + 1.4 * float(q.max())
        return self._descend(self._start(Medium(q, self.widest.background_loss + 0.3 * abs(q)), ceiling))

    def _descend(self, start: Fit, relaxed: bool = True) -> Fit:
        """Through the opening frequencies, adding one at a time. The last steps are plain ones, with no ceiling."""
        canvas, opening = self.canvas, self.opening
        # Long waves tell so few numbers that the usual prior would outweigh them, and keep the image empty.
        strength = Edges.strength * min(1, float(self.survey.acquisition.kbar[opening[0]]) / 2) ** 2
        fit = canvas.fit(self._visible(start), opening[:1], 13, relaxed=relaxed, settled=0.03, strength=strength)
        names = tuple(name for name in fit.unknowns.names if name in self.widest.names)
        fit = fit.as_unknowns(replace(self.widest, names=names, q_min=fit.unknowns.q_min))
        for reached in range(2, len(opening) + 1):
            fit = canvas.fit(fit, opening[:reached], 5, relaxed=relaxed, settled=0.04)
        return canvas.fit(fit, opening, 4)

    def _visible(self, start: Fit) -> Fit:
        """An unknown gain cannot be fitted to an empty image, so that gets a faint disc."""
        if not self.survey.free_gain or start.object.any():
            return start
        faint = 0.3 * self.canvas.least_scale(self.opening[0]) * (abs(self.canvas.points) < 0.4)
        return Fit(start.unknowns, start.unknowns.image(Medium(faint if start.unknowns.q_max > 0 else -faint)))

    @cached_property
    def _nothing(self) -> Fit:
        return self.canvas.fit(self.canvas.blank(self._within()), self.opening[:1], 0)

    @cached_property
    def _rods(self) -> Rods:
        acquisition, within = self.survey.acquisition, self._within()
        permittivity = np.geomspace(1 + max(within.q_min, 0.2), 1 + min(max(within.q_max, 0.3), 7), 44)
        return Rods(acquisition.tones[self.opening[0]], acquisition.antennas, permittivity - 1)
