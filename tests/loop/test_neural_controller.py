import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr

TANK = ddr.plants.cylindrical_tank()
FALL = 1 / 60 / (np.pi / 4)  # m in a minute, for each m3/h drawn off


@pytest.fixture(scope="module")
def controller():
    levels = np.r_[0.6, np.random.default_rng(0).uniform(0.58, 0.62, 400)]
    data = TANK.simulate(pd.DataFrame({"F_i": 1.8, "F_o": 1.8 - np.diff(levels) / FALL}))
    return ddr.NeuralController("H", "F_o", data, 1, limits=(1.0, None))


def test_learns_the_deadbeat_law(controller):
    run = ddr.ClosedLoop(TANK, [controller], 1, 20, setpoints={"H": {5: 0.61}}).run()
    assert run.true["F_o"][5] == pytest.approx(1.8 - 0.01 / FALL, abs=0.02)
    np.testing.assert_allclose(run.true["H"][6:], 0.61, atol=5e-4)


def test_keeps_its_limits_and_has_no_gain(controller):
    loop = ddr.ClosedLoop(TANK, [controller], 1, 20, setpoints={"H": {5: 0.62}})
    assert loop.retuned().run().true["F_o"].min() == 1.0
    assert loop.tuning.empty
    with pytest.raises(ValueError, match="'H'"):
        loop.retuned({"H": 1.0})


def test_needs_moves_to_learn_from():
    with pytest.raises(ValueError, match="must vary"):
        ddr.NeuralController("H", "F_o", pd.DataFrame({"H": np.arange(30.0), "F_o": 1.0}), 2)
