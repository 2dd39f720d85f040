import numpy as np
import pytest

from hpscnn.data import open_split
from hpscnn.train.settings import Settings, settings_for
from hpscnn.train.simulation import plan_simulation

RIG = """side = 0.1
frequencies = [3e8, 6e8]
[antennas]
positions = [[0.5, 0.3], [0.3, 0.5], [0.1, 0.3], [0.3, 0.1]]
[debye]
static = 4
infinite = 3
time = 1e-10
[[cylinders]]
radius = 0.045
inner_radius = 0.035
permittivity = {}
fixed = true
"""


def test_run_simulates_and_knows_all_that_its_rig_says(tmp_path):
    plans = []
    for permittivity in (7, 6):
        (tmp_path / "rig.toml").write_text(RIG.format(permittivity))
        settings = Settings(train=1, validation=1, data_grid=32, contrast=(0.5,), solver="lippmann_schwinger")
        plans.append(plan_simulation(settings, {"data_grid"}, "cylinders", {"rig": str(tmp_path / "rig.toml")}))
    simulation, settings = plans[1]
    assert simulation.identity != plans[0][0].identity and simulation.extras == ("loss",)
    simulation.run(str(tmp_path / "data"), settings, simulation.acquisition.kbar[:1])
    found = open_split(tmp_path / "data", "train").read([0])
    assert found.acquisition.centre == (0.3, 0.3)
    np.testing.assert_allclose(found.acquisition.tones[0].complex_kbar, simulation.acquisition.tones[0].complex_kbar)
    fixed = found.known.fixed(32)
    np.testing.assert_allclose(found.q[0][fixed], found.known.medium(32).q[fixed], rtol=1e-6)


@pytest.mark.parametrize("media", ["paper", "cylinders"])
def test_media_that_are_only_rehearsed_have_the_grid_of_those_that_are_simulated(media):
    simulation, settings = plan_simulation(settings_for("newton_cnn", "smoke"), set(), media, {})
    assert simulation.supply.images("train", 0)["q"].shape == (settings.data_grid,) * 2
