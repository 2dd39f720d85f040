"""What both solvers offer: the map from a medium to d, its derivative, the adjoint, and `jax.grad` through them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Shaped

from hpscnn.physics import clearance
from hpscnn.physics.antennas import CORNER, Antennas
from hpscnn.physics.hps.batching import loop_if_mapped
from hpscnn.physics.medium import Contrast, Medium, Tone
from hpscnn.physics.medium import contrast as material_law
from hpscnn.physics.operator import Coefficients, Reactions, Solved
from hpscnn.physics.scattering import ModeOperator, Rigged, stacked, strays
from hpscnn.runtime.devices import can_report
from hpscnn.runtime.errors import InputError, RunError, ShapeError
from hpscnn.runtime.scope import arithmetic

HIGHEST_KBAR = 160
Given = Shaped[Array | np.ndarray, "..."]  # what a caller passes, whose shape we check ourselves
Image = Inexact[Array, "*pixel"]
Data = Complex[Array, "receiver source"]


class Forward(eqx.Module):
    """A forward model F: q[y, x] → d[receiver, source] = A·T(q)·Bᵀ, in the precision of q. In 3D q is [z, y, x].

    A complex q stands for q + i·loss, where the loss includes the background's. A real q has the background's loss.
    `density` is relative to the background's, and belongs to sound alone. A medium that the solver cannot take raises
    an error, or with `on_failure="nan"` gives NaN for that sample alone, in its gradient too.
    """

    n: int = eqx.field(static=True)
    dimensions: int = eqx.field(static=True)
    wave: str = eqx.field(static=True)
    background_loss: float = eqx.field(static=True)
    reach: float = eqx.field(static=True)
    on_failure: str = eqx.field(static=True)
    allowed: Bool[Array, "*pixel"] | None  # the pixels that the antennas leave to the medium
    solver: ModeOperator
    receive: Complex[Array, "receiver _row"]
    send: Complex[Array, "source _column"]

    def __init__(self, tone: Tone, n: int, antennas: Antennas, rigged: Rigged, on_failure: str) -> None:
        self.on_failure = checked_on_failure(on_failure)
        self.n, self.wave, self.background_loss, self.reach = n, tone.wave, tone.background_loss, antennas.reach
        self.dimensions = antennas.dimensions
        self.allowed = jax.tree.map(jnp.asarray, clearance.allowed(antennas, n))
        self.solver, self.receive, self.send = jax.tree.map(jnp.asarray, rigged)

    def __call__(self, q: Given, density: Given | None = None) -> Data:
        """The scattered field."""
        return self._run(_call, self._image("q", q), self._density("density", density))

    def derivative(self, q: Given, dq: Given, density: Given | None = None, d_density: Given | None = None) -> Data:
        """DF·(dq, d_density). `jax.jvp` cannot give it, because a `custom_vjp` forbids forward mode."""
        images = self._image("q", q), self._image("dq", dq)
        return self._run(_derivative, *images, self._density("density", density), self._density("d_density", d_density))

    def adjoint(self, q: Given, residual: Given, density: Given | None = None) -> Any:
        """DF*·residual, so that Re⟨DF·dq, residual⟩ = Re⟨dq, DF*·residual⟩. It is real for a real q.

        With a density it is a pair of images: that for q, and that for the density.
        """
        if residual.shape != (len(self.receive), len(self.send)):
            raise ShapeError(f"the residual has shape {residual.shape}, and d has {len(self.receive), len(self.send)}")
        return self._run(_adjoint, self._image("q", q), self._density("density", density), residual)

    def scatter(self, contrast: Contrast) -> Data:
        """d in double precision, for a medium that has been checked."""
        return self.receive @ _scattering_matrix(self.raises, self.solver, stacked(contrast)) @ self.send.T

    def contrast(self, q: Image, density: Image | None) -> Contrast:
        """The equation's coefficients in double precision. Running it raises if the solver cannot take the medium."""
        precise = q.astype(jnp.result_type(q, jnp.float64))
        loss, relative = precise.imag if jnp.iscomplexobj(q) else None, jax.tree.map(jnp.float64, density)
        contrast = material_law(Medium(precise.real, loss, relative), Tone(0.0, self.wave, 1.0, self.background_loss))

        finite = jnp.isfinite(q).all() & jnp.isfinite(stacked(contrast)).all()
        faults = {
            "q must be finite, and in TE not −1.": ~finite,
            "The solver cannot resolve the waves in this q. Build it with contrast=max(q).": ~self._resolves(q),
        }
        if density is not None:
            faults = {"The density must be finite and positive.": ~((density > 0) & (density < jnp.inf)).all()} | faults
        if self.allowed is not None:
            faults[too_near(self.reach)] = strays(contrast, self.allowed)
            contrast = jax.tree.map(lambda image: image * self.allowed, contrast)
        found = jnp.stack(list(faults.values()))
        if self.raises:
            return eqx.branched_error_if(contrast, found.any(), found.argmax(), list(faults))
        return jax.tree.map(lambda image: image * _nan_unless(~found.any()), contrast)

    @property
    def raises(self) -> bool:
        return self.on_failure == "raise" and can_report()

    def _resolves(self, q: Image) -> Bool[Array, ""]:
        return self.solver.resolves(1 + jnp.maximum(q.real.max(), 0))

    def _image(self, name: str, image: Given) -> Given:
        if np.shape(image) != (self.n,) * self.dimensions:
            raise ShapeError(
                f"{name} has shape {np.shape(image)}, and this solver was built with n={self.n}, in {self.dimensions}D"
            )
        return image if jnp.issubdtype(image.dtype, jnp.inexact) else image.astype(float)

    def _density(self, name: str, image: Given | None) -> Given | None:
        if image is None:
            return None
        if self.dimensions == 3:
            raise InputError("a density is not modelled in 3D. Leave it out")
        if self.wave != "sound":
            raise InputError(f'only sound has a density. Build the solver with wave="sound", not "{self.wave}"')
        if jnp.iscomplexobj(image):
            raise ShapeError(f"{name} must be real")
        return self._image(name, image)

    def _run(self, program: Callable[..., Any], *arrays: Given | None) -> Any:
        """Run in 64-bit mode. A caller's `jit` or `grad` goes on after we return, so it needs the mode itself."""
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((self, arrays)))
        if self.send.dtype != jnp.complex128 or (traced and not jax.enable_x64.value):
            raise RunError(
                "the solvers need 64-bit mode under jit, grad and vmap, and it has been turned off. "
                "Work within `with jax.enable_x64(True):`"
            )
        with arithmetic():
            result = program(self, *arrays)
        unreported = self.on_failure == "raise" and not (self.raises or traced)
        if unreported and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
            raise RunError(f"the medium is not finite, too dense or too near an antenna, or: {self.solver.failure}")
        return result


