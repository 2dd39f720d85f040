"""Choose the scenes and their draws, do those that are missing, and write the table and the pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.eval.experiments.outcome import Outcome, do_jobs, survey_jobs, write_figure, write_tables
from hpscnn.eval.experiments.protocol import check_preset, check_size, folder_for
from hpscnn.eval.experiments.scenes.pictures import SHOWCASE, plot_gallery, plot_showcase
from hpscnn.eval.experiments.scenes.table import Scene, samples_folder, scenes
from hpscnn.eval.experiments.scenes.trials import CellTrial, Trial
from hpscnn.eval.experiments.tables import NOTHING, markdown_table
from hpscnn.runtime.cluster import is_leader
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import exclusive
from hpscnn.runtime.progress import say

NAME = "scenes"
SMOKE = ("austria_1.5", "bench", "drift")


@dataclass(frozen=True)
class Draws:
    """How often each family of scenes is drawn."""

    placements: int  # of a fixed scene: the first is upright, and the others are turned and moved
    rods: int
    discs: int
    media: int
    rings: int
    shapes: int  # of each of the four families that share one goal
    bodies: int  # of each other family that is not made of circles


DRAWS = {
    "smoke": Draws(1, 2, 2, 1, 1, 1, 1),
    "study": Draws(2, 24, 16, 2, 1, 12, 6),
    "paper": Draws(8, 200, 100, 16, 4, 48, 24),
}


@dataclass(frozen=True)
class Line:
    """One scene's line of the table. `met` is None where there is no limit."""

    name: str
    scene: str
    limit: str
    measured: str
    met: bool | None
    trusted: int
    draws: int
    seconds: float  # the mean, without compilation
    hardware: str


def run_scenes(preset: str, output: str | Path | None, dry_run: bool, overrides: dict[str, Any]) -> Outcome:
    """`overrides` may hold `scenes`, a list of names, and the fields of `Draws`."""
    check_preset(preset, DRAWS, NAME)
    directory, every = folder_for(preset, output), scenes()
    chosen = _chosen(every, overrides.pop("scenes", SMOKE if preset == "smoke" else tuple(every)))
    draws = _draws(preset, overrides)
    trials = {
        name: [Trial(directory, name, scene, draw) for draw in range(1 if scene.file else getattr(draws, scene.family))]
        for name, scene in chosen.items()
    }
    jobs = [trial for each in trials.values() for trial in each]
    before, count = survey_jobs(NAME, jobs, directory)
    if dry_run:
        return Outcome.of_dry_run(before, count)
    with exclusive(directory):
        say(count)
        do_jobs(jobs, Trial, dealt=True)
        lines = _lines(trials)
        text = _markdown(preset, lines, [scene.credit for scene in chosen.values() if scene.credit])
        if is_leader():
            write_tables(directory / NAME, lines, text)
            write_figure(directory / NAME, plot_gallery([each[0] for each in trials.values()]))
            say(f"Wrote {directory / NAME}.csv, .md, .png and .pdf")
            showcase = {name: Trial(directory, name, every[name], 0) for name in SHOWCASE}
            if all(trial.done() for trial in showcase.values()):
                if not (cell := CellTrial(directory, "cell", every["paper"], 0)).done():
                    cell.run()
                write_figure(directory / "showcase", plot_showcase(showcase, cell))
                say(f"Wrote {directory / 'showcase'}.png and .pdf")
    return Outcome(before, lines, text)


def _chosen(every: dict[str, Scene], names: str | Sequence[str]) -> dict[str, Scene]:
    names = names.split(",") if isinstance(names, str) else names
    unknown = [name for name in names if name not in every]
    if unknown or not names:
        fault = f"there is no scene {unknown[0]!r}" if unknown else "--scenes is empty"
        if unknown and unknown[0].startswith("fresnel"):
            fault += f", or its file is not in {samples_folder() / 'fresnel'}"
        elif unknown and unknown[0] in ("breast_ring", "osmi"):
            fault += f", or its file is not in {samples_folder() / 'outside'}"
        raise InputError(f"{fault}. Choose from {', '.join(every)}")
    return {name: scene for name, scene in every.items() if name in names}


def _draws(preset: str, overrides: dict[str, Any]) -> Draws:
    known = [family.name for family in fields(Draws)]
    if unknown := [name for name in overrides if name not in known]:
        raise InputError(f"{NAME} has no setting {unknown[0]!r}. Choose from scenes, {', '.join(known)}")
    return replace(DRAWS[preset], **{name: check_size(name, value) for name, value in overrides.items()})


def _lines(trials: dict[str, list[Trial]]) -> list[Line]:
    findings, lines = {name: [trial.finding() for trial in each] for name, each in trials.items()}, []
    for name, own in findings.items():
        scene = trials[name][0].scene
        trusted, seconds = sum(each.trusted for each in own), float(np.mean([each.seconds for each in own]))
        hardware = " and ".join(dict.fromkeys(each.hardware for each in own))
        measured, met = scene.goal.assess(own, findings)
        title = scene.title + " (held out)" * scene.held_out
        lines.append(Line(name, title, scene.goal.limit, measured, met, trusted, len(own), seconds, hardware))
    return lines


def _markdown(preset: str, lines: list[Line], credits: list[str]) -> str:
    rows = [["scene", "limit", "measured", "met", "trusted", "seconds"], ["---"] * 4 + ["---:"] * 2]
    for line in lines:
        met, trusted = {True: "yes", False: "**no**", None: NOTHING}[line.met], f"{line.trusted} of {line.draws}"
        rows.append([line.scene, line.limit or NOTHING, line.measured, met, trusted, f"{line.seconds:.1f}"])
    notes = (
        "A figure is that of the worst draw, unless the limit says otherwise. An error is `medium_error` on a 64 grid, "
        "and an error of q is ‖q̂ − q‖/‖q‖ on the truth's grid, loss included. The simulated metal's place and size are "
        "errors in percent of the side. Seconds are a scan's mean, without compilation. "
        f"Measured under the `{preset}` preset on {'; '.join(dict.fromkeys(line.hardware for line in lines))}."
    )
    return "\n\n".join(["# Scenes and instruments", markdown_table(rows), notes, *dict.fromkeys(credits)]) + "\n"
