"""The one descent: repeat the Gauss-Newton step, halve one that raises the cost, and decide when to stop.

It is a pure function of arrays. On a CPU it is a Python loop over compiled pieces. Within a trace it is one loop, and
so on accelerators one program.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from hpscnn.models.inversion.priors.interface import AbstractPrior
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.step import Move, Step, newton_step
from hpscnn.models.inversion.unknowns import TINY, Image, Scalar
from hpscnn.runtime.execution import fused
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import choose, on_host, repeat, tracing
from hpscnn.runtime.progress import progress


class DescentOptions(NamedTuple):
    """How hard to descend."""

    steps: int  # rejected ones included
    iterations: int = 8  # of CG, in each step
    tolerance: float = 0.0  # a step that changes the image by less than this share of it is the last
    linear: float = 0.0  # from a relative misfit below this, one more step is taken unchecked, and is the last
    backtracking: bool = True  # whether a rejected step is halved and tried again, or ends the descent
    relaxation: float = 0.0  # above 0, the share that sets the μ of `Relaxation`; such steps are never rejected
    # The last three are for an operator that is far more expensive than its approximate Hessian.
    reweightings: int = 0  # further steps on the linear model within each step, with the prior's weights renewed
    momentum: float = 0.0  # Nesterov's. It speeds up what the data do not see, and only the prior moves
    check_last: bool = True  # whether the last step is solved for and checked like the others


class Descent(NamedTuple):
    """Where a descent has ended. `data` are of the last image that was solved for, which may be the one before."""

    image: Image
    data: Linearisation
    uncertainty: Scalar  # the error that the last step leaves, if the prior can tell it, and otherwise 0
    valid: Bool[Carried, ""]  # false if it ended because a step was not finite


class _State(NamedTuple):
    """What the loop carries. It leaves out the problem, which does not change."""

    solved_for: tuple  # the image, the solutions and the residuals of a `Linearisation`
    image: Image  # the result so far, which is without any momentum
    fraction: Scalar  # of the next step
    streak: Scalar  # the number of steps since one was rejected
    remaining: Scalar  # the number of steps that may still be tried
    size: Scalar  # of the last step
    uncertainty: Scalar


def descend(data: Linearisation, prior: AbstractPrior, options: DescentOptions) -> Descent:
    """From the image that `data` is about. A step whose solve fails is rejected like one that raises the cost."""
    if data.problem.is_fused and prior.is_ours:  # a prior of one's own may need the host
        # As arrays, these numbers can change without another compilation, which would include the solver's.
        numbers: Any = {
            name: np.asarray(getattr(options, name)) for name in ("steps", "iterations", "tolerance", "linear")
        }
        prior = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, prior)
        state = _descend_at_once(data, prior, options._replace(**numbers))
    else:
        state = _descend(data, prior, options)
    ended = Linearisation(data.problem, *state.solved_for)
    return Descent(on_host(state.image), ended, on_host(state.uncertainty), on_host(on_host(state.size) >= 0))


def _descend(data: Linearisation, prior: AbstractPrior, options: DescentOptions) -> _State:
    problem, steps = data.problem, list[tuple[Any, Step]]()

    def step_from(solved_for: tuple) -> Step:
        """On the host a rejected step is kept for its next try. A trace works it out again, to the same result."""
        if steps and steps[0][0] is solved_for:
            return steps[0][1]
        steps.clear()  # it holds the fields of an earlier image
        here = Linearisation(problem, *solved_for)
        step = newton_step(here.relaxed(options.relaxation) if options.relaxation else here, prior, options.iterations)
        if not tracing():
            steps.append((solved_for, step))
        return step

    def advance(state: _State) -> _State:
        here, step = Linearisation(problem, *state.solved_for), step_from(state.solved_for)
        move = _proposal(step, state, prior, options)
        is_last = ~(on_host(move.size) > options.tolerance) | (state.remaining == 1)
        unchecked = _is_nearly_linear(here, options.linear) | (is_last & (not options.check_last))
        state = state._replace(size=_single(move.size), uncertainty=_single(getattr(step.system, "uncertainty", 0)))
        bar.update()
        return choose(
            unchecked,
            lambda: state._replace(image=move.image, remaining=_single(0)),
            lambda: _checked(state, here, step, move, is_last, options),
        )

    has_signal = on_host([channel.signal for channel in problem.channels]).any()
    start, zero = on_host(data.image), _single(0)
    state = _State(_carried(data), start, _single(1), zero, _single(options.steps * has_signal), zero, zero)
    with progress(total=None if tracing() else options.steps, label="steps", patient=True, shown=not tracing()) as bar:
        return repeat(lambda old: choose(old.remaining > 0, lambda: advance(old), lambda: old), state, options.steps)


_descend_at_once = fused(_descend)


def _proposal(step: Step, state: _State, prior: AbstractPrior, options: DescentOptions) -> Move:
    """The move to try, before any momentum."""
    if not options.reweightings:
        return step.take(state.fraction)

    def reweighted(before: Move) -> Move:
        move = newton_step(step.data.shifted(before.image), prior, options.iterations).take()
        return move._replace(penalty=on_host(on_host(before.penalty) + on_host(move.penalty)))

    whole, start = repeat(reweighted, step.take(), options.reweightings), on_host(step.data.image)
    image = start + state.fraction * (on_host(whole.image) - start)
    size = _norm(image - on_host(state.image)) / _norm(image - step.data.problem.bounds.base)
    return Move(image, _single(state.fraction * on_host(whole.penalty)), _single(size))


def _checked(
    state: _State, here: Linearisation, step: Step, move: Move, is_last: Any, options: DescentOptions
) -> _State:
    """Solve at the end of a move, and keep it if the cost has not risen."""
    image, bounds = move.image, here.problem.bounds
    if options.momentum:
        share = _single(state.streak / (state.streak + 2)).clip(0, options.momentum)
        image = (on_host(image) + share * (on_host(image) - on_host(state.image))).clip(bounds.low, bounds.high)
    tried = here.problem.linearise(image, near=here.solutions)
    rise = step.data.weights @ (tried.squared - here.squared) + on_host(move.penalty)
    accepted = tried.converged & (rise < np.inf if options.relaxation else rise <= 0)
    remaining = _single((state.remaining - 1) * ~is_last)
    rejected = state._replace(
        fraction=_single(state.fraction / 2), streak=_single(0), remaining=_single(remaining * options.backtracking)
    )
    kept = state._replace(
        solved_for=_carried(tried),
        image=move.image,
        fraction=_single(1),
        streak=_single(state.streak + 1),
        remaining=remaining,
    )
    return choose(accepted, lambda: kept, lambda: rejected)


def _carried(data: Linearisation) -> tuple:
    return data.image, list(data.solutions), list(data.residuals)


def _is_nearly_linear(data: Linearisation, misfit: float | Scalar) -> Bool[Carried, ""]:
    """Whether the residual beyond the noise is within this share of the signal. A share of 0 never holds."""
    noise, signal = on_host([(each.noise, each.signal) for each in data.problem.channels]).T
    return on_host(~((data.squared - noise).clip(0).sum() > misfit**2 * signal.sum()) & (misfit > 0))


def _norm(image: Image) -> Scalar:
    return on_host(image.__array_namespace__().sqrt((image**2).sum() + TINY))


def _single(value: Any) -> Scalar:
    return on_host(value).astype(np.float32)
