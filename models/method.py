"""The interface that every reconstruction method shares, and the one that training drives."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.survey import Survey, survey_of, unmodelled
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.grid import resample
from hpscnn.physics.images import GridImage
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError, ShapeError
from hpscnn.runtime.execution import as_on_accelerators
from hpscnn.runtime.parallel import Carried, concurrently, device_batches, per_device
from hpscnn.runtime.programs import compiled
from hpscnn.runtime.scope import arithmetic, own_call

Images = Float[Carried, "sample *_unknown n n"]  # of q, unless a learned method has an axis of unknowns
Inputs = dict[str, Any]  # named float32 arrays: one sample's for a block, with a leading sample axis elsewhere
Result = TypeVar("Result")


class Method(eqx.Module):
    """Turns measurements into estimates of q. `models.reconstruct` adds the misfit and the verdict."""

    name: eqx.AbstractClassVar[str]
    threadsafe: ClassVar[bool] = False  # whether it may work on several samples at once
    any_square: ClassVar[bool] = False  # whether it takes a square that has grown
    from_known: ClassVar[bool] = False  # and whether a known medium

    @abstractmethod
    def estimates(self, measurements: Measurements) -> list[Images]:
        """Successive estimates, on any grid, for at most one sample per local device. The last is the result."""

    @property
    def is_mapped(self) -> bool:
        """Whether `estimates` is now one program over all devices, so that samples should come in batches."""
        return False

    def hurried(self) -> "Method":
        """A faster and less accurate setting of this method, if it has one."""
        return self

    def estimate(self, survey: Survey) -> Estimate:
        """One sample's medium with its status. A method that knows more of it than q overrides this."""
        return self.estimate_from([each[0] for each in self.estimates(survey.measurements)])

    def estimate_from(self, history: Sequence[Float[Carried, "n n"]]) -> Estimate:
        """The same from one sample's `estimates`."""
        *earlier, last = (np.asarray(each, np.float32) for each in history)
        return Estimate(GridImage.of_samples(last), self.name, earlier)

    def volume(self, specimen: HologramSurvey) -> Estimate:
        """The object of holograms."""
        raise InputError(f"{self.name} has no meaning for holograms. Use --method=newton, or fbp for the linear image")

    def check(self, acquisition: Acquisition) -> None:
        """Refuse what this method cannot model."""
        if what := unmodelled(acquisition):
            raise InputError(f"{self.name} cannot model {what}. Use --method=newton")


class Inverting(Method):
    """A method that works from each sample's survey."""

    threadsafe: ClassVar[bool] = True

    @abstractmethod
    def estimate(self, survey: Survey) -> Estimate: ...

    @own_call()
    def estimates(self, measurements: Measurements) -> list[Images]:
        self.check(measurements.acquisition)
        made = for_each_survey(lambda _, survey: self.estimate(survey), measurements)
        # Samples may have taken other routes. The shorter ones wait at their start.
        n, count = max(len(each.medium.q) for each in made), max(len(each.history) for each in made)
        stages = [
            np.pad(each.on_grid(each.history, n), ((count - len(each.history), 0), (0, 0), (0, 0)), "edge")
            for each in made
        ]
        return list(np.stack(stages, axis=1))


def for_each_survey(job: Callable[[int, Survey], Result], measurements: Measurements) -> list[Result]:
    """Run a job on each sample's index and survey, side by side."""
    rows = range(len(measurements))
    return list(concurrently(lambda row: job(row, survey_of(measurements.samples(np.array([row])))), rows))


@dataclass(frozen=True)
class Architecture:
    """The sizes of a learned method's networks. The defaults are the paper's."""

    grid: int = 192  # the networks' images are grid × grid
    channels: int = 36  # of a refinement block
    angles: int = 192  # of the polar grid; it has half as many radii
    fourier_modes: int = 40  # of FYNet's periodic convolutions
    polar_channels: int = 24  # of FYNet and of the CNNs of MFISNet and WBENet
    frequency: int | None = None  # if given, every block sees only the frequency of this index
    unknowns: tuple[str, ...] = ()  # if given, the networks correct these in `newton`'s image
    passes: int = 0  # if above 0, one network does that, at most so many times
    two_kinds: bool = False  # whether media with jumps and those without each have such a network
    end_to_end: bool = False  # whether a last stage tunes all blocks together, through the solver


@dataclass(frozen=True)
class TrainingStage:
    """One block's turn in training."""

    name: str
    frequencies: tuple[int, ...]  # the rising indices of the frequencies that it reads
    first_guess: bool = False  # it maps the data of one frequency to an image, so it needs many potentials
    effort: float = 1.0  # its share of training steps, relative to a refinement block's
    calibration: int = 64  # how many samples `Block.calibrated` sees
    rate: float = 1.0  # its learning rate, relative to a refinement block's
    rehearsed: bool = False  # its block learns from media that were never simulated, and from its own estimates
    validated: bool = False  # its block is calibrated on the validation samples, and sees no others
    jumps: bool | None = None  # if given, it is rehearsed only on the media with jumps, or on those without
    tuning: bool = False  # its block holds all earlier ones, and takes as many steps as `--end_to_end` says


