import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ddrlib as ddr
from tests.helpers import assert_step_equals_run

WALK, STILL = ddr.LinearPredictor("x", {"x": [1.0]}), ddr.OdeModel(lambda x, u, p: 0.0, ["x"])
NOISE = pd.DataFrame({"x": np.random.default_rng(0).normal(size=100)})
FILTERS = {
    "Kalman": lambda **gate: ddr.Kalman(WALK, {"x": 1}, {"x": 0.1}, **gate),
    "PredictorCorrector": lambda **gate: ddr.PredictorCorrector(WALK, {"x": 1}, {"x": 0.3}, **gate),
    "extended, predictor": lambda **gate: ddr.ExtendedKalman(WALK, {"x": 1}, {"x": 0.1}, **gate),
    "extended, ODE": lambda **gate: ddr.ExtendedKalman(STILL, {"x": 1}, {"x": 0.1}, **gate),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_gated_spike_counts_as_missing_and_a_lasting_step_is_followed(name):
    spiked, gap = (NOISE.mask((NOISE.index == 40)[:, None], value) for value in (12, np.nan))
    result = FILTERS[name](gate=4).run(spiked)
    np.testing.assert_allclose(result.estimate, FILTERS[name]().run(gap).estimate)
    assert list(np.flatnonzero(result.flags["x"] == "outlier")) == [40]

    stepped = NOISE + 20.0 * (NOISE.index >= 62)[:, None]
    assert (FILTERS[name](gate=4).run(stepped).estimate["x"].iloc[65:] > 17).all()
    assert_step_equals_run(FILTERS[name](gate=4), stepped)


def test_the_smoother_leaves_out_what_the_gate_did():
    spiked, gap = (NOISE.mask((NOISE.index == 40)[:, None], value) for value in (12, np.nan))
    result = FILTERS["Kalman"](gate=4).smooth(spiked)
    np.testing.assert_allclose(result.estimate, FILTERS["Kalman"]().smooth(gap).estimate)
    assert result.flags["x"][40] == "outlier"


@pytest.mark.parametrize(("loss", "scale"), [("huber", 1.345), ("cauchy", 2.385)])
def test_robust_losses_agree_with_scipy(loss, scale):
    y = NOISE.iloc[:12].mask(NOISE.index[:12].isin([3, 11])[:, None], 10.0)
    result = ddr.NDDR(STILL, {"x": 1}, 12, loss=loss).run(y)
    expected = optimize.least_squares(lambda x: x - y["x"], [0.0], loss=loss, f_scale=scale).x[0]
    assert result.latest["x"] == pytest.approx(expected, abs=0.01)
    assert result.flags["x"].iloc[-1] == "outlier"


def test_a_jumping_input_is_followed_at_once(cstr, cstr_true):
    sigma = dict.fromkeys(cstr_true, 0.05)
    raw = ddr.add_noise(cstr_true, sigma, 0)
    slow, quick = (
        ddr.ExtendedKalman(cstr, sigma, {"A0": 0.003}, jump=jump).run(raw).estimate.loc[75, "A0"]
        for jump in (None, 4)
    )
    assert slow < 6.7 and quick == pytest.approx(7.5, abs=0.15)
