"""The solvers within PyTorch and DeepInverse, against the exact series and finite differences."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest

from hpscnn.physics import HPS, Antennas, LippmannSchwinger, to_deepinv, to_torch
from hpscnn.runtime import InputError
from tests.reference import bump, disc, mie, relative

N, KBAR = 32, 2.0
ANTENNAS = Antennas.ring(12, 8)


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="PyTorch is optional: pip install '.[torch]'")


@pytest.fixture
def deepinv(torch):
    return pytest.importorskip("deepinv", reason="DeepInverse is optional: pip install '.[torch]'")


@pytest.fixture(scope="module")
def solver():
    return HPS(KBAR, N, ANTENNAS)


def test_another_object_and_a_missing_package_are_named(solver, monkeypatch):
    with pytest.raises((InputError, TypeError), match=r"Forward|physics\.HPS"):
        to_torch(ANTENNAS)
    monkeypatch.setitem(sys.modules, "deepinv", None)
    assert find_spec("deepinv") is None
    with pytest.raises(InputError, match=r"to_deepinv needs .*deepinv.*\[torch\]"):
        to_deepinv(solver)


def test_a_batch_has_the_exact_fields_by_source_and_receiver(torch, solver):
    shapes = (0.5, 0.2, 0.1 + 0.05j), (1.0, 0.15, -0.2j)
    module, q = to_torch(solver), torch.tensor(np.array([disc(N, *shape)[None] for shape in shapes]))
    assert isinstance(module, torch.nn.Module) and module(q).dtype == torch.complex128
    assert relative(module(q), [mie(KBAR, ANTENNAS, *shape).T for shape in shapes]) < 0.01
    assert module(q.float()).dtype == torch.complex64
    with pytest.raises(InputError, match=r"\[2, 32, 32\].*\[batch, 1, 32, 32\]"):
        module(q[:, 0])


@pytest.mark.parametrize("kind", [HPS, lambda *given: LippmannSchwinger(*given, tolerance=1e-7)], ids=["hps", "other"])
@pytest.mark.parametrize("loss", [0, 0.2j], ids=["real", "complex"])
def test_autograd_agrees_with_finite_differences(torch, kind, loss):
    module = to_torch(kind(KBAR, N, ANTENNAS))
    q = torch.tensor(np.array([bump(N, 1 + loss, 0.1)[None], bump(N, 0.5 + loss, -0.1j)[None]]), requires_grad=True)
    change = torch.tensor(np.array([bump(N, 1 - 3 * loss, 0.15j)[None]] * 2))

    def cost(q):
        return (module(q) - (0.01 + 0.02j)).abs().square().sum()

    cost(q).backward()
    with torch.no_grad():
        expected = (cost(q + 1e-3 * change) - cost(q - 1e-3 * change)) / 2e-3
    assert float((q.grad.conj() * change).real.sum()) == pytest.approx(float(expected), rel=2e-3)


def test_deepinverse_has_both_derivatives_and_refuses_a_second(torch, deepinv, solver):
    physics, q, change = to_deepinv(solver), *(torch.tensor(bump(N, 1.0, at)[None, None]) for at in (0.1, -0.1j))
    assert isinstance(physics, deepinv.physics.Physics)
    slope = physics.A_jvp(q, change)
    assert relative(slope, (physics.A(q + 1e-3 * change) - physics.A(q - 1e-3 * change)) / 2e-3) < 2e-3
    v = physics(q)
    assert float((physics.A_vjp(q, v) * change).sum()) == pytest.approx(float((v.conj() * slope).real.sum()), rel=1e-4)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        physics.A_vjp(q, v.requires_grad_()).sum().backward()
