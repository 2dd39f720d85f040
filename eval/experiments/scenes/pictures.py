"""The gallery of all scenes, and the few that show what can be imaged. Each truth stands above its estimate."""

import math
import textwrap
from typing import NamedTuple

from matplotlib.figure import Figure

from hpscnn.eval.experiments.scenes.trials import Trial
from hpscnn.eval.imaging.picture import AS_PIXELS, COLOURS, colour_bar, colour_scale

SHOWCASE = {
    "paper": ("the paper's medium", "q"),
    "austria_4": ("ε = 4, one frequency", "q"),
    "bath": ("a lossy rod in a bath", "loss"),
    "metal": ("a metal rod", "loss"),
    "large_ring": ("ultrasound", "q"),
    "sphere": ("a sphere in 3D, by microwaves", "q"),
}
MOST_COLUMNS = 8
TILE, GAP, BESIDE, LINE, MARGIN = 1.5, 0.05, 0.55, 0.16, 0.3  # inches


class Column(NamedTuple):
    title: str
    trial: Trial
    unknown: str


def plot_gallery(trials: list[Trial]) -> Figure:
    """The first draw of every scene."""
    return _plot([Column(trial.scene.title, trial, unknown) for trial in trials for unknown in trial.scene.shown])


def plot_showcase(trials: dict[str, Trial], cell: Trial) -> Figure:
    """The scenes of `SHOWCASE`, and a volume."""
    planes = [Column(title, trials[name], unknown) for name, (title, unknown) in SHOWCASE.items()]
    return _plot([*planes, Column("a cell in 3D, by light", cell, "q")])


def _plot(columns: list[Column]) -> Figure:
    titles = [textwrap.wrap(title + ", not trusted" * (not trial.finding().trusted), 24) for title, trial, _ in columns]
    above = LINE * (1.6 + max(map(len, titles)))
    across, down = min(len(columns), MOST_COLUMNS), math.ceil(len(columns) / MOST_COLUMNS)
    band = 2 * (TILE + GAP) + above
    width, height = MARGIN + across * (TILE + BESIDE), down * band + GAP
    figure = Figure((width, height))
    for index, (_, trial, unknown) in enumerate(columns):
        row, column = divmod(index, across)
        view = trial.view(unknown)
        images = [image for image in (view.estimate, view.truth) if image is not None]
        scale = colour_scale(images, view.background, view.metallic)
        for below, (name, image) in enumerate({"truth": view.truth, "estimate": view.estimate}.items(), 1):
            left, bottom = MARGIN + column * (TILE + BESIDE), height - row * band - above - below * (TILE + GAP) + GAP
            axes = figure.add_axes((left / width, bottom / height, TILE / width, TILE / height), frameon=False)
            if below == 1:
                axes.set_title("\n".join([*titles[index], view.label]), fontsize=8.5, pad=4)
            else:
                colour_bar(axes, COLOURS[unknown], scale, "x-small")
            if image is None:
                axes.text(0.5, 0.5, "measured by\nInstitut Fresnel", ha="center", va="center", fontsize=8, color="0.4")
            else:
                axes.imshow(image, COLOURS[unknown], scale, extent=(0, 1, 0, 1), **AS_PIXELS)
            axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], ylabel=name * (column == 0))
    return figure
