"""The wide-band benchmark: draw both families of media, train `newton_cnn` on each, and score it on others."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hpscnn.data.storage.dataset import open_split
from hpscnn.data.synthetic import wideband
from hpscnn.data.synthetic.generation import generate_dataset
from hpscnn.eval.experiments.outcome import Outcome, do_jobs, survey_jobs, write_figure, write_tables
from hpscnn.eval.experiments.protocol import check_size, folder_for
from hpscnn.eval.experiments.receipts import read_receipt, write_receipt
from hpscnn.eval.experiments.tables import NOTHING, markdown_table
from hpscnn.models.choice import load_method
from hpscnn.models.reconstruction import reconstruct_stream
from hpscnn.models.weights.checkpoint import MANIFEST, read_manifest
from hpscnn.runtime.cluster import barrier, is_leader
from hpscnn.runtime.devices import hardware
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write, exclusive
from hpscnn.runtime.progress import progress, say
from hpscnn.train.settings import TEST_SEEDS, settings_for_passes
from hpscnn.train.training import train_model

NAME = "wideband"
PUBLISHED = {"squares": 0.0114, "triangles": 0.0111}
CREDIT = (
    'The benchmark is that of Zhang, Guerra, Li and Zepeda-Núñez, "Back-Projection Diffusion", arXiv:2408.02866. The '
    'published errors are from Table 1 of Hanold et al., "AdjointFlow", whose data come from finite differences.'
)


class Sizes(NamedTuple):
    """Media to train on, to score the model on, and to score `newton` on, which is slower."""

    media: int
    test: int
    compared: int


SIZES = {
    "smoke": Sizes(10, 2, 1),
    "study": Sizes(1000, 8, 2),
    "hour": Sizes(4000, 24, 4),
    "paper": Sizes(21_000, 500, 100),
}


@dataclass(frozen=True)
class Line:
    """One line of the table. Errors are ‖q̂ − q‖/‖q‖ on the media's own grid."""

    family: str
    method: str
    error: float
    worst: float | None
    samples: int | None
    trained_on: int
    training_seconds: float | None


@dataclass(frozen=True)
class Training:
    """The job that draws a family's media, and trains on them."""

    folder: Path
    preset: str
    media: int
    overrides: dict[str, Any]

    def __str__(self) -> str:
        return f"train {NAME}/{self.folder.name}/model"

    def done(self) -> bool:
        return self.found() is not None

    def found(self) -> dict[str, Any] | None:
        begun = (self.folder / "model" / MANIFEST).is_file()
        return read_receipt(self.folder / "training.json", self.recipe()) if begun else None

    def recipe(self) -> dict[str, Any]:
        blocks = [block["sha256"] for block in read_manifest(self.folder / "model")["blocks"]]
        return {"preset": self.preset, "media": self.media, "overrides": self.overrides, "model": blocks}

    def run(self) -> None:
        began, model = time.monotonic(), self.folder / "model"
        earlier = read_manifest(model)["blocks"] if (model / MANIFEST).is_file() else []
        files = _files(self.folder, "media.npy", self.media, 0)
        train_model("newton_cnn", self.preset, run=model, noise=0.0, compare=0, **files, **self.overrides)
        seconds = time.monotonic() - began + sum(block["seconds"] for block in earlier)
        if is_leader():
            write_receipt(self.folder / "training.json", self.recipe(), seconds=seconds, hardware=hardware())


@dataclass(frozen=True)
class Scoring:
    """The job that scores a method on the first so many test media, whose data come from Lippmann-Schwinger."""

    training: Training
    method: str
    count: int
    drawn: int

    def __str__(self) -> str:
        return f"score {self.method} on {NAME}/{self.training.folder.name}/test"

    def done(self) -> bool:
        return self.training.done() and self._path("npy").is_file() and self.found() is not None

    def found(self) -> dict[str, Any] | None:
        return read_receipt(self._path("json"), self._recipe())

    def run(self) -> None:
        folder = self.training.folder
        test, files = folder / f"test_{self.drawn}", _files(folder, "unseen.npy", self.drawn, TEST_SEEDS)
        generate_dataset(test, train=0, validation=0, test=self.drawn, **files)
        if not is_leader():
            return
        source, method = (
            open_split(test, "test"),
            load_method(self.method, None if self.method == "newton" else folder / "model"),
        )
        results = reconstruct_stream((source.read([row]) for row in range(self.count)), method, wideband.N)
        errors, aside, first = [], 0, None
        for result in progress(results, total=self.count, label=self.method):
            errors.append(1.0 if result.error is None else result.error)
            aside, first = aside + (result.method != self.method), result.q if first is None else first
        with atomic_write(self._path("npy")) as temporary:
            np.save(temporary, np.stack([source.read([0]).truth(0).q, first]))  # type: ignore[union-attr,list-item]
        write_receipt(self._path("json"), self._recipe(), errors=errors, stepped_aside=aside)

    def images(self) -> np.ndarray:
        """The first test medium, and its estimate."""
        return np.load(self._path("npy"), allow_pickle=False)

    def line(self) -> Line:
        found, trained = self.found() or {}, self.method != "newton"
        errors, seconds = found["errors"], (self.training.found() or {})["seconds"] if trained else None
        figures = float(np.mean(errors)), max(errors), len(errors), self.training.media * trained, seconds
        return Line(self.training.folder.name, self.method, *figures)

    def _path(self, suffix: str) -> Path:
        return self.training.folder / f"{self.method}.{suffix}"

    def _recipe(self) -> dict[str, Any]:
        return {"training": self.training.recipe(), "count": self.count, "drawn": self.drawn}


