"""The direct solver's scattering matrix, and its derivative.

T feels the medium only through the box's map: δT = −(i/4)·Uᵀ·δΛ·U, with U the total fields on the boundary. So a
gradient passes one matrix down the tree, at the cost of the merges, however many modes there are.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from hpscnn.physics.fields import products
from hpscnn.physics.hps import leaves, tree
from hpscnn.physics.hps.batching import for_each
from hpscnn.physics.hps.box import MOST_GROWTH, Box, boundary_modes, cell_integrals, make_box
from hpscnn.physics.hps.modal import respond
from hpscnn.physics.hps.sizing import Size, leaf_phase
from hpscnn.physics.medium import Contrast
from hpscnn.physics.scattering import Solution, Solver, rings
from hpscnn.runtime.parallel import Carried


class DirectSolution(Solution):
    """The fields on the boundary, and the operators that would carry them inwards."""

    t: Complex[Array, "mode mode"]
    boundary: Complex[Array, "boundary mode"]
    splits: list[Inexact[Array, "..."]]
    lift: Inexact[Array, "leaf inner edge"]
    box: Box
    has_stiffness: bool = eqx.field(static=True)

    def back_project(self, x: Complex[Array, "mode mode"]) -> Contrast:
        left, right = self.boundary @ (-0.125j * (x + x.T)), self.boundary.T
        if not jnp.iscomplexobj(self.lift):
            left, right = jnp.hstack([left.real, -left.imag]), jnp.vstack([right.real, right.imag])
        mass, *stiffness = (
            self.box.to_nodes.T @ self.box.joined(values) @ self.box.to_nodes
            for values in for_each(self._at_nodes, self.lift, _to_leaves(self.splits, left @ right))
        )
        return Contrast(-(self.box.k**2) * mass, self.box.stretch**2 * stiffness[0] if stiffness else None)

    def _at_nodes(
        self, lift: Inexact[Array, "inner edge"], weights: Inexact[Array, "edge edge"]
    ) -> list[Inexact[Array, "node node"]]:
        """Σ W_ab·v_a·v_b over the fields v of a leaf's unit edge values, and the same of their gradients."""
        p, nodes = self.box.size.p, leaves.gauss(len(self.box.node_weights) >> self.box.size.levels)[0]
        unit = leaves.leaf_coefficients(p, jnp.eye(len(weights))[None], lift[None])[0]
        values, slopes = leaves.shapes(p, nodes), leaves.slopes(p, nodes)

        def of(along_y: np.ndarray, along_x: np.ndarray) -> Inexact[Array, "node node"]:
            fields = jnp.einsum("ya,xb,abe->yxe", along_y, along_x, unit)
            return products(fields, weights, fields)

        return [of(values, values), *([of(values, slopes) + of(slopes, values)] if self.has_stiffness else [])]


def _to_leaves(
    splits: list[Inexact[Array, "..."]], weights: Inexact[Array, "boundary boundary"]
) -> Inexact[Array, "leaf edge edge"]:
    """Turn the symmetric gradient for the box's map into those for the leaves' maps, by undoing each merge."""
    boxes, steps = weights[None], tree.steps(2 ** len(splits), 4 * splits[0].shape[1])
    for split, step in zip(reversed(splits), reversed(steps), strict=True):
        across, half = split @ boxes, split.shape[2] // 2
        shared, children = across @ split.mT, []
        for own, index in ((slice(half), step.first), (slice(half, None), step.second)):
            child = jnp.block([[shared, across[..., own]], [across[..., own].mT, boxes[:, own, own]]])
            children.append(tree.take(tree.take(child, np.argsort(index)), np.argsort(index), 2))
        boxes = jnp.stack(children, axis=1).reshape(-1, *children[0].shape[1:])
    return boxes


class DirectSolver(Solver):
    """A box, and the modes on its boundary. Build it with `direct_solver`."""

    failure: ClassVar[str] = "HPS is stuck on a resonance. Change levels or p."
    box: Box
    cells: Float[Carried, "node n"] | None  # stands in for the box's `to_nodes` where that would ring
    incident: Inexact[Carried, "boundary mode"]
    incident_flux: Inexact[Carried, "boundary mode"]

    def attempt(self, contrast: Contrast) -> tuple[DirectSolution, Bool[Array, ""]]:
        box = self.box
        if self.cells is not None:
            box = eqx.tree_at(lambda box: box.to_nodes, box, jnp.where(rings(contrast), self.cells, box.to_nodes))

        factors = box.factor(box.at_nodes(contrast))
        t, standing, outgoing = respond(box, factors, self.incident, self.incident_flux)
        splits = [merge.split for merge in factors.merges]
        solution = DirectSolution(
            t, standing @ outgoing, splits, factors.leaves.lift, box, contrast.stiffness is not None
        )
        return solution, (factors.growth < MOST_GROWTH) & jnp.isfinite(t).all()

    def resolves(self, permittivity: Inexact[Array, ""]) -> Bool[Array, ""]:
        wavelengths = self.box.k.real / (2 * np.pi) * jnp.sqrt(permittivity)
        return wavelengths * leaf_phase(1.0, self.box.size.levels) / 2 + 2 <= self.box.size.p


def direct_solver(kbar: float | complex, n: int, size: Size, modes: int) -> DirectSolver:
    """Set up for media on an n grid. A lossy background has a complex kbar."""
    box, across = make_box(kbar, n, size, standing=not isinstance(kbar, complex)), 2**size.levels
    cells = None
    if n <= across * size.p:  # leaves that cannot resolve the pixels do not feel their ringing
        nodes = leaves.gauss(len(box.node_weights) // across)[0]
        cells = cell_integrals(leaves.lagrange_coefficients(nodes), n, float(box.side), across)
    return DirectSolver(box, cells, *boundary_modes(kbar, size, modes))
