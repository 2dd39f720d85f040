"""The least-squares problem of one sample, for any instrument, and its linearisation about an image."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from hpscnn.models.inversion.unknowns import Bounds, Image, Material, Scalar
from hpscnn.physics.operator import Operator
from hpscnn.runtime.execution import fused, fusing
from hpscnn.runtime.parallel import Carried, concurrently
from hpscnn.runtime.programs import on_host, tracing

Solution = Any  # what a channel keeps of one solve, as a pytree with `converged`
Residual = Any  # and of its comparison with the readings, as a pytree with `squared`, `weight` and `shares`


class Channel(eqx.Module):
    """The readings of one frequency, with the operator, the instrument and the detector that predict them.

    Its cost is weight·squared. Its `shares` are the cost over that of no object, and the cost beyond the noise's.
    The methods that take a `total` add their result to it.
    """

    spreads_itself: ClassVar[bool] = False  # whether it deals its own work out over the devices, from the host

    @property
    @abstractmethod
    def solver(self) -> Operator:
        """Its operator. Channels that share one can share their solutions."""

    @property
    @abstractmethod
    def energy(self) -> Scalar:
        """The squared norm of what the object does to the readings, their noise included."""

    @property
    @abstractmethod
    def noise(self) -> Scalar:
        """The part of a residual's `squared` that noise accounts for."""

    @property
    @abstractmethod
    def signal(self) -> Scalar:
        """The `energy` less that of the noise."""

    @property
    def ignores_scale(self) -> bool:
        """Whether an unknown gain makes up for a fainter image."""
        return False

    def unweighted(self, residual: Residual) -> Scalar:
        """‖r‖² in the norm of the `energy`."""
        return residual.squared

    @abstractmethod
    def solve(self, material: Material, image: Image) -> Solution:
        """Run the operator."""

    def solve_near(self, material: Material, image: Image, near: Solution) -> Solution:
        """The same, where an iteration may start from the solution for a similar image."""
        return self.solve(material, image)

    @abstractmethod
    def compare(self, solution: Solution) -> Residual:
        """The residual r, with the nuisance parameters that fit best."""

    @abstractmethod
    def gradient(self, solution: Solution, residual: Residual, total: Image, diagonal: Image | None) -> tuple:
        """weight·J*·r and, unless `diagonal` is None, an estimate of the Hessian's diagonal."""

    @abstractmethod
    def hessian(self, solution: Solution, residual: Residual, change: Image, total: Image) -> Image:
        """weight·J*·J·change, or a cheap approximation of it."""

    @abstractmethod
    def shifted(self, solution: Solution, change: Image) -> Solution:
        """The solution that the linear model predicts after a change of the image. Nothing is solved."""

    def relaxed(self, solution: Solution, share: float) -> tuple[Solution, Residual]:
        """The same solve under a norm that forgives cycle skipping, where the instrument has one."""
        return solution, self.compare(solution)


