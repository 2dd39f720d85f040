"""figure.png of a volume: three sections through the object's middle, of its index, absorption and error bars."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hpscnn.eval.imaging.images import MICROMETRE, axis_names
from hpscnn.eval.imaging.picture import BELOW, HEADING, HEIGHT, LEFT, PLOT, WIDTH, colour_bar, colour_scale, label
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.phase import true_voxels

THINNEST = 0.4  # of a panel. A thinner section is stretched


def draw(path: Path, title: str, result: Reconstruction, holograms: Holograms) -> None:
    assert result.grid is not None and result.q_sigma is not None
    index, medium, grid = np.asarray(result.refractive_index), holograms.microscope.medium_index, result.grid
    volumes = {f"estimate: {result.grade if result.trusted else 'NOT trusted'}": ("refractive index", index)}
    if (truth := true_voxels(holograms, grid)) is not None:
        volumes["truth" + ("" if result.error is None else f": error {result.error:.1%}")] = (
            "refractive index",
            truth.real,
        )
    if "loss" in result.unknowns:
        volumes["absorption"] = "extinction", np.asarray(result.extinction)
    volumes["error bar"] = "σ of the index", result.q_sigma * medium**2 / (2 * index)
    names = axis_names(grid)
    along = {name: values / MICROMETRE for name, values in zip(names, grid.axes, strict=True)}
    steps = dict(zip(names, np.array(grid.spacing) / MICROMETRE, strict=True))
    power = (index - medium) ** 2 + np.asarray(result.extinction) ** 2 + 1e-20
    profiles = [power.sum(tuple(set(range(index.ndim)) - {axis})) for axis in range(index.ndim)]
    middle = [round(float(np.average(np.arange(len(each)), weights=each))) for each in profiles]
    panels = {}
    for row, (name, (quantity, volume)) in enumerate(volumes.items()):
        if index.ndim == 2:
            panels[0, row] = f"{name}\n{quantity}", quantity, volume, list("yx")
        for axis, across in enumerate("zyx" * (index.ndim == 3)):
            heading = f"{name}\n{quantity} at {across} = {along[across][middle[axis]]:.2f} µm"
            panels[row, axis] = heading, quantity, volume.take(middle[axis], axis), list("zyx".replace(across, ""))

    rows, columns = (1 + max(each) for each in zip(*panels, strict=True))
    width, height = WIDTH * columns, HEIGHT * rows + HEADING
    figure, longest = Figure((width, height), dpi=90), max(len(along[name]) * steps[name] for name in names)
    figure.text(0.5, 1 - 0.1 / height, title, ha="center", va="top", size="large", parse_math=False)
    for (row, column), (heading, quantity, image, (up, right)) in panels.items():
        alike = [each[2] for each in panels.values() if each[1] == quantity]
        scale, colours = colour_scale(alike, 0.0), "magma"
        if quantity == "refractive index":
            excess = colour_scale([each - medium for each in alike], 0.0)
            scale, colours = Normalize(*np.add(medium, [excess.vmin, excess.vmax])), "viridis"  # type: ignore[arg-type]
        left, bottom = WIDTH * column + LEFT, HEIGHT * (rows - 1 - row) + BELOW
        x, y = ((along[name][0] - steps[name] / 2, along[name][-1] + steps[name] / 2) for name in (right, up))
        wide, high = (PLOT * max(np.ptp(each) / longest, THINNEST) for each in (x, y))  # one scale for all lengths
        axes = figure.add_axes((left / width, bottom / height, wide / width, high / height))
        colour_bar(axes, colours, scale)
        axes.imshow(image, colours, scale, extent=(*x, *y), origin="lower", aspect="auto", interpolation="nearest")
        label(axes, heading, f"{right} (µm)", f"{up} (µm)")
        axes.set(xlim=x, ylim=y)
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})
