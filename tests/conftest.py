from pathlib import Path

import pytest
from jaxtyping import install_import_hook

# Under test, every annotation is checked as the code runs, jaxtyping's shapes included.
from tests import checking  # noqa: F401

install_import_hook("hpscnn", "tests.checking.typechecker")

from hpscnn.runtime.devices import prepare  # noqa: E402

prepare()  # one device per core and the compile cache, as in a command


@pytest.fixture(scope="session")
def shared():
    """The folder of outside samples beside the project."""
    path = Path(__file__).resolve().parents[2] / "shared"
    if not (path / "samples").is_dir():
        pytest.skip("the outside samples in ../shared are not distributed with the project")
    return path
