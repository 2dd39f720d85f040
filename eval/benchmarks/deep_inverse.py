"""One gradient in PyTorch: through our solver, and through DeepInverse's own `Scattering`."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from hpscnn.eval.benchmarks.measuring import Row, best_seconds
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.cylinders import Cylinder, Layer, scattered_field
from hpscnn.physics.hps.solver import HPS
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.pytorch.adapters import require, to_deepinv

KBAR, N = 5.0, 96
ANTENNAS = Antennas.ring(32, 32, receiver_radius=1.0, source_radius=1.0)
# Its Green's function is 0/0 wherever a wavenumber of its padded grid equals the wave's own, as at any whole kbar.
OFF_THE_GRID = 5.01
HEIGHT, RADIUS, CENTRE = 0.5, 0.25, 0.1 + 0.05j  # of the disc that both solve for


def gradients() -> Iterator[Row]:
    """Each error is that of the scattered field, against the exact series of a disc."""
    require("--sections=torch", "torch", "deepinv")
    ours, error = _measured(to_deepinv(HPS(KBAR, N, ANTENNAS, contrast=1.0)), disc(-0.5, 1 / N), KBAR, 5)
    yield Row("gradient, physics.to_deepinv", ours, "s", f"error {error:.3%}")
    # Its rows run from the top down. Its antennas see pixels 1/(n − 1) apart, and its solver takes them for 1/n apart.
    shipped, mended = _their_classes()
    for name, kind, step, kbar in (
        ("the same, DeepInverse's Scattering", shipped, 1 / (N - 1), KBAR),
        (f"  at kbar = {OFF_THE_GRID}", shipped, 1 / (N - 1), OFF_THE_GRID),
        ("  with one spacing of its pixels", mended, 1 / N, KBAR),
        ("  with both", mended, 1 / N, OFF_THE_GRID),
    ):
        seconds, error = _measured(_built(kind, kbar), disc(-step * (N - 1) / 2, step)[::-1] + 0j, kbar, 1)
        yield Row(name, seconds, "s", f"error {error:.3%}; {seconds / ours:.0f} times as long")


def disc(first: float, step: float) -> Float[np.ndarray, "n n"]:
    """The band-limited image with exactly the disc's spectrum, at x and y = first + j·step."""
    cycles = np.fft.fftfreq(N, step)
    size = np.hypot(cycles, cycles[:, None]).clip(1e-12)
    shift = np.exp(-2j * np.pi * (cycles * (CENTRE.real - first) + cycles[:, None] * (CENTRE.imag - first)))
    return HEIGHT * np.fft.ifft2(RADIUS * special.j1(2 * np.pi * RADIUS * size) / size * shift).real / step**2


def _their_classes() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import deepinv

    class OneSpacing(deepinv.physics.Scattering):
        def get_img_grid(self, *arguments: Any, **named: Any) -> tuple[Any, ...]:
            return tuple(each * (N - 1) / N for each in super().get_img_grid(*arguments, **named))

    return deepinv.physics.Scattering, OneSpacing


def _built(kind: Callable[..., Any], kbar: float) -> Any:
    """With its default solver."""
    import torch

    receivers, sources = (torch.tensor(np.stack([places.real, places.imag])) for places in ANTENNAS.places)
    return kind(N, receivers, sources, background_wavenumber=2 * np.pi * kbar)


def _measured(physics: Any, q: np.ndarray, kbar: float, repeats: int) -> tuple[float, float]:
    """The seconds for a misfit with its gradient, and the field's error."""
    import torch

    exact = scattered_field([Cylinder(CENTRE, [Layer(RADIUS, HEIGHT)])], Acquisition(np.array([kbar]), ANTENNAS))[0].T
    image, measured, fields = torch.tensor(q[None, None], requires_grad=True), torch.tensor(0.9 * exact), []

    def gradient() -> None:
        fields.append(physics.A(image))
        torch.autograd.grad((fields[-1] - measured).abs().square().sum(), image)

    seconds = best_seconds(gradient, repeats)
    return seconds, float(np.linalg.norm(fields[0].numpy(force=True)[0] - exact) / np.linalg.norm(exact))
