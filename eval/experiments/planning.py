"""The words in which experiments are described: contenders, and the entries that score them."""

from dataclasses import dataclass

from hpscnn.eval.experiments.contenders import MEAN, Contender, MeanPotential, Shipped, Training, Untrained, shipped_for
from hpscnn.eval.experiments.datasets import Dataset, held_out_set, training_set
from hpscnn.eval.experiments.evaluation import FULL_RING, Evaluation
from hpscnn.eval.experiments.protocol import Protocol, Sizes
from hpscnn.models.method import Learned
from hpscnn.models.table import method_class

Job = Dataset | Training | Evaluation


@dataclass(frozen=True)
class Entry:
    """One figure of a table: a contender's error at `x`, or whatever x is if that is None."""

    test: Evaluation
    x: float | None = None
    samples: int | None = None  # only the first so many count
    train: Evaluation | None = None


@dataclass(frozen=True)
class Planner:
    """Builds entries. Equal requests give equal jobs, which is how experiments come to share them."""

    protocol: Protocol
    methods: tuple[str, ...]
    all_shipped: bool  # or only those of `methods`

    @property
    def sizes(self) -> Sizes:
        return self.protocol.sizes

    def trained(self, size: int | None = None, noise: float = 0, highest_only: bool = False) -> list[Contender]:
        """A model for each of the learned methods."""
        data = training_set(self.protocol, size)
        runs = (
            Training.of(name, self.protocol, data, noise, highest_only) for name in self.methods if _is_learned(name)
        )
        return [model for run in runs for model in run.models]

    def untrained(self) -> list[Contender]:
        return [Untrained(name) for name in self.methods if not _is_learned(name)]

    def shipped(self) -> list[Shipped]:
        suited = shipped_for(training_set(self.protocol).acquisition)
        return [model for model in suited if self.all_shipped or model.method in self.methods]

    def everyone(self, noise: float = 0) -> list[Contender]:
        return [*self.trained(noise=noise), *self.untrained(), *self.shipped()]

    def mean_potential(self) -> Contender:
        return MeanPotential(MEAN, training_set(self.protocol))

    def test(
        self, contender: Contender, data: Dataset | None = None, noise: float = 0, aperture: float = FULL_RING
    ) -> Evaluation:
        """Score a contender on test data: by default the usual ones."""
        data = data or held_out_set(self.protocol)
        return Evaluation(self.protocol.directory / "results", contender, data, "test", data.test, noise, aperture)

    def train(self, contender: Contender) -> Evaluation | None:
        """Score a model on the first potentials that it was trained on."""
        if not isinstance(contender, Training):
            return None
        count = min(self.sizes.seen, contender.data.train)
        return Evaluation(self.protocol.directory / "results", contender, contender.data, "train", count)


def _is_learned(method: str) -> bool:
    return issubclass(method_class(method), Learned)


def jobs_for(entries: list[Entry]) -> list[Job]:
    """Every job once: the datasets, then the models, then the evaluations."""
    evaluations = [job for entry in entries for job in (entry.test, entry.train) if job is not None]
    jobs = dict.fromkeys(job for evaluation in evaluations for job in (*evaluation.needs, evaluation))
    return [job for kind in (Dataset, Training, Evaluation) for job in jobs if isinstance(job, kind)]
