"""One frequency of antennas, as a `Channel`. By reciprocity its gradient and its Hessian are matrix products."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hpscnn.models.inversion.antennas.residual import Readings, Residual, Variance, compare, relax, weigh
from hpscnn.models.inversion.instrument import UNIT
from hpscnn.models.inversion.problem import Channel
from hpscnn.models.inversion.unknowns import Image, Material, Scalar, Slopes, coefficients_of
from hpscnn.physics.fields import Fields
from hpscnn.physics.operator import AntennaOperator, Coefficients, Reactions, Solved
from hpscnn.runtime.programs import on_host
from hpscnn.runtime.traces import traced_once


class AntennaSolution(NamedTuple):
    """One frequency's solve, with the derivative of its coefficients by the image."""

    solved: Solved
    slopes: Slopes

    @property
    def converged(self) -> Any:
        return self.solved.converged

    def project(self, change: Image) -> Reactions:
        """The change of the prediction that a small change of the image makes."""
        if isinstance(self.solved.derivative, Fields):
            return _project(self.solved.derivative, self.slopes, change)
        return self.solved.derivative.project(_of_coefficients(self.slopes, change))


class AntennaChannel(Channel):
    """The readings are compared with the operator's prediction less the `offset`, which it predicts of no object."""

    operator: AntennaOperator
    readings: Readings
    variance: Variance
    offset: Reactions
    share: Scalar  # of the top frequency
    outside: Scalar  # the part of ‖d‖² beyond the operator's range, which no medium can explain

    @property
    def solver(self) -> AntennaOperator:
        return self.operator

    @property
    def energy(self) -> Scalar:
        return self.variance.energy

    @property
    def noise(self) -> Scalar:
        return on_host(self.variance.noise * self.variance.count)

    @property
    def signal(self) -> Scalar:
        return self.variance.signal

    @property
    def ignores_scale(self) -> bool:
        return self.readings.gains == UNIT

    def solve(self, material: Material, image: Image) -> AntennaSolution:
        coefficients, slopes = coefficients_of(material, self.share, image)
        return AntennaSolution(self.operator.solve(coefficients), slopes)

    def predict(self, material: Material, image: Image) -> AntennaSolution:
        """A solution that can be compared with the readings, and has no derivative."""
        coefficients, slopes = coefficients_of(material, self.share, image)
        return AntennaSolution(self.operator.predict(coefficients), slopes)

    def solve_near(self, material: Material, image: Image, near: AntennaSolution) -> AntennaSolution:
        coefficients, slopes = coefficients_of(material, self.share, image)
        return AntennaSolution(self.operator.solve_near(coefficients, near.solved), slopes)

    def compare(self, solution: AntennaSolution) -> Residual:
        return compare(self.readings, self.variance, solution.solved.prediction, self.offset)

    def gradient(self, solution: AntennaSolution, residual: Residual, total: Image, diagonal: Image | None) -> tuple:
        fields, slopes = solution.solved.derivative, solution.slopes
        return _gradient(fields, slopes, residual.adjoint_source, residual.coverage, total, diagonal)

    def hessian(self, solution: AntennaSolution, residual: Residual, change: Image, total: Image) -> Image:
        return _hessian(solution.solved.derivative, solution.slopes, self.readings, residual, change, total)

    def shifted(self, solution: AntennaSolution, change: Image) -> AntennaSolution:
        prediction = on_host(solution.solved.prediction) + on_host(solution.project(change))
        return solution._replace(solved=solution.solved._replace(prediction=prediction))

    def relaxed(self, solution: AntennaSolution, share: float) -> tuple[AntennaSolution, Residual]:
        """The derivative is then taken with the fields that would explain the data."""
        solved = solution.solved
        residual, multipliers = relax(
            self.readings, self.variance, solved.prediction, self.offset, solved.derivative, np.asarray(share)
        )
        extended = solved._replace(derivative=self.operator.extended(solved, multipliers))
        return solution._replace(solved=extended), residual

    def seen(self, residual: Residual, change: Reactions) -> Reactions:
        """What the readings show of a change of the prediction, beyond what the gains take up."""
        return weigh(*jax.tree.map(on_host, (self.readings, residual, change)))

    def gradient_of_noise(
        self, solution: AntennaSolution, residual: Residual, random: np.random.Generator, total: Image
    ) -> Image:
        """The gradient for a draw of noise as large as the weight supposes. Its covariance is the Hessian."""
        noise = random.normal(size=(*self.offset.shape, 2)).astype(np.float32).view(np.complex64)[..., 0]
        source = (on_host(residual.curvature) ** 0.5 * self.seen(residual, noise)).astype(np.complex64)
        return self.gradient(solution, residual._replace(adjoint_source=source), total, None)[0]


@traced_once
def _project(fields: Fields, slopes: Slopes, change: Image) -> Reactions:
    return fields.project(_of_coefficients(slopes, change))


@traced_once
def _gradient(
    fields: Fields, slopes: Slopes, source: Reactions, coverage: Scalar, total: Image, diagonal: Image | None
) -> tuple[Image, Image | None]:
    if diagonal is not None:
        diagonal = _with_diagonal(diagonal, slopes, coverage, fields.sensitivity())
    return _with_gradient(total, slopes, fields.back_project(source.conj())), diagonal


@traced_once
def _hessian(
    fields: Fields, slopes: Slopes, readings: Readings, residual: Residual, change: Image, total: Image
) -> Image:
    """In one program, because on a small grid to start one takes as long as its arithmetic."""
    source = residual.curvature * weigh(readings, residual, _project(fields, slopes, change))
    return _with_gradient(total, slopes, fields.back_project(source.conj()))


class VolumeChannel(AntennaChannel):
    """In 3D the host deals the modes of a solve out over the devices, and the derivative runs as several programs.

    Those are slow to compile, and so are shared by the gradient and the Hessian, and among the frequencies.
    """

    spreads_itself: ClassVar[bool] = True

    def gradient(self, solution: AntennaSolution, residual: Residual, total: Image, diagonal: Image | None) -> tuple:
        fields, slopes = solution.solved.derivative, solution.slopes
        if diagonal is not None:
            diagonal = _with_diagonal(diagonal, slopes, residual.coverage, fields.sensitivity())
        return _with_gradient(total, slopes, fields.back_project(on_host(residual.adjoint_source).conj())), diagonal

    def hessian(self, solution: AntennaSolution, residual: Residual, change: Image, total: Image) -> Image:
        source = on_host(residual.curvature) * self.seen(residual, on_host(solution.project(change)))
        return self.gradient(solution, residual._replace(adjoint_source=source), total, None)[0]


@traced_once
def _of_coefficients(slopes: Slopes, change: Image) -> Coefficients:
    return (slopes * change[:, None]).sum(0)


@traced_once
def _with_gradient(total: Image, slopes: Slopes, gradient: Coefficients) -> Image:
    """Add a gradient by the coefficients, as one by the image."""
    return total + (slopes * gradient).real.sum(1)


@traced_once
def _with_diagonal(diagonal: Image, slopes: Slopes, coverage: Scalar, sensitivity: Coefficients) -> Image:
    return diagonal + (coverage * ((slopes * slopes.conj()).real * sensitivity).sum(1)).astype(jnp.float32)
