"""The paths that pass beside the object. On them a total field is nearly the incident one, and shows the gains."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from hpscnn.data import limits
from hpscnn.data.scans.gains import Ratio
from hpscnn.data.scans.refinement import RigFit, Trust, asks_for_geometry, freed, simplest
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition

SHELLS = 24  # groups of paths, from those that graze the antennas to those through the centre
FIRST_SHARE = 0.25  # of each antenna's paths: the outermost, which are taken as clear at the start
FEWEST = 4  # of an antenna's paths, so that one wild reading is outvoted
SHADOW = 0.2  # of the error behind the object: a shell with less is clear
LARGEST_ERROR = 0.4  # on a clear path; a dense rod's echo leaves a little less
ROUNDS = 7


def passing_distances(antennas: Antennas) -> Float[np.ndarray, "receiver source"]:
    """How near each straight path comes to the centre, in sides."""
    receivers, sources = antennas.positions
    start, is_plane = receivers[:, None], antennas.source_radii is None
    back = -sources if is_plane else sources - start
    along = -(start * back).sum(-1) / np.maximum((back**2).sum(-1), 1e-24)
    return np.linalg.norm(start + along.clip(0, np.inf if is_plane else 1)[..., None] * back, axis=-1)


def fit_clear_paths(ratio: Ratio, acquisition: Acquisition, refine: tuple[str, ...]) -> tuple[RigFit, Trust]:
    """Fit total/incident on the outermost paths, and widen them while the fit holds. Each shell weighs by its error."""
    measured = ~np.isnan(ratio).all(axis=0)
    shells = _shells(passing_distances(acquisition.antennas), measured)
    first = measured & (shells < max(FIRST_SHARE, FEWEST / np.median(measured.sum(axis=0).clip(1))) * SHELLS)

    def widened(fit: RigFit) -> tuple[RigFit, Trust]:
        trust = first[None] * 1.0
        fit = fit.converged(trust)
        for _ in range(ROUNDS):
            trust = _trust(errors := fit.errors, shells, first)
            fit = fit.stepped(trust, errors)
        return fit, trust

    plain, trust = widened(RigFit.begin(ratio, acquisition, first[None] * 1.0, freed(refine)))
    if "auto" not in refine or not asks_for_geometry(plain.errors, trust):
        return plain, trust
    start = RigFit.begin(ratio, acquisition, first[None] * 1.0, ("speed",))
    fits = [(plain, trust), widened(start)]
    if asks_for_geometry(fits[1][0].errors, fits[1][1]) and len(start.moves) <= limits.MAX_REFINED:
        fits.append(widened(replace(start, free=("speed", "positions"))))
    best = simplest([fit for fit, _ in fits], fits[-1][1])
    return next(pair for pair in fits if pair[0] is best)


def _shells(
    distances: Float[np.ndarray, "receiver source"], measured: Bool[np.ndarray, "receiver source"]
) -> Int[np.ndarray, "receiver source"]:
    """A path's shell is its rank among its receiver's or its source's, so that every antenna has outer paths."""

    def ranks(rows: np.ndarray) -> np.ndarray:
        return np.array([np.searchsorted(np.sort(row), row) / max(np.isfinite(row).sum(), 1) for row in rows])

    depths = np.where(measured, -distances.round(6), np.inf)
    return (SHELLS * np.minimum(ranks(depths), ranks(depths.T).T)).astype(int).clip(0, SHELLS - 1)


def _trust(
    errors: Ratio, shells: Int[np.ndarray, "receiver source"], first: Bool[np.ndarray, "receiver source"]
) -> Trust:
    """The inverse variance of each shell up to the first in the object's shadow, and 0 from there on."""
    sizes, spreads = abs(errors), np.full((len(errors), SHELLS), np.nan)
    for shell in np.unique(shells):
        for frequency, values in enumerate(sizes[:, shells == shell]):
            if len(values := values[np.isfinite(values)]):  # an upper quartile sees an object that blocks a part
                spreads[frequency, shell] = max(np.quantile(values, 0.75), 1e-6)
    outer = shells[first].max(initial=0) + 1
    # The few shortest paths fit too well, since the gains follow them.
    spreads[:, :outer] = np.fmax(
        spreads[:, :outer], np.nanmedian(np.nan_to_num(spreads[:, :outer], nan=0), axis=1)[:, None]
    )
    spreads = np.fmax.accumulate(spreads, axis=1)
    limit = np.maximum(np.minimum(SHADOW * spreads[:, -1], LARGEST_ERROR), 1.5 * spreads[:, outer - 1])
    return np.where(spreads <= limit[:, None], spreads**-2.0, 0)[:, shells]
