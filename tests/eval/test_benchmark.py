"""The benchmark's tools. Its figures are never tested."""

import numpy as np
import pytest

from hpscnn.eval.benchmarks.measuring import run_python
from hpscnn.eval.benchmarks.plain_jaxhps import plain_gradient
from hpscnn.eval.benchmarks.sections import run_benchmark
from hpscnn.runtime import InputError, RunError


def test_peak_memory_is_that_of_the_child():
    idle, busy = (run_python(["-c", f"b = b'x' * {size}"])[1] for size in (1, 200 * 10**6))
    assert busy - idle == pytest.approx(200, rel=0.1)
    with pytest.raises(RunError, match="ZeroDivisionError"):
        run_python(["-c", "1 / 0"])


@pytest.mark.slow
def test_baseline_solves_forward_and_adjoint_for_every_source():
    _, forward, adjoint = plain_gradient(kbar=1, sources=3, levels=2, p=6)()
    assert forward.shape == adjoint.shape == (16, 36, 3)
    assert np.isfinite(forward).all()


def test_unknown_section_is_refused():
    with pytest.raises(InputError, match="no section 'speed'"):
        run_benchmark(["speed"])
