"""Traces are made from the exact series, and must give it back."""

import re

import h5py
import numpy as np
import pytest
import scipy.io

from hpscnn.data.readers import traces as reader
from hpscnn.runtime.errors import InputError

RATE, COUNT = 2e6, 256
TIME = np.arange(COUNT) / RATE
RIG = '[antennas]\npositions = "xy"\n[arrays]\ntotal = "p"\naxes = ["time", "receiver", "source"]\ntime = "t"\n'


@pytest.fixture(scope="module")
def ring(tissue):
    return tissue.but(places=tissue.places[::2], scene=[(0.004, [(0.014, -0.06)])])


@pytest.fixture(scope="module")
def recorded(ring):
    """[time, receiver, source] with the object and without it. The longest paths peak at 1."""
    band = ring.but(hertz=np.fft.rfftfreq(COUNT, 1 / RATE)[1:75])
    pulse = (band.hertz / 2e5) ** 2 * np.exp(-((band.hertz / 1.7e5) ** 2) + 2j * np.pi * band.hertz * 1e-5)
    fields = np.nan_to_num([band.incident + band.scattered, band.incident]) * pulse[:, None, None]
    both = np.fft.irfft(np.pad(fields.conj(), ((0, 0), (1, 0), (0, 0), (0, 0))), COUNT, axis=1)
    return both / abs(both[1, :, 16, 0]).max()


def positions(ring):
    return np.array([ring.places.real, ring.places.imag])


def error(ring, found):
    return ring.but(hertz=found.acquisition.hertz).error(found)


@pytest.mark.parametrize("crosstalk", ["none", "shared", "random"])
def test_integer_traces_with_dead_channels_and_crosstalk_need_only_a_speed(crosstalk, ring, recorded, read, tmp_path):
    random = np.random.default_rng(0)
    burst = (np.exp(-(((TIME - 8e-6) / 4e-6) ** 2)) * np.sin(2e6 * TIME))[:, None, None] * random.random((32, 32))
    early = {"none": 0, "shared": burst, "random": (TIME < 8e-6)[:, None, None] * random.normal(size=burst.shape)}
    alive = np.outer(np.arange(32) != 4, np.arange(32) != 9) * random.uniform(0.7, 1.3, 32)
    samples = alive * (recorded[0] + 2 * early[crosstalk]) + 0.002 * random.normal(size=burst.shape)
    stored = (3000 * samples + 32768).round().astype(np.uint16)
    scipy.io.savemat(
        tmp_path / "a.mat", {"full_dataset": stored, "time": TIME, "transducerPositionsXY": positions(ring)}
    )
    found = read(tmp_path / "a.mat", speed=1500)
    assert found.acquisition.wave == "sound" and error(ring, found) < 0.17
    assert (
        np.isnan(found.d[0, :, 4]).all() and np.isnan(found.d[0, :, :, 9]).all() and np.isfinite(found.d).mean() > 0.8
    )
    assert any("crosstalk" in note for note in found.notes) == (crosstalk != "none")


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_new_mat(path, **arrays):
    save_hdf5(path, **{name: np.atleast_2d(array).T for name, array in arrays.items()})


