"""figure.png of a volume: three sections through the object's middle, in a row for each quantity."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from hpscnn.eval.imaging.images import axis_names
from hpscnn.eval.imaging.picture import BELOW, HEADING, HEIGHT, LEFT, PLOT, WIDTH, Panel, colour_bar, label
from hpscnn.physics.images import Grid

THINNEST = 0.4  # of a panel. A thinner section is stretched


class Row(NamedTuple):
    """A volume, and how to show it."""

    title: str
    quantity: str
    volume: Float[np.ndarray, "*voxel"]
    colours: str
    scale: Normalize


def draw_sections(
    path: Path,
    title: str,
    grid: Grid,
    unit: tuple[float, str],
    power: Float[np.ndarray, "*voxel"],
    shown: Sequence[Row],
    beside: Sequence[Panel] = (),
) -> None:
    """The sections cross in the middle of `power`. The `unit` is a length on the grid, and its name."""
    names, (length, unit_name) = axis_names(grid), unit
    along = {name: values / length for name, values in zip(names, grid.axes, strict=True)}
    steps = dict(zip(names, np.array(grid.spacing) / length, strict=True))
    middle, panels = _middle(np.nan_to_num(power) + 1e-20), {}
    for place, row in enumerate(shown):
        if power.ndim == 2:
            panels[0, place] = f"{row.title}\n{row.quantity}", row, row.volume, list("yx")
        for axis, across in enumerate("zyx" * (power.ndim == 3)):
            heading = f"{row.title}\n{row.quantity} at {across} = {along[across][middle[axis]]:z.3g} {unit_name}"
            panels[place, axis] = heading, row, row.volume.take(middle[axis], axis), list("zyx".replace(across, ""))

    rows, columns = (1 + max(each) for each in zip(*panels, strict=True))
    width, height = WIDTH * (columns + bool(beside)), HEIGHT * rows + HEADING
    figure, longest = Figure((width, height), dpi=90), max(len(along[name]) * steps[name] for name in names)
    figure.text(0.5, 1 - 0.1 / height, title, ha="center", va="top", size="large", parse_math=False)

    def rectangle(line: int, column: int, wide: float = PLOT, high: float = PLOT) -> tuple[float, float, float, float]:
        left, bottom = WIDTH * column + LEFT, HEIGHT * (rows - 1 - line) + BELOW
        return left / width, bottom / height, wide / width, high / height

    for (line, column), (heading, row, image, (up, right)) in panels.items():
        x, y = ((along[name][0] - steps[name] / 2, along[name][-1] + steps[name] / 2) for name in (right, up))
        sizes = (float(PLOT * max(np.ptp(each) / longest, THINNEST)) for each in (x, y))  # one scale for all lengths
        axes = figure.add_axes(rectangle(line, column, *sizes))
        colour_bar(axes, row.colours, row.scale)
        axes.imshow(
            image, row.colours, row.scale, extent=(*x, *y), origin="lower", aspect="auto", interpolation="nearest"
        )
        label(axes, heading, f"{right} ({unit_name})", f"{up} ({unit_name})")
        axes.set(xlim=x, ylim=y)
    for line, panel in enumerate(beside):
        panel(figure.add_axes(rectangle(line, columns)))
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})


def _middle(power: Float[np.ndarray, "*voxel"]) -> list[int]:
    """The centroid or, where that lies between several objects, that of the nearest."""
    indices: tuple[np.ndarray, ...] = np.indices(power.shape, sparse=True)
    centroid = [float((power * along).sum() / power.sum()) for along in indices]
    distances = sum((along - at) ** 2 for along, at in zip(indices, centroid, strict=True))
    nearest = np.where(power >= 0.1 * np.quantile(power, 0.999), distances, np.inf).argmin()
    if np.ravel(distances)[nearest] > 3:  # it lies on a rim, so go on to the middle of that body
        bodies, _ = ndimage.label(power >= 0.1 * np.quantile(power, 0.999))
        return [round(each) for each in ndimage.center_of_mass(bodies == bodies.flat[nearest])]
    return [round(each) for each in centroid]
