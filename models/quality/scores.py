"""The errors of an estimate, where the truth is known."""

import numpy as np
from jaxtyping import Complex, Float, Inexact

from hpscnn.physics.grid import cell_averages, relative_error, resample_cells
from hpscnn.physics.medium import Medium


def score(estimate: Float[np.ndarray, "*_z n n"], truth: Float[np.ndarray, "*_z m m"]) -> float | None:
    """‖q̂ − q‖/‖q‖, or None if the truth is zero or the estimate is not finite."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if truth.ndim == 3:
            error = float(np.linalg.norm(resample_cells(estimate, len(truth), 3) - truth) / np.linalg.norm(truth))
        else:
            error = float(relative_error(estimate, truth))
    return error if truth.any() and np.isfinite(error) else None


def medium_error(estimate: Medium, truth: Medium, background_loss: float = 0.0) -> float | None:
    """‖(q̂ + iℓ̂) − (q + iℓ)‖/‖1 + q + iℓ‖, with the estimate averaged over the cells of the truth's grid."""
    n, dimensions = truth.q.shape[-1], truth.q.ndim

    def on_cells(medium: Medium) -> Complex[np.ndarray, "*pixel"]:
        loss = background_loss if medium.loss is None else cell_averages(medium.loss, n, dimensions)
        return cell_averages(medium.q, n, dimensions).astype(float) + 1j * loss

    with np.errstate(over="ignore", invalid="ignore"):
        error = float(np.linalg.norm(on_cells(estimate) - on_cells(truth)) / np.linalg.norm(1 + on_cells(truth)))
    return error if np.isfinite(error) else None


def index_error(
    estimate: Inexact[np.ndarray, "*voxel"], truth: Inexact[np.ndarray, "*voxel"], medium: float
) -> float | None:
    """‖n̂ − n‖/‖n − n₀‖, or None if there is no object."""
    size = float(np.linalg.norm(truth - medium))
    return float(np.linalg.norm(estimate - truth)) / size if abs(truth - medium).max() > 1e-6 else None
