"""Did training pay? The model's error beside that of `newton`, which needs none, on the same validation data."""

from typing import Any

import jax
import numpy as np

from hpscnn.models.choice import load_method
from hpscnn.models.method import Learned
from hpscnn.models.reconstruction import reconstruct
from hpscnn.models.result import Reconstruction
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.formats import digest, seal, unseal
from hpscnn.runtime.progress import progress, warn
from hpscnn.train.run import Run
from hpscnn.train.splits import Split, TrainingData

VERSION = 1
SCORES = ("medium_error", "error")


def print_comparison(model: Learned, dataset: TrainingData, store: Run, samples: int) -> None:
    """Compare on the first so many samples. The result is kept in the run until the model changes."""
    path, count = store.comparison, min(samples, dataset.settings.validation)
    subject = {"model": digest(store.records()), "samples": count}
    found = unseal(path.read_bytes(), VERSION, str(path)) if path.is_file() else None
    if found is None or found["of"] != subject:
        try:
            found = {"version": VERSION, "of": subject, "methods": _measure(model, dataset.stored("validation"), count)}
        except (InputError, RunError) as error:  # such as data that were deleted to save space
            warn(f"the model is stored, but could not be compared with newton: {error}")
            return
        with atomic_write(path) as temporary:
            temporary.write_bytes(seal(found))
    noise = ", ".join(f"{level:g}" for level in dataset.settings.noise[:count])
    print(f"Means over {count} validation sample{'s' * (count > 1)}, with noise {noise}:")
    for name, scores in found["methods"].items():
        facts = [f"{score} {scores[score]:.2%}" for score in SCORES if scores[score] is not None]
        facts += [f"{scores['failed']} failed and left out"] * bool(scores["failed"])
        print(f"  {name:<{max(map(len, found['methods']))}}  {', '.join(facts)}", flush=True)


def _measure(model: Learned, split: Split, count: int) -> dict[str, dict[str, Any]]:
    """Both methods get the frequencies that the trained stages read."""
    seen = sorted({index for stage in model.stages[: len(model.blocks)] for index in stage.frequencies})
    methods, batch = (model, load_method("newton")), 2 * jax.local_device_count()
    results: dict[str, list[Reconstruction]] = {method.name: [] for method in methods}
    with progress(total=count, label="comparing with newton") as bar:
        for start in range(0, count, batch):
            measurements = split.read(np.arange(start, min(start + batch, count)), model.acquisition.kbar[seen])
            for method in methods:
                results[method.name] += reconstruct(measurements, method)
            bar.update(len(measurements))
    return {name: _means(each) for name, each in results.items()}


def _means(results: list[Reconstruction]) -> dict[str, Any]:
    finite = [result for result in results if np.isfinite(result.q).all()]
    known = {score: [value for each in finite if (value := getattr(each, score)) is not None] for score in SCORES}
    means = {score: float(np.mean(values)) if values else None for score, values in known.items()}
    return means | {"failed": len(results) - len(finite)}
