"""What an experiment compares: models trained for it, shipped models, methods without training, and a floor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float

from hpscnn.eval.experiments.datasets import Dataset
from hpscnn.eval.experiments.protocol import Protocol
from hpscnn.eval.experiments.receipts import read_receipt, write_receipt
from hpscnn.models.choice import PRETRAINED
from hpscnn.models.method import Images, Learned, Method
from hpscnn.models.methods.hps_cnn import HPSCNN
from hpscnn.models.table import METHODS, is_own, learned_method, method_class
from hpscnn.models.weights.checkpoint import MANIFEST, load_model, read_manifest, trained_on
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.cluster import is_leader
from hpscnn.train.settings import Settings, as_stored, settings_for
from hpscnn.train.training import train_model

MEAN = "mean training potential"
HIGHEST_ONLY = "highest frequency only"
READ_AT_ONCE = 64  # potentials


@dataclass(frozen=True)
class Contender(ABC):
    """A method that is ready to be scored once the jobs that it `needs` are done."""

    method: str  # its name, or the place of a class of one's own

    @property
    def name(self) -> str:
        return method_class(self.method).name if is_own(self.method) else self.method

    @property
    def label(self) -> str:
        """Its name in tables and plots."""
        return self.name

    @property
    def key(self) -> str:
        """Its name on disk."""
        return self.name

    @property
    def needs(self) -> tuple[Any, ...]:
        return ()

    @abstractmethod
    def identity(self) -> Any:
        """JSON that changes whenever its estimates may."""

    @abstractmethod
    def load(self) -> Method: ...

    def training_seconds(self) -> float | None:
        return None

    def weights(self) -> int | None:
        """How many real numbers its networks have learned."""
        return None


@dataclass(frozen=True)
class Untrained(Contender):
    """A method that learns nothing."""

    def identity(self) -> Any:
        return repr(self.load())

    def load(self) -> Method:
        return method_class(self.method)()


@dataclass(frozen=True)
class Stored(Contender):
    """A model in a directory."""

    directory: Path

    def identity(self) -> Any:
        return [block["sha256"] for block in read_manifest(self.directory)["blocks"]]

    def load(self) -> Method:
        model = load_model(self.directory, kind=learned_method(self.method))
        return replace(model, blocks=model.blocks[: self._stages])

    def training_seconds(self) -> float | None:
        return sum(block.get("seconds", 0) for block in read_manifest(self.directory)["blocks"][: self._stages]) or None

    def weights(self) -> int | None:
        model = self.load()
        assert isinstance(model, Learned)
        return sum(leaf.size for block in model.chain() for leaf in jax.tree.leaves(block.network))

    @property
    def _stages(self) -> int | None:
        """Where to cut off the stored blocks."""
        return None


@dataclass(frozen=True)
class Shipped(Stored):
    """Weights that come with the package. They were trained on other data, and for longer."""

    @property
    def label(self) -> str:
        return f"{self.method} (shipped)"

    @property
    def key(self) -> str:
        return f"{self.method}_shipped"


def shipped_for(acquisition: Acquisition) -> list[Shipped]:
    """The shipped models that were trained on this acquisition."""
    models = [Shipped(name, PRETRAINED / name) for name in METHODS if (PRETRAINED / name / MANIFEST).is_file()]
    return [model for model in models if trained_on(read_manifest(model.directory)).matches(acquisition)]


@dataclass(frozen=True)
class Training(Stored):
    """A model of the experiments' own, and the job that trains it."""

    protocol: Protocol
    data: Dataset
    noise: float
    highest_only: bool  # every block gets the data of the highest frequency
    tuned: bool = False  # if the run ends with `--end_to_end`: whether this is the model after that, or before

    @classmethod
    def of(cls, method: str, protocol: Protocol, data: Dataset, noise: float, highest_only: bool) -> "Training":
        name = (
            f"{method_class(method).name}_train{data.train}"
            + f"_noise{noise:g}" * (noise != 0)
            + "_highest" * highest_only
        )
        return cls(method, protocol.directory / "models" / name, protocol, data, noise, highest_only)

    def __str__(self) -> str:
        return f"train models/{self.key}"

    @property
    def label(self) -> str:
        return self.name + f", {HIGHEST_ONLY}" * self.highest_only + ", end to end" * self.tuned

    @property
    def key(self) -> str:
        return self.directory.name + "_end_to_end" * self.tuned

    @property
    def needs(self) -> tuple[Any, ...]:
        return self.data, replace(self, tuned=False)

    @property
    def models(self) -> list["Training"]:
        """Those that its run gives: one, or one from before the end-to-end stage and one from after it."""
        return [self, replace(self, tuned=True)] if self._settings.end_to_end else [self]

    @property
    def _stages(self) -> int | None:
        return -1 if self._settings.end_to_end and not self.tuned else None

    @property
    def _settings(self) -> Settings:
        return settings_for(self.name, self.protocol.preset, **self._overrides)

    def done(self) -> bool:
        begun = self.data.done() and (self.directory / MANIFEST).is_file()
        return begun and read_receipt(self.directory / "job.json", self._recipe()) is not None

    def run(self) -> None:
        train_model(
            self.method,
            self.protocol.preset,
            data=self.data.directory,
            run=self.directory,
            compare=0,
            **self._overrides,
        )
        if is_leader():
            write_receipt(self.directory / "job.json", self._recipe())

    @property
    def _overrides(self) -> dict[str, Any]:
        """The sizes and the noise are spelled out, because a preset may give one method others."""
        unused = "data_grid", "solver", *["end_to_end"] * (not issubclass(method_class(self.method), HPSCNN))
        given = {name: value for name, value in self.protocol.overrides.items() if name not in unused}
        shared = {"train": self.data.train, "validation": self.data.validation, "noise": (self.noise,)}
        return given | shared | {"frequency": self.data.kbar[-1] if self.highest_only else None}

    def _recipe(self) -> dict[str, Any]:
        settings = as_stored(self._settings)
        return {"settings": settings, "data": self.data.open("train").fingerprint, "model": self.identity()}


class Constant(Method):
    """Ignores the measurements."""

    name: ClassVar[str] = MEAN
    q: Float[np.ndarray, "n n"]

    def estimates(self, measurements: Measurements) -> list[Images]:
        return [np.broadcast_to(self.q, (len(measurements), *self.q.shape))]


@dataclass(frozen=True)
class MeanPotential(Contender):
    """What can be learned without looking at a wave. Every learned method should clearly beat it."""

    data: Dataset

    @property
    def key(self) -> str:
        return f"mean_train{self.data.train}"

    @property
    def needs(self) -> tuple[Any, ...]:
        return (self.data,)

    def identity(self) -> Any:
        return self.data.open("train").fingerprint

    def load(self) -> Method:
        stored, rows = self.data.open("train").q, list(range(self.data.train))
        assert stored is not None
        sums = [stored.read(rows[start : start + READ_AT_ONCE]).sum(0) for start in rows[::READ_AT_ONCE]]
        return Constant(np.sum(sums, axis=0) / len(rows))
