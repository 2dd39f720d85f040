"""Crosstalk: what every receiver records at the moment of firing, before any wave can have reached it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

ABOVE_NOISE = 3.0  # in power, over many traces
FAINTEST = 1e-4  # of the pulse's power; what is weaker does no harm
FASTEST = 1.25  # the most by which an object may speed a wave up over a whole path


class Crosstalk(NamedTuple):
    """It lasts to the sample `end`. The pulse reaches a receiver at `onset`, plus the path's delay.

    `shape` is its course in time if all receivers share one, and None if each has its own.
    """

    end: int
    onset: float
    shape: Float[np.ndarray, " early"] | None

    def removed(
        self, traces: Float[np.ndarray, "path time"], delays: Float[np.ndarray, " path"]
    ) -> Float[np.ndarray, "path time"]:
        """Silence it. On a short path it overlaps the pulse: subtract it there, or else leave the path out."""
        before = np.arange(self.end) < self.onset + delays[:, None]
        early, lost = traces[:, : self.end], ~before[:, -1]
        if self.shape is not None:
            seen = before @ self.shape**2
            early -= (((early * before) @ self.shape) / np.maximum(seen, 1e-9))[:, None] * self.shape
            lost = seen < 0.2  # of its energy: too little to tell its size
        early[before] = 0
        traces[lost] = np.nan
        return traces


def find_crosstalk(traces: Float[np.ndarray, "path time"], delays: Float[np.ndarray, " path"]) -> Crosstalk | None:
    """Look for it ahead of the pulse on the longer paths. `delays` are in samples, and the pulse's start is unknown."""
    live = np.isfinite(traces).all(axis=1) & traces.any(axis=1)
    traces, delays, count = traces[live], delays[live], traces.shape[1]
    if len(traces) < 8 or np.ptp(delays) < 8:
        return None
    # The pulse moves out with the delay and crosstalk does not, so a median along the moveout shows the pulse alone.
    shifts = (delays - delays.min()).round().astype(int)
    if shifts.max() >= count:
        return None
    power = traces.astype(float) ** 2
    along = np.median(np.take_along_axis(power, (np.arange(count) + shifts[:, None]) % count, axis=1), axis=0)
    width = max(int((along > along.max() / 10).sum()), 3)  # about the pulse's length
    along, noise = _widened(along, width), float(np.quantile(along, 0.25))
    quiet = np.flatnonzero(along[: along.argmax()] < max(ABOVE_NOISE * noise, FAINTEST * along.max()))
    onset = (quiet[-1] + width // 2 if len(quiet) else -width) - delays.min()

    far = delays >= np.quantile(delays, 0.7)
    ahead = int(np.clip(onset + delays[far].min() / FASTEST, 0, count))
    if not ahead:
        return None
    level = np.median(power[far, :ahead], axis=0)
    loud = np.flatnonzero(_widened(level, width // 2) > max(ABOVE_NOISE**2 * noise, FAINTEST * along.max()))
    # What is still loud as the pulse comes is that pulse, early; and so is what starts long after the firing.
    if not len(loud) or loud[0] > onset + 2 * width:
        return None
    end = int(loud[np.r_[np.diff(loud) > width, True].argmax()]) + 1
    if end >= ahead and level[-width:].max() > level.max() / 100:
        return None
    _, sizes, shapes = np.linalg.svd(traces[far, :end], full_matrices=False)
    unexplained = (sizes[1:] ** 2).sum() / traces[far, :end].size
    shared = unexplained < max(2 * ABOVE_NOISE * noise, FAINTEST * along.max())
    return Crosstalk(end, float(onset), shapes[0] if shared else None)


def _widened(power: Float[np.ndarray, " time"], width: int) -> Float[np.ndarray, " time"]:
    """The largest power within `width` samples, which bridges a pulse's zeros."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(power, width // 2, "edge"), width // 2 * 2 + 1).max(axis=1)
