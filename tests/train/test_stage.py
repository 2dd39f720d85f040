"""The binary as a real process: bad flags, kills, a full disk, several devices and several processes."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from hpscnn.models.weights.checkpoint import load_model, read_manifest
from tests.processes import pair_flags

# A limit on the size of files stands in for a full disk. Python ignores its signal, so the write fails.
LIMITED = """
import resource, runpy
resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
runpy.run_module("train.stage", run_name="__main__")
"""


@pytest.fixture
def start(tiny):
    started = []

    def start(run, *flags, program=("-m", "train.stage")):
        command = [sys.executable, *program, f"--run={run}", *(f"--{name}={value}" for name, value in tiny.items())]
        process = subprocess.Popen([*command, *flags], cwd=Path(__file__).parents[2], stderr=subprocess.PIPE, text=True)
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def same_devices():
    """Equal bytes need as many devices as the run that this process made."""
    return f"--devices={jax.local_device_count()}"


def finish(process, status=0):
    errors = process.communicate(timeout=600)[1]
    assert process.returncode == status and "Traceback" not in errors, errors
    return errors


def wait_for(process, text):
    """Read up to a line with this text. False if the process ends first."""
    return any(text in line for line in process.stderr)


def pair(start, run, *flags):
    return [start(run, *own, *flags) for own in pair_flags()]


def assert_same_weights(run, other):
    """Sums over devices differ in their rounding. Each stage magnifies that, so the last is judged by its error."""
    ours, theirs = (np.concatenate([a.ravel() for a in jax.tree.leaves(load_model(r, 2).blocks)]) for r in (run, other))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3)
    ours, theirs = ([block["validation_error"] for block in read_manifest(r)["blocks"]] for r in (run, other))
    np.testing.assert_allclose(ours, theirs, rtol=0.01)


def test_bad_flag_gets_one_line_and_status_2(start, tmp_path):
    errors = finish(start(tmp_path / "run", "--noise=0.1,loud"), 2)
    assert errors.startswith("error: --noise=0.1,loud is not a list of numbers") and errors.count("\n") == 1
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_run_killed_at_seeded_moments_equals_undisturbed_run(start, finished, outcome, same_devices, tmp_path):
    random = np.random.default_rng(0)
    for stage in (1, 1, 1, 2, 2, 2, 3, 3):
        process = start(tmp_path, same_devices)
        if any(line.startswith("Stage") and int(line.split()[1]) >= stage for line in process.stderr):
            time.sleep(random.uniform(0, 1.2))
        process.kill()
        process.wait()
    finish(start(tmp_path, same_devices))
    assert outcome(tmp_path) == outcome(finished)


@pytest.mark.slow
def test_ctrl_c_and_a_full_disk_keep_what_was_finished(start, finished, outcome, same_devices, tmp_path):
    process = start(tmp_path, same_devices)
    assert wait_for(process, "Stage 2")
    process.send_signal(signal.SIGINT)
    assert finish(process, 130).strip() == "interrupted"
    assert "the disk is full" in finish(start(tmp_path, same_devices, program=("-c", LIMITED)), 1)
    kept = load_model(tmp_path).blocks
    jax.tree.map(np.testing.assert_array_equal, kept, load_model(finished, len(kept)).blocks)
    finish(start(tmp_path, same_devices))
    assert outcome(tmp_path) == outcome(finished)


@pytest.mark.slow
def test_four_devices_match_one(start, tmp_path):
    for devices in (1, 4):
        finish(start(tmp_path / str(devices), f"--devices={devices}"))
    assert_same_weights(tmp_path / "4", tmp_path / "1")


@pytest.mark.slow
def test_two_processes_match_one_although_one_of_them_dies(start, tmp_path):
    flags = ["--first_guess=40", "--data_grid=16"]  # more than a shard, so that both processes write some
    finish(start(tmp_path / "one", "--devices=1", *flags))
    leader, other = pair(start, tmp_path / "two", *flags)
    assert wait_for(leader, "Stage 2")
    other.kill()
    assert "error:" in finish(leader, 1)
    for process in pair(start, tmp_path / "two", *flags):
        finish(process)
    assert_same_weights(tmp_path / "two", tmp_path / "one")
