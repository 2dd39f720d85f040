"""Within a clone, Python finds our folders under their short names, and would run each module a second time."""

import importlib
import sys


def answer_to(name: str) -> None:
    """Called by a package as it is imported. Under its short name, it steps aside for the one in `hpscnn`."""
    if "." not in name:
        sys.modules[name] = importlib.import_module(f"hpscnn.{name}")
