import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from jaxtyping import install_import_hook

# Under test, annotations are checked as the code runs, jaxtyping's shapes included.
from tests import checking

install_import_hook("hpscnn", "tests.checking.typechecker")

from hpscnn.runtime import traces  # noqa: E402
from hpscnn.runtime.programs import QUICK  # noqa: E402
from hpscnn.runtime.scope import process_settings  # noqa: E402

MOST_MAPPINGS = 35_000  # at the start of a test file

# Tests spend most of their time compiling. XLA aborts on a flag that it does not know, so another process tries them.
if "XLA_FLAGS" not in os.environ:
    quick = {"XLA_FLAGS": " ".join(f"--{name}={str(value).lower()}" for name, value in QUICK.items())}
    trial = subprocess.run(
        [sys.executable, "-c", "import jax; jax.devices()"], env=os.environ | quick, capture_output=True
    )
    os.environ |= {} if trial.returncode else quick

# Tests also reach below the public calls, so they get a command's settings. test_scope.py is a host without them.
jax.config.update("jax_enable_x64", True)
process_settings.__enter__()


def pytest_unconfigure():
    process_settings.__exit__()


@pytest.fixture(scope="session")
def shared():
    """The folder of outside samples, which are not distributed with the project."""
    path = Path(os.environ.get("HPSCNN_SAMPLES") or Path(__file__).parents[2] / "shared").expanduser().resolve()
    if not (path / "samples").is_dir():
        pytest.skip(f"there are no outside samples in {path}. HPSCNN_SAMPLES names their folder")
    return path


@pytest.fixture(autouse=True)
def check_types_afresh():
    checking.calls.clear()


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """Compiled programs take memory mappings, of which Linux allows a process 65,530. Beyond that XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.is_file() and maps.read_bytes().count(b"\n") > MOST_MAPPINGS:
        traces._programs = traces._Programs()
        jax.clear_caches()
        gc.collect()
