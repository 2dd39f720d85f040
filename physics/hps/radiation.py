"""The radiation condition, as a boundary integral equation on a box around the square.

With Λ the box's Dirichlet-to-Neumann map, the field on the boundary solves (½ − D + S·Λ)u = φ. The layer potentials
use the Green's function (i/4)H₀⁽¹⁾, or for standing waves only its real part, −Y₀/4. The imaginary part is the sum
Σ φ_m(x)φ_m(y)/4 over the modes, which `modal` adds afterwards, so that nothing large is complex.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy import special

from hpscnn.physics.hps.leaves import gauss, lagrange


def box_side(kbar: float) -> float:
    """A side a little over 1 that stays clear of the resonances (2·kbar·side)² = m² + n², where the equation fails."""
    sides = np.linspace(1.002, 1.002 + 0.048 / max(1, int(kbar / 20)), 193)  # a wider box needs more terms
    squares, wanted = np.arange(1, 2.1 * kbar + 4) ** 2, (2 * kbar * sides) ** 2
    resonances = np.unique(squares + squares[:, None])
    above = np.searchsorted(resonances, wanted)
    clearance = np.minimum(resonances[above] - wanted, abs(wanted - resonances[np.maximum(above - 1, 0)]))
    # The solver's own error moves each resonance by a share of its frequency, so short waves need more room.
    return float(sides[np.minimum(clearance, max(1.5, 1e-3 * kbar**2)).argmax()])


def boundary(
    side: float, panels: int, order: int
) -> tuple[Complex[np.ndarray, " point"], Complex[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Gauss nodes x + iy, outward normals and weights, anticlockwise from the south-west corner."""
    nodes, weights = gauss(order)
    south = side * ((np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels - 0.5 - 0.5j)
    turns = np.repeat([1, 1j, -1, -1j], len(south))
    return np.tile(south, 4) * turns, -1j * turns, np.tile(weights * side / panels / 2, 4 * panels)


class _Quadrature(NamedTuple):
    """For sources on the south side, in half panels: each target's offset from a panel's centre, without repeats."""

    offsets: Complex[np.ndarray, " offset"]
    which: Int[np.ndarray, "target panel"]
    near: Int[np.ndarray, " near"]  # the offsets that need a graded rule
    points: Float[np.ndarray, "near point"]
    weights: Float[np.ndarray, "near point node"]


@lru_cache(maxsize=16)
def _quadrature(panels: int, order: int) -> _Quadrature:
    z = boundary(2.0 * panels, panels, order)[0]
    local = z[:, None] - (2 * np.arange(panels) + 1 - panels - 1j * panels)
    _, first, which = np.unique(local.round(9), return_index=True, return_inverse=True)
    offsets = local.ravel()[first]
    near = np.flatnonzero(abs(offsets) < 3)
    points, weights = _graded_rule(offsets[near].real.clip(-1, 1))
    return _Quadrature(
        offsets, which.reshape(local.shape), near, points, weights[..., None] * lagrange(gauss(order)[0], points)
    )


def layer_potentials(
    kbar: float | complex, side: float, panels: int, order: int, standing: bool
) -> Inexact[np.ndarray, "2 point point"]:
    """The single and double layer potentials S and D, quadrature weights included."""
    k, half = 2 * np.pi * kbar, side / panels / 2
    (nodes, weights), rule = gauss(order), _quadrature(panels, order)
    integrals = _kernels(k, half * (rule.offsets[:, None] - nodes), standing) * weights
    graded = _kernels(k, half * (rule.offsets[rule.near, None] - rule.points), standing)
    integrals[:, rule.near] = (graded[:, :, None] @ rule.weights)[:, :, 0]
    # Only sources on the south side are integrated: the other three sides are its quarter turns.
    south = half * integrals[:, rule.which].reshape(2, -1, panels * order)
    return np.concatenate([np.roll(south, turn * panels * order, axis=1) for turn in range(4)], axis=2)


def _kernels(
    k: float | complex, offset: Complex[np.ndarray, "target source"], standing: bool
) -> Inexact[np.ndarray, "2 target source"]:
    """The Green's function and its derivative along the south side's normal. Points that coincide get no weight."""
    r = np.maximum(abs(offset), 1e-30)
    height = np.where(offset.imag > 1e-13, offset.imag, 0)  # rounding must not lift a point off its own side
    if isinstance(k, complex):
        value, slope = (1j * special.hankel1(order, k * r) for order in (0, 1))
    else:
        value, slope = -special.y0(k * r), -special.y1(k * r)
        if not standing:
            value, slope = value + 1j * special.j0(k * r), slope + 1j * special.j1(k * r)
    return np.stack([value, -k * slope * height / r]) / 4


def _graded_rule(
    centre: Float[np.ndarray, " target"],
) -> tuple[Float[np.ndarray, "target point"], Float[np.ndarray, "target point"]]:
    """Quadrature on [−1, 1] whose panels shrink towards a singularity at or near each centre."""
    nodes, weights = gauss(10)
    ends = np.r_[0, 4.0 ** np.arange(-11, -1), 0.2, 0.4, 0.6, 0.8, 1]
    widths = np.diff(ends)[:, None]
    offsets, shares = (ends[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()
    spans = np.stack([1 - centre, -1 - centre], axis=1)[..., None]
    points = centre[:, None, None] + spans * offsets
    return points.reshape(len(centre), -1), (abs(spans) * shares).reshape(len(centre), -1)
