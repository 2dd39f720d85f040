import numpy as np
import pytest

from hpscnn.models.table import METHODS
from hpscnn.runtime.errors import InputError
from hpscnn.train import settings_for
from hpscnn.train.settings import ADJUSTMENTS


def test_flags_come_before_a_methods_adjustments_and_those_before_the_preset():
    rates = [settings_for("hps_cnn", "paper"), settings_for("wbenet", "paper"), settings_for("wbenet", "paper", rate=1)]
    assert [settings.rate for settings in rates] == [3e-4, 1e-5, 1]


def test_steps_and_epochs_replace_each_other():
    by_steps, by_epochs = settings_for("fynet", "paper", steps=5), settings_for("fynet", "cpu", epochs=np.int64(2))
    assert [(by_steps.steps, by_steps.epochs), (by_epochs.steps, by_epochs.epochs)] == [(5, None), (None, 2)]


def test_every_adjustment_names_a_method_and_valid_settings():
    for preset, method in ADJUSTMENTS:
        assert method in METHODS
        assert settings_for(method, preset) != settings_for("unadjusted", preset)


@pytest.mark.parametrize(
    "overrides, cause",
    [
        ({"seed": 1000}, "kept for test data"),
        ({"batch": 0}, "--batch must be a whole number of at least 1"),
        ({"steps": 2.5}, "--steps must be a whole number"),
        ({"rate": float("nan")}, "--rate must be a number above 0"),
        ({"noise": (0.1, -1)}, "--noise must be"),
        ({"kbar": ()}, "--kbar must be"),
        ({"kbar": (1, 1)}, "twice"),
        ({"angles": 33}, "even"),
        ({"solver": "fem"}, "no solver"),
        ({"steps": 1, "epochs": 1}, "one of them"),
        ({"learning_rate": 1}, "no setting 'learning_rate'"),
    ],
)
def test_bad_setting_is_named(overrides, cause):
    with pytest.raises(InputError, match=cause):
        settings_for("hps_cnn", "smoke", **overrides)
