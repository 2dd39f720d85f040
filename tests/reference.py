"""Closed forms and simple media. Nothing here uses the project's solvers or its modes."""

import numpy as np
from scipy import special


def relative(estimate, truth):
    return float(np.linalg.norm(np.asarray(estimate) - np.asarray(truth)) / np.linalg.norm(np.asarray(truth)))


def plane(n):
    x = np.arange(n) / n - 0.5
    return x + 1j * x[:, None]


def bump(n, height=1.0, centre=0.0, width=0.12):
    return height * np.exp(-((abs(plane(n) - centre) / width) ** 2))


def lumpy(n):
    """Smooth, strong, and without any symmetry."""
    return bump(n, 1.5, 0.1 + 0.05j) + bump(n, 0.8, -0.15 - 0.1j, 0.08) - bump(n, 0.3, 0.2j, 0.06)


def disc(n, height, radius, centre=0j):
    """A sharp disc, as the band-limited image with exactly its spectrum."""
    f = np.fft.fftfreq(n, 1 / n)
    size = np.maximum(np.hypot(f, f[:, None]), 1e-12)
    shift = np.exp(-2j * np.pi * (f * (centre.real + 0.5) + f[:, None] * (centre.imag + 0.5)))
    return height * np.fft.ifft2(radius * special.j1(2 * np.pi * radius * size) / size * shift).real * n**2


def mie(kbar, antennas, height, radius, centre=0j):
    """The exact d[receiver, source] of a uniform disc, expanded about the disc's own centre."""
    k = 2 * np.pi * kbar
    inner = k * np.sqrt(1 + height + 0j)
    top = int(1.3 * max(k, abs(inner)) * radius) + 14
    m = np.arange(-top, top + 1)
    slope = inner * special.jvp(m, inner * radius) / special.jv(m, inner * radius)
    response = -(k * special.jvp(m, k * radius) - slope * special.jv(m, k * radius)) / (
        k * special.h1vp(m, k * radius) - slope * special.hankel1(m, k * radius)
    )

    def outgoing(radii, angles, sign):
        z = (radii * np.exp(1j * angles) - centre)[:, None]
        return special.hankel1(m, k * abs(z)) * np.exp(sign * 1j * m * np.angle(z))

    angles = antennas.source_angles
    if antennas.source_radii is None:
        phase = np.exp(1j * k * (centre * np.exp(-1j * angles)).real)[:, None]
        incident = phase * np.exp(1j * m * (np.pi / 2 - angles[:, None]))
    else:
        incident = 0.25j * outgoing(antennas.source_radii, angles, -1)
    return outgoing(antennas.receiver_radii, antennas.receiver_angles, 1) * response @ incident.T


def unfamiliar_media(n=192):
    """Media unlike the training potentials, by name."""
    z = plane(n)

    def ellipse(centre, a, b, edge=0.02):
        return (1 - np.tanh((np.hypot((z - centre).real / a, (z - centre).imag / b) - 1) / (edge / min(a, b) / 3))) / 2

    skull, brain = ellipse(0, 0.33, 0.42), ellipse(-0.01j, 0.3, 0.38)
    return {
        "rings": sum(height * np.exp(-(((abs(z) - r) / 0.025) ** 2)) for height, r in ((1.5, 0.15), (1.0, 0.33))),
        "head": 1.8 * skull - 1.2 * brain - 0.3 * ellipse(0.1, 0.05, 0.14) + 0.3 * ellipse(-0.1 + 0.1j, 0.07, 0.1),
        "negative": -0.6 * ellipse(0.05j, 0.3, 0.22, 0.05) + 0.4 * ellipse(0.1, 0.06, 0.06, 0.04),
        "corner": 1.5 * ellipse(0.36 + 0.36j, 0.08, 0.08, 0.03),
    }
