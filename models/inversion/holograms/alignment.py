"""The microscope's errors of geometry: each view's shift and focus, and its beam's direction.

They are fitted in turn with the image, by a Gauss-Newton step for each view. Whatever of them only moves or stretches
the object is left to the object.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hpscnn.models.inversion.unknowns import TINY
from hpscnn.physics.holography.drift import without_translation
from hpscnn.physics.holography.microscope import Microscope

DAMPING = 0.01  # a step of one `unit` costs this share of the view's squared residual


class Alignment(NamedTuple):
    """`shifts` and `tilts` are as a `View` has them. Only views that are `kept` are fitted and judged."""

    shifts: Float[np.ndarray, "view 3"]
    tilts: Float[np.ndarray, "view 2"]
    kept: Bool[np.ndarray, " view"]

    @classmethod
    def as_stated(cls, microscope: Microscope) -> "Alignment":
        return cls(np.zeros((microscope.views, 3)), microscope.tilts, np.ones(microscope.views, bool))

    @property
    def varies(self) -> bool:
        """Whether the views have shifts of their own, and not only a common axis and focus."""
        return bool(np.ptp(self.shifts, 0).any())

    def after(self, steps: Float[np.ndarray, "view _parameter"]) -> "Alignment":
        """With changes of the shifts, and of the tilts if there are any."""
        tilts = self.tilts + steps[:, 3:] if steps.shape[1] > 3 else self.tilts
        return self._replace(shifts=self.shifts + steps[:, :3], tilts=tilts)

    def anchored(self, microscope: Microscope) -> "Alignment":
        """With the origin on the axis of turning, or in the stated focus and with the stated scale of z."""
        shifts, stated, kept = without_translation(self.shifts, microscope, self.kept), microscope.tilts, self.kept
        # A common change of the tilts shears the object, and a common factor stretches it.
        errors, around = self.tilts - stated, stated - stated[kept].mean(0)
        errors = errors - errors[kept].mean(0)
        errors -= around * np.vdot(around[kept], errors[kept]) / (np.vdot(around[kept], around[kept]) + TINY)
        return self._replace(shifts=shifts, tilts=stated + errors)

    def in_metres(self, microscope: Microscope) -> dict[str, Any]:
        """For the report. The axis and the focus are the means over the views, and each view's shift is about them."""
        shifts = self.shifts * microscope.pixel
        axis, _, focus = shifts[self.kept].mean(0)
        found = {"focus": microscope.distance + focus, "view_focus": shifts[:, 2] - focus}
        if microscope.angles is None:
            return found | {"view_shifts": shifts[:, :2], "directions": self.tilts}
        return found | {"view_shifts": shifts[:, :2] - [axis, 0], "axis": axis}


def realigned(
    alignment: Alignment, products: Float[np.ndarray, "view column column"], gains: int, microscope: Microscope
) -> tuple[Alignment, Float[np.ndarray, " view"]]:
    """After a Gauss-Newton step for each view, from a `Comparison`; and by how much each ‖r‖² should then fall.

    A turning object is not yet anchored, since that would move it far.
    """
    products = products.astype(float)
    # The gains follow any step, so take out what they would make up for.
    coupling = products[:, :gains, gains:]
    left = products[:, gains:, gains:] - coupling.mT @ np.linalg.pinv(products[:, :gains, :gains], 1e-12) @ coupling
    hessian, gradient, squared = left[:, :-1, :-1], left[:, :-1, -1:], products[:, -1:, -1:]
    # What the objective resolves across and along z, and a fiftieth of the angle that it takes in.
    across = np.pi / microscope.k / microscope.widest
    unit = np.array([across, across, 2 * across / microscope.widest, *[microscope.widest / 50] * 2])
    steps = np.linalg.solve(hessian + (DAMPING * squared + TINY) * np.diag(unit[: len(hessian[0])] ** -2), gradient)
    moved = alignment.after(steps[..., 0] * alignment.kept[:, None])
    moved = moved.anchored(microscope) if microscope.angles is None else moved
    steps = np.c_[moved.shifts - alignment.shifts, moved.tilts - alignment.tilts][:, : len(hessian[0]), None]
    return moved, (steps * (2 * gradient - hessian @ steps)).sum((1, 2)) * alignment.kept
