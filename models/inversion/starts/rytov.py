"""The start for holograms: filtered back-propagation of the unwrapped phase, which is nearly linear in q (Rytov)."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.volumes.views import Views, compare
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.phase import logarithm
from hpscnn.runtime.parallel import concurrently


def rytov(holograms: Holograms, views: Views, depth: int) -> Float[np.ndarray, "z *pixel"]:
    """At an empty volume the gradient is linear in the data, and the weights make it the image itself."""
    fields, weighting = np.zeros_like(views.fields), views.weighting
    for row, image in zip(
        views.rows, concurrently(lambda row: logarithm(holograms, int(row)), views.rows), strict=True
    ):
        fields[row] = 1 + image.T
    if not holograms.phase_only:  # the logarithm is that of the centre's plane
        weighting = replace(weighting, optics=replace(weighting.optics, distance=np.zeros((), np.float32)))
    linear = views._replace(weighting=weighting, fields=fields, phase_only=np.asarray(False))
    return np.asarray(compare(linear, np.zeros((depth, *fields.shape[1:]), np.float32)).pull)
