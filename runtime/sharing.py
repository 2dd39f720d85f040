"""Divide a machine's cores and GPUs among the processes that see the same ones, before JAX has started."""

import glob
import os
import socket
from typing import NamedTuple

from hpscnn.runtime.formats import digest

VISIBLE_GPUS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


class Seat(NamedTuple):
    """This process's place, from 0, among those that see the same hardware."""

    place: int = 0
    sharers: int = 1


class Seats(NamedTuple):
    cores: Seat = Seat()
    gpus: Seat = Seat()


ALONE = Seats()


def card() -> list[str]:
    """Labels for the cores and for the GPUs that this process sees. Equal labels mean the same hardware."""
    gpus = [os.environ.get(name) for name in VISIBLE_GPUS], _gpu_files()
    return [digest([socket.gethostname(), seen])[:16] for seen in (usable_cores(), gpus)]


def seats(cards: list[list[str]], index: int) -> Seats:
    """The seats of process `index`, from the cards of all."""
    kinds = zip(*cards, strict=True)
    return Seats(*(Seat(labels[:index].count(labels[index]), labels.count(labels[index])) for labels in kinds))


def my_gpus(gpus: int, seat: Seat, asked: int | None) -> list[int]:
    """Which of `gpus` fall to a seat. Training needs equal shares. They overlap only if there are too few."""
    each = min(gpus, asked or max(1, gpus // seat.sharers))
    return [(seat.place * each + offset) % gpus for offset in range(each)]


def usable_cores() -> list[int]:
    """The cores that this process may run on."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def gpu_count() -> int:
    """The number of GPUs that this process sees, or 0 if nothing says."""
    for name in VISIBLE_GPUS:
        if name in os.environ:
            return sum(entry.strip() not in ("", "-1", "NoDevFiles") for entry in os.environ[name].split(","))
    return len(_gpu_files())


def _gpu_files() -> list[str]:
    """Slurm may confine each task to GPUs of its own and number them all from 0. Only these files tell them apart."""
    return sorted(path for path in glob.glob("/dev/nvidia[0-9]*") if os.access(path, os.R_OK))
