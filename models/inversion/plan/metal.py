"""Metal. No wave gets into a conductor, so the data show only its skin, and a descent finds a cage that absorbs."""

from dataclasses import replace

import numpy as np
import scipy
from jaxtyping import Bool

from hpscnn.models.inversion.antennas.fit import AntennaFit, improve, solve
from hpscnn.models.inversion.descent import DescentOptions
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics.medium import Medium

CONDUCTOR = 4.0  # loss, over the background's permittivity
HALO = 3  # cells around a soft conductor, in which q makes up for the waves that enter it


def conductor(medium: Medium, known: Medium) -> Bool[np.ndarray, "*pixel"]:
    """Where the object's conduction outweighs all else. In a wet body the permittivity is higher than the loss."""
    if medium.loss is None:
        return np.zeros(medium.q.shape, bool)
    lossy = medium.loss > CONDUCTOR * (1 + np.median(medium.loss))
    lossy &= known.loss is None or known.loss < CONDUCTOR
    return lossy & (not lossy.any() or medium.loss[lossy].mean() > 1 + medium.q[lossy].mean())


def solid(start: AntennaFit | Medium, known: Medium) -> AntennaFit | Medium:
    """Fill what a conductor encloses: a cage fits as well as the simpler solid body."""
    medium = start.medium if isinstance(start, AntennaFit) else start
    if medium.loss is None or not (cage := conductor(medium, known)).any():
        return start
    ndimage = scipy.ndimage
    inside = ndimage.binary_erosion(ndimage.binary_fill_holes(ndimage.binary_dilation(cage)), iterations=2)
    filling = np.maximum(medium.loss, np.median(medium.loss[cage]))
    return replace(medium, q=np.where(inside, 0, medium.q), loss=np.where(inside, filling, medium.loss))


def hardened(fit: AntennaFit, widest: Unknowns, prior: Prior, options: DescentOptions, finer: int) -> AntennaFit:
    """Descend with the loss of metal allowed, from a fit that has a conductor."""
    known = fit.survey.known(len(fit.medium.q))
    filled = solid(fit, known)
    assert isinstance(filled, Medium) and filled.loss is not None
    body, unknowns = conductor(filled, known), replace(fit.unknowns, most_loss=widest.most_loss)
    loss = np.where(scipy.ndimage.binary_erosion(body), widest.most_loss, np.where(body, CONDUCTOR / 2, filled.loss))
    hard = replace(filled, q=np.where(scipy.ndimage.binary_dilation(body, iterations=HALO), 0, filled.q), loss=loss)
    starts = (solve(fit.survey, fit.frequencies, each, unknowns, finer) for each in (filled, hard))
    ended = improve(min(starts, key=lambda each: each.misfit), prior, options)
    return solve(fit.survey, fit.frequencies, solid(ended, known), unknowns, finer)
