"""Nuisance parameters: an instrument's own unknowns, which are fitted with the image by variable projection.

For a given image they are the ones that fit best, so the descent never carries them. Its Hessian leaves out whatever
they could take up. The arrays may be NumPy's or JAX's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hpscnn.models.inversion.unknowns import TINY

Metric = Callable[[Any], Any]  # applies the weights W of the norm rᴴ·W·r


def unweighted(readings: Any) -> Any:
    """The metric of plain least squares."""
    return readings


@dataclass(frozen=True)
class Gains:
    """Unknown complex factors on a field. With `phase_only` they have modulus 1.

    Each entry of `sweeps` is a set of factors, named by the axes along which one factor is shared. None stands for all
    axes. Several sets are fitted in turn, in a symmetric order so that the Hessian is symmetric too.
    """

    name: str
    sweeps: tuple[int | None, ...]
    phase_only: bool = False

    def fit(self, field: Any, measured: Any, metric: Metric = unweighted) -> Any:
        """The factors that bring a field nearest to the measured one. They are 1 where there is no field."""
        factors: Any = 1
        for axis in self.sweeps * len(self.sweeps):
            product, power = _products(factors * field, measured, axis, metric)
            step = (product + TINY) / (power + TINY)
            factors = factors * (step / (abs(step) + TINY) if self.phase_only else step)
        return factors

    def remove(self, field: Any, change: Any, metric: Metric = unweighted) -> Any:
        """What is left of a small change of a field, once the factors have taken up all that they can."""
        for axis in self.sweeps:
            product, power = _products(field, change, axis, metric)
            change = change - field * (1j * product.imag if self.phase_only else product) / (power + TINY)
        return change


def fit_modes(modes: Any, values: Any, weights: Any) -> Any:
    """The amplitudes of a few real `modes` [mode, reading] whose sum is nearest to the values, in least squares."""
    weighted = modes * weights
    return values.__array_namespace__().linalg.solve(weighted @ modes.T, weighted @ values)


def _products(field: Any, other: Any, axis: int | None, metric: Metric) -> tuple[Any, Any]:
    """⟨field, other⟩ and ⟨field, field⟩, summed along an axis."""
    dual = metric(field).conj()
    return (dual * other).sum(axis, keepdims=True), (dual * field).real.sum(axis, keepdims=True)


NO_GAINS = Gains("none", ())
UNIT = Gains("the data's unit", (None,))  # of a scattered field, at each frequency
DRIFT = Gains("the drift between two scans", (None,))  # of the total field, at each frequency
SHOT_GAINS = Gains("each shot's delay", (0,))  # as a factor at each frequency, which takes up any drift too
ANTENNA_GAINS = Gains("each antenna's gain", (0, 1, 0, 1, 0))
VIEW_PHASE = Gains("each view's phase", (None,), phase_only=True)
VIEW_BRIGHTNESS = Gains("each view's brightness", (None,))  # of the field's magnitude
