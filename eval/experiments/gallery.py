"""The gallery: how each method's estimate of one potential improves from stage to stage."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from hpscnn.eval.experiments.evaluation import Evaluation
from hpscnn.physics.grid import resample

MOST_STAGES = 5  # spread evenly from the first to the last
TILE = 1.15  # inches


def plot_gallery(title: str, evaluations: list[Evaluation]) -> Figure:
    """A row for each method: estimates of the first test potential on the left, and their errors on the right."""
    truths = evaluations[0].data.open("test").read([0], [0]).q
    assert truths is not None
    truth, peak = truths[0], float(abs(truths[0]).max())
    rows = [(each.contender.label, each.first_estimates(), each.scores().errors[0]) for each in evaluations]
    width = min(MOST_STAGES, max(len(estimates) for _, estimates, _ in rows))
    size = (max(6.0, 2 * width * TILE + 1.6), (len(rows) + 1) * (TILE + 0.17) + 1.1)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, fontweight="bold")
    grid = figure.subplots(len(rows) + 1, 2 * width, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    values, differences = Normalize(0, peak), LogNorm(peak / 1000, peak, clip=True)
    shown = _tile(grid[0, width - 1], truth, "truth", "viridis", values)
    for line, (label, estimates, errors) in zip(grid[1:], rows, strict=True):
        name = label.replace("_unsmoothed", "_\nunsmoothed").replace(" (", "\n(")
        line[0].text(-0.1, 0.5, name, ha="right", va="center", fontsize=9, transform=line[0].transAxes)
        stages = np.unique(np.linspace(0, len(estimates) - 1, width).round().astype(int)) if width > 1 else [0]
        for column, stage in enumerate(stages, width - len(stages)):  # the results line up in the last column
            q = resample(estimates[stage], len(truth))
            _tile(line[column], q, f"stage {stage + 1}", "viridis", values)
            caption = f"{errors[stage]:.1%}" if np.isfinite(errors[stage]) else "diverged"
            wrong = _tile(line[width + column], np.maximum(abs(q - truth), peak / 1000), caption, "magma", differences)
    bar: dict = {"location": "bottom", "shrink": 0.8, "aspect": 7 * width, "pad": 0.01}
    figure.colorbar(shown, ax=grid[:, :width], label="q", **bar)
    figure.colorbar(wrong, ax=grid[:, width:], label="|estimate − truth|", **bar)
    return figure


def _tile(axes: Axes, image: Float[np.ndarray, "n n"], title: str, colours: str, norm: Normalize) -> AxesImage:
    axes.set_title(title, fontsize=8, pad=2)
    return axes.imshow(image, colours, norm, origin="lower")
