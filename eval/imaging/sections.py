"""figure.png of a volume: three sections through the object's middle, and the truth where it is known."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from hpscnn.eval.imaging.images import MICROMETRE, axis_names
from hpscnn.eval.imaging.picture import BELOW, HEADING, HEIGHT, LEFT, PLOT, WIDTH, colour_bar, colour_scale, label
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.phase import true_voxels


def draw(path: Path, title: str, result: Reconstruction, holograms: Holograms) -> None:
    index, medium = np.asarray(result.refractive_index), holograms.microscope.medium_index
    volumes = {f"estimate: {result.grade if result.trusted else 'NOT trusted'}": index}
    if (truth := true_voxels(holograms, index.shape)) is not None:
        volumes["truth" + ("" if result.error is None else f": error {result.error:.1%}")] = truth
    assert result.grid is not None
    along = {name: values / MICROMETRE for name, values in zip(axis_names(result.grid), result.grid.axes, strict=True)}
    power = (index - medium) ** 2 + 1e-20
    profiles = [power.sum(tuple(set(range(index.ndim)) - {axis})) for axis in range(index.ndim)]
    middle = [round(float(np.average(np.arange(len(each)), weights=each))) for each in profiles]
    panels = {}
    for row, (name, volume) in enumerate(volumes.items()):
        if index.ndim == 2:
            panels[0, row] = f"{name}\nrefractive index", volume, ["y", "x"]
        for axis, across in enumerate("zyx" * (index.ndim == 3)):
            heading = f"{name}\nrefractive index at {across} = {along[across][middle[axis]]:.2f} µm"
            panels[row, axis] = heading, volume.take(middle[axis], axis), list("zyx".replace(across, ""))

    rows, columns = (1 + max(each) for each in zip(*panels, strict=True))
    width, height = WIDTH * columns, HEIGHT * rows + HEADING
    figure, half = Figure((width, height), dpi=90), float(result.voxel or 0) / MICROMETRE / 2
    figure.text(0.5, 1 - 0.1 / height, title, ha="center", va="top", size="large", parse_math=False)
    scale = colour_scale([image for _, image, _ in panels.values()], medium)
    for (row, column), (heading, image, (up, right)) in panels.items():
        left, bottom = WIDTH * column + LEFT, HEIGHT * (rows - 1 - row) + BELOW
        across, high = PLOT * np.array(image.shape[::-1]) / max(index.shape)  # one scale for all lengths
        axes = figure.add_axes((left / width, bottom / height, across / width, high / height))
        x, y = ((along[name][0] - half, along[name][-1] + half) for name in (right, up))
        colour_bar(axes, "viridis", scale)
        axes.imshow(image, "viridis", scale, extent=(*x, *y), origin="lower", aspect="auto", interpolation="nearest")
        label(axes, heading, f"{right} (µm)", f"{up} (µm)")
        axes.set(xlim=x, ylim=y)
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})
