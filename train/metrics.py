"""A run's metrics file, with one row for each epoch, and its plot."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hpscnn.runtime.cluster import is_leader
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write

COLUMNS = "stage,epoch,step,train_loss,validation_error"


def record_metrics(path: Path, stage: int, history: Float[np.ndarray, "epoch 3"]) -> None:
    """Keep the rows of the stages before this one, and put its history after them."""
    if is_leader():
        rows = [
            *(row for row in _read(path) if row[0] <= stage),
            *([stage + 1, *row] for row in np.c_[: len(history), history]),
        ]
        with atomic_write(path, durable=False) as temporary:
            np.savetxt(temporary, np.reshape(rows, (-1, 5)), "%d,%d,%d,%.6g,%.6g", header=COLUMNS, comments="")


def _read(path: Path) -> Float[np.ndarray, "row 5"]:
    try:
        lines = path.read_text().splitlines()[1:] if path.exists() else []
        return np.array([line.split(",") for line in lines], float).reshape(len(lines), 5)
    except ValueError:
        raise InputError(f"{path} is damaged. Delete it; only the curves of finished stages are lost") from None


def plot_metrics(path: Path, figure_path: Path, stages: Sequence[str]) -> None:
    """Draw every stage's loss and validation error, one after another."""
    from matplotlib import colormaps, ticker  # slow to import, and needed once a run
    from matplotlib.figure import Figure

    rows = _read(path)
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    loss, error = figure.subplots(2, sharex=True)
    start = 0.0
    for stage in np.unique(rows[:, 0]).astype(int):
        _, _, steps, losses, errors = rows[rows[:, 0] == stage].T
        colour = colormaps["viridis"](0.9 * (stage - 1) / max(1, len(stages) - 1))
        loss.plot(start + steps, losses, ".-", color=colour, markersize=3, label=f"{stage}: {stages[stage - 1]}")
        error.plot(start + steps, 100 * errors, ".-", color=colour, markersize=3)
        start += steps[-1]
    loss.set(ylabel="training loss", yscale="log")
    error.set(xlabel="step", ylabel="validation error (%)", yscale="log")
    for axes in (loss, error):
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
        axes.grid(alpha=0.3)
    if len(rows):
        figure.legend(loc="outside right upper", frameon=False)
    with atomic_write(figure_path, durable=False) as temporary:
        figure.savefig(temporary, dpi=120)
