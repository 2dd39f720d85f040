import os
import subprocess
import sys
from pathlib import Path

from hpscnn.runtime.cache import CheckedCache, cache_directory

PROGRAM = """
import jax, numpy
from hpscnn.runtime.scope import own_call
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
with own_call():
    print(*(jax.jit(lambda x: x * power)(numpy.float32(7)) for power in (2, 3, 4)), sum(hits))
"""


def run(cache, warnings=0):
    environment = os.environ | {"HPSCNN_CACHE": str(cache), "JAX_COMPILATION_CACHE_DIR": ""}
    root = Path(__file__).resolve().parents[2]
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=root, env=environment, capture_output=True, text=True)
    assert [line[:8] for line in done.stderr.splitlines()] == ["warning:"] * warnings, done.stderr
    return done.stdout.split()


def test_damaged_programs_are_compiled_again_in_silence_and_heal(tmp_path):
    assert run(tmp_path) == ["14.0", "21.0", "28.0", "0"]
    cut, flipped, _ = (path for path in tmp_path.rglob("*") if path.is_file())
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert run(tmp_path) == ["14.0", "21.0", "28.0", "1"]
    assert run(tmp_path) == ["14.0", "21.0", "28.0", "3"]
    tmp_path.chmod(0o777)  # now anyone could have put them there
    assert run(tmp_path, warnings=1) == ["14.0", "21.0", "28.0", "0"]


def test_cache_that_cannot_be_written_changes_nothing(tmp_path):
    (tmp_path / "file").touch()  # unlike permissions, this also stops root
    assert run(tmp_path / "file" / "cache") == ["14.0", "21.0", "28.0", "0"]


def test_trimming_drops_the_oldest_entries(tmp_path):
    entries = CheckedCache(tmp_path)
    for age, key in enumerate("abc"):
        entries.put(key, bytes(1000))
        os.utime(tmp_path / key, (100 - age, 100 - age))
    entries.trim(2500)
    assert [entries.get(key) for key in "abc"] == [bytes(1000), bytes(1000), None]


def test_our_variable_comes_before_xdg(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "/xdg")
    monkeypatch.setenv("HPSCNN_CACHE", "/ours")
    assert cache_directory() == Path("/ours")
    monkeypatch.delenv("HPSCNN_CACHE")
    assert cache_directory() == Path("/xdg/hpscnn")
