"""figure.png: each unknown, its truth where known, the antennas, and the misfit per frequency.

A user waits for it, and matplotlib's time goes into layout and ticks. So panels have fixed places and few ticks.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from hpscnn.eval.imaging.quantities import (
    Quantity,
    change_spread_of,
    changes_of,
    completed,
    for_display,
    spread_of,
    top_frequency,
)
from hpscnn.eval.imaging.window import soft_window
from hpscnn.models.result import Reconstruction
from hpscnn.physics.antennas import CORNER
from hpscnn.physics.grid import cell_averages, resample
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium

Image = Float[np.ndarray, "*_pixel"]
Panel = Callable[[Axes], None]

WIDTH, HEIGHT, HEADING, PLOT = 4.1, 3.6, 0.35, 2.6  # inches: of a panel, of the title, and of a panel's square
LEFT, BELOW = 0.72, 0.52  # a panel's margins
COLOURS = {"q": "viridis", "loss": "magma", "density": "cividis", "dispersion": "magma"}
AS_PIXELS: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
METALLIC = 3.0  # a loss above this would hide all others on a linear scale
FARTHEST = 12.0  # in sides: antennas beyond this are drawn nearer, so that the square stays visible


def draw(
    path: Path, title: str, acquisition: Acquisition, samples: Sequence[tuple[Reconstruction, Medium | None]]
) -> None:
    """Draw these results, each with its truth or None."""
    rows: list[list[Panel]] = []
    for index, (result, truth) in enumerate(samples):
        own = acquisition
        if result.grid is not None and acquisition.side is not None:  # each sample is drawn on its own square
            own = acquisition.on_square(result.grid.side / acquisition.side)
        rows += _image_rows("estimate" if len(samples) == 1 else f"sample {index}", result, truth, own)
    columns = max(map(len, rows))
    places = {(row, column): panel for row, panels in enumerate(rows) for column, panel in enumerate(panels)}
    places[0, columns] = partial(plot_misfit, [result for result, _ in samples], acquisition)
    places[(1, columns) if len(rows) > 1 else (0, columns + 1)] = partial(_plot_antennas, acquisition)

    width, height = WIDTH * (1 + max(column for _, column in places)), HEIGHT * len(rows) + HEADING
    figure = Figure((width, height), dpi=90)
    # The title holds the name of the user's file.
    figure.text(0.5, 1 - 0.1 / height, title, ha="center", va="top", size="large", parse_math=False)
    for (row, column), panel in places.items():
        left, bottom = WIDTH * column + LEFT, HEIGHT * (len(rows) - 1 - row) + BELOW
        panel(figure.add_axes((left / width, bottom / height, PLOT / width, PLOT / height)))
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})


def colour_scale(images: Sequence[Image], background: float, metallic: bool = False) -> Normalize:
    """A scale that holds the background and these images, but for a few wild pixels. The estimate comes first.

    Metal is coloured by the square root, and up to the estimate's loss alone, as its true loss is nearly infinite.
    """
    images = images[:1] if metallic else images
    finite = [image[np.isfinite(image)] for image in images]
    ends = [background, *(end for pixels in finite if pixels.size for end in np.percentile(pixels, [0.05, 99.95]))]
    low, high = min(ends), max(ends)
    high = max(high, low + 0.01 * (abs(background) or 0.1))  # an empty image should look empty
    return PowerNorm(0.5, low, high) if metallic else Normalize(low, high)


def graded(name: str, result: Reconstruction) -> str:
    """A title with the verdict."""
    doubted = "NOT trusted" if np.isfinite(result.q).all() else "not finite"
    return f"{name}: {result.grade if result.trusted else doubted}"


def _image_rows(name: str, result: Reconstruction, truth: Medium | None, acquisition: Acquisition) -> list[list[Panel]]:
    """One row of all unknowns or, with a truth, a row for each of them."""
    media = [Medium(result.q, result.loss, result.density, result.dispersion), *([] if truth is None else [truth])]
    images = [completed(medium, acquisition) for medium in media]
    shown = [for_display(medium, acquisition) for medium in media]
    empty, (score, on_grid) = Medium(np.zeros((1, 1))), _score(result)
    name = graded(name, result)
    if result.dispersion is not None and acquisition.hertz is not None:
        name += f", at {EngFormatter('Hz')(top_frequency(acquisition)[0])}"
    rows: list[list[Panel]] = []
    sought = {*result.unknowns, *(() if result.baseline is None else result.baseline.unknowns)}
    for unknown, background in for_display(empty, acquisition).items():
        usual = completed(empty, acquisition)[unknown]
        if unknown not in sought and (truth is None or np.allclose(images[-1][unknown], usual)):
            continue
        metallic = unknown == "loss" and bool((images[0]["loss"] > METALLIC).any())
        scale = colour_scale([each[unknown].image for each in shown], background.image.item(), metallic)
        show = partial(_show, acquisition, COLOURS[unknown], scale)
        rows.append([partial(show, name, shown[0][unknown])])
        if truth is not None and (unknown != "dispersion" or truth.dispersion is not None):
            estimate, true = (each[unknown] for each in shown)
            difference = true._replace(image=on_grid(estimate.image, len(true.image)) - true.image)
            title = "difference" + (score if unknown == "q" else "")
            rows[-1].append(partial(show, "truth", true))
            rows[-1].append(partial(_show, acquisition, "RdBu_r", about_zero(difference.image), title, difference))
    rows = rows if truth is not None else [[row[0] for row in rows]]
    window = soft_window(
        shown[0]["q"].image, for_display(empty, acquisition)["q"].image.item(), images[0]["loss"] > METALLIC
    )
    if window is not None:
        narrow = partial(_show, acquisition, COLOURS["q"], Normalize(*window), "the same, in a narrow window")
        rows[0].insert(1 if truth is None else len(rows[0]), partial(narrow, shown[0]["q"]))
    if result.q_sigma is not None:
        spread = spread_of(for_display, media[0], result.q_sigma, acquisition)
        largest = float(np.nan_to_num(spread.image).max()) or 1e-6
        scale = Normalize(0, largest if window is None else min(largest, (window[1] - window[0]) / 4))
        title = "error bars" + ("" if result.expected_error is None else f": {result.expected_error:.1%} expected")
        title += ", clipped" if scale.vmax != largest else ""
        rows[0].append(partial(_show, acquisition, "Greys", scale, title, spread))
    return rows if result.q_change is None else [*rows, _change_row(result, media[0], acquisition)]


def _change_row(result: Reconstruction, medium: Medium, acquisition: Acquisition) -> list[Panel]:
    assert result.q_change is not None
    title = "change" if result.baseline is None else "change since the baseline"
    changes = changes_of(for_display, medium, Medium(result.q_change, result.loss_change), acquisition)
    row: list[Panel] = [
        partial(_show, acquisition, "RdBu_r", about_zero(each.image), title, each)
        for name, each in changes.items()
        if name == "q" or each.image.any()
    ]
    if result.baseline is not None and result.q_change_sigma is not None:
        spread = change_spread_of(for_display, medium, result.q_change_sigma, acquisition)
        row.append(partial(_show, acquisition, "Greys", colour_scale([spread.image], 0.0), "its error bars", spread))
    return row


def about_zero(image: Image) -> Normalize:
    largest = float(abs(np.nan_to_num(image)).max()) or 1e-6
    return Normalize(-largest, largest)


def _score(result: Reconstruction) -> tuple[str, Callable[[Image, int], Image]]:
    """The error that suits a result, and how that moves it to the truth's grid."""
    if result.error is not None and result.unknowns == ("q",):
        return f": error {result.error:.2%}", resample
    return "" if result.medium_error is None else f": medium error {result.medium_error:.1%}", cell_averages