class Block(eqx.Module):
    """A network with the fixed scales around it. Training changes `network` and nothing else."""

    network: eqx.AbstractVar[Any]
    # If true, every input is [channel, y, x], and training may turn and mirror them along with the target.
    symmetric: ClassVar[bool] = False
    one_at_a_time: ClassVar[bool] = False  # whether it runs a solver, whose memory a batch would multiply

    @abstractmethod
    def __call__(self, inputs: Inputs) -> Float[Array, "*unknown n n"]:
        """Estimate one sample's medium."""

    @abstractmethod
    def calibrated(self, inputs: Inputs, targets: Images) -> "Block":
        """Set the fixed scales from a batch of training samples, held in NumPy arrays."""

    def loss(self, inputs: Inputs, target: Float[Array, "*unknown n n"]) -> Float[Array, ""]:
        """One sample's squared error, scaled to be about 1 before training."""
        return ((self(inputs) - target) ** 2).mean()

    def over_batch(self, function: Callable[..., Any], *batch: Any) -> Any:
        """Map one of its methods over the leading axis of some arrays."""
        if self.one_at_a_time:
            return jax.lax.map(lambda sample: function(*sample), batch)
        return jax.vmap(function)(*batch)

    def with_network(self, network: Any) -> "Block":
        """The same fixed scales around another network."""
        return eqx.tree_at(lambda block: block.network, self, network, is_leaf=lambda node: node is None)


def apply_block(block: Block, inputs: Inputs) -> Images:
    """Run a block on each sample of a batch."""
    count = len(jax.tree.leaves(inputs)[0])
    if as_on_accelerators() and count > 1:  # a single sample stays on the device of the thread that works on it
        if count <= jax.local_device_count():
            return np.asarray(_apply_on_devices(block, inputs))
        parts = (
            apply_block(block, jax.tree.map(itemgetter(rows), inputs))[:new] for rows, new in device_batches(count)
        )
        return np.concatenate(list(parts))
    samples = [jax.tree.map(itemgetter(row), inputs) for row in range(count)]
    return np.stack(list(concurrently(lambda sample: np.asarray(_apply(block, sample)), samples)))


@compiled
def _apply(block: Block, inputs: Inputs) -> Float[Array, "*unknown n n"]:
    return block(inputs)


_apply_on_devices = per_device(lambda block, inputs: block(inputs))
_history_on_devices = per_device(lambda model, d: jnp.stack(model.history(d)))


