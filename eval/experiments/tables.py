"""An experiment's records as CSV and as Markdown."""

import csv
from collections.abc import Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from hpscnn.eval.experiments import published
from hpscnn.eval.experiments.datasets import training_set
from hpscnn.eval.experiments.descriptions import Experiment
from hpscnn.eval.experiments.protocol import Protocol
from hpscnn.eval.experiments.records import MEASURED, PUBLISHED, Record, by_label

NOTHING = "–"


def write_csv(path: Path, records: Sequence[Any]) -> None:
    """One line for each record, which is a dataclass. A value that does not apply is empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(column.name for column in fields(records[0]))
        for record in records:
            writer.writerow(f"{value:.6g}" if isinstance(value, float) else value for value in astuple(record))


def markdown_table(rows: list[list[str]]) -> str:
    """The second row gives each column's alignment."""
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def markdown(experiment: Experiment, protocol: Protocol, records: list[Record]) -> str:
    """A row for each contender and, in italics below it, the paper's."""
    ours, theirs = by_label(records, MEASURED), by_label(records, PUBLISHED)
    xs = _columns(records)
    head = ["method", "grid", *_headings(experiment, xs)]
    rows = [head, ["---", *["---:"] * (len(head) - 1)]]
    for label, series in ours.items():
        rows.append([label, str(series[0].grid), *_cells(experiment, series, xs)])
        if label in theirs:
            cells = [f"{label}, published", str(published.GRID), *_cells(experiment, theirs[label], xs)]
            rows.append([cell if cell == NOTHING else f"*{cell}*" for cell in cells])
    return "\n\n".join([f"# {experiment.title}", markdown_table(rows), *_notes(experiment, protocol, records)]) + "\n"


def _columns(records: list[Record]) -> list[float | None]:
    """Our values of x, and the paper's too unless it has all of ours. The CSV always has every one."""
    ours, theirs = ({r.x for r in records if r.source == s and r.x is not None} for s in (MEASURED, PUBLISHED))
    xs: list[float | None] = [*sorted(ours if ours <= theirs else ours | theirs)]
    return xs + [None] * any(record.x is None for record in records)


def _headings(experiment: Experiment, xs: list[float | None]) -> list[str]:
    if experiment.view == "times":
        return [
            "training potentials",
            "train error (%)",
            "test error (%)",
            "training time",
            "time per sample",
            "weights",
        ]
    return [f"{x:g}" if x is not None else "fixed" if experiment.variable else "test error (%)" for x in xs]


def _cells(experiment: Experiment, series: list[Record], xs: list[float | None]) -> list[str]:
    if experiment.view == "times":
        (only,) = series
        times = _duration(only.training_seconds), _duration(only.seconds)
        return [
            str(only.training_size or NOTHING),
            _percent(only.train_error, only.train_deviation),
            _error(only),
            *times,
            f"{only.weights:,}" if only.weights else NOTHING,
        ]
    found = {record.x: _error(record) for record in series}
    return [found.get(x, NOTHING) for x in xs]


def _error(record: Record) -> str:
    return _percent(record.error, record.deviation) + f" ({record.diverged} diverged)" * (record.diverged > 0)


def _percent(mean: float | None, deviation: float | None) -> str:
    if mean is None or deviation is None:
        return NOTHING
    return f"{100 * mean:.{2 if mean < 0.1 else 1}f} ± {100 * deviation:.{2 if deviation < 0.00095 else 1}f}"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    value, unit = (1000 * seconds, "ms") if seconds < 1 else (seconds, "s") if seconds < 600 else (seconds / 60, "min")
    return f"{value:.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def _notes(experiment: Experiment, protocol: Protocol, records: list[Record]) -> list[str]:
    ours = [record for record in records if record.source == MEASURED]
    data, machines = training_set(protocol), " and ".join(dict.fromkeys(record.hardware for record in ours))
    reading = "Relative L2 error in percent: mean ± standard deviation over the samples."
    reading += f" Columns: {experiment.variable}." * bool(experiment.variable)
    measured = (
        f"Upright rows were measured under the `{protocol.preset}` preset"
        + ", with some settings replaced," * bool(protocol.overrides)
        + f" on {machines}: {ours[0].samples} test potentials from Lippmann-Schwinger on a {protocol.sizes.test_grid} "
        f"grid, at {len(data.kbar)} frequencies up to kbar {data.kbar[-1]:g}."
    )
    if sizes := sorted({record.training_size for record in ours if record.training_size}):
        measured += (
            f" The models trained here share one dataset, simulated with `{data.solver}` on a {data.n} grid: "
            f"{', '.join(map(str, sizes))} training and {data.validation} validation potentials."
        )
    if any(record.train_error is not None for record in ours):
        measured += f" The train error is that of the first {min(protocol.sizes.seen, data.train)}."
    if any(record.label.endswith("(shipped)") for record in ours):
        measured += " Rows marked (shipped) use the weights that come with hpscnn, which had other data and more time."
    theirs = (
        f"*Rows in italics were not measured here.* They are from {published.CREDIT}: {published.SAMPLES} test "
        f"potentials, {published.TRAINING_SIZE} for training unless a column says otherwise, "
        f"and an {published.HARDWARE}."
    )
    return [f"{reading} {experiment.note}".strip(), measured, *[theirs] * (len(ours) < len(records))]
