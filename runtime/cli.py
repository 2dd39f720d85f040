"""What every binary shares: its flags, its help, and failures as a line or two with an exit status."""

import difflib
import errno
import io
import os
import re
import signal
import sys
import textwrap
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import NoReturn

from absl import flags

from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.exits import BAD_INPUT, FAILED, INTERRUPTED, stop
from hpscnn.runtime.formats import digest
from hpscnn.runtime.rendezvous import GRACE_SECONDS

UNWIND_SECONDS = 2.0  # what Ctrl-C allows for cleaning up
DESTINATION = ("output", "run", "method", "preset")  # the flags that decide where a command writes


def run(main: Callable[[flags.FlagValues], None], define_flags: Callable[[flags.FlagValues], None], doc: str) -> None:
    """Parse the command line, start the devices and call `main`. `doc` heads the help and should hold an example."""
    _settle_process()
    values = flags.FlagValues()  # a private set, so that libraries' flags stay out of ours
    define_flags(values)
    own = list(values)
    _define_common_flags(values)
    if {"-h", "-help", "--help", "--helpfull"} & set(sys.argv[1:]):
        print(doc.strip(), _describe("flags", own, values), sep="\n\n", end="\n\n")
        print(_describe("devices and processes", [name for name in values if name not in own], values))
        return
    interrupted = threading.Event()
    previous = signal.signal(signal.SIGINT, partial(_interrupt, interrupted))
    try:
        _parse(values)
        from hpscnn.runtime import cluster, devices, scope  # they import JAX, which --help need not wait for

        devices.silence_xla()
        job = digest([doc, [str(values[name].value) for name in DESTINATION if name in values]])
        devices.start(values.devices, values.coordinator, values.processes, values.process_index, job)
        devices.silence_gloo()
        with scope.own_call():
            main(values)
        cluster.barrier("end")
    except Exception as error:
        if not interrupted.is_set():  # libraries wrap KeyboardInterrupt in their own errors
            _report(error)
    finally:
        if interrupted.is_set():
            stop("interrupted", INTERRUPTED)
        signal.signal(signal.SIGINT, previous)


def numbers(values: flags.FlagValues, name: str) -> list[float]:
    """The value of a list flag, as numbers."""
    texts = getattr(values, name)
    try:
        return [float(text) for text in texts]
    except ValueError:
        raise InputError(f"--{name}={','.join(texts)} is not a list of numbers, such as 1,2.5") from None


def _settle_process() -> None:
    # OpenMP reads this as it loads, and nothing else limits a BLAS built on it in XLA's threads.
    if "numpy" not in sys.modules and "OPENBLAS_NUM_THREADS" not in os.environ:
        os.environ["OMP_NUM_THREADS"] = "1"
    # An ASCII locale, or a pipe on Windows, has no Greek letters.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _define_common_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_integer(
        "devices", None, "Devices for this process. Default: every GPU, or one per core up to 8.", 1, 256, values
    )
    flags.DEFINE_string("coordinator", None, "HOST:PORT of process 0. Found by itself under Slurm.", values)
    flags.DEFINE_integer("processes", None, "The number of processes that run this command.", 1, flag_values=values)
    flags.DEFINE_integer("process_index", None, "Which of them this is, from 0.", 0, flag_values=values)


def _describe(title: str, names: list[str], values: flags.FlagValues) -> str:
    lines = [f"{title}:"]
    for name in names:
        flag = values[name]
        shown = str(flag.default_as_str).strip("'")
        default = "" if flag.default in (None, "", []) else f" Default: {shown}."
        head = f"  --[no]{name}" if flag.boolean else f"  --{name}"
        lines.append(textwrap.fill(flag.help + default, 110, initial_indent=f"{head:<21} ", subsequent_indent=" " * 22))
    return "\n".join(lines)


def _parse(values: flags.FlagValues) -> None:
    try:
        stray = values(sys.argv)[1:]
    except flags.UnrecognizedFlagError as error:
        close = difflib.get_close_matches(error.flagname, list(values), 1)
        remedy = f"Did you mean --{close[0]}?" if close else "See --help"
        raise InputError(f"unknown flag --{error.flagname}. {remedy}") from None
    except flags.Error as error:
        if missing := re.search(r"Flag (--\w+) must have a value", str(error)):
            raise InputError(f"{missing[1]} is required. See --help") from None
        raise InputError(f"{' '.join(str(error).split()).rstrip('.')}. See --help") from None
    if stray:
        raise InputError(f"unexpected argument {stray[0]!r}. Write flags as --name=value, and quote paths with spaces")


def _report(error: Exception) -> NoReturn:
    """Exit with a message for a failure that the user can mend, and with a traceback for a bug."""
    from hpscnn.runtime.cluster import process_count

    alone = process_count() == 1
    message = _explain(error)
    if message is None:
        if alone:
            raise error
        time.sleep(2 * GRACE_SECONDS)  # if a peer's death broke a collective operation, the watch says so
        stop("".join(traceback.format_exception(error)), FAILED)
    status = BAD_INPUT if isinstance(error, InputError) else FAILED
    if not alone:
        stop(f"error: {message}", status)  # an orderly exit would wait for the peers
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def _explain(error: Exception) -> str | None:
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED"):
        return "out of memory. Use a smaller grid or batch, or fewer --devices on a CPU"
    if not isinstance(error, OSError):
        return None
    place = f"{error.filename}: " if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{place}the disk is full ({error.strerror}). Free some space and run the same command again"
    return f"{place}{error.strerror or error}"


def _interrupt(interrupted: threading.Event, number: int, frame: FrameType | None) -> NoReturn:
    # The exception may land in a callback that prints and drops it, as JAX's for the garbage collector does.
    interrupted.set()
    sys.unraisablehook = lambda unraisable: None
    threading.Timer(UNWIND_SECONDS, stop, ("interrupted", INTERRUPTED)).start()
    raise KeyboardInterrupt
