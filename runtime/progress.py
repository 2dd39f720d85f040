"""Progress bars and messages. They go to stderr, so that stdout holds only results."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from hpscnn.runtime.cluster import is_leader

LOG_INTERVAL = 30.0  # seconds between lines when stderr is a file or a pipe
PATIENCE = 5.0  # seconds


class _Lines(tqdm):
    """A bar for logs: whole lines, with no carriage returns."""

    @staticmethod
    def status_printer(file: Any) -> Any:
        return lambda text: print(text, file=file, flush=True) if text else None

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None and self.format_dict["elapsed"] >= self.delay:
            self.sp(str(self))  # type: ignore[attr-defined]
        return False


def progress(
    iterable: Iterable[Any] | None = None,
    *,
    total: int | None = None,
    label: str,
    patient: bool = False,
    shown: bool = True,
) -> tqdm:
    """A tqdm bar that only the leader shows. In a log it is one line every half minute.

    A `patient` bar is for work that mostly ends at once. It shows only after a while, and leaves nothing behind.
    """
    shared: dict[str, Any] = {"desc": label, "total": total, "file": sys.stderr, "disable": not (shown and is_leader())}
    if sys.stderr.isatty():
        return tqdm(
            iterable, dynamic_ncols=True, leave=False if patient else None, delay=PATIENCE * patient, unit="", **shared
        )
    layout = "{desc}: {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]"
    sparse: dict[str, Any] = {
        "mininterval": 2 * PATIENCE if patient else LOG_INTERVAL,
        "delay": PATIENCE if patient else LOG_INTERVAL,
        "miniters": 1,
    }
    return _Lines(iterable, bar_format=layout, leave=False, **sparse, **shared)


def say(text: str) -> None:
    """Tell the user what is going on, without breaking a bar."""
    if is_leader():
        _write(text)


def warn(text: str) -> None:
    """Tell the user of something that may spoil the result. Any process may."""
    _write(f"warning: {text}")


def _write(text: str) -> None:
    if sys.stderr.isatty():
        tqdm.write(text, file=sys.stderr)
    else:
        print(text, file=sys.stderr, flush=True)
