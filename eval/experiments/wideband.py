"""The wide-band benchmark: draw both families of media, train `newton_cnn` on each, and score it on others."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from hpscnn.data.inputs import open_input
from hpscnn.data.synthetic import wideband
from hpscnn.eval.experiments.outcome import Outcome, do_jobs, survey_jobs, write_figure, write_tables
from hpscnn.eval.experiments.protocol import check_preset, check_size, folder_for
from hpscnn.eval.experiments.receipts import read_receipt, write_receipt
from hpscnn.eval.experiments.tables import NOTHING, markdown_table
from hpscnn.models.choice import load_method
from hpscnn.models.quality.scores import score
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
REFERENCE_MEDIA = 4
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
    """One line of the table. Errors are ‖q̂ − q‖/‖q‖ on the media's own grid, after the benchmark's blur."""

    family: str
    method: str
    error: float
    worst: float | None
    samples: int | None
    trained_on: int
    training_seconds: float | None
    stepped_aside: int | None = None  # the test media that the model left to `newton`
    seconds: float | None = None  # for a sample in a batch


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
        return {"sharp": True, "preset": self.preset, "media": self.media, "overrides": self.overrides, "model": blocks}

    def run(self) -> None:
        began, model = time.monotonic(), self.folder / "model"
        earlier = read_manifest(model)["blocks"] if (model / MANIFEST).is_file() else []
        files: dict[str, Any] = {"rig": self.folder / "rig.toml", "media": self.folder / "media.npy"}
        if is_leader():
            with atomic_write(files["media"]) as temporary:
                np.save(temporary, _drawn(self.folder.name, self.media, 0))
            with atomic_write(files["rig"]) as temporary:
                temporary.write_text(wideband.RIG)
        barrier(f"{self.folder.name} drawn")
        train_model("newton_cnn", self.preset, run=model, noise=0.0, compare=0, **files, **self.overrides)
        seconds = time.monotonic() - began + sum(block["seconds"] for block in earlier)
        if is_leader():
            write_receipt(self.folder / "training.json", self.recipe(), seconds=seconds, hardware=hardware())


@dataclass(frozen=True)
class Scoring:
    """The job that scores a method on the first so many test media, with or without `--reference`."""

    training: Training
    method: str
    calibrated: bool
    count: int
    drawn: int

    def __str__(self) -> str:
        return f"score {self.label} on {NAME}/{self.training.folder.name}/test"

    @property
    def label(self) -> str:
        return self.method + " without --reference" * (not self.calibrated)

    def done(self) -> bool:
        return self.training.done() and self._path("npy").is_file() and self.found() is not None

    def found(self) -> dict[str, Any] | None:
        return read_receipt(self._path("json"), self._recipe())

    def run(self) -> None:
        if not is_leader():
            return
        folder = self.training.folder
        # The reference holds the first media of training, so it tells the method nothing of the test media.
        reference = _scans(folder, "reference", REFERENCE_MEDIA, 0) if self.calibrated else None
        source = open_input(
            _scans(folder, "test", self.drawn, TEST_SEEDS), rig=folder / "rig.toml", reference=reference
        )
        method = load_method(self.method, None if self.method == "newton" else folder / "model")
        stream = reconstruct_stream((source.read([row]) for row in range(self.count)), method, wideband.N)
        results = list(progress(stream, total=self.count, label=self.label))
        truths = wideband.blurred(_drawn(folder.name, self.count, TEST_SEEDS))
        estimates = wideband.blurred(np.stack([result.q for result in results]))
        errors = [score(estimate, truth) for estimate, truth in zip(estimates, truths, strict=True)]
        with atomic_write(self._path("npy")) as temporary:
            np.save(temporary, np.stack([truths[0], estimates[0]]))
        write_receipt(
            self._path("json"),
            self._recipe(),
            errors=[1.0 if error is None else error for error in errors],
            stepped_aside=sum(result.method != self.method for result in results),
            seconds=float(np.mean([result.seconds for result in results])),
        )

    def images(self) -> np.ndarray:
        """The first test medium, and its estimate."""
        return np.load(self._path("npy"), allow_pickle=False)

    def line(self) -> Line:
        found, trained = self.found() or {}, self.method != "newton"
        errors, seconds = found["errors"], (self.training.found() or {})["seconds"] if trained else None
        figures = float(np.mean(errors)), max(errors), len(errors), self.training.media * trained, seconds
        aside = found["stepped_aside"] if trained else None
        return Line(self.training.folder.name, self.label, *figures, aside, found["seconds"])

    def _path(self, suffix: str) -> Path:
        return self.training.folder / f"{self.method}{'_uncalibrated' * (not self.calibrated)}.{suffix}"

    def _recipe(self) -> dict[str, Any]:
        return {"training": self.training.recipe(), "count": self.count, "drawn": self.drawn}


def run_wideband(preset: str, output: str | Path | None, dry_run: bool, overrides: dict[str, Any]) -> Outcome:
    """`overrides` may hold `scenes`, a list of families; the fields of `Sizes`; and settings of the training."""
    check_preset(preset, SIZES, NAME)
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
    few = min(sizes.compared, sizes.test)
    rows = ("newton", True, few), ("newton_cnn", False, sizes.test), ("newton_cnn", True, sizes.test)
    scorings = [Scoring(each, *row, sizes.test) for each in trainings for row in rows]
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
            write_figure(
                directory / NAME, _plot([scorings[at : at + len(rows)] for at in range(0, len(scorings), len(rows))])
            )
            say(f"Wrote {directory / NAME}.csv, .md, .png and .pdf")
    return Outcome(before, lines, text)


def _drawn(family: str, count: int, seed: int) -> Float[np.ndarray, "sample n n"]:
    return np.array([wideband.FAMILIES[family](np.random.default_rng([seed, row])) for row in range(count)], np.float32)


def _scans(folder: Path, name: str, count: int, seed: int) -> Path:
    """A file of so many media of the folder's family, with their scans."""
    path = folder / f"{name}_{count}.npz"
    if not path.is_file():
        say(f"Simulating {path}")
        q = _drawn(folder.name, count, seed)
        with atomic_write(path) as temporary:
            np.savez(temporary, q=q, d=wideband.scanned(q).astype(np.complex64), frequency=wideband.FREQUENCIES)
    return path


