import pytest

from hpscnn.data.synthetic.generation import generate_dataset
from hpscnn.physics import Antennas
from hpscnn.train import train_model

SIZES = {"grid": 16, "channels": 3, "angles": 16, "fourier_modes": 4, "polar_channels": 3}


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    location = tmp_path_factory.mktemp("dataset")
    sizes = {"train": 7, "validation": 3, "test": 0}
    generate_dataset(location, **sizes, kbar=(1, 1.5, 2), n=16, antennas=Antennas.ring(16, 16), solver="hps")
    return location


@pytest.fixture(scope="session")
def tiny(dataset):
    """Arguments of a run of a second or two. Neither the samples nor a batch divide evenly among the devices."""
    return {"data": dataset, **SIZES, "steps": 8, "batch": 3, "rate": 0.01, "compare": 0}


@pytest.fixture(scope="session")
def finished(tiny, tmp_path_factory):
    """The directory of an undisturbed run, to be left as it is."""
    run = tmp_path_factory.mktemp("finished")
    train_model(run=run, **tiny)
    return run


@pytest.fixture(scope="session")
def outcome():
    """A function from a run directory to what two equal runs share: the bytes of the weights and of the metrics."""
    return lambda run: {path.name: path.read_bytes() for path in [*run.glob("block_*"), run / "metrics.csv"]}
