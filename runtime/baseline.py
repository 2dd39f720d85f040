"""jaxhps, which is the benchmark's baseline and a reference in the tests. Nothing else imports it."""

import contextlib
import importlib
import logging
from types import ModuleType
from typing import Any
from unittest import mock

import jax


def import_jaxhps() -> ModuleType:
    """Import it for this process's own devices, and undo what that does to logging and to 64-bit mode.

    As it comes, it binds its stages to the first GPU of all processes, and to a CPU that may have been ruled out.
    """
    handlers, enabled = logging.root.handlers[:], jax.enable_x64.get_global()
    levels = {logger: logger.level for logger in map(logging.getLogger, (None, "jax", "matplotlib"))}
    try:
        with mock.patch.object(jax, "devices", _own_devices):
            return importlib.import_module("jaxhps")
    finally:
        jax.config.update("jax_enable_x64", enabled)
        logging.root.handlers[:] = handlers
        for logger, level in levels.items():
            logger.setLevel(level)


def _own_devices(backend: str | None = None) -> list[Any]:
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend=backend)
    return jax.local_devices()
