"""One wild sample need not end a batch."""

import jax
import numpy as np
import pytest

from hpscnn.physics import HPS, Antennas, LippmannSchwinger, forward
from hpscnn.runtime import InputError, RunError
from tests.reference import bump

RING, TAME = Antennas.ring(8, 4), bump(16, 0.5)


@pytest.mark.parametrize("solver", [HPS, pytest.param(LippmannSchwinger, marks=pytest.mark.slow)])
def test_only_the_wild_samples_are_nan_in_value_and_gradient(solver):
    lenient = solver(1, 16, RING, on_failure="nan")
    batch = np.stack([TAME, TAME * np.nan, 1e4 * TAME])
    power, gradient = jax.vmap(jax.value_and_grad(lambda q: (abs(lenient(q)) ** 2).sum()))(batch)
    assert float(power[0]) == pytest.approx(float((abs(solver(1, 16, RING)(TAME)) ** 2).sum()), rel=1e-5)
    assert np.isfinite(gradient[0]).all() and np.isnan(power[1:]).all() and np.isnan(gradient[1:]).all()


@pytest.mark.slow
def test_an_iteration_that_does_not_converge_gives_nan():
    assert np.isnan(LippmannSchwinger(2, 16, RING, max_products=1, on_failure="nan")(5 * TAME)).all()


def test_without_a_cpu_backend_a_failure_is_still_an_error(monkeypatch):
    monkeypatch.setattr(forward, "can_report", lambda: False)
    with pytest.raises(RunError, match="not finite, too dense"):
        HPS(1, 12, RING)(np.full((12, 12), np.nan))


def test_an_unknown_word_is_refused():
    with pytest.raises(InputError, match="on_failure must be"):
        HPS(1, 16, RING, on_failure="ignore")
