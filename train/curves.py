"""What a researcher watches during training: a callback of their own, and TensorBoard's files."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from hpscnn.runtime.cluster import is_leader

Callback = Callable[[dict[str, Any]], Any]


@dataclass(frozen=True)
class Watcher:
    """Writes one stage's curves and images into a run's folder for TensorBoard, and tells the callback."""

    writer: Any
    stage: int  # counted from 1
    callback: Callback | None

    def after_epoch(self, history: Float[np.ndarray, "epoch 3"]) -> None:
        """The last row of the history holds the steps so far, the training loss and the validation error."""
        if self.writer is None:
            return
        step, loss, error = history[-1].tolist()
        figures = {"train_loss": loss, "validation_error": error}
        for name, value in figures.items():
            self.writer.add_scalar(f"stage_{self.stage:02}/{name}", value, int(step))
        self.writer.flush()
        if self.callback is not None:
            self.callback({"stage": self.stage, "epoch": len(history) - 1, "step": int(step), **figures})

    def after_stage(self, error: float, estimates: Float[np.ndarray, "..."], truths: Float[np.ndarray, "..."]) -> None:
        """Add the stage's validation error, and a row of truth, estimate and difference for some validation media."""
        if self.writer is None:
            return
        from matplotlib import colormaps  # slow to import

        rows = []
        for estimate, truth in zip(estimates, truths, strict=True):
            estimate, truth = (each.reshape(-1, *each.shape[-2:])[0, ::-1] for each in (estimate, truth))
            low, span, miss = truth.min(), np.ptp(truth) or 1, estimate - truth
            panels = [colormaps["viridis"]((each - low) / span) for each in (truth, estimate)]
            rows.append(np.hstack([*panels, colormaps["RdBu_r"](0.5 + miss / (2 * abs(miss).max() or 1))]))
        self.writer.add_scalar("validation_error_by_stage", error, self.stage)
        self.writer.add_image("truth_estimate_difference", np.vstack(rows)[..., :3], self.stage, dataformats="HWC")


@contextmanager
def watching(folder: Path, stage: int, callback: Callback | None) -> Iterator[Watcher]:
    """Of several processes, only the leader writes and calls back."""
    if not is_leader():
        yield Watcher(None, stage, None)
        return
    from tensorboardX import SummaryWriter  # slow to import

    # Without a suffix, two stages that begin within a second would share a file's name.
    with closing(SummaryWriter(str(folder), filename_suffix=f".stage_{stage:02}")) as writer:
        yield Watcher(writer, stage, callback)
