"""The experiments. A new one is a function that lists its entries, and a line in `EXPERIMENTS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from hpscnn.eval.experiments.datasets import held_out_set, rig_set
from hpscnn.eval.experiments.planning import Entry, Planner
from hpscnn.models.table import LEARNED, UNTRAINED

PAPER_LEARNED = ("hps_cnn", "mfisnet", "mfisnet_unsmoothed", "wbenet")
ITERATIVE = ("reclin", "reclin_original", "newton")
EVERY = (*PAPER_LEARNED, *(name for name in LEARNED if name not in PAPER_LEARNED), *UNTRAINED)


@dataclass(frozen=True)
class Experiment:
    """What to score, and how to show it."""

    title: str
    entries: Callable[[Planner], list[Entry]]
    view: Literal["times", "curves", "bars", "gallery"]
    variable: str = ""  # the name of the entries' x
    methods: tuple[str, ...] = EVERY  # by default
    allowed: tuple[str, ...] = EVERY
    logarithmic: bool = False  # in x
    note: str = ""


def comparison(plan: Planner) -> list[Entry]:
    return [Entry(plan.test(each), train=plan.train(each)) for each in [*plan.everyone(), plan.mean_potential()]]


def sample_efficiency(plan: Planner) -> list[Entry]:
    curves = [Entry(plan.test(model), size) for size in plan.sizes.train_sizes for model in plan.trained(size)]
    return curves + [Entry(plan.test(each)) for each in [*plan.untrained(), *plan.shipped()]]


def noise(plan: Planner) -> list[Entry]:
    levels = plan.sizes.noise_levels
    return [Entry(plan.test(each, noise=sigma), sigma) for sigma in levels for each in plan.everyone(sigma)]


def contrast(plan: Planner) -> list[Entry]:
    return [
        Entry(plan.test(each, held_out_set(plan.protocol, peak)), peak, plan.sizes.contrast_test)
        for peak in plan.sizes.contrasts
        for each in plan.everyone()
    ]


def ablation(plan: Planner) -> list[Entry]:
    shipped = [model for model in plan.shipped() if model.method in plan.methods]
    return [Entry(plan.test(model)) for model in [*plan.trained(), *plan.trained(highest_only=True), *shipped]]


def stages(plan: Planner) -> list[Entry]:
    return [Entry(plan.test(each)) for each in plan.everyone()]


def aperture(plan: Planner) -> list[Entry]:
    data, arcs = rig_set(plan.protocol), plan.sizes.apertures
    return [Entry(plan.test(each, data, aperture=arc), arc) for arc in arcs for each in plan.untrained()]


EXPERIMENTS = {
    "comparison": Experiment("Error against time", comparison, "times"),
    "sample_efficiency": Experiment(
        "Error against the size of the training set",
        sample_efficiency,
        "curves",
        "training potentials",
        (*PAPER_LEARNED, "reclin"),
        logarithmic=True,
    ),
    "noise": Experiment(
        "Error against noise",
        noise,
        "curves",
        "noise level σ",
        (*PAPER_LEARNED, *ITERATIVE),
        note="A model is trained at each noise level. The shipped models are the same at every level.",
    ),
    "contrast": Experiment(
        "Error against contrast",
        contrast,
        "curves",
        "contrast",
        (*PAPER_LEARNED, "fynet", "newton_cnn", *ITERATIVE),
        note="The models trained here saw only contrast 2. Every contrast scales the same potentials.",
    ),
    "ablation": Experiment("HPS-CNN without progressive refinement", ablation, "bars", "", ("hps_cnn",), ("hps_cnn",)),
    "stages": Experiment("Intermediate estimates and their errors", stages, "gallery", "stage"),
    "aperture": Experiment(
        "Error against aperture",
        aperture,
        "curves",
        "aperture (degrees)",
        ("newton",),
        UNTRAINED,
        note="Within the arc stand line sources every 10° at radius 2, and receivers every 5° at radius 2.2.",
    ),
}