class Learned(Method):
    """A chain of blocks that are trained one after another. `blocks` holds those trained so far.

    Every leaf of a block is an array, and `new_block` gives a template to load a stored block into.
    """

    acquisition: Acquisition = eqx.field(static=True)
    architecture: Architecture = eqx.field(static=True)
    blocks: tuple[Block, ...] = ()
    threadsafe: ClassVar[bool] = True
    allows_gaps: ClassVar[bool] = False  # whether entries of d may be missing
    tolerance: ClassVar[float] = 1e-6  # by how much a frequency may differ from that of training

    @classmethod
    def untrained(cls, acquisition: Acquisition, architecture: Architecture) -> "Learned":
        """A model without blocks. A method with more than one design chooses it here."""
        return cls(acquisition, architecture)

    @property
    def image_shape(self) -> tuple[int, ...]:
        """Of what a block makes of one sample."""
        return self.architecture.grid, self.architecture.grid

    @property
    @abstractmethod
    def stages(self) -> tuple[TrainingStage, ...]:
        """All stages, trained or not. Raises `InputError` if the method cannot use the acquisition."""

    def block_inputs(self, stage: int, d: Any, previous: Any) -> Inputs:
        """What a stage's block sees of one sample, as a pure function. `d` holds only the stage's frequencies."""
        raise InputError(f"{self.name} decides on the host what to solve, so it is no pure function. Use reconstruct")

    def inputs(self, stage: int, measurements: Measurements, previous: Images | None) -> Inputs:
        """What a stage's block sees, for at most one sample per local device. This is where the solver runs.

        `measurements` holds only the stage's frequencies; `previous` is the estimate of the stage before.
        """
        each = [
            self.block_inputs(stage, d, None if previous is None else previous[row])
            for row, d in enumerate(measurements.d)
        ]
        return jax.tree.map(lambda *values: np.stack(values), *each)

    @abstractmethod
    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        """The block that a stage's training starts from, before `calibrated`. All earlier blocks are present."""

    def targets(self, stage: int, measurements: Measurements) -> Images:
        """What a stage learns to produce, from the measurements' truth."""
        return self.target(stage, resample(np.asarray(measurements.q, np.float32), self.architecture.grid))

    def target(self, stage: int, q: Float[np.ndarray, "sample n n"]) -> Float[np.ndarray, "sample n n"]:
        """The same from q on the networks' grid."""
        return q

    def with_block(self, block: Block) -> "Learned":
        """Append the block of the next stage."""
        return replace(self, blocks=(*self.blocks, block))

    def chain(self) -> Sequence[Block]:
        """The blocks that make the estimates, one for each of the first stages. Tuning replaces them by copies."""
        return self.blocks

    @property
    def predict(self) -> Callable[[Shaped[Carried, "..."]], Float[Array, "n n"]]:
        """The whole method as a pure function, from d [frequency, receiver, source] to q on the networks' grid.

        It works under jit, vmap and pmap, and has gradients by d and by the model's weights. For that, a method with a
        solver turns 64-bit mode on.
        """
        # `jax.jit` hashes its function. A bound method would hash the weights, and arrays have no hash.
        return jax.tree_util.Partial(_last_estimate, self)

    def history(self, d: Shaped[Carried, "..."]) -> list[Float[Array, "n n"]]:
        """The estimate after each block. A gradient keeps only these, and works each block out again."""
        expected = len(self.acquisition.kbar), *self.acquisition.antennas.shape
        if d.shape != expected or not np.iscomplexobj(d):
            raise ShapeError(f"d must be complex [frequency, receiver, source] = {expected}, not {d.dtype}{d.shape}")
        if not self.blocks:
            raise InputError(f"this {self.name} model has no trained block")
        d, estimates = jnp.asarray(d, jnp.complex64), list[Any]()
        with arithmetic():
            for stage, block in enumerate(self.chain()):

                def refine(block: Block, d: Array, previous: Array | None, stage: int = stage) -> Array:
                    return block(self.block_inputs(stage, d, previous))

                seen = d[np.array(self.stages[stage].frequencies)]
                if estimates:
                    estimates.append(_unless_failed(jax.checkpoint(refine), block, seen, estimates[-1]))
                else:
                    estimates.append(refine(block, seen, None))
        return estimates

    @property
    def is_mapped(self) -> bool:
        return as_on_accelerators() and type(self).block_inputs is not Learned.block_inputs

    @own_call()
    def estimates(self, measurements: Measurements) -> list[Images]:
        if self.is_mapped and self.blocks:
            d = np.zeros((len(measurements), len(self.acquisition.kbar), *measurements.d.shape[2:]), np.complex64)
            for stage in range(len(self.chain())):
                d[:, list(self.stages[stage].frequencies)] = self.seen_by(stage, measurements).d
            return list(np.asarray(_history_on_devices(self, d)).swapaxes(0, 1))
        estimates: list[Images] = []
        for index, block in enumerate(self.chain()):
            seen = self.seen_by(index, measurements)
            estimates.append(apply_block(block, self.inputs(index, seen, estimates[-1] if estimates else None)))
        return estimates

    def sees(self, antennas: Antennas) -> bool:
        """Whether these are the antennas of training."""
        return antennas.matches(self.acquisition.antennas)

    def seen_by(self, stage: int, measurements: Measurements) -> Measurements:
        """The part of `measurements` that a stage reads. Refuses measurements unlike those of training."""
        given = measurements.acquisition
        self.check(given)
        if not self.sees(given.antennas):
            raise InputError(f"this {self.name} model was trained on other antennas. Use --method=newton")
        wanted = self.acquisition.kbar[list(self.stages[stage].frequencies)]
        found = np.isclose(wanted[:, None], given.kbar, rtol=self.tolerance)
        if not found.any(1).all():
            raise InputError(
                f"this {self.name} model was trained on kbar = {_listed(self.acquisition)}, "
                f"and the input has {_listed(given)}. Use --method=newton"
            )
        nearest = np.unique(abs(wanted[:, None] - given.kbar).argmin(1))
        seen = measurements if len(nearest) == len(given.kbar) else measurements.frequencies(nearest)
        if not self.allows_gaps and np.isnan(seen.d).any():
            raise InputError(f"{self.name} needs every entry of d, and some are missing. Use --method=newton")
        return seen


def _unless_failed(refine: Callable[..., Array], block: Block, d: Array, previous: Array) -> Float[Array, "n n"]:
    """Pass on an estimate that is not finite.

    The branch also bounds a gradient's memory. Without it, XLA's CPU scheduler works out all blocks again at once.
    """
    return jax.lax.cond(jnp.isfinite(previous).all(), lambda: refine(block, d, previous), lambda: previous)


def _last_estimate(model: Learned, d: Shaped[Carried, "..."]) -> Float[Array, "n n"]:
    return model.history(d)[-1]


def _listed(acquisition: Acquisition) -> str:
    return ", ".join(f"{kbar:g}" for kbar in acquisition.kbar)
