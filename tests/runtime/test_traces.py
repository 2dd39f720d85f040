import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hpscnn
from hpscnn.runtime import cluster, privacy, traces
from hpscnn.sources import Sources

EDITED_AFTER_IMPORT = """
import pathlib, sys, numpy, hpscnn.law
if len(sys.argv) > 1:
    pathlib.Path(hpscnn.law.__file__).write_text(sys.argv[1])
from hpscnn.runtime.traces import traced_once
print(traced_once(hpscnn.law.scaled)(numpy.float32(1)))
"""


@pytest.fixture
def module(tmp_path_factory):
    """A file two packages down, one of which is linked."""
    folder = tmp_path_factory.mktemp("code")
    (folder / "physics/hps").mkdir(parents=True)
    (folder / "hpscnn").mkdir()
    (folder / "hpscnn/physics").symlink_to(folder / "physics")
    for name in ("__init__.py", "hps/__init__.py", "hps/leaves.py"):
        (folder / "physics" / name).write_text("p = 10")
    return folder / "physics/hps/leaves.py"


def sources(module):
    return Sources([str(module.parents[2] / "hpscnn")])


@pytest.fixture
def start(tmp_path, module, monkeypatch):
    """Stands for a new process: it has no programs yet. Its second value counts the tracings."""
    monkeypatch.setenv("HPSCNN_CACHE", str(tmp_path))
    monkeypatch.setattr(hpscnn.sources, "ours", sources(module))
    traced = []

    def squares(x):
        traced.append(x.shape)
        return x**2

    def run(x):
        monkeypatch.setattr(traces, "_programs", traces._Programs())
        np.testing.assert_array_equal(traces.traced_once(squares)(x), x * x)
        return len(traced)

    return run


def test_trace_is_reused_only_for_the_same_shapes_settings_and_code(start, module, monkeypatch):
    assert [start(np.arange(3.0)), start(np.ones(3)), start(np.ones(4)), start(np.ones(3, np.float32))] == [1, 1, 2, 3]
    with jax.default_matmul_precision("bfloat16"):
        assert start(np.ones(3)) == 4
    for text, tracings in (("p = 12", 5), ("p = 10", 5)):
        module.write_text(text)
        monkeypatch.setattr(hpscnn.sources, "ours", sources(module))
        assert start(np.ones(3)) == tracings


def test_damaged_trace_is_made_again(start, tmp_path):
    start(np.arange(3.0))
    (entry,) = tmp_path.rglob("traced-*")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [start(np.arange(3.0)), start(np.arange(3.0))] == [2, 2]


def test_nothing_is_loaded_or_stored_once_a_source_has_changed(start, module, tmp_path):
    start(np.ones(3))
    module.write_text("p = 120")
    assert [start(np.ones(3)), start(np.ones(4))] == [2, 3] and len(list(tmp_path.rglob("traced-*"))) == 1


@pytest.mark.slow
def test_code_that_was_edited_after_its_import_is_not_taken_for_the_new_code(tmp_path):
    ours = Path(hpscnn.__file__).parent
    shutil.copytree(ours / "runtime", tmp_path / "hpscnn/runtime")
    for path in ours.glob("*.py"):
        shutil.copy(path, tmp_path / "hpscnn")
    (tmp_path / "hpscnn/law.py").write_text("def scaled(x): return 2 * x")
    environment = os.environ | {"HPSCNN_CACHE": str(tmp_path / "cache")}
    for edit, expected in ((["def scaled(x): return 30 * x"], 2), ([], 30)):
        command = [sys.executable, "-c", EDITED_AFTER_IMPORT, *edit]
        assert float(subprocess.check_output(command, cwd=tmp_path, env=environment)) == expected


def test_dangling_links_and_editors_files_do_not_stand_in_the_way(module):
    clean = sources(module).digest()
    for name in (".#leaves.py", "gone.py", "folder"):
        module.with_name(name).symlink_to("nowhere")
    module.with_name("leaves copy.py").write_text("p = 3")
    assert sources(module).digest() == clean is not None


@pytest.mark.parametrize(("joined", "tracings"), [(False, [2, 3, 4]), (True, [1, 2, 2])])
def test_cache_is_off_if_the_host_says_so_but_not_if_we_did(start, monkeypatch, joined, tracings):
    start(np.ones(3))
    monkeypatch.setattr(cluster, "_team", cluster._Team(cache_was_on=joined))
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert [start(np.ones(3)), start(np.ones(4)), start(np.ones(4))] == tracings
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert start(np.ones(4)) == tracings[-1] + (not joined)


@pytest.mark.parametrize("place", [".", "compiled-*", "*/traced-*"])
@pytest.mark.parametrize("mode", [0o702, 0o720])
def test_what_others_can_write_is_not_loaded(start, tmp_path, monkeypatch, capsys, place, mode):
    monkeypatch.setattr(privacy, "_is_own_group", lambda number: False)
    assert [start(np.ones(3)), start(np.ones(3))] == [1, 1]
    (tmp_path if place == "." else next(tmp_path.glob(place))).chmod(mode)
    healed = "traced" in place
    assert [start(np.ones(3)), start(np.ones(3))] == [2, 2 if healed else 3]
    assert capsys.readouterr().err.count("other users can write") == (not healed)


def test_another_users_file_is_not_private():
    def owned_by(user):
        return os.stat_result((0o100600, 0, 0, 1, user, 0, 0, 0, 0, 0))

    assert privacy.is_private(owned_by(os.geteuid())) and not privacy.is_private(owned_by(os.geteuid() + 1))
