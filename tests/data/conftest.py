from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def contents():
    """A function from a directory to the bytes of every file in it."""
    return lambda folder: {
        str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }
