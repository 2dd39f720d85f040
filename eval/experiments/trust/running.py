"""Grade the scenes that are missing, and write the table of grade against error and its picture."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpscnn.eval.experiments.outcome import Outcome, do_jobs, survey_jobs, write_figure, write_tables
from hpscnn.eval.experiments.protocol import check_preset, check_size, folder_for
from hpscnn.eval.experiments.tables import NOTHING, markdown_table
from hpscnn.eval.experiments.trust.findings import EVERY_KIND, KINDS, RIGHT, WRONG, Finding, Grading
from hpscnn.models.inversion.plan.antennas import PLAN
from hpscnn.models.quality.antenna_case import AntennaCase
from hpscnn.models.quality.verdict import DOUBTS
from hpscnn.runtime.cluster import is_leader
from hpscnn.runtime.devices import hardware
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import exclusive
from hpscnn.runtime.progress import say

NAME = "trust"
COUNTS = {"smoke": 1, "study": 300, "paper": 3000}
SHARES = {"microscopes": 5, "solids": 13, "heads": 21}  # scenes of antennas in 2D for each of these
FIRST_SEED = 21000  # the checks and the error bars were tuned on seeds below 10,000
COLOURS = {"good": "tab:green", "approximate": "tab:orange", "unreliable": "tab:red"}
TRUTHS = "right", "between", "wrong"


def run_trust(preset: str, output: str | Path | None, dry_run: bool, overrides: dict[str, Any]) -> Outcome:
    """`overrides` may hold the `count` of antennas' scenes, the first `seed`, and the numbers of the `SHARES`.

    With `ablate` set to False the stages get no credit, which takes a third of the time.
    """
    ablate = bool(overrides.pop("ablate", True))
    check_preset(preset, COUNTS, NAME)
    directory, settings = folder_for(preset, output), {"count": COUNTS[preset], "seed": FIRST_SEED}
    if unknown := [name for name in overrides if name not in (*settings, *SHARES)]:
        raise InputError(f"{NAME} has no setting {unknown[0]!r}. Choose from {', '.join([*settings, *SHARES])}")
    sizes = {name: check_size(name, value) for name, value in (settings | overrides).items()}
    first = sizes["seed"]
    jobs = [Grading(directory, seed, ablate=ablate) for seed in range(first, first + sizes["count"])]
    for name, share in SHARES.items():
        seeds = range(first, first + sizes.get(name, sizes["count"] // share))
        jobs += [Grading(directory, seed, name.removesuffix("s")) for seed in seeds]
    before, summary = survey_jobs(NAME, jobs, directory)
    if dry_run:
        return Outcome.of_dry_run(before, summary)
    with exclusive(directory):
        say(summary)
        do_jobs(jobs, Grading, dealt=True)
        findings = [job.finding() for job in jobs]
        text = markdown(findings)
        if is_leader():
            write_tables(directory / NAME, findings, text)
            write_figure(directory / NAME, plot(findings))
            say(f"Wrote {directory / NAME}.csv, .md, .png and .pdf")
    return Outcome(before, findings, text)


def markdown(findings: Sequence[Finding]) -> str:
    """The counts of each grade, and how well the error bars of the right images hold."""
    rows = [["scenes", "the image is", *COLOURS, "refused"], ["---"] * 2 + ["---:"] * 4]
    for kind in EVERY_KIND:
        for truly in TRUTHS:
            grades = [each.grade for each in findings if (each.kind, each.truly) == (kind, truly)]
            rows.append([kind, truly, *(str(grades.count(grade) or NOTHING) for grade in (*COLOURS, "refused"))])
    right, wrong = ([each for each in findings if each.truly == truly] for truly in ("right", "wrong"))

    def trusted(some: list[Finding]) -> str:
        return f"{sum(each.grade in ('good', 'approximate') for each in some)} of {len(some)}"

    def over_right(average: Callable, measure: Callable[[Any], float], form: str) -> str:
        return format(average([measure(each) for each in right]), form) if right else NOTHING

    figures = [
        ["figure", "measured"],
        ["---", "---:"],
        ["wrong images graded `good`", str(sum(each.grade == "good" for each in wrong))],
        ["wrong images trusted", trusted(wrong)],
        ["right images trusted", trusted(right)],
        [
            "pixels of the object within two σ: mean of the right images",
            over_right(np.mean, lambda f: f.covered, ".1%"),
        ],
        ["σ over the real error there: their median", over_right(np.median, lambda f: f.sigma_over_error, ".2f")],
        [
            "`expected_error` over `error`: their median",
            over_right(np.median, lambda f: f.expected_error / f.error, ".2f"),
        ],
    ]
    notes = (
        f"An image is right within {RIGHT:.0%} of ‖q‖ and wrong beyond {WRONG:.0%}, loss included, after it and the "
        f"truth are blurred to the rig's resolution. An empty image has 100%, and a refusal counts as wrong. Seeds "
        f"{findings[0].seed} to {max(each.seed for each in findings)}, on {hardware()}."
    )
    return (
        "\n\n".join(["# Grade against error", markdown_table(rows), markdown_table(figures), notes, *credits(findings)])
        + "\n"
    )


def credits(findings: Sequence[Finding]) -> list[str]:
    """What each stage of the plan and each check of the verdict has earned for antennas, as two tables with notes."""
    findings = [each for each in findings if each.kind in KINDS]

    def count(name: str, column: str, among: Sequence[Finding] = findings) -> str:
        return str(sum(name in getattr(each, column).split() for each in among))

    stages = [["stage", "ran", "alone saved", "helped", "harmed"], ["---", *["---:"] * 4]]
    for stage in PLAN:
        earned = (
            NOTHING if stage.required else count(stage.name, column)
            for column in ("saved_by", "helped_by", "harmed_by")
        )
        stages.append([f"`{stage.name}`", count(stage.name, "stages"), *earned])
    right, others = ([each for each in findings if (each.truly == "right") == wanted] for wanted in (True, False))
    checks = [["check", "caught", "alone caught", "false alarms", "alone false"], ["---", *["---:"] * 4]]
    for name in (check.find.__name__ for check in DOUBTS if issubclass(AntennaCase, check.kind)):
        row = [f"`{name}`"]
        for among in (others, right):
            row += [count(name, "doubts", among), str(sum(each.doubts == name for each in among))]
        checks.append(row)
    return [
        "## What each part earns",
        markdown_table(stages),
        "A stage alone saved a right image that is not right without it. It helped or harmed where the error without "
        "it is a tenth higher or lower. Wrong images are not counted, nor stages that the plan cannot do without.",
        markdown_table(checks),
        "A check has caught an image that is not right, and given a false alarm on one that is. It is alone where no "
        "other check doubts that image.",
    ]


def plot(findings: Sequence[Finding]) -> Figure:
    """Each image's error by its grade, and against the error that was expected of it."""
    figure = Figure((9, 3.6), layout="constrained")
    by_grade, by_expectation = figure.subplots(1, 2, sharey=True)
    for place, (grade, colour) in enumerate(COLOURS.items()):
        own = [each for each in findings if each.grade == grade]
        spread = place + 0.3 * np.sin([float(each.seed) for each in own])
        by_grade.scatter(spread, np.array([each.blurred_error for each in own], float), 12, colour)
        by_expectation.scatter(
            *np.array([[f.expected_error, f.error] for f in own], float).reshape(-1, 2).T, 12, colour
        )
    for limit, name in ((RIGHT, "right"), (WRONG, "wrong")):
        by_grade.axhline(limit, color="0.5", linewidth=0.8)
        by_grade.text(-0.48, limit, name, color="0.4", va="top" if name == "right" else "bottom")
    by_grade.set(xticks=range(3), xticklabels=list(COLOURS), xlim=(-0.5, 2.5), ylabel="error after the blur, of ‖q‖")
    by_grade.set(yscale="log", ylim=(2e-3, 4))
    by_expectation.plot([2e-3, 4], [2e-3, 4], color="0.5", linewidth=0.8)
    by_expectation.set(xscale="log", xlim=(0.02, 4), xlabel="expected_error", ylabel="error, of ‖q‖")
    return figure
