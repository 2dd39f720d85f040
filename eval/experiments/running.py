"""Run an experiment. Like `make`, it does the jobs that are missing and skips those that are done."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpscnn.eval.experiments.contenders import Training
from hpscnn.eval.experiments.datasets import Dataset
from hpscnn.eval.experiments.descriptions import EXPERIMENTS, Experiment
from hpscnn.eval.experiments.evaluation import Evaluation
from hpscnn.eval.experiments.gallery import plot_gallery
from hpscnn.eval.experiments.planning import Entry, Job, Planner, jobs_for
from hpscnn.eval.experiments.plots import plot_errors
from hpscnn.eval.experiments.protocol import Protocol, protocol_for
from hpscnn.eval.experiments.published import published_records
from hpscnn.eval.experiments.records import Record, measured_records
from hpscnn.eval.experiments.tables import markdown, write_csv
from hpscnn.runtime.cluster import barrier, is_leader, my_share
from hpscnn.runtime.devices import prepare
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write, exclusive
from hpscnn.runtime.progress import say

DOTS_PER_INCH = 200


@dataclass(frozen=True)
class Outcome:
    """A dry run has only `jobs` and `text`."""

    jobs: dict[str, bool]  # each job in words, and whether it was done before this call
    records: list[Record]
    text: str  # the Markdown table, or a dry run's list of jobs


def run_experiment(
    name: str,
    preset: str = "smoke",
    methods: Sequence[str] | None = None,
    output: str | Path | None = None,
    dry_run: bool = False,
    **overrides: Any,
) -> Outcome:
    """Make the data, models and scores that an experiment lacks, and write NAME.csv, .md, .png and .pdf.

    `output` defaults to runs/experiments/PRESET; experiments in one directory share their jobs. `overrides` replace
    fields of `protocol.Sizes` or of the training `Settings`.
    """
    if name not in EXPERIMENTS:
        raise InputError(f"there is no experiment {name!r}. Choose one of {', '.join(EXPERIMENTS)}")
    experiment, protocol = EXPERIMENTS[name], protocol_for(preset, output, **overrides)
    entries = experiment.entries(Planner(protocol, _chosen(name, methods), all_shipped=methods is None))
    jobs = jobs_for(entries)
    before = {str(job): job.done() for job in jobs}
    count = f"{name}: {sum(before.values())} of {len(jobs)} jobs are done in {protocol.directory}"
    if dry_run:
        lines = [f"{'done ' if done else 'to do'}  {job}" for job, done in before.items()]
        return Outcome(before, [], "\n".join([*lines, count, ""]))
    prepare()
    with exclusive(protocol.directory):
        say(count)
        _work(jobs)
        records = [each for entry in entries for each in measured_records(entry, experiment.view == "gallery")]
        labels = {record.label for record in records}
        records += [record for record in published_records(name) if record.label in labels]
        text = markdown(experiment, protocol, records)
        if is_leader():
            _write(name, experiment, protocol, entries, records, text)
    return Outcome(before, records, text)


def _chosen(name: str, methods: Sequence[str] | None) -> tuple[str, ...]:
    experiment = EXPERIMENTS[name]
    if methods is None:
        return experiment.methods
    chosen = tuple(dict.fromkeys(methods.split(",") if isinstance(methods, str) else methods))
    unknown = [method for method in chosen if method not in experiment.allowed]
    if unknown or not chosen:
        fault = f"{name} has no method {unknown[0]!r}" if unknown else "--methods is empty"
        raise InputError(f"{fault}. Choose from {', '.join(experiment.allowed)}")
    return chosen


def _work(jobs: list[Job]) -> None:
    """All processes simulate and train together. The evaluations are dealt out among them."""
    for kind in (Dataset, Training, Evaluation):
        missing = [job for job in jobs if isinstance(job, kind) and not job.done()]
        barrier(f"{kind.__name__} jobs listed")  # all must see the same jobs before any is done
        for job in my_share(missing) if kind is Evaluation else missing:
            say(f"Job {jobs.index(job) + 1} of {len(jobs)}: {job}")
            job.run()
        barrier(f"{kind.__name__} jobs done")


def _write(
    name: str, experiment: Experiment, protocol: Protocol, entries: list[Entry], records: list[Record], text: str
) -> None:
    stem = protocol.directory / name
    with atomic_write(f"{stem}.csv") as temporary:
        write_csv(temporary, records)
    with atomic_write(f"{stem}.md") as temporary:
        temporary.write_text(text, encoding="utf-8")
    if experiment.view == "gallery":
        figure = plot_gallery(experiment.title, [entry.test for entry in entries])
    else:
        figure = plot_errors(experiment, protocol.preset, records)
    for suffix in ("png", "pdf"):
        with atomic_write(f"{stem}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=DOTS_PER_INCH)
    say(f"Wrote {stem}.csv, .md, .png and .pdf")
