"""What the step asks of a prior."""

from abc import abstractmethod
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import numpy as np

from hpscnn.models.inversion.priors.local import Quadratic, local_system
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.unknowns import Image
from hpscnn.runtime.errors import InputError, ShapeError
from hpscnn.runtime.programs import on_host, tracing


@runtime_checkable
class System(Protocol):
    """A prior's part in one step, as a named tuple of arrays. A step δ adds δ·(2·gradient + R·δ) to its cost."""

    @property
    def gradient(self) -> Any:
        """Half the gradient of the prior's cost, at z."""

    @property
    def z(self) -> Any: ...
    @property
    def support(self) -> Any: ...
    @property
    def max_step(self) -> Any:
        """The most that a pixel may change."""

    def precision_product(self, z: Image) -> Image:
        """R·z, where R is the prior's precision."""

    def damped_product(self, step: Image) -> Image:
        """R·step, with any damping of the step."""

    def precondition(self, residual: Image) -> Image: ...


class AbstractPrior(eqx.Module):
    """All that the step knows of a prior."""

    @abstractmethod
    def system(self, data: Linearisation) -> tuple[System, Image]:
        """The prior's part in a step, and that step's right side."""

    @property
    def is_ours(self) -> bool:
        """Whether it comes with hpscnn, and so is known to be a pure function of its arrays."""
        return type(self).__module__.startswith("hpscnn.")


class Prior(AbstractPrior):
    """What is believed about an image. A prior of your own defines `about`, and gradients reach its fields."""

    @abstractmethod
    def about(self, image: Image, data: Linearisation) -> Quadratic:
        """The quadratic cost that stands for the prior near an image.

        `image` is [unknown, y, x], [unknown, z, y, x], or for holograms [unknown, z, x, y], less the background or
        the known medium. q comes first, then asinh(loss) and log(density) where they are sought. `data` has the data's
        `gradient()`, `hessian(change)` and `diagonal()`.
        """

    def system(self, data: Linearisation) -> tuple[System, Image]:
        problem = data.problem
        image = on_host(data.image) - problem.bounds.base
        if not tracing():
            image = jax.device_put(image)  # a prior of one's own may use the methods of JAX's arrays
        quadratic = self.about(image, data)
        if not isinstance(quadratic, Quadratic):
            raise InputError(f"{type(self).__name__}.about must return a models.Quadratic, not {type(quadratic)}")
        arrays = jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else np.asarray(leaf, np.float32), quadratic)
        for name, part in arrays._asdict().items():
            if not _fits(np.shape(part), image.shape):
                raise ShapeError(
                    f"{type(self).__name__}.about gave a {name} of shape {np.shape(part)}, "
                    f"for an image of shape {image.shape}"
                )
        # An unknown gain makes up for a fainter image, whose edges cost less: the tension would shrink it to nothing.
        scale = image if problem.channels[0].ignores_scale else None
        return local_system(
            arrays, image, problem.bounds, problem.least_amplitude, *data.gradient_and_diagonal(), scale
        )


def _fits(part: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    """Whether the one shape broadcasts to the other."""
    return len(part) <= len(whole) and all(a in (1, b) for a, b in zip(part[::-1], whole[::-1], strict=False))
