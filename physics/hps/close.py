"""Antennas that stand close to the direct solver's box or inside it, where no sum of modes gives their fields."""

import numpy as np
from jaxtyping import Complex

from hpscnn.physics import clearance
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.hps import leaves, radiation, sampling, tree
from hpscnn.physics.hps.box import Box
from hpscnn.physics.hps.driven import Waves

PIECES = 12  # into which a panel of the boundary is cut, to integrate a field that peaks beside it
ON_THE_BOX = 0.25  # of a piece: an antenna that is nearer to the boundary counts as inside


def close_waves(
    kbar: float | complex, antennas: Antennas, box: Box
) -> list[tuple[Complex[np.ndarray, "_antenna _point"], Waves]]:
    """For the receivers and the sources: their fields where the medium may be, and their waves."""
    return [
        (clearance.samples(kbar, antennas, emitters), waves_of(kbar, emitters, box))
        for emitters in clearance.emitters(antennas)
    ]


def waves_of(kbar: float | complex, emitters: clearance.Emitters, box: Box) -> Waves:
    """One wave for each antenna."""
    side, across, order = float(box.side), 2**box.size.levels, box.size.p - 2
    places = emitters.places
    beyond = np.maximum(abs(places.real), abs(places.imag)) - side / 2
    inside = (beyond < ON_THE_BOX * side / across / PIECES) & (not emitters.plane)

    # Each panel's polynomials take the moments of the field, which sampling at their nodes would miss.
    (nodes, weights), (z, normals, fine) = leaves.gauss(order), radiation.boundary(side, across * PIECES, order)
    local = ((np.arange(PIECES)[:, None] + (nodes + 1) / 2) / PIECES * 2 - 1).ravel()
    moments = leaves.lagrange(nodes, local).T * fine[: len(local)]
    values, fluxes = (
        (moments @ (table * ~inside).reshape(4 * across, len(local), -1))
        for table in (emitters.fields(kbar, z), emitters.slopes(kbar, z, normals))
    )
    values /= (weights * side / across / 2)[:, None]
    in_order = tree.boundary_order(box.size.levels, order)

    along_y, along_x = (sampling.at_points(box, x * inside) for x in (places.imag, places.real))
    loads = np.einsum("wa,wb->abw", along_y * (inside * emitters.charge)[:, None], along_x).astype(complex)
    values, fluxes = (table.reshape(-1, len(places))[in_order] for table in (values, fluxes))
    return Waves(values, fluxes, box.by_leaf(loads))
