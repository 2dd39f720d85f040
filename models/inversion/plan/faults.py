"""Faults of the data that look like a hard scene: an unknown gain, and the wrong sign of time."""

from dataclasses import replace

from hpscnn.models.inversion.plan.search import Search
from hpscnn.models.inversion.survey import Survey

FIRST_ATTEMPTS = 7  # enough for all but the hardest scenes
TRIAL = 3  # attempts on the data as they might have been meant
FAR_BETTER = 0.6  # of the misfit
PLAUSIBLE = 0.2  # the most that such an image may leave unexplained


def allowing_for_faults(search: Search) -> tuple[Search, bool]:
    """Run a search. Before it spends long, see if a simple image fits at once under another gain or sign.

    Return the search that won, and whether it was given up because the sign of time is wrong.
    """
    survey = search.run(FIRST_ATTEMPTS).survey
    if survey.kind == "field" and survey.stands_out and not survey.faults:
        if (survey.measurements.gains or {}).get("asked") == "auto" and (
            freed := rival(search, replace(survey, kind="gain"))
        ):
            return freed.run(), False
        if rival(search, survey.conjugated()):
            return search, True
    return search.run(), False


def rival(search: Search, otherwise: Survey) -> Search | None:
    """A short search of the data read in another way, if it does far better."""
    if search.succeeded or not search.affords(TRIAL):
        return None
    other = replace(search, survey=otherwise, hints=()).run(TRIAL)
    if not (other.succeeded or (_far_better(other, search) and other.outcome.unexplained < PLAUSIBLE)):
        return None
    search.adopt(other.best)  # perhaps that search was only luckier
    return other if _far_better(other, search) else None


def _far_better(first: Search, second: Search) -> bool:
    return first.outcome.misfit < FAR_BETTER * second.outcome.misfit