def _show(acquisition: Acquisition, colours: str, scale: Normalize, title: str, quantity: Quantity, axes: Axes) -> None:
    side, unit = length_of(acquisition)
    centre, edges = _centre(acquisition), side * (np.array([-0.5, 0.5]) - 0.5 / len(quantity.image))
    across, up = centre.real + edges, centre.imag + edges
    colour_bar(axes, colours, scale)
    axes.imshow(quantity.image, colours, scale, extent=(*across, *up), **AS_PIXELS)
    label(axes, f"{title}\n{quantity.label}", f"x ({unit})", f"y ({unit})")
    axes.set(xlim=across, ylim=up)
    axes.yaxis.set_visible(axes.get_position().x0 == axes.figure.axes[0].get_position().x0)  # a row shares it


def colour_bar(axes: Axes, colours: str, scale: Normalize, size: str = "medium") -> None:
    """A strip to the right of a panel, whose limits must be set afterwards. Axes of its own would cost far more."""
    beside: dict[str, Any] = {"transform": axes.transAxes, "clip_on": False}
    axes.imshow(np.linspace(0, 1, 256)[:, None], colours, extent=(1.03, 1.08, 0, 1), **AS_PIXELS, **beside)
    low, high = scale.inverse(0.0), scale.inverse(1.0)
    ticks = np.round(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high), 12) + 0  # no −0
    if isinstance(scale, PowerNorm):  # most of the strip lies below the first step
        ticks = np.append(ticks, ticks[ticks > low + 0.1 * (high - low)][0] / 5)
    for tick in ticks[abs(scale(ticks) - 0.5) <= 0.501]:
        axes.text(1.08, scale(tick), f" {tick:g}".replace("-", "−"), va="center", size=size, **beside)