SAVERS = {
    "a.npz": np.savez,
    "b.npz": lambda path, p, **rest: np.savez_compressed(path, p=np.asfortranarray(p), **rest),
    "c.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "d.mat": save_new_mat,
    "e.h5": save_hdf5,
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_container_is_read_in_pieces_beside_a_water_scan(
    name, ring, recorded, read, rig_file, tmp_path, monkeypatch
):
    monkeypatch.setattr(reader, "PIECE", 5 * 32 * COUNT)
    SAVERS[name](tmp_path / name, p=recorded[0], t=TIME + 1e-3, xy=positions(ring).T)
    np.savez(tmp_path / "water.npz", p=recorded[1], t=TIME + 1e-3)
    options = {"rig": rig_file(RIG), "incident": tmp_path / "water.npz", "frequencies": [1.5e5, 2.1e5]}
    found = read(tmp_path / name, speed=1500, **options)
    assert found.acquisition.hertz == pytest.approx([1.5e5, 2.1e5]) and error(ring, found) < 0.005


def test_clipped_traces_are_left_out(ring, recorded, read, rig_file, tmp_path):
    np.savez(
        tmp_path / "a.npz", p=(2047 * recorded[0] / 1.5).clip(-2048, 2047).astype("i2"), t=TIME, xy=positions(ring)
    )
    found = read(tmp_path / "a.npz", rig=rig_file(RIG), speed=1500)
    assert np.isnan(found.d[0, :, 1, 0]).all() and np.isfinite(found.d[0, :, 16, 0]).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"t": TIME[:-1]}, "time axis t has length 255, and p has 256"),
        ({"t": TIME + (np.arange(COUNT) > 99) * 3e-7}, "time axis t is uneven .* sample 100"),
        ({"t": TIME[::-1]}, "does not rise"),
        ({"t": TIME * 1e6}, "kbar = .* is outside"),
        ({"xy": np.ones((4, 32))}, "2 × N or N × 2"),
        ({"p": np.zeros((COUNT, 32, 32))}, "no measured entry"),
        ({"p": np.ones((COUNT, 31, 32))}, "does not fit axes"),
        ({"p": np.full((COUNT, 32, 32), np.inf)}, "infinite"),
    ],
)
def test_bad_traces_are_refused(change, cause, ring, recorded, refused, rig_file, tmp_path):
    np.savez(tmp_path / "a.npz", **{"p": recorded[0], "t": TIME, "xy": positions(ring)} | change)
    refused(tmp_path / "a.npz", cause, rig=rig_file(RIG), speed=1500)


def test_too_many_samples_are_refused_from_the_header(ring, refused, rig_file, tmp_path):
    save_hdf5(tmp_path / "a.h5", t=TIME, xy=positions(ring))
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.create_dataset("p", (2**30, 32, 32), "i2", chunks=(64, 32, 32))
    refused(tmp_path / "a.h5", "The limits are", rig=rig_file(RIG), speed=1500)


@pytest.mark.parametrize("kind", ["traces", "two scans", "sweep", "parts", "magnitudes"])
def test_rig_that_a_refusal_prints_reads_the_file(kind, ring, recorded, read, rig_file, tmp_path):
    field = np.exp(1j * np.arange(40 * 48)).reshape(40, 8, 6)
    arrays = {
        "traces": {"p": recorded[0], "time": TIME, "xy": positions(ring)},
        "two scans": {"object": recorded[0].T, "water": recorded[1].T, "fs": RATE, "xy": positions(ring).T},
        "sweep": {"Es": field},
        "parts": {"Es_re": field.real[:3], "Es_im": field.imag[:3], "freq": [1e9, 2e9, 3e9]},
        "magnitudes": {"mag_object": 2 + field.real[:3], "mag_empty": 2 + field.imag[:3]},
    }
    np.savez(tmp_path / "a.npz", **arrays[kind])
    with pytest.raises(InputError, match="Start from this one") as caught:
        read(tmp_path / "a.npz")
    found = read(tmp_path / "a.npz", rig=rig_file(re.split(r"numbers:\n", str(caught.value))[1]))
    assert np.isfinite(found.d).mean() > 0.9
    assert "xy" not in arrays[kind] or (
        found.acquisition.speed == pytest.approx(1500, abs=3) and error(ring, found) < 0.17
    )


def test_whole_fft_gives_its_signal_in_any_unit(ring, recorded, read, tmp_path):
    noise = 1e-3 * np.random.default_rng(0).normal(size=recorded[0].shape)
    whole, found = ring.but(hertz=np.fft.rfftfreq(COUNT, 1 / RATE)), []
    for unit in (1e-9, 0.1):
        path = whole.save(tmp_path / "a.npz", d=unit * np.fft.rfft(recorded[0] - recorded[1] + noise, axis=0))
        found.append(read(path, speed=1500, side=0.05, time_sign="plus"))
    np.testing.assert_allclose(found[0].d, found[1].d, rtol=1e-4)
    exact = ring.but(hertz=found[0].acquisition.hertz).scattered
    likeness = [
        abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b) for a, b in zip(exact, found[0].d[0], strict=True)
    ]
    assert min(likeness) > 0.9 and found[0].acquisition.calibration == "fit"
