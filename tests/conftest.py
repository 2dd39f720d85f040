from pathlib import Path

import pytest

from runtime.devices import prepare

prepare()  # one device per core and the compile cache, as in a command


@pytest.fixture(scope="session")
def shared():
    """The folder of outside samples beside the project."""
    path = Path(__file__).resolve().parents[2] / "shared"
    if not (path / "samples").is_dir():
        pytest.skip("the outside samples in ../shared are not distributed with the project")
    return path
