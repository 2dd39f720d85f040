import equinox as eqx
import jax
import numpy as np
import pytest
from jaxtyping import TypeCheckError

from hpscnn.models.method import Architecture
from hpscnn.models.methods.fynet import FYNetwork
from hpscnn.models.methods.mfisnet import MFISNet, UnsmoothedMFISNet
from hpscnn.models.methods.wbenet import BackProjection, angular_spectrum
from hpscnn.models.networks import polar
from hpscnn.models.networks.layers import ChannelsFirst, RingConvolutions
from hpscnn.models.networks.refinement import Refinement
from hpscnn.models.table import learned_method
from hpscnn.physics import grid
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError

SMALL = Architecture(grid=16, channels=3, angles=16, fourier_modes=5, polar_channels=3)
KEY = jax.random.key(0)


def born(points, kbar, receivers, sources):
    """The far field at radius 100 of weak point scatterers at (radius, angle), up to a positive factor."""
    k = 2 * np.pi * kbar
    phases = [rho * (np.cos(sources - angle) - np.cos(receivers - angle)) for rho, angle in points]
    return np.exp(1j * (100 * k + np.pi / 4)) * np.exp(1j * k * np.array(phases)).sum(0)


def born_on(antennas, points, kbar=1.0):
    return born(points, kbar, antennas.receiver_angles[:, None], antennas.source_angles)


def turned(angle):
    return [(0.3, 0.4 + angle), (0.15, 2.5 + angle)]


def randomised(tree):
    random = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: (0.3 * random.normal(size=leaf.shape)).astype(np.float32), tree)


def untrained(name, acquisition, architecture):
    """A model of shapes alone."""
    model = learned_method(name)(acquisition, architecture)
    for stage in range(len(model.stages)):
        model = model.with_block(eqx.filter_eval_shape(lambda m=model, s=stage: m.new_block(s, KEY)))
    return model


@pytest.mark.parametrize("receivers, sources", [(24, 24), (21, 36), (192, 25)])
def test_resampled_data_match_the_field_at_midpoint_and_offset(receivers, sources):
    ring = Antennas.ring(receivers, sources)
    shuffled = np.random.default_rng(0).permutation(ring.receiver_angles) + 0.3
    antennas = Antennas(shuffled, ring.receiver_radii, -ring.source_angles)
    polar.require_ring(antennas, "fynet")
    m, h = 2 * np.pi * np.arange(22)[:, None] / 22, np.pi * (np.arange(11) / 11 - 0.5)
    exact = born(turned(0), 1.0, m + h, m - h)
    resampled = polar.midpoint_offset(born_on(antennas, turned(0)), antennas, 22)
    np.testing.assert_allclose(resampled, np.concatenate([exact.real, exact.imag], 1), atol=1e-4)


@pytest.mark.parametrize("name", ["fynet", "hps_cnn", "mfisnet", "wbenet"])
@pytest.mark.parametrize(
    "antennas, cause",
    [
        (Antennas.ring(8, 8, source_radius=3), "line sources"),
        (Antennas(np.linspace(0, 3, 8), np.full(8, 9.0), Antennas.ring(8, 8).source_angles), "receivers are uneven"),
        (Antennas(Antennas.ring(8, 8).receiver_angles, np.full(8, 9.0), np.linspace(0, 3, 8)), "sources are uneven"),
        (Antennas(Antennas.ring(8, 8).receiver_angles, np.linspace(2, 3, 8), np.zeros(1)), "different radii"),
    ],
)
def test_antennas_other_than_an_even_ring_are_refused(name, antennas, cause):
    with pytest.raises(InputError, match=cause):
        _ = learned_method(name)(Acquisition(np.array([1.0, 2.0]), antennas), SMALL).stages


def test_polar_image_of_a_smooth_function_lands_on_the_pixels():
    def bump(x, y):
        return np.exp(-((x - 0.06) ** 2 + (y + 0.1) ** 2) / 0.02)

    angle, radius = 2 * np.pi * np.arange(128)[:, None] / 128, (np.arange(64) + 0.5) / 64 * polar.EXTENT
    image = bump(radius * np.cos(angle), radius * np.sin(angle))[..., None]
    square = jax.jit(polar.to_square, static_argnums=1)(image, 32)[..., 0]
    np.testing.assert_allclose(square, bump(grid.axis(32), grid.axis(32)[:, None]), atol=3e-3)


def test_fynet_polar_output_rotates_with_the_object():
    antennas, network = Antennas.ring(24, 20), randomised(eqx.filter_eval_shape(FYNetwork, SMALL, KEY))
    before, after = (
        jax.jit(FYNetwork.polar)(network, polar.midpoint_offset(born_on(antennas, turned(angle)), antennas, 16))
        for angle in (0, 3 * 2 * np.pi / 16)
    )
    assert np.linalg.norm(after - np.roll(before, 3, 0)) < 1e-3 * np.linalg.norm(after - before)


def test_wbenet_back_projection_rotates_with_the_object():
    antennas = Antennas.ring(24, 20)
    project = randomised(BackProjection(Acquisition(np.array([1.0]), antennas), 16))
    before, after = (
        jax.jit(BackProjection.__call__)(
            project, angular_spectrum(born_on(antennas, turned(angle))[None], antennas, 16)
        )
        for angle in (0, 3 * 2 * np.pi / 16)
    )
    assert np.linalg.norm(after - np.roll(before, 3, 0)) < 1e-3 * np.linalg.norm(after - before)


