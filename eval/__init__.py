"""Reconstruction of files, the paper's experiments, the benchmark, and their figures."""

from typing import TYPE_CHECKING

import lazy_loader

from hpscnn.short_names import answer_to

if TYPE_CHECKING:
    from hpscnn.eval.benchmarks.sections import run_benchmark
    from hpscnn.eval.experiments.running import run_experiment
    from hpscnn.eval.imaging.reconstruction import reconstruct_input

answer_to(__name__)

__all__ = ["reconstruct_input", "run_benchmark", "run_experiment"]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "benchmarks.sections": ["run_benchmark"],
        "experiments.running": ["run_experiment"],
        "imaging.reconstruction": ["reconstruct_input"],
    },
)
