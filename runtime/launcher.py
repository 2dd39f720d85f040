"""The `hpscnn` command: it starts a binary by its module's name."""

import atexit
import gc
import importlib
import runpy
import sys

COMMANDS = {
    "reconstruct": ("hpscnn.eval.reconstruct", "turn measurements into an image of the medium"),
    "inspect": ("hpscnn.data.inspect", "show what is read from a scan, before a long run"),
    "generate": ("hpscnn.data.generate", "simulate a dataset"),
    "convert": ("hpscnn.data.convert", "turn any readable input into a dataset"),
    "examples": ("hpscnn.data.examples", "simulate the example inputs of the manual"),
    "train": ("hpscnn.train.stage", "train a method, stage by stage"),
    "experiment": ("hpscnn.eval.experiment", "run one of the paper's experiments"),
    "benchmark": ("hpscnn.eval.benchmark", "measure speed and memory beside the baselines"),
}


def usage() -> str:
    """The text of `hpscnn --help`."""
    commands = "\n".join(f"  {name:<13}{job}" for name, (_, job) in COMMANDS.items())
    return (
        "Recover a 2D medium from the waves that it scatters.\n\nusage: hpscnn COMMAND [--flag=value ...]\n\n"
        f"{commands}\n\nexample:\n  hpscnn reconstruct --input=scan.npz --output=runs/scan\n\n"
        "`hpscnn COMMAND --help` lists a command's flags, and `hpscnn --version` gives the version."
    )


def main() -> None:
    """Run the command that the first argument names."""
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if command in ("-h", "--help", "help"):
        print(usage())
        return
    if command == "--version":
        print("hpscnn", importlib.import_module("hpscnn").__version__)
        return
    if command not in COMMANDS:
        print(f"error: unknown command {command!r}. Choose one of {', '.join(COMMANDS)}", file=sys.stderr)
        sys.exit(2)
    del sys.argv[1]
    # Imports make a million lasting objects. To search them for garbage, also at the exit, takes most of a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    runpy.run_module(COMMANDS[command][0], run_name="__main__", alter_sys=True)
