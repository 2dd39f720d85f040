import gc

import equinox as eqx
import jax
import numpy as np

from hpscnn.runtime import parallel
from hpscnn.runtime.parallel import device_batches, per_device


class Scale(eqx.Module):
    factor: np.ndarray


@per_device
def scaled(scale, x):
    return scale.factor * x


def test_a_shared_module_travels_to_the_devices_once_and_is_freed_with_its_owner():
    gc.collect()
    scale, before = Scale(np.arange(3, dtype=np.float32)), len(parallel._copies)
    once = scaled(scale, np.ones((jax.local_device_count(), 3), np.float32))
    with jax.transfer_guard("disallow"):
        twice = scaled(scale, once)
    assert np.asarray(twice).tolist() == [[0, 1, 4]] * jax.local_device_count()
    del scale
    gc.collect()
    assert len(parallel._copies) == before


def test_batches_are_equally_wide_and_hold_every_index_once():
    count = 2 * jax.local_device_count() + 1
    batches = list(device_batches(count))
    assert {len(rows) for rows, _ in batches} == {jax.local_device_count()}
    assert [row for rows, new in batches for row in rows[:new]] == list(range(count))
