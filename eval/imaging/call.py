"""`hpscnn.reconstruct`: the main job as a call that writes nothing."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.eval.imaging.job import open_job
from hpscnn.models.method import Method
from hpscnn.models.reconstruction import require_finite
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.scope import own_call


@own_call()
def reconstruct(
    input: str | Path | Measurements | Holograms,
    method: str | Method | type[Method] = "auto",
    model: str | Path | None = None,
    *,
    fast: bool = False,
    n: int | None = None,
    samples: int | None = None,
    noise: float = 0,
    frequency: float | None = None,
    model_error: float | None = None,
    unknowns: str | Sequence[str] = "auto",
    q_min: float | None = None,
    q_max: float | None = None,
    solver: str = "auto",
    bounds: Sequence[float] | str | None = None,
    **options: Any,
) -> list[Reconstruction]:
    """Recover the medium of each sample of a file, or of measurements. Nothing is written.

    The arguments are the flags of `hpscnn reconstruct`. `options` are those that describe a file, as in
    `data.open_input`: `side`, `wave`, `rig`, `calibration` and so on. Of these, measurements take only `frequencies`.
    A sample without a finite estimate is NaN and not trusted, and `RunError` is raised if no sample has one.
    Holograms give one result, whose `refractive_index` and `q` are volumes.
    """
    job = open_job(
        input,
        method,
        model,
        options,
        fast,
        n,
        samples,
        noise,
        frequency,
        model_error,
        unknowns,
        q_min,
        q_max,
        solver,
        bounds,
    )
    results = list(job.results(range(job.count)))
    require_finite(any(np.isfinite(result.q).all() for result in results), job.method.name)
    return results
