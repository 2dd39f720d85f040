"""Users' scripts, as they were written against the first release. Only its public, short names appear here.

When one of these tests fails, mend the product and leave the test alone.
"""

import runpy
import sys

import numpy as np
import pytest

import physics


@pytest.fixture(scope="session")
def scene():
    """A bump, seen by line sources at two frequencies."""
    antennas = physics.Antennas.ring(receivers=16, sources=12, receiver_radius=2.2, source_radius=2)
    kbar, x = np.array([1.0, 2.0]), np.arange(32) / 32 - 0.5
    q = 0.5 * np.exp(-((x - 0.1) ** 2 + x[:, None] ** 2) / 0.02)
    d = np.stack([physics.HPS(each, 32, antennas)(q) for each in kbar])
    return physics.Measurements(d[None], physics.Acquisition(kbar, antennas), q[None])


@pytest.fixture
def python_m(monkeypatch, tmp_path):
    """`python -m MODULE --name=value …` in an empty folder, without the cost of another Python."""
    monkeypatch.chdir(tmp_path)

    def run(module, **flags):
        monkeypatch.setattr(sys, "argv", [module, *(f"--{name}={value}" for name, value in flags.items())])
        runpy.run_module(module, run_name="__main__")

    return run
