"""`hpscnn.reconstruct`: the main job as a call that writes nothing."""

from pathlib import Path
from typing import Any

from hpscnn.data.inputs import open_input
from hpscnn.models import reconstruction
from hpscnn.physics.measurements import Measurements


def reconstruct(
    input: str | Path | Measurements, method: str = "auto", **options: Any
) -> list[reconstruction.Reconstruction]:
    """Recover the medium of each sample of a file, or of measurements."""
    if not isinstance(input, Measurements):
        source = open_input(input, **options)
        input = source.read(range(len(source)))
    return reconstruction.reconstruct(input, method)
