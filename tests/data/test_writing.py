"""Generation and conversion under kills, Ctrl-C, a full disk, several devices and several processes."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from hpscnn.data.conversion import convert_input
from hpscnn.data.storage.dataset import is_dataset, open_split
from hpscnn.data.synthetic.generation import generate_dataset
from hpscnn.data.synthetic.layouts import arrange_antennas
from hpscnn.runtime.errors import InputError
from tests.processes import pair_flags

pytestmark = pytest.mark.slow

SAMPLES = 61
FLAGS = f"--train={SAMPLES} --validation=0 --test=0 --kbar=1 --n=16 --receivers=6 --sources=4 --solver=hps".split()
SETTINGS = {"train": SAMPLES, "validation": 0, "test": 0, "kbar": [1], "n": 16, "solver": "hps"}


@pytest.fixture(scope="module")
def start():
    """Start a command; none outlives the tests."""
    started = []

    def start(*arguments):
        root = Path(__file__).resolve().parents[2]
        started.append(subprocess.Popen([sys.executable, *arguments], cwd=root, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture(scope="module")
def generate(start):
    return lambda output, *more: start("-m", "data.generate", f"--output={output}", *FLAGS, *more)


@pytest.fixture(scope="module")
def undisturbed(generate, tmp_path_factory):
    output = tmp_path_factory.mktemp("undisturbed")
    assert finish(generate(output, "--devices=1"))[0] == 0
    return output


@pytest.fixture
def archive(tmp_path):
    rng = np.random.default_rng(0)
    d = rng.normal(size=(200, 2, 16, 32)).view(complex)
    np.savez(tmp_path / "a.npz", d=d, kbar=[1, 2], q=rng.uniform(size=(200, 8, 8)))
    return tmp_path / "a.npz"


def finish(process):
    errors = process.communicate(timeout=300)[1]
    return process.returncode, errors


def wait_for_files(output, count, alive):
    while alive() and sum(len(files) for _, _, files in os.walk(output)) < count:
        time.sleep(0.001)


def kill_again_and_again(job, arguments, options, output, split, moments):
    """Kill `job` as `output` reaches each number of files, then let it finish. Returns the number of real kills."""
    context = multiprocessing.get_context("forkserver")  # it imports once for all the attempts
    context.set_forkserver_preload(["data.synthetic.generation", "data.conversion"])
    rng, kills = np.random.default_rng(1), 0
    for files in [*sorted(moments), np.inf]:
        process = context.Process(target=job, args=arguments, kwargs=options)
        process.start()
        if files < np.inf:
            wait_for_files(output, files, process.is_alive)
            time.sleep(rng.uniform(0, 0.004))
            process.kill()
        process.join()
        assert process.exitcode in (0, -signal.SIGKILL)
        kills += process.exitcode != 0
        try:
            source = open_split(str(output), split)
        except InputError as error:
            assert "unfinished" in str(error) or not is_dataset(str(output))
        else:
            source.read(range(len(source)))  # what opens is whole
    return kills


def test_killed_conversion_ends_as_an_undisturbed_one(tmp_path, archive, contents):
    convert_input(archive, tmp_path / "calm")
    output, moments = tmp_path / "killed", [*range(1, 13), *np.random.default_rng(0).integers(13, 64, 16)]
    assert kill_again_and_again(convert_input, (archive, output), {}, output, "test", moments) > 15
    assert contents(output) == contents(tmp_path / "calm")


def test_killed_generation_ends_as_an_undisturbed_one(tmp_path, undisturbed, contents):
    options = SETTINGS | {"antennas": arrange_antennas(6, 4)}
    moments = [*range(1, 12, 2), *np.random.default_rng(0).integers(12, 28, 6)]
    assert kill_again_and_again(generate_dataset, (tmp_path,), options, tmp_path, "train", moments) > 7
    assert contents(tmp_path) == contents(undisturbed)


def test_four_devices_resume_after_ctrl_c_and_match_one(tmp_path, generate, undisturbed, contents):
    process = generate(tmp_path, "--devices=4")
    wait_for_files(tmp_path, 14, lambda: process.poll() is None)
    process.send_signal(signal.SIGINT)
    status, errors = finish(process)
    assert status == 130 and errors.splitlines()[-1] == "interrupted" and "Traceback" not in errors
    assert finish(generate(tmp_path, "--devices=4"))[0] == 0
    assert contents(tmp_path) == contents(undisturbed)


def test_two_processes_resume_after_a_death_and_match_one(tmp_path, generate, undisturbed, contents):
    pair = pair_flags()
    leader, follower = (generate(tmp_path, *flags) for flags in pair)
    wait_for_files(tmp_path, 13, lambda: leader.poll() is None)
    follower.kill()
    status, errors = finish(leader)
    assert status == 1 and "error: another process has stopped" in errors and "Traceback" not in errors
    leader, follower = (generate(tmp_path, *flags) for flags in pair)
    assert finish(leader)[0] == 0 and finish(follower) == (0, "")
    assert contents(tmp_path) == contents(undisturbed)


def test_full_disk_is_named_and_the_same_command_goes_on(tmp_path, archive, start, contents):
    flags = [f"--input={archive}", f"--output={tmp_path / 'out'}"]
    limited = (
        "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000));"
        "runpy.run_module('data.convert', run_name='__main__')"
    )
    status, errors = finish(start("-B", "-c", limited, *flags))
    assert status == 1 and errors.startswith(f"error: {tmp_path}/out/test/d: the disk is full")
    assert finish(start("-m", "data.convert", *flags))[0] == 0
    convert_input(archive, tmp_path / "calm")
    assert contents(tmp_path / "out") == contents(tmp_path / "calm")
