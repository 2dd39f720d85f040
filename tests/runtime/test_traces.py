import numpy as np
import pytest

from hpscnn.runtime import traces


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Stands for a new process: it decorates the function afresh. Its second value counts the tracings."""
    monkeypatch.setenv("HPSCNN_CACHE", str(tmp_path))
    traced = []

    def squares(x):
        traced.append(x.shape)
        return x**2

    def run(x):
        np.testing.assert_array_equal(traces.traced_once(squares)(x), x * x)
        return len(traced)

    return run


def test_trace_is_reused_only_for_the_same_shapes_and_code(start, monkeypatch):
    assert [start(np.arange(3.0)), start(np.ones(3)), start(np.ones(4)), start(np.ones(3, np.float32))] == [1, 1, 2, 3]
    monkeypatch.setattr(traces, "_code", lambda: "edited")
    assert start(np.ones(3)) == 4


def test_damaged_trace_is_made_again(start, tmp_path):
    start(np.arange(3.0))
    (entry,) = tmp_path.rglob("traced-*")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [start(np.arange(3.0)), start(np.arange(3.0))] == [2, 2]


def test_a_change_in_any_folder_of_any_package_changes_the_digest(tmp_path, monkeypatch):
    (tmp_path / "physics/hps").mkdir(parents=True)
    (tmp_path / "hpscnn/runtime").mkdir(parents=True)
    (tmp_path / "hpscnn/physics").symlink_to(tmp_path / "physics")
    monkeypatch.setattr(traces, "__file__", str(tmp_path / "hpscnn/runtime/traces.py"))
    digests = []
    for text in ("p = 10", "p = 12", "p = 10"):
        (tmp_path / "physics/hps/leaves.py").write_text(text)
        digests.append(traces._code.__wrapped__())
    assert digests[0] == digests[2] != digests[1]