def test_wbenet_back_projection_equals_the_sum_over_shifted_data():
    antennas = Antennas.ring(16, 16)
    project = randomised(BackProjection(Acquisition(np.array([0.5]), antennas), 16))
    d = born_on(antennas, turned(0), 0.5)
    a, b = (kernel[0] @ [1, 1j] for kernel in (project.receiver_kernel, project.source_kernel))
    direct = [np.einsum("rp,rs,sp->p", a, np.roll(d, (-j, -j), (0, 1)), b).real / 16**2 for j in range(16)]
    fast = jax.jit(BackProjection.__call__)(project, angular_spectrum(d[None], antennas, 16))
    np.testing.assert_allclose(fast[..., 0], direct, atol=1e-5)


def test_untrained_back_projection_peaks_at_a_point_scatterer():
    antennas, place = Antennas.ring(48, 48), (16.5 / 48 * polar.EXTENT, 2 * np.pi * 7 / 48)
    spectrum = angular_spectrum(born_on(antennas, [place], 3.0)[None], antennas, 48)
    image = jax.jit(BackProjection.__call__)(BackProjection(Acquisition(np.array([3.0]), antennas), 48), spectrum)
    assert np.unravel_index(np.argmax(image), image.shape) == (7, 16, 0)
    assert np.max(image) == pytest.approx(1, abs=1e-3)


def test_untrained_refinement_returns_its_estimate_and_has_unit_loss():
    random = np.random.default_rng(0)
    images = (random.normal(size=(8, 2, 16, 16)) * [[[1]], [[1e-6]]]).astype(np.float32)
    targets = images[:, 0] + 0.01 * random.normal(size=(8, 16, 16)).astype(np.float32)
    block = Refinement.around(ChannelsFirst([2, 3], KEY), 2).calibrated({"images": images}, targets)
    np.testing.assert_allclose(block.input_scales, [1, 1e-6], rtol=0.05)
    np.testing.assert_array_equal(jax.jit(jax.vmap(block))({"images": images}), images[:, 0])
    assert jax.jit(jax.vmap(block.loss))({"images": images}, targets).mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("shape", [(3, 16, 16), (1, 16, 16), (2, 16, 15), (16, 16)])
def test_refinement_rejects_a_wrong_shape(shape):
    with pytest.raises(TypeCheckError):
        Refinement.around(ChannelsFirst([2, 3], KEY), 2)({"images": jax.numpy.zeros(shape, np.float32)})


def test_fynet_rejects_data_of_a_wrong_shape():
    network = randomised(eqx.filter_eval_shape(FYNetwork, SMALL, KEY))
    for shape in [(16, 12), (20, 16), (1, 16, 16)]:
        with pytest.raises(TypeCheckError):
            network(jax.numpy.zeros(shape, np.float32), 16)


def test_paper_sized_networks_have_the_layers_that_the_paper_describes():
    def cnn(*channels):
        return sum(25 * before * after + after for before, after in zip(channels, [*channels[1:], 1], strict=True))

    fynet = 2 * 40 * (192 * 24 + 24 * 24 + 24 * 96) + cnn(1, 24, 24)
    expected = {
        "fynet": fynet,
        "hps_cnn": fynet + 9 * cnn(2, 36, 36, 36),
        "mfisnet": 10 * fynet + 9 * cnn(2, 24, 24),
        "wbenet": 10 * 4 * 192 * 192 + cnn(10, 24, 24),
    }
    for name, count in expected.items():
        blocks = untrained(name, Acquisition(np.arange(1.0, 11)), Architecture()).blocks
        weights = jax.tree.leaves([block.network for block in (blocks[-1:] if name == "mfisnet" else blocks)])
        assert sum(leaf.size for leaf in weights) == count
        assert {leaf.dtype for leaf in weights} == {np.dtype(np.float32)}


def test_mfisnet_targets_halve_a_wave_of_twice_kbar_until_the_last():
    acquisition = Acquisition(np.array([1.0, 2.0, 3.0]), Antennas.ring(8, 8))
    wave = np.cos(2 * np.pi * 4 * grid.axis(16) + np.zeros((1, 16, 1))).astype(np.float32)
    np.testing.assert_allclose(MFISNet(acquisition, SMALL).target(1, wave), wave / 2, atol=1e-6)
    np.testing.assert_array_equal(MFISNet(acquisition, SMALL).target(2, wave), wave)
    np.testing.assert_array_equal(UnsmoothedMFISNet(acquisition, SMALL).target(1, wave), wave)


def test_mfisnet_chain_starts_as_its_blocks_in_a_row():
    acquisition = Acquisition(np.array([1.0, 2.0, 3.0]), Antennas.ring(24, 24))
    blocks = jax.tree.map(lambda leaf: leaf + 0.1, randomised(untrained("mfisnet", acquisition, SMALL).blocks[:3]))
    blockwise = MFISNet(acquisition, SMALL, blocks)
    d = np.stack([born_on(acquisition.antennas, turned(0), kbar) for kbar in (1, 2, 3)])
    measurements = Measurements(d[None].astype(np.complex64), acquisition)
    chained = blockwise.with_block(blockwise.new_block(3, KEY)).estimates(measurements)
    for together, apart in zip(chained, blockwise.estimates(measurements), strict=True):
        assert np.linalg.norm(together - apart) < 1e-4 * np.linalg.norm(apart)


def test_ring_convolutions_hand_irfft_a_real_mean(monkeypatch):
    """A CPU ignores the imaginary part of mode 0, and cuFFT need not."""
    means, irfft = [], jax.numpy.fft.irfft
    monkeypatch.setattr(jax.numpy.fft, "irfft", lambda modes, *a, **k: means.append(modes[0]) or irfft(modes, *a, **k))
    RingConvolutions([3, 4, 2], 5, jax.random.key(0))(jax.random.uniform(jax.random.key(1), (16, 3), np.float32))
    assert len(means) == 2 and all(mean.real.any() and not mean.imag.any() for mean in means)
