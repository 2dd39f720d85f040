"""The direct solver's scattering matrix, and its derivative.

T feels the medium only through the box's map: δT = −(i/4)·Uᵀ·δΛ·U, with U the total fields on the boundary. So a
gradient passes one matrix down the tree, at the cost of the merges, however many modes there are.
"""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from hpscnn.physics import clearance
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.fields import Fields, products
from hpscnn.physics.fields import split as split_parts
from hpscnn.physics.hps import driven, leaves, tree
from hpscnn.physics.hps.batching import for_each
from hpscnn.physics.hps.box import MOST_GROWTH, Box, boundary_modes, cell_integrals, make_box
from hpscnn.physics.hps.close import waves_of
from hpscnn.physics.hps.modal import respond
from hpscnn.physics.hps.sampling import Sampler, on_nodes
from hpscnn.physics.hps.sizing import Size
from hpscnn.physics.medium import Contrast
from hpscnn.physics.operator import Coefficients, Solved
from hpscnn.physics.scattering import ModeFields, ModeOperator, Rigged, rings, stacked
from hpscnn.physics.waves import antenna_matrices, mode_count
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.scope import arithmetic


class BoundaryFields(eqx.Module):
    """The derivative of T: the fields on the boundary, and the operators that would carry them inwards."""

    boundary: Complex[Array, "boundary mode"]
    splits: list[Inexact[Array, "..."]]
    lift: Inexact[Array, "leaf inner edge"]
    box: Box
    has_stiffness: bool = eqx.field(static=True)

    def project(self, change: Coefficients) -> Complex[Array, "mode mode"]:
        nothing = jnp.zeros((self.boundary.shape[1],) * 2, self.boundary.dtype)
        return jax.vjp(self.back_project, nothing)[1](change)[0]  # the transpose of a linear map

    def back_project(self, x: Complex[Array, "mode mode"]) -> Coefficients:
        left, right = self.boundary @ (-0.125j * (x + x.T)), self.boundary.T
        if not jnp.iscomplexobj(self.lift):
            left, right = jnp.hstack([left.real, -left.imag]), jnp.vstack([right.real, right.imag])
        mass, *stiffness = (
            self.box.to_nodes.T @ self.box.joined(values) @ self.box.to_nodes
            for values in for_each(self._at_nodes, self.lift, _to_leaves(self.splits, left @ right))
        )
        return stacked(Contrast(-(self.box.k**2) * mass, self.box.stretch**2 * stiffness[0] if stiffness else None))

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


class BoxSolver(ModeOperator):
    """A box, with any waves. Build it with `direct_solver`."""

    failure: ClassVar[str] = "HPS is stuck on a resonance. Change levels or p."
    box: Box
    cells: Float[Carried, "node n"] | None  # stands in for the box's `to_nodes` where that would ring

    def resolves(self, permittivity: Any) -> Any:
        return self.box.resolves(permittivity)

    def box_for(self, contrast: Contrast) -> Box:
        """The box that reads this medium's pixels without ringing."""
        if self.cells is None:
            return self.box
        return replace(self.box, to_nodes=jnp.where(rings(contrast), self.cells, self.box.to_nodes))


class DirectSolver(BoxSolver):
    """The waves are cylindrical modes on the boundary."""

    incident: Inexact[Carried, "boundary mode"]
    incident_flux: Inexact[Carried, "boundary mode"]

    def solve(self, coefficients: Coefficients) -> Solved:
        contrast = Contrast(*coefficients)
        box = self.box_for(contrast)
        factors = box.factor(box.at_nodes(contrast))
        t, standing, outgoing = respond(box, factors, self.incident, self.incident_flux)
        splits = [merge.split for merge in factors.merges]
        derivative = BoundaryFields(standing @ outgoing, splits, factors.leaves.lift, box, len(coefficients) > 1)
        return Solved(t, derivative, (factors.growth < MOST_GROWTH) & jnp.isfinite(t).all())


class CloseSolver(BoxSolver):
    """The waves are combinations of close antennas. Those inside the box are loads, so a gradient needs the fields."""

    waves: driven.Waves
    sampler: Sampler
    empty: Complex[Carried, "mode mode"]  # the direct waves, as the leaves render them

    def solve(self, coefficients: Coefficients) -> Solved:
        contrast = Contrast(*coefficients)
        box = self.box_for(contrast)
        t, terms, converged = _react(box, self.waves, contrast)
        sampler = replace(self.sampler, slopes=None) if contrast.stiffness is None else self.sampler
        fields = Fields(sampler(box, split_parts(terms)), None, None, None, sampler.units(box), box.to_nodes)
        derivative = ModeFields(fields, jnp.ones(len(t)), not jnp.iscomplexobj(coefficients))
        return Solved(t - self.empty, derivative, converged & jnp.isfinite(t).all())


@jax.jit
def _react(
    box: Box, waves: driven.Waves, contrast: Contrast
) -> tuple[Complex[Array, "mode mode"], driven.Terms, Bool[Array, ""]]:
    factored = driven.factor(box, jax.tree.map(jnp.complex128, box.at_nodes(contrast)))
    return *driven.scatter_among(box, factored, waves), factored.converged


def direct_solver(kbar: float | complex, n: int, size: Size, antennas: Antennas, modes: int) -> Rigged:
    """Set up for media on an n grid. A lossy background has a complex kbar. Close antennas have no use for `modes`."""
    box, across = make_box(kbar, n, size, standing=not (isinstance(kbar, complex) or antennas.close)), 2**size.levels
    cells = None
    if n <= across * size.p:  # leaves that cannot resolve the pixels do not feel their ringing
        nodes = leaves.gauss(len(box.node_weights) // across)[0]
        cells = cell_integrals(leaves.lagrange_coefficients(nodes), n, float(box.side), across)
    if not antennas.close:
        solver = DirectSolver(box, cells, *boundary_modes(kbar, size, modes))
        return Rigged(solver, *antenna_matrices(kbar, modes, antennas))
    sums, receive, send = clearance.combinations(kbar, antennas)
    each = (waves_of(kbar, emitters, box) for emitters in clearance.emitters(antennas))
    waves = jax.tree.map(lambda *tables: np.concatenate(tables, -1) @ sums, *each)
    with arithmetic():
        empty = _react(box, waves, Contrast(np.zeros((n, n))))[0]
    return Rigged(CloseSolver(box, cells, waves, on_nodes(box, slopes=True), empty), receive, send)


def modes_for(kbar: float | complex, antennas: Antennas) -> int:
    """The cylindrical modes that the boundary must have room for."""
    return 0 if antennas.close else mode_count(kbar, antennas.reach, antennas.nearest)
