"""Run an experiment. Like `make`, it does the jobs that are missing and skips those that are done."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpscnn.eval.experiments import wideband
from hpscnn.eval.experiments.contenders import Training
from hpscnn.eval.experiments.datasets import Dataset
from hpscnn.eval.experiments.descriptions import EXPERIMENTS, Experiment
from hpscnn.eval.experiments.evaluation import Evaluation
from hpscnn.eval.experiments.gallery import plot_gallery
from hpscnn.eval.experiments.outcome import Outcome, do_jobs, survey_jobs, write_figure, write_tables
from hpscnn.eval.experiments.planning import Entry, Planner, jobs_for
from hpscnn.eval.experiments.plots import plot_errors
from hpscnn.eval.experiments.protocol import Protocol, protocol_for
from hpscnn.eval.experiments.published import published_records
from hpscnn.eval.experiments.records import Record, measured_records
from hpscnn.eval.experiments.scenes import running as scenes
from hpscnn.eval.experiments.tables import markdown
from hpscnn.eval.experiments.trust import running as trust
from hpscnn.models.table import is_own, method_class
from hpscnn.runtime.cluster import is_leader
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import exclusive
from hpscnn.runtime.progress import say
from hpscnn.runtime.scope import own_call

WITH_THEIR_OWN_METHODS = {
    scenes.NAME: scenes.run_scenes,
    trust.NAME: trust.run_trust,
    wideband.NAME: wideband.run_wideband,
}


@own_call()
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
    fields of `protocol.Sizes` or of the training `Settings`. For "scenes" they are `scenes`, a list of names, and
    the numbers of draws: `placements`, `rods`, `discs`, `media`, `rings`, `shapes` and `bodies`. For "trust" they are
    the `count` of scenes, those of `microscopes`, `solids` and `heads`, the first `seed`, and `ablate`. For "wideband"
    they are `scenes`, the numbers of `media`, `test` and `compared` media, and settings of the training.
    """
    if "scenes" in overrides and name not in (scenes.NAME, wideband.NAME):
        raise InputError("--scenes is for --name=scenes and --name=wideband")
    if name in WITH_THEIR_OWN_METHODS:
        if methods is not None:
            raise InputError(f"{name} measures the default method, or the one that it trains. Leave out --methods")
        return WITH_THEIR_OWN_METHODS[name](preset, output, dry_run, overrides)
    if name not in (names := [*EXPERIMENTS, *WITH_THEIR_OWN_METHODS]):
        raise InputError(f"there is no experiment {name!r}. Choose one of {', '.join(names)}")
    experiment, protocol = EXPERIMENTS[name], protocol_for(preset, output, **overrides)
    entries = experiment.entries(Planner(protocol, _chosen(name, methods), all_shipped=methods is None))
    jobs = jobs_for(entries)
    before, count = survey_jobs(name, jobs, protocol.directory)
    if dry_run:
        return Outcome.of_dry_run(before, count)
    with exclusive(protocol.directory):
        say(count)
        for kind in (Dataset, Training, Evaluation):
            do_jobs(jobs, kind, dealt=kind is Evaluation)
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
    unknown = [method for method in chosen if method not in experiment.allowed and not is_own(method)]
    if unknown or not chosen:
        fault = f"{name} has no method {unknown[0]!r}" if unknown else "--methods is empty"
        raise InputError(f"{fault}. Your own is named as mine.py:Mine. Choose from {', '.join(experiment.allowed)}")
    names = [method_class(method).name for method in chosen if is_own(method)]
    if len(set(names)) < len(names):
        raise InputError(f"two of your methods share the name {max(names, key=names.count)!r}. Give each its own")
    return chosen


def _write(
    name: str, experiment: Experiment, protocol: Protocol, entries: list[Entry], records: list[Record], text: str
) -> None:
    stem = protocol.directory / name
    write_tables(stem, records, text)
    if experiment.view == "gallery":
        figure = plot_gallery(experiment.title, [entry.test for entry in entries])
    else:
        figure = plot_errors(experiment, protocol.preset, records)
    write_figure(stem, figure)
    say(f"Wrote {stem}.csv, .md, .png and .pdf")
