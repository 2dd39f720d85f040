from dataclasses import replace

import numpy as np
import pytest

from hpscnn.data.storage.store import create_array
from hpscnn.models.method import TrainingStage
from hpscnn.physics import grid
from hpscnn.physics.grid import transformed
from hpscnn.train import Settings, batches
from hpscnn.train.batches import Schedule
from hpscnn.train.examples import Examples


def test_symmetries_are_those_of_the_square_about_the_origin():
    def image(x, y):
        return np.exp(-((x - 0.1) ** 2 + 2 * (y - 0.15) ** 2) / 0.005)

    x, y = grid.axis(16), grid.axis(16)[:, None]
    exact = [image(a * u, b * v) for u, v in [(x, y), (y, x)] for b in (1, -1) for a in (1, -1)]
    np.testing.assert_allclose([transformed(image(x, y), symmetry) for symmetry in range(8)], exact, atol=1e-9)


@pytest.mark.parametrize("read_bytes", [1, 5000, 1 << 20])
def test_epoch_holds_each_sample_once_with_its_target_turned_alike(read_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "READ_BYTES", read_bytes)
    images = np.random.default_rng(0).random((11, 8, 8), np.float32)
    inputs = create_array(str(tmp_path), "images", (11, 2, 8, 8), np.float32, "scyx", 4)
    target = create_array(str(tmp_path), "target", (11, 8, 8), np.float32, "syx", 4)
    inputs.write(0, np.stack([images, -images], 1))
    target.write(0, images)
    draws = Schedule(Settings(batch=3), TrainingStage("any", (0,)), 0, 11).draws(1, augment=True)
    fed = list(batches.batches(Examples({"images": inputs}, target), [draws], 3))
    assert [batch.weight.sum() for batch in fed] == [3, 3, 3, 2]
    assert sorted(draws[:, 0]) == list(range(11))
    expected = [transformed(images[row], int(symmetry)) for row, symmetry in draws]
    np.testing.assert_array_equal(np.concatenate([batch.target[batch.weight > 0] for batch in fed]), expected)
    assert all(np.array_equal(batch.inputs["images"][:, :, 1], -batch.target) for batch in fed)


def test_rate_warms_up_and_follows_a_cosine_to_the_final_rate():
    settings = replace(Settings(), epochs=None, steps=1000, rate=3.0, final_rate=1.0)
    schedule = Schedule(settings, TrainingStage("any", (0,), effort=2.0), 0, 100)
    assert [schedule.rate(step) for step in (19, 39, 1000, 1999)] == pytest.approx([1.5, 3, 2, 1], rel=1e-3)
