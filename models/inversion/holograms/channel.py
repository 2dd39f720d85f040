"""The views of holograms, as a `Channel`. Its gradient has multiple scattering, and its Hessian is that of single.

No view's fields are kept, so one pass over the views gives both the cost and the gradient. Images are q [1, z, x, y].
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from hpscnn.models.inversion.holograms.weighting import Convolution, Weighting, border_window
from hpscnn.models.inversion.instrument import VIEW_PHASE
from hpscnn.models.inversion.priors.edges import EDGE_COST
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.problem import Channel
from hpscnn.models.inversion.unknowns import TINY, Image, Material, Scalar
from hpscnn.physics.holography.march import as_samples
from hpscnn.physics.holography.split_step import ViewOperator
from hpscnn.runtime.parallel import Carried, concurrently
from hpscnn.runtime.programs import on_host, tracing
from hpscnn.runtime.progress import progress
from hpscnn.runtime.traces import storable, traced_once

Fields = Complex[Carried, "_view *_pixel"]

GROUP = 6  # views in one call
DIM = 0.7  # the amplitude below which a change of the field counts as it is, and not relative to the field
# The data's weight follows their residual, as an image and over the object's amplitude. That is kept within these: a
# prior that gained with the misfit that it causes would erase the object. Noise raises the second.
ROUGHNESS = 0.01, 0.05


@storable
class Pass(NamedTuple):
    """A volume's solution and residual in one. `gradient` is J*·W·r, without the weight, and `squared` is rᴴ·W·r."""

    gradient: Image
    squared: Scalar
    plain: Scalar  # ‖r‖²
    weight: Scalar
    shares: Float[Carried, " 2"]
    converged: Bool[Carried, ""]


class Views(eqx.Module):
    """Some views, with what predicts and weighs them. The operator's `view` has an entry for each."""

    operator: ViewOperator
    fields: Fields  # total/incident [view, x, y]
    weighting: Weighting
    phase_only: Bool[Carried, ""]  # whether the amplitude was not measured
    free_phase: Bool[Carried, ""]  # whether each view's phase is fitted

    def at(self, rows: Any) -> "Views":
        """The views of these indices, or the one of this index."""
        view, fields = jax.tree.map(lambda values: values[rows], (self.operator.view, self.fields))
        return replace(self, operator=replace(self.operator, view=view), fields=fields)

    def back_project(self, image: Image) -> tuple[Image, Scalar, Scalar]:
        """J*·W·r with the voxels' centres for unknowns, rᴴ·W·r and ‖r‖², summed over the views."""
        parts = self._in_groups(_back_project, _to_samples(image))
        return reduce(lambda total, part: jax.tree.map(lambda a, b: on_host(a + b), total, part), (p for p, _ in parts))

    def residuals(self, image: Image) -> tuple[Fields, Float[np.ndarray, " view"]]:
        """Each view's residual and its fitted phase, on the host."""
        parts = [(r[:used], phases[:used]) for (r, phases), used in self._in_groups(_residuals, _to_samples(image))]
        return np.concatenate([r for r, _ in parts]), np.concatenate([phases for _, phases in parts])

    def _in_groups(self, program: Callable[..., Any], samples: Image) -> Iterator[tuple[Any, int]]:
        """On the host, groups of views run side by side on the devices. A trace takes all in one loop."""
        count, devices = len(self.fields), jax.local_device_count()
        if tracing():
            return iter([(program(self, samples), count)])

        def group(rows: np.ndarray) -> tuple[Any, int]:
            return jax.device_get(program(self.at(np.resize(rows, GROUP)), samples, np.asarray(len(rows)))), len(rows)

        groups = np.array_split(np.arange(count), min(count, devices * math.ceil(count / GROUP / devices)))
        return iter(progress(concurrently(group, groups), total=len(groups), label="views", patient=True))


