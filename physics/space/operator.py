"""The Lippmann-Schwinger equation in 3D as an operator between the modes of the receivers and those of the sources."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from hpscnn.physics.hps.batching import for_each
from hpscnn.physics.operator import AntennaOperator, Coefficients, Reactions, Solved
from hpscnn.physics.scattering import ModeOperator
from hpscnn.physics.space.cocg import cocg
from hpscnn.physics.space.derivative import VolumeFields, Waves, reactions
from hpscnn.physics.space.parts import Parts
from hpscnn.physics.space.voxels import Law, Tensor, Voxels, polarised
from hpscnn.runtime.parallel import Carried, concurrently
from hpscnn.runtime.programs import on_host, tracing
from hpscnn.runtime.traces import traced_once

Batch = Float[Carried, "2 _component _z _y _wave _x"]  # the real and the imaginary part of some waves

BATCH = 12  # waves that are solved for together
FEWEST_POINTS = 2.5  # to a wavelength


class Modes(NamedTuple):
    """The incident fields of one set of antennas, and the residual that each batch of them may keep."""

    incident: Waves
    tolerances: Float[Carried, " batch"]


class VolumeOperator(AntennaOperator, ModeOperator):
    """Build it with `set_up.volume_operator`.

    The prediction needs the total fields of one set alone, so it takes those of the smaller. The other's serve only
    the derivative, which can do with less precision.
    """

    real: ClassVar[bool] = False
    failure: ClassVar[str] = (
        "Lippmann-Schwinger did not converge. Raise max_products or the tolerance, or lower the contrast."
    )

    left: Complex[Carried, "receiver row"]
    right: Complex[Carried, "source column"]
    empty: Reactions
    rows: Modes
    columns: Modes | None  # None if each antenna both sends and receives
    spectrum: Float[Carried, "2 _z _entry _y _x"]
    voxels: Voxels
    unit: Complex[Carried, ""]  # the factor on Σ v·χ·u
    tolerance: float = eqx.field(static=True)
    max_products: int = eqx.field(static=True)
    wavelength: float = eqx.field(static=True)  # the background's, in the solver's voxels

    def solve(self, coefficients: Coefficients) -> Solved:
        return self._solved(coefficients, self._incident)

    def solve_near(self, coefficients: Coefficients, near: Solved) -> Solved:
        return self._solved(coefficients, [near.derivative.v, near.derivative.u])

    def predict(self, coefficients: Coefficients) -> Solved:
        guesses = [each if place == self._smaller else None for place, each in enumerate(self._incident)]
        return self._solved(coefficients, guesses)._replace(derivative=None)

    def resolves(self, permittivity: Any) -> Any:
        return FEWEST_POINTS * permittivity**0.5 <= self.wavelength

    @property
    def _incident(self) -> list[Waves | None]:
        return [self.rows.incident, None if self.columns is None else self.columns.incident]

    @property
    def _smaller(self) -> int:
        return int(self.columns is not None and self.columns.incident.shape[1] < self.rows.incident.shape[1])

    def _solved(self, coefficients: Coefficients, guesses: Sequence[Waves | None]) -> Solved:
        """Solve for each set that has a guess."""
        law = Law(self.voxels, coefficients, vector=len(self.rows.incident) > 1)
        chi = law.value()
        totals, converged = list[Any](), list[Any]()
        for modes, guess in zip((self.rows, self.columns), guesses, strict=True):
            if modes is None or guess is None:
                totals.append(None)
                continue
            fields, flags = zip(*self._batches(chi, modes, guess), strict=True)
            totals.append(_joined(fields, guess))
            converged += flags
        pair = [self.rows.incident, (self.columns or self.rows).incident]
        pair[self._smaller] = totals[self._smaller]
        derivative = VolumeFields(totals[0], totals[1], self.unit, law)
        return Solved(reactions(self.unit, pair[0], chi, pair[1]), derivative, _all(converged))

    def _batches(self, chi: Tensor, modes: Modes, guess: Waves) -> list[tuple[Batch, Bool[Array, ""]]]:
        """The host deals the batches out over the devices. Within a trace they are one loop."""
        limit, places = np.asarray(self.max_products), range(len(modes.tolerances))

        def solve(place: Any) -> tuple[Batch, Bool[Array, ""]]:
            incident, start = _batch_of((modes.incident, guess), chi, place)
            return _total_fields(self.spectrum, chi, incident, start, on_host(on_host(modes.tolerances)[place]), limit)

        if tracing():
            return list(zip(*for_each(solve, jnp.asarray(places)), strict=True))
        return list(concurrently(lambda place: jax.block_until_ready(solve(np.asarray(place))), places, spread=True))


def _all(flags: list[Bool[Array, ""]]) -> Bool[Carried, ""]:
    return on_host(on_host(flags).all())


@traced_once
def _batch_of(sets: tuple[Waves, ...], chi: Tensor, place: Int[Carried, ""]) -> list[Batch]:
    """The last batch is filled up with zeros."""

    def batch(waves: Waves) -> Batch:
        parts = waves.reshape(len(waves), 2, -1, *chi.shape[1:])
        return jnp.take(parts, BATCH * place + np.arange(BATCH), axis=2, fill_value=0).transpose(1, 0, 3, 4, 2, 5)

    return list(map(batch, sets))


@traced_once
def _joined(batches: tuple[Batch, ...], like: Waves) -> Waves:
    waves = jnp.concatenate([each.transpose(1, 0, 4, 2, 3, 5) for each in batches], axis=2)
    return waves[:, :, : like.shape[1] // 2].reshape(like.shape)


@traced_once
def _total_fields(
    spectrum: Float[Carried, "2 _z _entry _y _x"],
    chi: Tensor,
    incident: Batch,
    guess: Batch,
    tolerance: Float[Carried, ""],
    limit: Int[Carried, ""],
) -> tuple[Batch, Bool[Array, ""]]:
    """The residual counts only where there is a medium, as much as that scatters."""
    count, tensor, given = incident.shape[1], Parts.of(chi[..., None, :]), Parts(*incident)
    mean = chi[:count, ..., None, :].mean(0)
    # A voxel's own polarisation weakens the field in it by a third. That is Jacobi's preconditioner.
    local = Parts.of(1 / (1 + (count > 1) * mean / 3))

    def size(fields: Parts) -> Float[Array, ""]:
        return jnp.sqrt((strength * (fields.real**2 + fields.imag**2).sum(0)).sum())

    strength = abs(mean)
    goal = tolerance * size(given)
    ended = cocg(Parts(*spectrum), lambda each: polarised(tensor, each), local, size, given, Parts(*guess), goal, limit)
    fields = ended.fields + local * ended.residual  # which is exact beyond the medium
    return jnp.stack([fields.real, fields.imag]), size(ended.residual) <= goal