def checked_tone(kbar: float | int, n: int, wave: str, background_loss: float | int, contrast: float | int) -> Tone:
    """Refuse settings that no solver can take."""
    if not 0 < kbar <= HIGHEST_KBAR:
        raise InputError(f"kbar counts wavelengths per side and must lie in (0, {HIGHEST_KBAR}], not {kbar:g}")
    if n < 4:
        raise InputError(f"the grid must have at least 4 pixels a side, not {n}")
    if not (0 <= background_loss < np.inf and 0 <= contrast < np.inf):
        raise InputError(f"a solver needs background_loss ≥ 0 and contrast ≥ 0, not {background_loss=}, {contrast=}")
    return Tone(float(kbar), wave, 1.0, float(background_loss))


def checked_on_failure(on_failure: str) -> str:
    """Refuse a word that is not one of the two."""
    if on_failure not in ("raise", "nan"):
        raise InputError(f'on_failure must be "raise" or "nan", not {on_failure!r}')
    return on_failure


def too_near(reach: float) -> str:
    """The refusal of a medium that reaches too near the antennas."""
    if reach >= CORNER:
        return (
            f"The medium touches an antenna. It must be the background within {clearance.TOUCHING:g} sides of each, "
            "and in the pixels that meet there."
        )
    return f"With antennas this near, the medium must lie within {reach:.3g} sides of the centre, and reaches beyond."


def _nan_unless(condition: Bool[Array, ""]) -> Float[Array, ""]:
    """A factor of 1 or NaN. Unlike a `where`, it spoils the gradient too."""
    return jnp.where(condition, 1.0, jnp.nan)


def _solve(raises: bool, solver: ModeOperator, coefficients: Coefficients, derivative: bool = True) -> Solved:
    solved = loop_if_mapped(type(solver).solve if derivative else type(solver).predict)(solver, coefficients)
    if raises:
        return eqx.error_if(solved, ~solved.converged, solver.failure)
    return solved._replace(prediction=solved.prediction * _nan_unless(solved.converged))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _scattering_matrix(raises: bool, solver: ModeOperator, coefficients: Coefficients) -> Reactions:
    return _solve(raises, solver, coefficients, derivative=False).prediction


def _keep_solution(raises: bool, solver: Any, coefficients: Any) -> tuple[Reactions, Any]:
    if any(leaf.perturbed for leaf in jax.tree.leaves(solver)):
        raise InputError(
            "a solver has gradients for q, density, `receive` and `send`, and not for its other arrays. "
            "Choose among them with `equinox.tree_at`"
        )
    with arithmetic():
        solved = _solve(raises, *jax.custom_derivatives.custom_vjp_primal_tree_values((solver, coefficients)))
    return solved.prediction, (solved.derivative, solved.converged)


def _back_project(raises: bool, kept: Any, cotangent: Any) -> tuple[None, Coefficients | None]:
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return None, None
    derivative, converged = kept
    with arithmetic():
        return None, derivative.back_project(cotangent) * _nan_unless(converged)


_scattering_matrix.defvjp(_keep_solution, _back_project, symbolic_zeros=True)


@eqx.filter_jit
def _call(forward: Forward, q: Image, density: Image | None) -> Data:
    return forward.scatter(forward.contrast(q, density)).astype(jnp.result_type(q, jnp.complex64))


@eqx.filter_jit
def _derivative(forward: Forward, q: Image, dq: Image, density: Image | None, d_density: Image | None) -> Data:
    if jnp.iscomplexobj(dq) and not jnp.iscomplexobj(q):
        q = q + 1j * forward.background_loss
    if density is not None or d_density is not None:
        density = jnp.ones(q.shape) if density is None else density
        d_density = jnp.zeros_like(density) if d_density is None else d_density.astype(density.dtype)
    contrast, change = jax.jvp(forward.contrast, (q, density), (dq.astype(q.dtype), d_density))
    solved = _solve(forward.raises, forward.solver, stacked(contrast))
    dt = solved.derivative.project(stacked(change)) * _nan_unless(solved.converged)
    return (forward.receive @ dt @ forward.send.T).astype(jnp.result_type(q, jnp.complex64))


@eqx.filter_jit
def _adjoint(forward: Forward, q: Image, density: Image | None, residual: Given) -> Image | tuple[Image, Image]:
    _, transpose = jax.vjp(lambda *medium: Forward.scatter(forward, forward.contrast(*medium)), q, density)
    for_q, for_density = transpose(residual.conj().astype(jnp.complex128))
    return for_q.conj() if density is None else (for_q.conj(), for_density)
