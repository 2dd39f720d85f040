"""The radiation condition, as a boundary integral equation on a box around the square.

With Λ the box's Dirichlet-to-Neumann map, the field on the boundary solves (½ − D + S·Λ)u = φ. The layer
potentials here use only the real part, −Y₀/4, of the Green's function (i/4)H₀⁽¹⁾. Its imaginary part is the sum
Σ φ_m(x)φ_m(y)/4 over the modes, which `physics.hps.modal` adds afterwards, so that nothing large is complex.
"""

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre
from scipy import special

from hpscnn.physics.hps.leaves import lagrange


def box_side(kbar: float) -> float:
    """A side a little over 1 that stays clear of the resonances (2·kbar·side)² = m² + n², where the equation fails."""
    sides = np.linspace(1.002, 1.05, 193)
    squares = np.arange(1, 2.1 * kbar + 3) ** 2
    resonances = np.unique(squares + squares[:, None])
    clearance = abs((2 * kbar * sides[:, None]) ** 2 - resonances).min(axis=1)
    return float(sides[np.minimum(clearance, 1.5).argmax()])


def boundary(
    side: float, panels: int, order: int
) -> tuple[Complex[np.ndarray, " point"], Complex[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Gauss nodes x + iy, outward normals and weights, anticlockwise from the south-west corner."""
    nodes, weights = legendre.leggauss(order)
    south = side * ((np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels - 0.5 - 0.5j)
    turns = np.repeat([1, 1j, -1, -1j], len(south))
    return np.tile(south, 4) * turns, -1j * turns, np.tile(weights * side / panels / 2, 4 * panels)


def layer_potentials(kbar: float, side: float, panels: int, order: int) -> Float[np.ndarray, "2 point point"]:
    """The single and double layer potentials S and D, quadrature weights included."""
    k, length = 2 * np.pi * kbar, side / panels
    z, _, weights = boundary(side, panels, order)
    nodes = legendre.leggauss(order)[0]
    # Only sources on the south side are integrated: the other three sides are its quarter turns.
    count = panels * order
    south = _kernels(k, z[:, None] - z[:count]) * weights[:count]
    for panel in np.arange(count).reshape(panels, order):
        local = (z - z[panel].mean()) / (length / 2)
        near = np.flatnonzero(abs(local) < 3)
        points, fine_weights = _graded_rule(local[near].real.clip(-1, 1))
        kernels = _kernels(k, (local[near, None] - points) * length / 2) * fine_weights * length / 2
        south[:, near[:, None], panel] = (kernels[:, :, None] @ lagrange(nodes, points))[:, :, 0]
    return np.concatenate([np.roll(south, turn * count, axis=1) for turn in range(4)], axis=2)


def _kernels(k: float, offset: Complex[np.ndarray, "target source"]) -> Float[np.ndarray, "2 target source"]:
    """−Y₀/4 and its derivative along the south side's normal. Points that coincide get no weight."""
    r = np.maximum(abs(offset), 1e-30)
    height = np.where(offset.imag > 1e-13, offset.imag, 0)  # rounding must not lift a point off its own side
    return np.stack([-special.y0(k * r) / 4, k / 4 * special.y1(k * r) * height / r])


def _graded_rule(
    centre: Float[np.ndarray, " target"],
) -> tuple[Float[np.ndarray, "target point"], Float[np.ndarray, "target point"]]:
    """Quadrature on [−1, 1] whose panels shrink towards a singularity at or near each centre."""
    nodes, weights = legendre.leggauss(10)
    ends = np.r_[0, 4.0 ** np.arange(-11, -1), 0.2, 0.4, 0.6, 0.8, 1]
    widths = np.diff(ends)[:, None]
    offsets, shares = (ends[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()
    spans = np.stack([1 - centre, -1 - centre], axis=1)[..., None]
    points = centre[:, None, None] + spans * offsets
    return points.reshape(len(centre), -1), (abs(spans) * shares).reshape(len(centre), -1)
