"""`hpscnn.reconstruct`, on files and on measurements."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from absl import flags

import hpscnn
from hpscnn.data import write_npz
from hpscnn.data.options import NAMES
from hpscnn.eval import reconstruct_input
from hpscnn.eval.reconstruct import define_flags
from hpscnn.models import Method
from hpscnn.physics import Acquisition, Antennas, Measurements
from hpscnn.runtime import InputError, RunError
from tests.reference import disc, mie

SHAPES = [(0.5, 0.2, 0j), (0.75, 0.2, 0.05 + 0j)]


@pytest.fixture(scope="module")
def discs():
    acquisition = Acquisition(np.array([1.0, 2, 3]), Antennas.ring(48, 48))
    d = np.array([[mie(kbar, acquisition.antennas, *shape) for kbar in acquisition.kbar] for shape in SHAPES])
    return Measurements(d.astype(np.complex64), acquisition, np.stack([disc(32, *shape) for shape in SHAPES]))


class Peeking(Method):
    """Returns the truth, or NaN where that is denser than `densest`."""

    name = "peeking"
    densest: float

    def estimates(self, measurements):
        return [np.where(measurements.q.max((1, 2), keepdims=True) > self.densest, np.nan, measurements.q)]


def test_flags_and_both_calls_have_the_same_names_and_defaults():
    values = flags.FlagValues()
    define_flags(values)
    for call, left_out in ((reconstruct_input, ()), (hpscnn.reconstruct, ("output",))):
        defaults = dict.fromkeys(NAMES) | {
            name: None if each.default is each.empty else each.default
            for name, each in inspect.signature(call).parameters.items()
            if each.kind != each.VAR_KEYWORD
        }
        assert defaults == {name: values[name].default for name in values if name not in left_out}


def test_a_path_and_its_measurements_give_one_result_and_nothing_is_written(discs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_npz("scan.npz", discs)
    options = {"n": 32, "samples": 1, "noise": 0.02, "frequencies": [1, 2.1]}
    (a,), (b,), (c,) = (hpscnn.reconstruct(each, **options) for each in ("scan.npz", tmp_path / "scan.npz", discs))
    assert np.allclose(a.q, b.q, atol=1e-4)
    assert np.allclose(a.q, c.q, atol=1e-4)
    assert (len(c.misfit), c.trusted, c.method) == (2, True, "newton")
    assert c.noise.min() > 0.01
    assert c.error < 0.3
    assert [path.name for path in tmp_path.iterdir()] == ["scan.npz"]


def test_model_error_moves_the_verdict(discs):
    weak = replace(discs, q=0.8 * discs.q)
    verdicts = [hpscnn.reconstruct(weak, Peeking(9.0), n=32, samples=1, model_error=each) for each in (0.0, 0.6)]
    assert [result.trusted for (result,) in verdicts] == [False, True]


def test_one_sample_that_is_not_finite_is_nan_and_all_are_an_error(discs):
    kept, lost = hpscnn.reconstruct(discs, Peeking(0.7), n=32)
    assert kept.error < 1e-5
    assert np.isnan(lost.q).all()
    assert not lost.trusted
    with pytest.raises(RunError, match="finite"):
        hpscnn.reconstruct(discs, Peeking(0.0), n=32)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"side": 0.1}, "side describes a file"),
        ({"frequencies": [1e9]}, "give values of kbar"),
        ({"samples": 0}, "--samples"),
        ({"q_min": 1.0, "q_max": 0.5}, "q_m"),
        ({"unknowns": "q,density"}, "density"),
        ({"method": Peeking(1.0), "q_min": 0.0}, "go with a method's name"),
    ],
)
def test_arguments_that_cannot_apply_are_refused(discs, options, message):
    with pytest.raises(InputError, match=message):
        hpscnn.reconstruct(discs, **options)


def test_data_that_are_not_finite_and_a_misspelt_argument_are_refused(discs):
    for wild in (np.inf, np.nan):
        with pytest.raises(InputError, match="finite"):
            hpscnn.reconstruct(replace(discs, d=np.full_like(discs.d, wild)))
    with pytest.raises(TypeError, match="'sied'"):
        hpscnn.reconstruct(discs, sied=0.1)
