"""The choice of frequencies, and the background's units."""

import numpy as np
import pytest
from scipy.special import hankel1

LIGHT = 299792458.0
PLACES = {"receivers": [[0.3, 0], [0, 0.3], [-0.3, 0]], "sources": [[0, -0.3], [0.3, 0.3]]}


@pytest.fixture
def sweep(tmp_path):
    """A file whose field is i times its frequency in GHz."""

    def sweep(hertz, **arrays):
        fields = {"d": np.multiply.outer(1e-9j * np.array(hertz), np.ones((3, 2)))}
        np.savez(tmp_path / "sweep.npz", frequency=hertz, side=0.2, **PLACES, **fields | arrays)
        return tmp_path / "sweep.npz"

    return sweep


@pytest.mark.parametrize("count", [201, 1601])
def test_long_sweep_gives_a_few_frequencies_over_its_band_and_says_which(count, sweep, read):
    found = read(sweep(np.linspace(1e9, 5e9, count)))
    hertz = found.acquisition.hertz
    assert len(hertz) == 8 and (hertz[1:] / hertz[:-1]).max() < 1.5
    np.testing.assert_allclose(hertz[[0, -1]], [1e9, 5e9])
    np.testing.assert_allclose(found.d[0, :, 0, 0], 1e-9j * hertz, rtol=1e-6)
    assert f"8 of the sweep's {count} frequencies: 1, " in found.notes[0]


def test_sweep_from_zero_to_far_too_high_keeps_its_useful_part_and_its_top(sweep, read):
    acquisition = read(sweep(np.linspace(0, 300e9, 3001))).acquisition
    assert 0.25 <= acquisition.kbar[0] < 0.35 and 9.9 < acquisition.kbar[-1] <= 10
    assert acquisition.top_kbar == pytest.approx(300e9 * 0.2 / LIGHT)


def test_sweep_is_cut_to_the_band_of_its_antennas(sweep, read):
    hertz = np.linspace(0.5e9, 12e9, 231)
    distance = np.linalg.norm(np.array(PLACES["receivers"])[:, None] - PLACES["sources"], axis=-1)
    gain = np.where((hertz >= 2e9) & (hertz <= 4e9), 1, 1e-3) + 50 * (hertz == 9e9)
    incident = gain[:, None, None] * hankel1(0, np.multiply.outer(2 * np.pi * hertz / LIGHT, distance))
    chosen = read(sweep(hertz, incident=incident)).acquisition.hertz
    assert chosen[0] == pytest.approx(2e9) and np.isin(chosen.round(), hertz[gain > 0.5].round()).all()
    assert chosen[-1] == pytest.approx(4e9)


def test_nearest_frequencies_are_taken_and_the_top_one_survives(sweep, read, refused):
    path = sweep([3e9, 1e9, 2e9, 4e9])
    whole, part = read(path, conductivity=0.01), read(path, frequencies="2.1e9,1e9,1.9e9", conductivity=0.01)
    np.testing.assert_allclose(part.d[0, :, 0, 0], [1j, 2j])
    assert part.acquisition.tones == whole.acquisition.tones[:2] and "1, 2 GHz" in part.notes[0]
    assert whole.acquisition.background_loss == pytest.approx(0.01 / (2 * np.pi * 4e9 * 8.8541878e-12))
    refused(path, "Give hertz", frequencies=[2, 4])
    assert len(read(sweep(np.linspace(1e9, 2e9, 50)), frequencies="all").acquisition.kbar) == 50


@pytest.mark.parametrize(
    ("options", "wave", "speed"),
    [
        ({}, "tm", LIGHT),
        ({"permittivity": 4, "wave": "TE"}, "te", LIGHT / 2),
        ({"speed": 1480, "side": 1e-6}, "sound", 1480),
    ],
)
def test_wave_and_speed_follow_from_the_background(options, wave, speed, sweep, read):
    acquisition = read(sweep([1e9]), **options).acquisition
    assert (acquisition.wave, acquisition.speed, acquisition.model_error) == (wave, speed, 0.01)
    np.testing.assert_allclose(acquisition.kbar, 1e9 * acquisition.side / speed)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"conductivity": -1}, "--conductivity=-1 is out of range"),
        ({"permittivity": 0}, "positive"),
        ({"permittivity": 2, "speed": 2e8}, "both describe the background"),
        ({"attenuation": 0.5}, "does not apply to TM"),
        ({"wave": "sound"}, "Give --speed"),
        ({"wave": "sh"}, "tm, te or sound"),
        ({"frequencies": "1 GHz"}, "not a list of positive numbers"),
        ({"calibration": "cables"}, "is unknown"),
    ],
)
def test_impossible_backgrounds_are_refused(options, cause, sweep, read):
    with pytest.raises(ValueError, match=cause):
        read(sweep([1e9]), **options)
