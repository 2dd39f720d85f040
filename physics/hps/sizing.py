"""The one rule that sizes the direct solver."""

import math
from typing import Any, NamedTuple

LONGEST_PHASE = 18  # radians across a leaf; beyond it, another level is cheaper than a higher order
MANY = 45  # wavelengths
SMALL = 6.8  # wavelengths that 16 leaves can hold


class Size(NamedTuple):
    """The box has 2^levels leaves along each side, and a leaf's polynomial has p terms along each axis."""

    levels: int
    p: int

    def resolves(self, wavelengths: Any) -> Any:
        """Whether a solve of this size means anything. Its error is about 1% at the limit."""
        return wavelengths * leaf_phase(1.0, self.levels) / 2 + 2 <= self.p


def leaf_phase(wavelengths: float, levels: int) -> float:
    """The radians that a wave turns through across a leaf."""
    return 2 * math.pi * 1.03 * wavelengths / 2**levels


def size_for(
    wavelengths: float,
    modes: int = 0,
    *,
    finer: int = 0,
    levels: int | None = None,
    shared: bool = False,
    rough: bool = False,
    least_margin: float = 0.0,
) -> Size:
    """The cheapest size that keeps the error of d near 1e-3 for so many of the shortest `wavelengths` per side.

    The boundary must also have room for `modes`, of which close antennas need many. `finer` adds so many terms, and
    `rough` settles for about 1%, which is less than pixels cost a medium with sharp edges. The margin is the
    number of terms beyond one for every two radians across a leaf.
    With `shared`, the result is one of a few sizes, since each is compiled once. The smallest of them resolves long
    waves, but less of the detail that a medium imprints on them.
    """
    if shared and wavelengths <= SMALL and not (finer or rough) and modes <= 72:
        return Size(2, 11)
    if levels is None:
        levels = max(3, math.ceil(math.log2(leaf_phase(wavelengths, 0) / LONGEST_PHASE)))
    fewest, margin = (6, 2.95) if rough else (10, 4.8)
    margin = max(margin, least_margin)
    if wavelengths > MANY:  # errors of phase add up along the way, and a solve costs more than its compilation
        margin, shared = max(margin, 4.1), False
    p = max(fewest, math.ceil(leaf_phase(wavelengths, levels) / 2 + margin)) + finer
    p = max(p, math.ceil(modes / 2 ** (levels + 1)) + 2)
    return Size(levels, p + shared * (p % 2))
