import numpy as np
import pytest

from hpscnn.models import Reconstruction


@pytest.fixture
def result():
    """Makes a trusted result of `newton` by hand."""

    def make(q, frequencies=1, **fields):
        usual = {"misfit": np.full(frequencies, 0.02), "noise": np.full(frequencies, 0.01), "outliers": 0}
        usual |= {"doubt": None, "seconds": 1.0, "error": None, "loss": 0 * q, "method": "newton"}
        return Reconstruction(q, q[None], **usual | fields)

    return make
