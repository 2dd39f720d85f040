"""Repeat the Gauss-Newton step, halve one that raises the cost, and decide when to stop."""

from typing import Any, NamedTuple

import numpy as np

from hpscnn.models.inversion.priors.interface import AbstractPrior
from hpscnn.models.inversion.problem import Linearisation, Solution
from hpscnn.models.inversion.step import Step, newton_step
from hpscnn.models.inversion.unknowns import Image

LINEAR = 0.02  # a change of d up to this share is predicted to within the solver's own error


class Effort(NamedTuple):
    """How hard to descend."""

    steps: int  # rejected ones included
    iterations: int = 8  # of CG, in each step
    tolerance: float = 0.0  # a step that changes the image by less than this share of it is the last
    linear: float = 0.0  # from a relative misfit below this, one more step is taken unchecked, and is the last
    backtracking: bool = True  # whether a rejected step is halved and tried again, or ends the descent
    relaxation: float = 0.0  # above 0, the share that sets the μ of `Relaxation`; such steps are never rejected


class Descent(NamedTuple):
    """Where a descent has ended. `data` are of the last image that was solved for, which `linear` leaves behind."""

    image: Image
    data: Any
    last: Step | None

    def solved(self) -> Linearisation:
        """The linearisation about the final image."""
        return moved(self.data, self.image)


def descend(data: Any, prior: AbstractPrior, effort: Effort) -> Descent:
    """From the image that `data` is about. A step whose solve fails is rejected like one that raises the cost."""
    problem, step, last, fraction = data.problem, None, None, 1.0
    signal = data.signal.sum()
    for _ in range(effort.steps if signal else 0):
        if step is None:
            measured = data.relaxed(effort.relaxation) if effort.relaxation else data
            last = step = newton_step(measured, prior, effort.iterations)
            if effort.linear and not data.excess.sum() > effort.linear**2 * signal:
                return Descent(np.asarray(step.take().image), data, step)
        move = step.take(fraction)
        tried = problem.linearise(move.image)
        rise = step.data.weights @ (tried.squared - data.squared) + float(move.penalty)
        if accepted := bool(rise <= 0 or (effort.relaxation and np.isfinite(rise))):
            data, step = tried, None
        fraction = 1.0 if accepted else fraction / 2
        if not float(move.size) > effort.tolerance or not (accepted or effort.backtracking):
            break
    return Descent(np.asarray(data.image), data, last)


def moved(data: Linearisation, image: Image) -> Linearisation:
    """The linearisation about a nearby image. It keeps the fields of each frequency whose data change little."""
    if np.array_equal(image, data.image):
        return data
    kept, predicted = list[Solution | None](), data.shifted(image).solutions
    for old, new, residual, signal in zip(data.solutions, predicted, data.residuals, data.signal, strict=True):
        shift = abs(complex(residual.gain)) * np.linalg.norm(new.solved.t - np.asarray(old.solved.t))
        kept.append(new if shift**2 <= LINEAR**2 * signal else None)
    return data.problem.linearise(image, kept)
