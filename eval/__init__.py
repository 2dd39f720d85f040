"""Reconstruction of files, the paper's experiments, the benchmark, and their figures."""

from typing import TYPE_CHECKING

from runtime.packages import check_shapes, lazy_names

if TYPE_CHECKING:
    from eval.benchmarks.sections import run_benchmark
    from eval.experiments.running import run_experiment
    from eval.reconstruction import reconstruct_input

check_shapes(__name__)

__all__ = ["reconstruct_input", "run_benchmark", "run_experiment"]
__getattr__ = lazy_names(
    __name__,
    {
        "reconstruct_input": "eval.reconstruction",
        "run_benchmark": "eval.benchmarks.sections",
        "run_experiment": "eval.experiments.running",
    },
)
