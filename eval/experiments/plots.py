"""Plots of errors. What was measured here and what the paper published stand in panels of their own."""

import zlib
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from hpscnn.eval.experiments import published
from hpscnn.eval.experiments.contenders import MEAN
from hpscnn.eval.experiments.descriptions import EVERY, Experiment
from hpscnn.eval.experiments.records import MEASURED, PUBLISHED, Record, by_label

MARKERS = "osD^vP*X<>"
PLAIN = FuncFormatter(lambda value, _: f"{value:g}")

Series = dict[str, list[Record]]


def plot_errors(experiment: Experiment, preset: str, records: list[Record]) -> Figure:
    """Draw the experiment's view of its records."""
    finite = [record for record in records if record.error is not None]
    first = records[0]
    panels = {f"Measured here, {preset} preset\n{first.samples} test potentials, {_short(first.hardware)}": MEASURED}
    if by_label(finite, PUBLISHED):
        facts = f"{published.SAMPLES} test potentials, {published.HARDWARE}"
        panels[f"Published by {published.SHORT_CREDIT}\n{facts}"] = PUBLISHED
    figure = Figure(figsize=(1.6 + 4.2 * len(panels), 4.8), layout="constrained")
    figure.suptitle(experiment.title, fontweight="bold")
    row = figure.subplots(1, len(panels), sharex=experiment.view == "times", sharey=True, squeeze=False)[0]
    draw = {"times": _times, "curves": _curves, "bars": _bars}[experiment.view]
    for axes, (title, source) in zip(row, panels.items(), strict=True):
        draw(axes, experiment, by_label(finite, source))
        axes.set_title(title, fontsize=9.5)
        axes.set(axisbelow=True, facecolor="0.96" if source == PUBLISHED else "white")
        axes.grid(color="0.87", linewidth=0.6, axis="y" if experiment.view == "bars" else "both")
        axes.spines[["top", "right"]].set_visible(False)
    row[0].set_ylabel("relative test error (%)")
    if experiment.view != "bars":
        _logarithmic_errors(row[0], finite)
        handles, labels = row[0].get_legend_handles_labels()
        columns = min(2 * len(panels), max(1, len(labels)))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure


def _times(axes: Axes, experiment: Experiment, series: Series) -> None:
    for label, (record,) in series.items():
        if record.seconds is None:
            _level(axes, label, record)
        else:
            _with_deviations(axes, label, [record.seconds], [record], linestyle="none", markersize=8)
    axes.set(xscale="log", xlabel="time per sample (s)")
    axes.margins(x=0.12)
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axes.xaxis.set_major_formatter(PLAIN)
    axes.xaxis.set_minor_formatter(NullFormatter())


def _curves(axes: Axes, experiment: Experiment, series: Series) -> None:
    ticks: set[float] = set()
    for label, records in series.items():
        points = {record.x: record for record in records if record.x is not None}
        if xs := sorted(points):
            _with_deviations(axes, label, xs, [points[x] for x in xs])
            ticks.update(xs)
        else:
            _level(axes, label, records[0])
    axes.set(xlabel=experiment.variable, xscale="log" if experiment.logarithmic else "linear")
    if experiment.logarithmic or len(ticks) <= 5:
        axes.set_xticks(sorted(ticks), [f"{x:g}" for x in sorted(ticks)])
        axes.xaxis.set_minor_locator(NullLocator())


def _bars(axes: Axes, experiment: Experiment, series: Series) -> None:
    for label, records in series.items():
        (mean,), (deviation,) = _percents(records)
        name = label.replace(", ", ",\n").replace(" (", "\n(")
        colour = "0.6" if "," in label else _style(label)["color"]
        bars = axes.bar(name, mean, 0.55, yerr=deviation, capsize=4, color=colour, edgecolor="0.2", linewidth=0.6)
        axes.bar_label(bars, [f"{mean:.1f} ± {deviation:.1f}"], padding=3)
    axes.margins(x=0.15, y=0.1)


def _with_deviations(axes: Axes, label: str, xs: list[float], records: list[Record], **style: Any) -> None:
    means, deviations = _percents(records)
    style = _style(label) | style
    # On a logarithmic axis a bar that reaches zero has no end, so the lower one stops at a quarter of the mean.
    below = [min(deviation, 0.75 * mean) for mean, deviation in zip(means, deviations, strict=True)]
    axes.errorbar(xs, means, [below, deviations], fmt="none", ecolor=style["color"], elinewidth=0.9, alpha=0.55)
    axes.plot(xs, means, label=label, **style)


def _level(axes: Axes, label: str, record: Record) -> None:
    """An error that does not depend on x."""
    style = _style(label)
    dashes = "--" if style["linestyle"] == "--" else ":"
    axes.axhline(_percents([record])[0][0], label=label, color=style["color"], linestyle=dashes, linewidth=1.4)


def _logarithmic_errors(axes: Axes, records: list[Record]) -> None:
    axes.set_yscale("log")
    if means := _percents(records)[0]:
        axes.set_ylim(min(means) / 1.8, max(means) * 1.8)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(PLAIN)
    axes.yaxis.set_minor_formatter(NullFormatter())


def _percents(records: list[Record]) -> tuple[list[float], list[float]]:
    return [100 * (r.error or 0.0) for r in records], [100 * (r.deviation or 0.0) for r in records]


def _style(label: str) -> dict[str, Any]:
    """A method looks the same in every plot. Its shipped model is hollow and dashed, and a variant of it is a star."""
    shipped, (method, _, variant) = label.endswith(" (shipped)"), label.removesuffix(" (shipped)").partition(", ")
    if method == MEAN:
        return {"color": "0.25", "linestyle": "-"}
    # A method of one's own takes one of the dark colours, by its name.
    index = (EVERY.index(method) if method in EVERY else zlib.crc32(method.encode())) % len(MARKERS)
    colour = colormaps["tab10"](index) if method in EVERY else colormaps["tab20b"](4 * index % 20)
    return {
        "color": colour,
        "marker": "*" if variant else MARKERS[index],
        "markersize": 5.5,
        "markerfacecolor": "white" if shipped else colour,
        "linestyle": "--" if shipped else "-",
        "linewidth": 1.4,
    }


def _short(hardware: str) -> str:
    return hardware.partition(" (")[0]
