import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import ddrlib as ddr

LAG = ddr.LinearPredictor("T", {"T": [0.8], "Q": [0.5]}, {"T": 20.0, "Q": 3.0})
DATA = pd.DataFrame(np.random.default_rng(0).normal([20, 3], 1, (90, 2)), columns=["T", "Q"])


@pytest.mark.parametrize("sigma_Q", [0.2, None])
def test_agrees_with_a_direct_minimisation_of_eq_7(sigma_Q):
    T, Q = DATA.to_numpy()[-7:].T

    def residuals(z):
        x, u = z[:7], z[7:14] if sigma_Q else Q
        f = x[1:] - 20 - 0.8 * (x[:-1] - 20) - 0.5 * (u[:-1] - 3)
        return np.r_[(T - z[14] - x) / 0.3, (Q - z[7:14]) / 0.2, f / 0.1]

    best = least_squares(residuals, np.r_[T, Q, 0])
    sigma = {"T": 0.3, "Q": sigma_Q} if sigma_Q else {"T": 0.3}
    result = ddr.BiasWindow(LAG, sigma, {"T": 0.1}, ["T"], 6).run(DATA)
    assert [result.latest["T"], result.latest["T bias"]] == pytest.approx(best.x[[6, 14]], abs=1e-5)
    variance = np.linalg.inv(best.jac.T @ best.jac)[14, 14]
    assert result.parameter_sd["T bias"].iloc[-1] == pytest.approx(variance**0.5, rel=1e-4)


def test_an_integrator_hides_the_bias_of_its_level():
    tank = ddr.LinearPredictor("T", {"T": [1.0], "Q": [0.02]})
    result = ddr.BiasWindow(tank, {"T": 0.3, "Q": 0.2}, {"T": 0.1}, ["T", "Q"], 9).run(DATA)
    assert (result.flags["T"] == "unobservable").all()
    assert result.parameters["T bias"].isna().all()
    assert result.parameters["Q bias"][1:].notna().all()


def test_step_equals_run_across_a_gap():
    data = DATA.copy()
    data.loc[70, "T"] = np.nan
    method = ddr.BiasWindow(LAG, {"T": 0.3, "Q": 0.2}, {"T": 0.1}, ["Q"], 6)
    result = method.run(data)
    live = [method.step(t, row).latest["Q bias"] for t, row in data.iterrows()]
    np.testing.assert_allclose(live, result.parameters["Q bias"])
    assert result.flags.loc[70, "T"] == "missing"
    with pytest.raises(ValueError, match="needs a sigma"):
        ddr.BiasWindow(LAG, {"T": 0.3}, {"T": 0.1}, ["Q"], 6)
