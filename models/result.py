"""What a user gets for one sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.physics.images import Grid


@dataclass(frozen=True)
class Reconstruction:
    """One sample's result. `misfit` and `noise` are relative to ‖d‖, with the outliers left out."""

    q: Float[np.ndarray, "*voxel"]  # [y, x], or a volume
    estimates: Float[np.ndarray, "stage *grid"]  # on the method's own grid; the last one is q
    misfit: Float[np.ndarray, " frequency"]
    noise: Float[np.ndarray, " frequency"]
    outliers: int
    doubt: str | None  # why the result is not trusted
    seconds: float  # its share of the time of the samples that ran beside it, without compilation and set-up
    error: float | None  # ‖q̂ − q‖/‖q‖, where the truth is known and is not zero
    loss: Float[np.ndarray, "*voxel"] | None = None  # ℓ at the top frequency, the background's share included
    density: Float[np.ndarray, "n n"] | None = None  # only where it was an unknown
    method: str = ""  # the one that really made it
    unknowns: tuple[str, ...] = ("q",)
    calibration: str = "none"
    notes: tuple[str, ...] = ()
    medium_error: float | None = None  # ‖(q̂ + iℓ̂) − (q + iℓ)‖/‖1 + q + iℓ‖, over the cells of the truth's grid
    gains: Complex[np.ndarray, " frequency"] | None = None  # the data's unit, where it was found with the image
    caveats: tuple[str, ...] = ()  # why it is only approximate; they are among the notes too
    q_sigma: Float[np.ndarray, "*voxel"] | None = None  # the standard deviation of each pixel
    expected_error: float | None = None  # an estimate of `error` that needs no truth
    q_change: Float[np.ndarray, "*voxel"] | None = None  # from the known medium or the baseline, where there is one
    loss_change: Float[np.ndarray, "*voxel"] | None = None
    growth: float = 1.0  # the side of the images over that of the input's square, which grows where the object needs it
    refractive_index: Float[np.ndarray, "*voxel"] | None = None  # of holograms: [z, y, x] like q, or [z, x] in 2D
    voxel: float | None = None  # and the width of a voxel, in metres. The `grid` has the slices' thickness
    grid: Grid | None = None  # of its images, in the input's coordinates: metres, or sides without units
    stages: Mapping[str, bool] = field(
        default_factory=dict
    )  # those of the plan that ran, and if they changed the image
    refined: Mapping[str, Any] = field(default_factory=dict)  # the instrument's unknowns that were fitted, by name
    extinction: Float[np.ndarray, "*voxel"] | None = None  # of holograms: the imaginary part of the index
    index_integral_by_phase: float | None = None  # and ∫(n − n₀) as their phases alone give it
    dispersion: Float[np.ndarray, "*voxel"] | None = None  # where the medium has one. q and ℓ hold at the top frequency
    q_change_sigma: Float[np.ndarray, "*voxel"] | None = None  # the standard deviation of `q_change`
    baseline: "Reconstruction | None" = None  # of the earlier scan. The misfit and the verdict are then the change's

    @property
    def trusted(self) -> bool:
        return self.doubt is None

    @property
    def grade(self) -> str:
        """One of "good", "approximate" and "unreliable"."""
        return "unreliable" if self.doubt is not None else "approximate" if self.caveats else "good"
