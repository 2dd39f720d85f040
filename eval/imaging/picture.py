"""figure.png: each estimate, the truth and the difference where known, and the misfit per frequency."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpscnn.models.reconstruction import Reconstruction
from hpscnn.physics.grid import resample
from hpscnn.physics.measurements import Acquisition

Image = Float[np.ndarray, "_n _n"]


def draw(path: Path, title: str, acquisition: Acquisition, rows: Sequence[tuple[Reconstruction, Image | None]]) -> None:
    """Draw a row for each result, with its truth or None."""
    columns = 2 if rows[0][1] is None else 4
    figure = Figure(figsize=(4.1 * columns, 3.4 * len(rows) + 0.4), layout="constrained")
    figure.suptitle(title, parse_math=False)  # it holds the name of the user's file
    offset, quantity = (0, "q") if acquisition.side is None else (1, "relative permittivity 1 + q")
    for index, (axes, (result, truth)) in enumerate(
        zip(figure.subplots(len(rows), columns, squeeze=False), rows, strict=True)
    ):
        shown = result.q if truth is None else truth
        limits = offset + min(float(shown.min()), 0), offset + max(float(shown.max()), 1e-6)
        name = ("estimate" if len(rows) == 1 else f"estimate of sample {index}") + (
            "" if result.trusted else ": NOT trusted"
        )
        _show(axes[0], offset + result.q, acquisition, name, quantity, limits)
        if truth is not None:
            difference = resample(result.q, len(truth)) - truth
            largest = max(float(abs(difference).max()), 1e-6)
            name = "difference" + ("" if result.error is None else f": error {result.error:.2%}")
            _show(axes[1], offset + truth, acquisition, "truth", quantity, limits)
            _show(axes[2], difference, acquisition, name, "estimate − truth", (-largest, largest), "RdBu_r")
        _plot_misfit(axes[-1], result, acquisition)
    figure.savefig(path, dpi=90)


def _show(
    axes: Axes,
    image: Image,
    acquisition: Acquisition,
    title: str,
    quantity: str,
    limits: tuple[float, float],
    colours: str = "viridis",
) -> None:
    side, unit = (1, "sides") if acquisition.side is None else (1000 * acquisition.side, "mm")
    low, high = (side * (edge - 0.5 / len(image)) for edge in (-0.5, 0.5))
    drawn = axes.imshow(image, colours, vmin=limits[0], vmax=limits[1], origin="lower", extent=(low, high, low, high))
    axes.set(title=title, xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    axes.figure.colorbar(drawn, ax=axes, label=quantity)


def _plot_misfit(axes: Axes, result: Reconstruction, acquisition: Acquisition) -> None:
    axes.plot(acquisition.kbar, 100 * result.misfit, "o-", label="misfit")
    axes.plot(acquisition.kbar, 100 * result.noise, "k:", marker="_", label="estimated noise")
    axes.set(title="misfit per frequency", xlabel="kbar (wavelengths per side)", ylabel="% of ‖d‖")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.legend(frameon=False)
