"""Errors of a known size are put on an incident field. Only those of the rig may count."""

import numpy as np
import pytest

from hpscnn.data.inputs import open_input


@pytest.fixture
def model_error(bench, tmp_path, read):
    def model_error(incident, sources=slice(None), names=("total", "incident"), **options):
        places = np.c_[bench.places.real, bench.places.imag]
        fields = [(bench.gains() * field)[..., sources] for field in (incident + bench.scattered, incident)]
        arrays = {name: abs(field) if "abs" in name else field for name, field in zip(names, fields, strict=False)}
        np.savez(tmp_path / "a.npz", frequency=bench.hertz, receivers=places, sources=places[sources], **arrays)
        return read(tmp_path / "a.npz", side=0.16, refine="none", **options).acquisition.model_error

    return model_error


def scatter(level):
    return level * (np.random.default_rng(0).normal(size=(3, 16, 16, 2)) @ [1, 1j]) / 2**0.5


@pytest.mark.parametrize("sources", [slice(None), slice(0, None, 2)])
def test_cables_noise_and_a_wild_reading_do_not_count(bench, model_error, sources):
    incident = bench.noisy(bench.incident, 0.1)
    incident[1, 3, 8] *= 1000
    assert model_error(incident, sources) == 0.01


@pytest.mark.parametrize(("sign", "expected"), [(1, 0.1), (-1, 0.01)])
def test_echoes_count_only_if_they_are_reciprocal(bench, model_error, sign, expected):
    echoes = (scatter(0.1) + sign * scatter(0.1).swapaxes(1, 2)) / 2**0.5
    incident = bench.noisy(bench.incident * (1 + echoes), 0.05)
    assert model_error(incident) == pytest.approx(expected, rel=0.2)
    assert model_error(incident, calibration="none") == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("how", [{}, {"sources": slice(0, None, 2)}, {"names": ("total_abs", "incident_abs")}])
def test_beams_count_up_to_the_most(bench, model_error, how):
    beam = abs(bench.places[:, None] - bench.places) / 0.4  # the cosine of the angle from the axis
    assert 0.03 < model_error(bench.incident * beam**0.2, **how) < 0.2
    assert model_error(bench.incident * beam**4, **how) == 0.4


def test_the_objects_echo_on_clear_paths_is_no_evidence(bench, model_error):
    assert model_error(bench.incident, names=("total",)) == 0.01


@pytest.mark.parametrize("frequencies", [None, [1e9]])
def test_institut_fresnels_horns_have_the_most(shared, frequencies):
    assert open_input(shared / "fresnel/dielTM_dec8f.txt", frequencies=frequencies).acquisition.model_error == 0.4
