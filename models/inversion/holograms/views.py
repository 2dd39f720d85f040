"""Passes over views: each is predicted, compared with what was recorded, and propagated back."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hpscnn.models.inversion.holograms.detector import Detector
from hpscnn.models.inversion.holograms.weighting import Weighting, border_window
from hpscnn.models.inversion.unknowns import Image, Scalar
from hpscnn.physics.holography.march import as_samples
from hpscnn.physics.holography.phase import middle
from hpscnn.physics.holography.split_step import ViewOperator
from hpscnn.runtime.parallel import Carried, concurrently
from hpscnn.runtime.programs import on_host, tracing
from hpscnn.runtime.progress import progress
from hpscnn.runtime.traces import storable, traced_once

GROUP = 6  # views in one call
DIM = 0.7  # the amplitude below which a change of the field counts as it is, and not relative to the field


@storable
class Comparison(NamedTuple):
    """Of each view with its prediction. `gains` are as `Detection` has them.

    `products` are the inner products of the derivatives by the gains, by the shifts and by any tilt, and of the
    residual itself, which comes last. They hold all that a Gauss-Newton step on those parameters needs.
    """

    residuals: Complex[Carried, "view *_pixel"]  # in the middle of the picture
    gains: Float[Carried, "view _gain"]
    products: Float[Carried, "view column column"]


class Views(eqx.Module):
    """Some views, with what predicts and weighs them. The operator's `view` has an entry for each."""

    operator: ViewOperator
    fields: Complex[Carried, "*_view_and_pixel"]  # total/incident [view, x, y]
    weighting: Weighting | None  # a comparison needs none
    detector: Detector

    def at(self, rows: Any) -> "Views":
        """The views of these indices, or the one of this index."""
        view, fields = jax.tree.map(lambda values: values[rows], (self.operator.view, self.fields))
        return replace(self, operator=replace(self.operator, view=view), fields=fields)

    def back_project(self, image: Image) -> tuple[Image, Scalar, Scalar]:
        """J*·W·r, rᴴ·W·r and ‖r‖², summed over the views."""
        parts = (part for part, _ in self._in_groups(_back_project, self._samples(image)))
        gradient, *sums = reduce(lambda total, part: jax.tree.map(lambda a, b: on_host(a + b), total, part), parts)
        return self._samples(gradient), *sums

    def compare(self, image: Image, by_tilt: bool) -> Comparison:
        """On the host. The derivatives by the tilt take two more marches."""
        groups = self._in_groups(_compare_by_tilt if by_tilt else _compare, self._samples(image))
        parts = [[each[:used] for each in part] for part, used in groups]
        return Comparison(*map(np.concatenate, zip(*parts, strict=True)))

    def _samples(self, image: Image) -> Image:
        """The operator takes values at the voxels' centres. Thick slices hold those already."""
        return _to_samples(image) if self.operator.optics.thickness == 1 else image

    def _in_groups(self, program: Callable[..., Any], samples: Image) -> Iterator[tuple[Any, int]]:
        """On the host, groups of views run side by side on the devices. A trace takes all in one loop."""
        count, devices = len(self.fields), jax.local_device_count()
        if tracing():
            return iter([(program(self, samples), count)])

        def group(rows: np.ndarray) -> tuple[Any, int]:
            return jax.device_get(program(self.at(np.resize(rows, GROUP)), samples, np.asarray(len(rows)))), len(rows)

        groups = np.array_split(np.arange(count), min(count, devices * math.ceil(count / GROUP / devices)))
        return iter(progress(concurrently(group, groups), total=len(groups), label="views", patient=True))


@traced_once
def _to_samples(image: Image) -> Image:
    return jax.vmap(as_samples)(image)


@traced_once
def _back_project(views: Views, samples: Image, used: Carried | None = None) -> tuple[Image, Scalar, Scalar]:
    """Of the first so many views."""
    fade = border_window(views.fields.shape[1:])

    def add(index: Array, total: tuple) -> tuple:
        one = views.at(index)
        model, derivative, *_ = one.operator.solve(samples)
        r, size, slope, _ = one.detector.compare(one.fields, model)
        assert one.weighting is not None
        weights = one.weighting.of(one.operator.optics, one.operator.view)[0]
        window = fade / jnp.maximum(size, DIM)
        weighed = window * jnp.fft.ifftn(weights * jnp.fft.fftn(window * r, weights.shape))[tuple(map(slice, r.shape))]
        weighed = one.detector.measured(weighed)
        gradient = derivative.back_project(weighed.conj() * slope)
        return jax.tree.map(jnp.add, total, (gradient, jnp.vdot(r, weighed).real, jnp.vdot(r, r).real))

    nothing = jnp.zeros_like(samples), *jnp.zeros(2, jnp.float32)
    return jax.lax.fori_loop(0, len(views.fields) if used is None else used, add, nothing)


@traced_once
def _compare(views: Views, samples: Image, used: Carried) -> Comparison:
    return _compared(views, samples, used, by_tilt=False)


@traced_once
def _compare_by_tilt(views: Views, samples: Image, used: Carried) -> Comparison:
    return _compared(views, samples, used, by_tilt=True)


def _compared(views: Views, samples: Image, used: Carried, by_tilt: bool) -> Comparison:
    def of(index: Array | int) -> Comparison:
        one = views.at(index)
        model, derivatives = one.operator.sensitivities(samples, by_tilt)
        r, size, slope, gains = one.detector.compare(one.fields, model)
        changes = jnp.concatenate([one.detector.gain_modes(r.shape) * size, derivatives * slope])
        columns = jnp.concatenate([one.detector.measured(changes), r[None]]).reshape(len(changes) + 1, -1)
        parts = jnp.concatenate([columns.real, columns.imag], 1)
        return Comparison(middle(r), gains, parts @ parts.T)

    def put(index: Array, found: Comparison) -> Comparison:
        return jax.tree.map(lambda every, one: every.at[index].set(one), found, of(index))

    like = jax.eval_shape(of, jnp.asarray(0))
    nothing = jax.tree.map(lambda one: jnp.zeros((len(views.fields), *one.shape), one.dtype), like)
    return jax.lax.fori_loop(0, used, put, nothing)