def plot_misfit(results: Sequence[Reconstruction], acquisition: Acquisition, axes: Axes) -> None:
    frequencies, unit = acquisition.kbar, "kbar (wavelengths per side)"
    if (hertz := acquisition.hertz) is not None:
        power = int(np.clip(np.log10(hertz[-1]) // 3, 0, 4))
        frequencies, unit = hertz / 1000**power, f"frequency ({('', 'k', 'M', 'G', 'T')[power]}Hz)"
    for index, result in enumerate(results):
        name = "misfit" if len(results) == 1 else f"sample {index}"
        axes.plot(frequencies, 100 * result.misfit, "o-", color=f"C{index}", markersize=4, label=name)
        noise = np.where(result.noise > 0, result.noise, np.nan)  # 0 means that it could not be measured
        axes.plot(frequencies, 100 * noise, "k_:", label=None if index < len(results) - 1 else "estimated noise")
    axes.set_ylim(0, 1.45 * axes.get_ylim()[1])
    axes.legend(frameon=False, loc="upper center", ncols=2, fontsize="small", columnspacing=1)
    label(axes, "misfit per frequency", unit, "% of ‖d‖")


def _plot_antennas(acquisition: Acquisition, axes: Axes) -> None:
    antennas, (side, unit) = acquisition.antennas, length_of(acquisition)
    farthest = max(radii.max() for radii in (antennas.receiver_radii, antennas.source_radii) if radii is not None)
    centre, shrink = _centre(acquisition), 1 if farthest <= FARTHEST else 2 / farthest

    def place(angles: Float[np.ndarray, " antenna"], radii: Float[np.ndarray, " antenna"], shrink: float) -> Any:
        return centre + side * np.maximum(shrink * radii, min(radii.min(), 0.9)) * np.exp(1j * angles)

    square = centre + side * CORNER * np.exp(0.25j * np.pi * np.arange(1, 10, 2))
    axes.fill(square.real, square.imag, color="0.85")
    if antennas.source_radii is None:
        beyond = np.full(antennas.shape[1], 1.15 * shrink * farthest)
        sources, name = place(antennas.source_angles + np.pi, beyond, 1), "plane waves"
    else:
        sources, name = place(antennas.source_angles, antennas.source_radii, shrink), "sources"
    receivers = place(antennas.receiver_angles, antennas.receiver_radii, shrink)
    size = 6 if antennas.shape[1] <= 64 else 2.5
    axes.plot(sources.real, sources.imag, "o", color="C3", fillstyle="none", markersize=size, label=name)
    axes.plot(receivers.real, receivers.imag, ".", color="C0", markersize=4, label="receivers")
    edge = 1.35 * abs((np.concatenate([sources, receivers, square]) - centre).view(float)).max()
    axes.set(xlim=centre.real + edge * np.array([-1, 1]), ylim=centre.imag + edge * np.array([-0.87, 1.13]))
    axes.legend(frameon=False, loc="upper center", ncols=2, fontsize="small", handletextpad=0, columnspacing=0.5)
    title = "antennas and square" if shrink == 1 else f"antennas and square\n(really {1 / shrink:.3g} times as far)"
    label(axes, title, f"x ({unit})", f"y ({unit})")


def length_of(acquisition: Acquisition) -> tuple[float, str]:
    """The side of the square, in a unit that suits it."""
    if acquisition.side is None:
        return 1.0, "sides"
    return (float(acquisition.side), "m") if acquisition.side >= 1 else (1000.0 * acquisition.side, "mm")


def _centre(acquisition: Acquisition) -> complex:
    """x + iy of the square's centre, in the unit of `length_of`."""
    return complex(*acquisition.centre) * length_of(acquisition)[0] / (acquisition.side or 1)


def label(axes: Axes, title: str, horizontal: str, vertical: str) -> None:
    """Text at fixed places spares matplotlib from measuring every tick's label."""
    axes.set_title(title, y=1, size="medium")
    axes.set(xlabel=horizontal, ylabel=vertical)
    axes.xaxis.set_label_coords(0.5, -0.11)
    axes.yaxis.set_label_coords(-0.18, 0.5)
    axes.locator_params(nbins=4)
