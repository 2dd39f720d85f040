import errno
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from absl import flags

from hpscnn.runtime import cli, launcher
from hpscnn.runtime.errors import InputError, RunError

ROOT = Path(__file__).resolve().parents[2]


def define_flags(values):
    flags.DEFINE_string("output", None, "Where it goes.", required=True, flag_values=values)
    flags.DEFINE_list("kbar", "1,2", "Frequencies.", flag_values=values)


def run(monkeypatch, arguments, main=lambda values: cli.numbers(values, "kbar")):
    monkeypatch.setattr(sys, "argv", ["tool", *arguments])
    cli.run(main, define_flags, "A tool.\n\nexample:\n  tool --output=x")


def test_main_gets_the_flags(monkeypatch):
    seen = []
    run(monkeypatch, ["--output", "a b", "--kbar=3,0.5"], lambda v: seen.append((v.output, cli.numbers(v, "kbar"))))
    assert seen == [("a b", [3, 0.5])]


@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_help_shows_the_example_and_only_our_flags(monkeypatch, capsys, flag):
    run(monkeypatch, [flag], lambda values: pytest.fail("main ran"))
    text = capsys.readouterr().out
    listed = [line.split()[0] for line in text.splitlines() if line.startswith("  --")]
    assert listed == ["--output", "--kbar", "--devices", "--coordinator", "--processes", "--process_index"]
    assert "tool --output=x" in text and "Default: 1,2." in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "--output is required"),
        (["--outptu=x"], "Did you mean --output?"),
        (["--output=x", "stray"], "'stray'"),
        (["--output"], "--output"),
        (["--output=x", "--devices=two"], "--devices=two"),
        (["--output=x", "--devices=0"], "--devices=0"),
        (["--output=x", "--kbar=1,b"], "--kbar=1,b"),
        (["--output=x", "--processes=2"], "all three"),
        (["--output=x", "--processes=2", "--process_index=2", "--coordinator=127.0.0.1:9"], "must be below"),
        (["--output=x", "--processes=2", "--process_index=0", "--coordinator=127.0.0.1"], "HOST:PORT"),
    ],
)
def test_bad_command_line_gives_one_line_and_status_2(monkeypatch, capsys, arguments, words):
    with pytest.raises(SystemExit) as stop:
        run(monkeypatch, arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and line.startswith("error: ") and words in line


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (InputError("a.csv: cut short"), 2, "a.csv: cut short"),
        (RunError("diverged"), 1, "diverged"),
        (OSError(errno.ENOSPC, "No space left on device", "q.npy"), 1, "q.npy: the disk is full"),
        (PermissionError(errno.EACCES, "Permission denied", "out"), 1, "out: Permission denied"),
        (MemoryError(), 1, "out of memory"),
    ],
)
def test_failures_give_one_line_and_their_status(monkeypatch, capsys, error, status, words):
    def main(values):
        raise error

    with pytest.raises(SystemExit) as stop:
        run(monkeypatch, ["--output=x"], main)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == status and line.startswith(f"error: {words}")


def test_a_bug_keeps_its_traceback(monkeypatch):
    with pytest.raises(ZeroDivisionError):
        run(monkeypatch, ["--output=x"], lambda values: 1 / 0)


@pytest.mark.slow
@pytest.mark.parametrize("reaction", ["raise", "raise ImportError('wrapped')", "time.sleep(100)"])
def test_ctrl_c_gives_one_line_whatever_a_library_does_with_it(reaction):
    script = f"""
        import time
        from hpscnn.runtime import cli
        def main(values):
            try:
                print(flush=True)
                time.sleep(100)
            except KeyboardInterrupt:
                {reaction}
        cli.run(main, lambda values: None, "")
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", textwrap.dedent(script)], cwd=ROOT, text=True, **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[1], process.returncode) == ("interrupted\n", 130)


def test_launcher_lists_its_commands_and_refuses_others(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["hpscnn", "--help"])
    launcher.main()
    listed = capsys.readouterr().out
    assert all(f"  {name} " in listed for name in ("reconstruct", "generate", "convert", "train", "benchmark"))
    monkeypatch.setattr(sys, "argv", ["hpscnn", "paint"])
    with pytest.raises(SystemExit) as stop:
        launcher.main()
    assert stop.value.code == 2 and "unknown command 'paint'" in capsys.readouterr().err


def test_launcher_is_not_shadowed_by_a_users_package(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "__init__.py").write_text("raise SystemExit('the wrong package')")
    command = [sys.executable, "-c", "from runtime.launcher import main; main()", "generate", "--help"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"") and b"--aperture" in done.stdout
