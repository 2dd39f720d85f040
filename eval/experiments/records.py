"""A line of an experiment's results, whether measured here or published."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hpscnn.eval.experiments.contenders import MeanPotential, Training
from hpscnn.eval.experiments.planning import Entry

MEASURED, PUBLISHED = "measured", "published"


@dataclass(frozen=True)
class Record:
    """Errors are relative L2 errors, as fractions: their mean and standard deviation over the samples."""

    source: str
    label: str
    x: float | None
    error: float | None  # None if no estimate was finite
    deviation: float | None
    samples: int
    grid: int  # the method's own
    hardware: str
    diverged: int = 0  # samples without a finite estimate, which the mean leaves out
    train_error: float | None = None
    train_deviation: float | None = None
    training_size: int | None = None
    training_seconds: float | None = None
    seconds: float | None = None  # per sample
    weights: int | None = None  # real numbers; the paper counts a complex one once


def measured_records(entry: Entry, every_stage: bool = False) -> list[Record]:
    """The record of an entry's final estimates, or one for each stage, with its number as x."""
    scores, contender = entry.test.scores(), entry.test.contender
    errors = scores.errors[: entry.samples]
    train = (None, None) if entry.train is None else _moments(entry.train.scores().errors[:, -1])
    columns = enumerate(errors.T, 1) if every_stage else [(entry.x, errors[:, -1])]
    return [
        Record(
            MEASURED,
            contender.label,
            x,
            *_moments(column),
            samples=len(column),
            grid=scores.grid,
            hardware=scores.hardware,
            diverged=int(np.isnan(column).sum()),
            train_error=train[0],
            train_deviation=train[1],
            training_size=contender.data.train if isinstance(contender, Training | MeanPotential) else None,
            training_seconds=contender.training_seconds(),
            seconds=None if every_stage or isinstance(contender, MeanPotential) else scores.seconds,
            weights=contender.weights(),
        )
        for x, column in columns
    ]


def by_label(records: list[Record], source: str) -> dict[str, list[Record]]:
    """The records of one source, for each contender in the order of its first one."""
    series: dict[str, list[Record]] = {}
    for record in records:
        if record.source == source:
            series.setdefault(record.label, []).append(record)
    return series


def _moments(errors: Float[np.ndarray, " sample"]) -> tuple[float | None, float | None]:
    finite = errors[~np.isnan(errors)]
    return (float(finite.mean()), float(finite.std())) if len(finite) else (None, None)
