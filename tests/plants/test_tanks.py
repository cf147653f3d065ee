import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr

MINUTES = np.arange(0.0, 61, 10)


def test_the_cylinder_fills_in_a_straight_line():
    H = ddr.plants.cylindrical_tank().simulate(pd.DataFrame({"F_i": 2.0}, MINUTES))["H"]
    np.testing.assert_allclose(H, 0.6 + 0.2 * MINUTES / 60 / (np.pi / 4))


def test_the_sphere_keeps_its_volume_balance():
    H = ddr.plants.spherical_tank().simulate(pd.DataFrame({"F_i": 260.0}, MINUTES))["H"]
    volume = np.pi * H**2 * (15 - H) / 3
    np.testing.assert_allclose(volume - volume.iloc[0], 200 * MINUTES / 60, atol=1e-4)
    with pytest.raises(RuntimeError, match="by time 20"):
        ddr.plants.spherical_tank().simulate(pd.DataFrame({"F_o": 1000.0}, MINUTES))


def test_the_cylinder_follows_its_own_model():
    tank = ddr.plants.cylindrical_tank(diameter=2, level=1, flow=3)
    flows = pd.DataFrame(np.random.default_rng(0).uniform(1, 5, (7, 2)), MINUTES, ["F_i", "F_o"])
    expected = ddr.Plant(tank.model, tank.nominal).simulate(flows)
    pd.testing.assert_frame_equal(tank.simulate(flows), expected, rtol=1e-12)
