"""Keep stored work safe: whole files or none, and one command at a time."""

import contextlib
import glob
import os
from collections.abc import Iterator
from pathlib import Path

import portalocker

from hpscnn.runtime.cluster import is_leader
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn

LOCK_NAME = ".lock"


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it to `path` once the block has ended well.

    `durable` also waits for the disk, so that the file outlasts a power cut.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_orphans(path)
    temporary = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield temporary
        if durable:
            _sync(temporary, os.O_RDWR)  # Windows syncs only what is open for writing
        temporary.replace(path)
        if durable:
            with contextlib.suppress(OSError):  # some file systems cannot sync a directory
                _sync(path.parent, os.O_RDONLY)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _sync(path: Path, access: int) -> None:
    descriptor = os.open(path, access)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _remove_orphans(path: Path) -> None:
    """Delete what killed processes left of their attempts at `path`."""
    for orphan in path.parent.glob(f".partial-[0-9]*-{glob.escape(path.name)}"):
        import psutil  # seldom needed. Signal 0 would do without it, but on Windows that is Ctrl-C

        with contextlib.suppress(PermissionError, ValueError, OverflowError):
            if not psutil.pid_exists(int(orphan.name.split("-")[1])):
                orphan.unlink(missing_ok=True)


@contextlib.contextmanager
def exclusive(directory: str | os.PathLike[str]) -> Iterator[None]:
    """Make `directory` and keep other commands out of it. The lock dies with the process.

    Of several processes that run one command, the leader holds it for all.
    """
    if not is_leader():
        yield
        return
    try:
        Path(directory).mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{directory}: a file is in the way of this directory. Choose another path") from None
    lock = Path(directory) / LOCK_NAME
    descriptor = _acquire(lock)
    try:
        yield
    finally:
        _release(lock, descriptor)


def _acquire(lock: Path) -> int:
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            portalocker.lock(descriptor, portalocker.LOCK_EX | portalocker.LOCK_NB)
        except portalocker.AlreadyLocked:
            os.close(descriptor)
            raise InputError(
                f"{lock.parent}: another command is working in this directory. Wait for it, or choose another"
            ) from None
        except portalocker.LockException as error:
            cause = getattr(error.__cause__, "strerror", error)
            warn(f"{lock.parent} cannot be locked ({cause}). Run only one command in it at a time")
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)  # the last holder deleted this file as we opened it


def _release(lock: Path, descriptor: int) -> None:
    try:
        lock.unlink(missing_ok=True)  # while we hold it, or we might delete the next holder's
    except PermissionError:  # Windows deletes no open file, and so not the next holder's either
        os.close(descriptor)
        with contextlib.suppress(OSError):
            lock.unlink()
    else:
        os.close(descriptor)
