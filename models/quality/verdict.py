"""Judge an estimate by the data alone: how well it explains them, how far it may be off, and its grade."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.plan import march
from hpscnn.models.inversion.plan.fit import Fit, solve
from hpscnn.models.inversion.plan.passes import Found, Specimen
from hpscnn.models.inversion.survey import PerFrequency, Survey
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.models.quality import volume_checks
from hpscnn.models.quality.case import Case
from hpscnn.models.quality.checks import CAVEATS, DOUBTS, NOTES
from hpscnn.models.quality.spread import Spread
from hpscnn.physics import grid

Table = Sequence[Callable[[Any], str | None]]
Said = tuple[str, ...]

STRAY = 0.003  # of an image's norm: what may lie beyond the inscribed disc, for a solver that sees only that


class Verdict(NamedTuple):
    """`misfit` and `noise` are relative to ‖d‖. A `doubt` makes the image unreliable, and `caveats` approximate."""

    misfit: PerFrequency
    noise: PerFrequency
    doubt: str | None
    caveats: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    gains: Complex[np.ndarray, " frequency"] | None = None  # where they were free
    spread: Spread | None = None


def judge(survey: Survey, estimate: Estimate) -> Verdict:
    """Compare an estimate's field with the data at every frequency, and put the image through every check."""

    def by_frequency(values: np.ndarray, unmeasured: float = 0.0) -> np.ndarray:
        spread = np.full(len(survey.d), unmeasured, values.dtype)
        spread[survey.frequencies] = values
        return spread

    def relative(noise: PerFrequency) -> PerFrequency:
        return np.sqrt(noise * survey.entries / np.where(survey.energy > 0, survey.energy, np.inf))

    if not all(np.isfinite(image).all() for image in vars(estimate.medium).values() if image is not None):
        why = f"{estimate.method} gave an estimate that is not finite. Check the scale of d, or use --method=newton"
        return Verdict(np.full(len(survey.d), np.nan), relative(survey.noise), why)
    case = Case(estimate, fit := estimate.solved or _solve(survey, estimate))
    doubt, caveats, notes = _findings(case, DOUBTS, CAVEATS, NOTES)
    gains = by_frequency(fit.gains, np.nan) if fit.survey.kind == "gain" else None
    return Verdict(
        by_frequency(fit.misfits), relative(by_frequency(fit.noise)), doubt, caveats, notes, gains, case.spread
    )


def judge_volume(specimen: Specimen, found: Found) -> Verdict:
    """The same for holograms, which have one frequency."""
    case = volume_checks.VolumeCase(specimen, found)
    findings = _findings(case, volume_checks.DOUBTS, volume_checks.CAVEATS, ())
    return Verdict(np.array([case.misfit]), np.array([case.noise]), *findings)


def _findings(case: Any, doubts: Table, caveats: Table, notes: Table) -> tuple[str | None, Said, Said]:
    def found(table: Table) -> Iterator[str]:
        return filter(None, (check(case) for check in table))

    # What else was found rests on the image, and so is said only of one that holds.
    return (doubt, (), ()) if (doubt := next(found(doubts), None)) else (None, (*found(caveats),), (*found(notes),))


def _solve(survey: Survey, estimate: Estimate) -> Fit:
    """With solvers that are sized for this estimate alone, and for what its pixels stand for."""
    medium = estimate.medium
    if estimate.cells:
        names = tuple(name for name, image in vars(medium).items() if image is not None)
        return solve(
            survey, survey.frequencies, medium, Unknowns(names, background_loss=survey.acquisition.background_loss)
        )
    beyond = np.linalg.norm(medium.q * (grid.radius(len(medium.q)) > 0.5))
    if survey.compact and not beyond <= STRAY * np.linalg.norm(medium.q):
        survey = replace(survey, compact=False)
    return Fit(survey, tuple(survey.frequencies), Unknowns(), march.linearise(survey, survey.frequencies, medium.q))
