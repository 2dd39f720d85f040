from pathlib import Path

import numpy as np
import pytest

from hpscnn.data.inputs import open_input
from hpscnn.runtime.errors import InputError


@pytest.fixture
def read():
    """Read every sample of an input."""

    def read(path, **options):
        source = open_input(path, **options)
        return source.read(range(len(source)))

    return read


@pytest.fixture
def refused(read):
    """Assert that an input is refused in at most two lines that name it and match a cause."""

    def refused(path, cause, **options):
        with pytest.raises(InputError, match=cause) as caught:
            read(path, **options)
        assert str(path) in str(caught.value)
        assert len(str(caught.value).split("\n\n")[0].splitlines()) <= 2  # a rig file to start from may follow

    return refused


@pytest.fixture
def assert_same():
    def assert_same(found, expected, rtol=1e-6):
        assert found.acquisition.matches(expected.acquisition)
        assert found.acquisition.side == expected.acquisition.side
        assert found.d.dtype == np.complex64
        np.testing.assert_allclose(found.d, expected.d, rtol=rtol)

    return assert_same


@pytest.fixture
def survives_damage(read, tmp_path):
    """Damage a file in many seeded ways. Each outcome must be a usable result or our error; both must occur."""
    scraps = [
        b"",
        b"\n",
        b",",
        b";",
        b'"',
        b"\0",
        b"\xff",
        b"-",
        b"e400",
        b"e300",
        b"e-320",
        b"nan",
        b" ",
        b"#",
        b"9" * 9,
    ]

    def survives_damage(original, trials, **options):
        content, path, outcomes = original.read_bytes(), tmp_path / f"damaged{original.suffix}", set()
        for seed in range(trials):
            random, damaged = np.random.default_rng(seed), bytearray(content)
            for _ in range(random.integers(1, 4)):
                at = random.integers(len(content) if seed % 3 else 200)
                damaged[at : at + random.choice([0, 1, 1, 5, 60])] = scraps[random.integers(len(scraps))]
            if seed % 5 == 1:
                damaged = bytearray(content)
                damaged[at] ^= 1 << random.integers(8)
            path.write_bytes(damaged[:at] if seed % 7 == 0 else damaged)
            try:
                d = read(path, **options).d
                assert np.isfinite(d).any() and not np.isinf(d).any()
                outcomes.add("read")
            except InputError as error:
                assert str(path) in str(error) and len(str(error).split("\n\n")[0].splitlines()) <= 2
                outcomes.add("refused")
        assert outcomes == {"read", "refused"}

    return survives_damage


@pytest.fixture(scope="session")
def contents():
    """A function from a directory to the bytes of every file in it."""
    return lambda folder: {
        str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


@pytest.fixture
def rig_file(tmp_path):
    """A function that saves a rig file."""

    def rig_file(text, encoding="utf-8", name="rig.toml"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return rig_file
