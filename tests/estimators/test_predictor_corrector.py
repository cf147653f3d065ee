import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from tests.helpers import assert_step_equals_run

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 3)), columns=["a", "b", "u"])
GAPPY = DATA.mask(np.random.default_rng(1).random(DATA.shape) < 0.1)
MODEL = [
    ddr.LinearPredictor("a", {"a": [0.9], "u": [0, 0.5]}),
    ddr.LinearPredictor("b", {"b": [0.5], "a": [0.2]}),
]
V, R = (
    pd.DataFrame(m, ["a", "b"], ["a", "b"])
    for m in ([[1, 0.5], [0.5, 2]], [[0.3, -0.1], [-0.1, 0.4]])
)


def test_averages_agree_with_pandas():
    ewma = ddr.EWMA({"a": 0.3}).run(GAPPY).estimate["a"]
    np.testing.assert_allclose(ewma, GAPPY["a"].ewm(alpha=0.3, adjust=False, ignore_na=True).mean())
    average = ddr.MovingAverage({"a": 4}).run(GAPPY).estimate["a"]
    np.testing.assert_allclose(average, GAPPY["a"].rolling(4, min_periods=1).mean())


def test_each_estimate_is_the_weighted_mean_of_prediction_and_reading():
    data = DATA.copy()
    data.loc[50, "b"] = np.nan
    result = ddr.PredictorCorrector(MODEL, covariance=V, model_covariance=R).run(data)
    y_hat = pd.concat([part.predict(result.estimate) for part in MODEL], axis=1)
    for k, weight in [(40, np.linalg.inv(V)), (50, np.diag([1.0, 0.0]))]:
        P = np.linalg.inv(weight + np.linalg.inv(R))  # eq. 19
        x = P @ (weight @ data.loc[k, ["a", "b"]].fillna(0) + np.linalg.solve(R, y_hat.loc[k]))
        np.testing.assert_allclose(result.estimate.loc[k, ["a", "b"]], x)
        assert result.sd.loc[k, "a"] == pytest.approx(P[0, 0] ** 0.5)
    assert result.flags.loc[50, "b"] == "missing"


def test_prewhitening_and_the_shortcut():
    walk, settings = ddr.LinearPredictor("a", {"a": [1]}), ({"a": 2}, {"a": 1})
    x, expected = DATA["a"][0], []
    for y, previous in zip(DATA["a"][1:], DATA["a"], strict=False):
        x += 0.2 * (y - 0.8 * (previous - x) - x)
        expected.append(x)
    full = ddr.PredictorCorrector(walk, *settings, autocorrelation={"a": 0.8})
    np.testing.assert_allclose(full.run(DATA).estimate["a"][1:], expected)
    short = ddr.PredictorCorrector(walk, *settings, autocorrelation={"a": 0.8}, shortcut=True)
    assert short.gain.loc["a", "a"] == pytest.approx(1 / (1 + 4 / 0.36))


def test_an_adaptive_predictor_equals_the_function_that_it_stands_for():
    adaptive = ddr.LinearPredictor("a", {"a": [0.5], "u": [1]}, {"a": 0.2}, slopes={"u": [0.1]})
    own = ddr.Predictor(
        lambda x, u, p: 0.2 + 0.5 * (x[0] - 0.2) + (1 + p[0] * (x[0] - 0.2)) * u[0],
        ["a"],
        {"u": [1], "a": [1]},
        {"slope": 0.1},
    )
    first, second = (ddr.PredictorCorrector(m, gain={"a": 0.3}).run(GAPPY) for m in (adaptive, own))
    np.testing.assert_allclose(first.estimate, second.estimate)
    assert first.sd["a"].isna().all()


def test_a_failed_prediction_is_flagged_and_the_filter_starts_again():
    root = ddr.Predictor(lambda x, u, p: np.sqrt(x[0]), ["a"], {"a": [1]})
    with pytest.warns(RuntimeWarning, match="failed at 1 of 4"):
        result = ddr.PredictorCorrector(root, gain={"a": 0.5}).run(
            pd.DataFrame({"a": [-1, 5, 4, 4]})
        )
    np.testing.assert_array_equal(result.estimate["a"], [-1, np.nan, 4, 3])


def test_step_gives_the_numbers_of_run():
    assert_step_equals_run(ddr.EWMA({"a": 0.2}), GAPPY)
    assert_step_equals_run(ddr.MovingAverage({"a": 70}, initial={"a": 1}), GAPPY)
    assert_step_equals_run(ddr.PredictorCorrector(MODEL, covariance=V, model_covariance=R), GAPPY)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": {"a": 1}}, "'a' needs a model_sigma"),
        ({"gain": {"a": 1.2}}, "from 0 to 1"),
        ({"gain": {"a": 0.2}, "model_sigma": {"a": 1}}, "takes the place"),
        ({"gain": {"a": 0.2}, "initial": {"A": 1}}, "Did you mean 'a'"),
        ({}, "nothing is measured"),
    ],
)
def test_bad_settings_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        ddr.PredictorCorrector(MODEL, **arguments)
