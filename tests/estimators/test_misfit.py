"""The chi-square test of a result, against textbook statistics. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import ddrlib as ddr

PIPE = ddr.SteadyState(ddr.Network({"pipe": {"in": ["a"], "out": ["b"]}}), {"a": 3.0, "b": 4.0})


def flows(n, seed=0, noise=1.0):
    true = pd.DataFrame(100.0, range(n), ["a", "b"])
    return ddr.add_noise(true, {"a": 3 * noise, "b": 4 * noise}, seed)


def test_on_one_balance_it_is_the_global_test():
    data = flows(20)
    chi_square = (((data["a"] - data["b"]) / 5) ** 2).sum()
    test = PIPE.run(data).misfit.loc["a"]
    assert test["chi_square"] == pytest.approx(chi_square) and test["dof"] == 20
    assert test["p_value"] == pytest.approx(stats.chi2.sf(chi_square, 20), rel=1e-5)
    assert "The readings agree" in PIPE.run(data).summary()


def test_a_brief_fault_in_a_long_record_is_found_and_placed():
    data = flows(20_000)
    data.loc[7000:7049, "a"] += 15
    result = PIPE.run(data)
    test = result.misfit.loc["a"]
    assert test["contradicted"] and 6900 < test["start"] <= 7010 and 7040 <= test["end"] < 7300
    assert f"from {test['start']} to {test['end']}" in result.summary()


def test_a_slight_error_in_the_sigmas_of_a_long_record_is_no_alarm():
    test = PIPE.run(flows(200_000, noise=1.02)).misfit.loc["a"]
    assert test["p_value"] < 1e-9 and not test["contradicted"]


def test_sigmas_that_are_far_too_large_are_mentioned():
    assert "bands are wider than they need be" in PIPE.run(flows(200, noise=0.3)).summary()


def test_autocorrelated_noise_is_no_misfit_once_it_is_declared():
    walk, phi = ddr.LinearPredictor("x", {"x": [1.0]}), {"x": 0.9}
    data = ddr.add_noise(pd.DataFrame({"x": np.zeros(3000)}), {"x": 1.0}, 0, autocorrelation=phi)
    declared = ddr.Kalman(walk, {"x": 1.0}, {}, autocorrelation=phi).run(data).misfit.loc["x"]
    assert not declared["contradicted"] and declared["ratio"] == pytest.approx(1, abs=0.04)
    assert ddr.Kalman(walk, {"x": 1.0}, {}).run(data).misfit.loc["x", "contradicted"]


@pytest.mark.parametrize(("model_sigma", "honest"), [(0.054, True), (0.03, False)])
def test_the_models_own_error_as_model_sigma_is_reported(model_sigma, honest):
    rng, lag = np.random.default_rng(0), ddr.LinearPredictor("x", {"x": [0.95]})
    x = signal.lfilter([0, 1], [1, -0.95], rng.normal(0, 0.03, 6000))
    data = pd.DataFrame({"x": x + rng.normal(0, 0.1, 6000)})
    result = ddr.PredictorCorrector(lag, {"x": 0.1}, {"x": model_sigma}).run(data)
    assert (((result.estimate["x"] - x).abs() < 1.96 * result.sd["x"]).mean() > 0.92) == honest
    assert result.misfit.loc["x", "contradicted"] != honest
