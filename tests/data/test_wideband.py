"""The wide-band benchmark's scans, against a sum over the pixels of a medium that scatters only once."""

import numpy as np
import pytest
from scipy import ndimage, special

from hpscnn.data.synthetic import layouts, wideband
from hpscnn.physics.antennas import Antennas
from tests.reference import relative


@pytest.mark.parametrize("family", wideband.FAMILIES)
def test_training_accepts_every_medium(family):
    angles = 2 * np.pi * np.arange(80) / 80
    ring = (39.5 * np.exp(1j * angles) - 0.5 - 0.5j) / 80  # in sides of our square, which is half a pixel off centre
    room = layouts.room(Antennas(np.angle(ring), abs(ring), np.pi + angles), 80)
    random = np.random.default_rng(0)
    reached = sum(wideband.FAMILIES[family](random) for _ in range(2000))
    assert not reached[~room].any()


@pytest.mark.slow
def test_receivers_are_read_bilinearly_off_the_samples():
    z, angles = wideband.AXIS + 1j * wideband.AXIS[:, None], 2 * np.pi * np.arange(80) / 80
    q = 1e-3 * np.exp(-(abs(z - 0.1 + 0.2j) ** 2) / 0.02**2)
    inside, k = q > 1e-8, 2 * np.pi * wideband.FREQUENCIES[-1]
    charges = k**2 * q[inside] * np.exp(1j * k * -z[inside].real) / 79**2  # of the first wave, which runs along −x
    field = 0.25j * special.hankel1(0, k * abs(z[..., None] - z[inside]).clip(1e-6)) @ charges
    places = 79 * (0.5 + 0.5 * np.stack([np.sin(angles), np.cos(angles)]))
    bilinear = ndimage.map_coordinates(field, places, order=1, mode="nearest")
    exact = 0.25j * special.hankel1(0, k * abs(0.5 * np.exp(1j * angles)[:, None] - z[inside])) @ charges
    found = wideband.scanned(q[None])[0, -1, :, 0]
    assert relative(found, bilinear) < 0.004 and relative(found, exact) > 0.03