class ViewChannel(Channel):
    """`totals` are ‖field − 1‖² over the views, and the noise's part of that."""

    spreads_itself: ClassVar[bool] = True
    views: Views
    convolution: Convolution
    totals: Float[Carried, " 2"]
    least_amplitude: Scalar

    @property
    def solver(self) -> ViewOperator:
        return self.views.operator

    @property
    def energy(self) -> Scalar:
        return on_host(self.totals[0])

    @property
    def noise(self) -> Scalar:
        return on_host(self.totals[1])

    @property
    def signal(self) -> Scalar:
        return on_host(self.energy - self.noise)

    def unweighted(self, residual: Pass) -> Scalar:
        return residual.plain

    def solve(self, material: Material, image: Image) -> Pass:
        return _weighed(*self.views.back_project(image), image, self.totals, self.least_amplitude)

    def compare(self, solution: Pass) -> Pass:
        return solution

    def gradient(self, solution: Pass, residual: Pass, total: Image, diagonal: Image | None) -> tuple:
        weight = on_host(residual.weight)
        return total + weight * on_host(solution.gradient), None if diagonal is None else diagonal + weight

    def hessian(self, solution: Pass, residual: Pass, change: Image, total: Image) -> Image:
        return _hessian(self.convolution, residual.weight, change, total)

    def shifted(self, solution: Pass, change: Image) -> Pass:
        gradient = _hessian(self.convolution, np.asarray(-1, np.float32), change, solution.gradient)
        fall = (change * (on_host(gradient) + on_host(solution.gradient))).sum()
        return solution._replace(gradient=gradient, squared=on_host(on_host(solution.squared) - fall))


@traced_once
def _to_samples(image: Image) -> Image:
    """From the means over voxels to the values at their centres, which the operator takes."""
    return as_samples(image[0])[None]


@traced_once
def _weighed(gradient: Image, squared: Scalar, plain: Scalar, image: Image, totals: Carried, least: Scalar) -> Pass:
    """A pass from its sums over the views."""
    (energy, noise), size = totals, jnp.maximum(amplitude(image), least)
    residual = jnp.sqrt(jnp.maximum(squared, 0) / image.size + TINY) / size
    from_noise = residual * jnp.sqrt(jnp.minimum(noise / (plain + TINY), 1) + TINY)
    weight = EDGE_COST / len(image[0]) / size**2 / residual.clip(ROUGHNESS[0], ROUGHNESS[1] + from_noise)
    shares = jnp.stack([jnp.minimum(plain / (energy + TINY), 1), weight * squared])
    return Pass(_to_samples(gradient), squared, plain, weight, shares, jnp.isfinite(squared))


@traced_once
def _hessian(convolution: Convolution, weight: Scalar, change: Image, total: Image) -> Image:
    return total + weight * convolution(change[0])[None]


@traced_once
def _back_project(views: Views, samples: Image, used: Carried | None = None) -> tuple[Image, Scalar, Scalar]:
    """Of the first so many views."""
    fade = border_window(views.fields.shape[1:])

    def add(index: Array, total: tuple) -> tuple:
        one = views.at(index)
        model, derivative, *_ = one.operator.solve(samples)
        r, size, _ = _detect(one, model)
        weights = one.weighting.of(one.operator.optics, one.operator.view)[0]
        window = fade / jnp.maximum(size, DIM)
        weighed = window * jnp.fft.ifftn(weights * jnp.fft.fftn(window * r, weights.shape))[tuple(map(slice, r.shape))]
        weighed = jnp.where(one.phase_only, 1j * weighed.imag, weighed)
        gradient = derivative.back_project((weighed * model / size).conj())
        return jax.tree.map(jnp.add, total, (gradient, jnp.vdot(r, weighed).real, jnp.vdot(r, r).real))

    nothing = jnp.zeros_like(samples), *jnp.zeros(2, jnp.float32)
    return jax.lax.fori_loop(0, len(views.fields) if used is None else used, add, nothing)


@traced_once
def _residuals(views: Views, samples: Image, used: Carried) -> tuple[Fields, Float[Array, " view"]]:
    def put(index: Array, found: tuple) -> tuple:
        one = views.at(index)
        r, _, gain = _detect(one, one.operator.solve(samples).prediction)
        return found[0].at[index].set(r), found[1].at[index].set(jnp.angle(gain))

    return jax.lax.fori_loop(0, used, put, (jnp.zeros_like(views.fields), jnp.zeros(len(views.fields), jnp.float32)))


def _detect(view: Views, model: Array) -> tuple[Array, Array, Array]:
    """One view's residual, |model|, and the factor that its phase puts on the model.

    The residual is without the model's own phase, and so follows a change of the volume as under single scattering.
    """
    field = view.fields
    # A model's error grows with the signal, so the pixels where the object does least say most about the phase.
    signal = ((field - 1) * (field - 1).conj()).real
    precision = 1 / (signal + signal.mean() + np.finfo(np.float32).eps)
    gain = jnp.where(view.free_phase, VIEW_PHASE.fit(model, field, lambda each: precision * each).reshape(()), 1)
    size = jnp.sqrt(model.real**2 + model.imag**2 + TINY)
    levelled = field * (gain * model).conj() / size
    return jnp.where(view.phase_only, 1j * size * jnp.angle(levelled), levelled - size), size, gain