def run_wideband(preset: str, output: str | Path | None, dry_run: bool, overrides: dict[str, Any]) -> Outcome:
    """`overrides` may hold `scenes`, a list of families; the fields of `Sizes`; and settings of the training."""
    if preset not in SIZES:
        raise InputError(f"there is no preset {preset!r} for {NAME}. Choose one of {', '.join(SIZES)}")
    directory, families = folder_for(preset, output), overrides.pop("scenes", list(wideband.FAMILIES))
    families = families.split(",") if isinstance(families, str) else families
    if not families or not set(families) <= set(wideband.FAMILIES):
        raise InputError(f"--scenes must name some of {', '.join(wideband.FAMILIES)}")
    sizes = SIZES[preset]._replace(
        **{name: check_size(name, overrides.pop(name)) for name in Sizes._fields if name in overrides}
    )
    settings_for_passes(preset, False, **overrides)  # refuses bad ones before anything is written
    trainings = [
        Training(directory / NAME / family, preset, sizes.media, overrides) for family in dict.fromkeys(families)
    ]
    counts = {"newton": min(sizes.compared, sizes.test), "newton_cnn": sizes.test}
    scorings = [Scoring(each, method, count, sizes.test) for each in trainings for method, count in counts.items()]
    before, count = survey_jobs(NAME, jobs := [*trainings, *scorings], directory)
    if dry_run:
        return Outcome.of_dry_run(before, count)
    with exclusive(directory):
        say(count)
        for kind in (Training, Scoring):
            do_jobs(jobs, kind, dealt=False)
        published = [
            Line(family, "AdjointFlow, as published", PUBLISHED[family], None, None, 21_000, None)
            for family in families
        ]
        lines = sorted([*(each.line() for each in scorings), *published], key=lambda line: line.family)
        text = _markdown(preset, lines, (trainings[0].found() or {})["hardware"])
        if is_leader():
            write_tables(directory / NAME, lines, text)
            write_figure(directory / NAME, _plot(scorings))
            say(f"Wrote {directory / NAME}.csv, .md, .png and .pdf")
    return Outcome(before, lines, text)


def _files(folder: Path, name: str, count: int, seed: int) -> dict[str, Any]:
    """The rig, and a file of so many media of the folder's family."""
    if is_leader():
        draw = wideband.FAMILIES[folder.name]
        with atomic_write(folder / name) as temporary:
            np.save(temporary, np.array([draw(np.random.default_rng([seed, row])) for row in range(count)], np.float32))
        with atomic_write(folder / "rig.toml") as temporary:
            temporary.write_text(wideband.RIG)
    barrier(f"{folder.name} {name}")
    return {"rig": folder / "rig.toml", "media": folder / name}


def _markdown(preset: str, lines: list[Line], machine: str) -> str:
    rows = [["media", "method", "mean error", "worst", "test media", "training media", "minutes of training"]]
    rows.append(["---"] * 2 + ["---:"] * 5)
    for line in lines:
        minutes = line.training_seconds and f"{line.training_seconds / 60:.0f}"
        cells = line.worst and f"{line.worst:.2%}", line.samples, line.trained_on and f"{line.trained_on:,}", minutes
        rows.append([line.family, line.method, f"{line.error:.2%}", *(str(cell or NOTHING) for cell in cells)])
    notes = (
        "Errors are ‖q̂ − q‖/‖q‖ on the media's 80 grid, so an empty image has 100%. There is no noise. The media are "
        "our own draws from the benchmark's description, not its files. Our test data come from Lippmann-Schwinger, "
        "another solver than the inversion's. Training includes its data, and was measured under the "
        f"`{preset}` preset on {machine}."
    )
    return "\n\n".join(["# The wide-band benchmark", markdown_table(rows), notes, CREDIT]) + "\n"


def _plot(scorings: list[Scoring]) -> Figure:
    """Each family's first test medium, and what each method misses of it."""
    figure = Figure((11, 1.65 * len(scorings)), layout="constrained")
    for row, (first, *others) in enumerate(figure.subplots(len(scorings) // 2, 3, squeeze=False)):
        pair = scorings[2 * row : 2 * row + 2]
        figure.colorbar(first.imshow(pair[0].images()[0], origin="lower"), label="q")
        first.set(title=pair[0].training.folder.name, xticks=[], yticks=[])
        for axes, scoring in zip(others, pair, strict=True):
            (truth, estimate), error = scoring.images(), (scoring.found() or {})["errors"][0]
            figure.colorbar(axes.imshow(estimate - truth, "RdBu_r", origin="lower", vmin=-0.05, vmax=0.05))
            axes.set(title=f"{scoring.method} less the truth: {error:.2%}", xticks=[], yticks=[])
    return figure