def _markdown(preset: str, lines: list[Line], machine: str) -> str:
    headings = "mean error", "worst", "test media", "stepped aside", "seconds", "training media", "minutes of training"
    rows = [["media", "method", *headings], ["---"] * 2 + ["---:"] * len(headings)]
    for line in lines:
        minutes = line.training_seconds and line.training_seconds / 60
        values = (
            line.error,
            line.worst,
            line.samples,
            line.stepped_aside,
            line.seconds,
            line.trained_on or None,
            minutes,
        )
        cells = zip(values, (".2%", ".2%", "d", "d", ".1f", ",d", ".0f"), strict=True)
        rows.append(
            [line.family, line.method, *(NOTHING if value is None else f"{value:{form}}" for value, form in cells)]
        )
    notes = (
        "As its authors do, we simulate the sharp medium, read each receiver bilinearly off the grid, and blur only "
        "for the score. Errors are ‖q̂ − q‖/‖q‖ on the media's 80 grid, so an empty image has 100%. There is no noise. "
        "The media are our own draws from the benchmark's description, not its files. Our test data come from "
        f"Lippmann-Schwinger, another solver than the inversion's. `--reference` holds such scans of {REFERENCE_MEDIA} "
        "training media. Where the model steps aside, the image is `newton`'s. Seconds are for a sample in a batch, "
        "without compilation. Training includes its data, and was measured under the "
        f"`{preset}` preset on {machine}."
    )
    return "\n\n".join(["# The wide-band benchmark", markdown_table(rows), notes, CREDIT]) + "\n"


def _plot(families: list[list[Scoring]]) -> Figure:
    """Each family's first test medium, and what each method misses of it."""
    figure = Figure((14, 3.1 * len(families)), layout="constrained")
    grid = figure.subplots(len(families), 1 + len(families[0]), squeeze=False)
    for (first, *others), scorings in zip(grid, families, strict=True):
        figure.colorbar(first.imshow(scorings[0].images()[0], origin="lower"), label="q")
        first.set(title=scorings[0].training.folder.name, xticks=[], yticks=[])
        for axes, scoring in zip(others, scorings, strict=True):
            (truth, estimate), error = scoring.images(), (scoring.found() or {})["errors"][0]
            misses = axes.imshow(estimate - truth, "RdBu_r", origin="lower", vmin=-0.02, vmax=0.02)
            axes.set(title=f"{scoring.label}\n{error:.2%}", xticks=[], yticks=[])
        figure.colorbar(misses, label="the estimate less the truth")
    return figure
