"""The one interface of every solver: a prediction from a medium's coefficients, with its JVP and its VJP."""

from abc import abstractmethod
from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Inexact

from hpscnn.runtime.parallel import Carried

Coefficients = Inexact[Carried, "coefficient *_pixel"]  # a `Contrast`'s mass, and its stiffness if it has one
Box = tuple[tuple[float, float], ...]  # from where to where along z, y and x, in sides from the centre
Prediction = Complex[Carried, "*_reading"]
Reactions = Complex[Carried, "_row _column"]  # the prediction between two sets of waves


@runtime_checkable
class Derivative(Protocol):
    """The derivative J of a prediction by the coefficients. Re Σ x·project(δ) = Re Σ δ·back_project(x)."""

    def project(self, change: Any) -> Any:
        """J·change: the JVP."""

    def back_project(self, x: Any) -> Any:
        """Jᵀ·x: the VJP in JAX's convention, which has no conjugate. It is real where the coefficients must be."""


class Solved(NamedTuple):
    """One solve. Under `jit`, a caller that reads only the prediction does not pay for the derivative."""

    prediction: Prediction
    derivative: Any  # a `Derivative`, and a pytree
    converged: Bool[Array, ""]  # false if an iteration missed its tolerance, or a factorisation lost its digits
    factors: Any = None  # what `AntennaOperator.extended` needs to solve again in this medium


class Operator(eqx.Module):
    """A solver at one frequency, with all that does not depend on the medium. All samples share it."""

    @abstractmethod
    def solve(self, coefficients: Coefficients) -> Solved:
        """Predict the readings. It never raises for a wild medium: the caller must look at `converged`."""

    @abstractmethod
    def resolves(self, permittivity: Any) -> Any:
        """Whether its prediction means anything in a material of this 1 + q."""


class AntennaOperator(Operator):
    """An operator between the few combinations of antennas that an object can tell apart.

    The readings are d = left·prediction·rightᵀ, where `left` and `right` have orthonormal columns. Its derivative is a
    `Fields`, which also gives the Hessian's diagonal cheaply.
    """

    left: eqx.AbstractVar[Complex[Carried, "receiver row"]]
    right: eqx.AbstractVar[Complex[Carried, "source column"]]
    empty: eqx.AbstractVar[Reactions]  # the prediction without any object: direct waves, and the solver's own error
    real: eqx.AbstractClassVar[bool]  # whether it takes only a real mass, and works in real arithmetic

    def solve_near(self, coefficients: Coefficients, near: Solved) -> Solved:
        """`solve`, where an iteration may start from the solution for a similar medium."""
        return self.solve(coefficients)

    def predict(self, coefficients: Coefficients) -> Solved:
        """`solve` without the derivative, which may be cheaper."""
        return self.solve(coefficients)._replace(derivative=None)

    def extended(self, solved: Solved, multipliers: Reactions) -> Any:
        """The derivative with the fields of the least volume sources that add ∫v·v̄·multipliers to the prediction."""
        raise TypeError(f"{type(self).__name__} takes no volume sources")


class Needs(NamedTuple):
    """What a medium asks of an `AntennaOperator`."""

    permittivity: float = 1.0  # the highest in which waves travel
    lossy: bool = False
    stiffness: bool = False  # whether the equation has one: in TE, or with a density
    cells: bool = True  # whether pixels are constant cells, or samples of a band-limited function
    compact: bool = False  # whether it lies within the inscribed disc
    direct: bool = False  # whether it comes so near the antennas that no sum of modes gives their fields
    finer: int = 0  # terms to add to the leaves' polynomials
    highest_kbar: float = 0.0  # of the scan, whose frequencies may then share one compiled solver
    certain: bool = False  # whether `permittivity` is the user's word, and no estimate that may be wild
    box: Box | None = None  # in 3D, the part of the cube beyond which the medium may be taken for the background