class LeastSquares(eqx.Module):
    """Σ weight·‖d − F[image]‖² over the channels, for images within bounds. It holds only arrays."""

    channels: tuple[Channel, ...]
    material: Material
    bounds: Bounds
    least_amplitude: Scalar  # about the least q that could scatter as strongly as the data show
    top: Scalar  # the highest kbar
    edge_scale: Scalar = eqx.field(
        default_factory=lambda: np.ones(())
    )  # a factor on the cost of an edge between two pixels

    def linearise(
        self, image: Image, earlier: Sequence[Solution | None] = (), near: Sequence[Solution | None] = ()
    ) -> "Linearisation":
        """Solve at every frequency, side by side, except where there is an `earlier` solution for this image.

        An iterative solver starts from any solutions for an image `near` this one.
        """
        known, near = (each or [None] * len(self.channels) for each in (earlier, near))
        if self.is_fused:  # all on one device, where the steps will need their fields
            pairs = [
                _solved(channel, self.material, image, start) if old is None else (old, channel.compare(old))
                for channel, old, start in zip(self.channels, known, near, strict=True)
            ]
            return Linearisation(self, image, *map(list, zip(*pairs, strict=True)))

        def solve(index: int) -> Solution:
            return (
                _solution(self.channels[index], self.material, image, near[index])
                if known[index] is None
                else known[index]
            )

        return Linearisation.of(self, image, _side_by_side(solve, len(self.channels)))

    @property
    def is_fused(self) -> bool:
        """Whether the host runs it as few, large programs."""
        return fusing() and not self.channels[0].spreads_itself

    def kept_from(self, data: "Linearisation") -> list[Solution | None]:
        """Those of another problem's solutions that came from the same solvers, as `earlier` ones."""
        made = {id(channel.solver): solution for channel, solution, _ in data.parts}
        return [made.get(id(channel.solver)) for channel in self.channels]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Linearisation:
    """J, the derivative of the data by the image, and the residuals r. Its methods solve no equation."""

    problem: LeastSquares
    image: Image
    solutions: Sequence[Solution]
    residuals: Sequence[Residual]

    @classmethod
    def of(cls, problem: LeastSquares, image: Image, solutions: Sequence[Solution]) -> "Linearisation":
        """Compare each channel's solution with its readings."""
        pairs = zip(problem.channels, solutions, strict=True)
        return cls(problem, image, list(solutions), [channel.compare(solution) for channel, solution in pairs])

    @property
    def parts(self) -> Iterator[tuple[Any, Solution, Residual]]:
        """Each channel with its solution and its residual."""
        return zip(self.problem.channels, self.solutions, self.residuals, strict=True)

    @property
    def count(self) -> int:
        """The number of frequencies."""
        return len(self.solutions)

    @property
    def converged(self) -> Bool[Carried, ""]:
        """Whether every solve has."""
        return on_host(on_host([solution.converged for solution in self.solutions]).all())

    @property
    def squared(self) -> Float[Carried, " frequency"]:
        """‖r‖² of each channel."""
        return on_host([residual.squared for residual in self.residuals])

    @property
    def weights(self) -> Float[Carried, " frequency"]:
        """The factor on each channel's ‖r‖²."""
        return on_host([residual.weight for residual in self.residuals])

    @property
    def shares(self) -> Float[Carried, " 2"]:
        """The sum of the channels' `shares`."""
        return on_host([residual.shares for residual in self.residuals]).sum(0)

    def gradient(self) -> Image:
        """Σ weight·J*·r, which points downhill."""
        return self._sum_gradients(None)[0]

    def diagonal(self) -> Image:
        """An estimate of the Hessian's diagonal."""
        return self.gradient_and_diagonal()[1]

    def gradient_and_diagonal(self) -> tuple[Image, Image]:
        """Both, from one program."""
        return self._sum_gradients(self._zero)

    def hessian(self, change: Image) -> Image:
        """Σ weight·J*·J·change, less what the nuisance parameters would take up."""
        total = self._zero
        for channel, solution, residual in self.parts:
            total = channel.hessian(solution, residual, change, total)
        return total

    def shifted(self, image: Image) -> "Linearisation":
        """About another image, with the same derivative and the readings that it predicts there."""
        change = on_host(image) - on_host(self.image)
        return self.of(self.problem, image, [channel.shifted(solution, change) for channel, solution, _ in self.parts])

    def relaxed(self, share: float) -> "Linearisation":
        """Under the norm of wavefield reconstruction, which forgives cycle skipping."""
        solutions, residuals = zip(*(channel.relaxed(each, share) for channel, each, _ in self.parts), strict=True)
        return replace(self, solutions=solutions, residuals=residuals)

    @property
    def _zero(self) -> Image:
        return np.zeros(self.image.shape, np.float32)

    def _sum_gradients(self, diagonal: Image | None) -> Any:
        total = self._zero
        for channel, solution, residual in self.parts:
            total, diagonal = channel.gradient(solution, residual, total, diagonal)
        return total, diagonal


def _solution(channel: Channel, material: Material, image: Image, near: Solution | None) -> Solution:
    return channel.solve(material, image) if near is None else channel.solve_near(material, image, near)


@fused
def _solved(channel: Channel, material: Material, image: Image, near: Solution | None) -> tuple[Solution, Residual]:
    solution = _solution(channel, material, image, near)
    return solution, channel.compare(solution)


def _side_by_side(solve: Callable[[int], Solution], count: int) -> list[Solution]:
    """Threads cannot share a trace. The most expensive go first, and each thread waits, so that they end together."""
    if tracing() or count == 1:
        return [solve(index) for index in range(count)]

    def finished(index: int) -> Solution:
        solution = solve(index)
        jax.block_until_ready(solution.converged)
        return solution

    return list(concurrently(finished, reversed(range(count))))[::-1]
