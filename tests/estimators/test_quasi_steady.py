import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ddrlib as ddr
from tests.helpers import assert_step_equals_run

FLOWS = {"F": 10.0, "D": 4.0, "B": 6.0}
SIGMA = {"F": 0.5, "D": 0.2, "B": 0.3}
A = np.array([[1.0, -1, -1], [0.4, -1, 0]])
OMEGA = np.array([[0.2, 0.05], [0.05, 0.1]])


def splitter(x, u, p):
    return x[0] - x[1] - x[2], 0.4 * x[0] - x[1]


def tank(x, u, p):
    inflow, level, valve = x
    outflow = valve * np.sqrt(level)
    return inflow - outflow - p[0] * (level - u[1]), valve - u[2]


def noisy(nominal, sigma, rows, seed=1):
    return ddr.add_noise(pd.DataFrame(nominal, index=range(rows)), sigma, seed)


@pytest.mark.parametrize(("window", "weight"), [(1, "once"), (4, "once"), (4, "each_sample")])
def test_linear_closed_form_with_correlated_meters_and_gaps(window, weight):
    V = np.array([[0.25, 0.04, 0], [0.04, 0.04, 0.01], [0, 0.01, 0.09]])
    data = noisy(FLOWS, SIGMA, 12)
    data.loc[[5, 6], "D"] = np.nan
    covariance = pd.DataFrame(V, list(FLOWS), list(FLOWS))
    result = ddr.QuasiSteady(
        splitter, FLOWS, {}, OMEGA, window, model_weight=weight, covariance=covariance
    ).run(data)
    for k in range(12):
        rows = data.to_numpy()[max(k + 1 - window, 0) : k + 1]
        H = (1 if weight == "once" else len(rows)) * A.T @ np.linalg.solve(OMEGA, A)
        b = np.zeros(3)
        for y in rows:
            read = np.eye(3)[~np.isnan(y)]
            W = read.T @ np.linalg.inv(read @ V @ read.T) @ read
            H, b = H + W, b + W @ np.nan_to_num(y)
        np.testing.assert_allclose(result.estimate.iloc[k], np.linalg.solve(H, b), rtol=1e-7)
    assert result.flags["D"].eq("missing").tolist() == data["D"].isna().tolist()


def tank_case(window=3):
    nominal, sigma = {"F": 1.0, "H": 1.0, "c": 1.0}, {"F": 0.1, "H": 0.1}
    bounds = {"H": (0, None), "c": (0.97, 1.03)}
    estimator = ddr.QuasiSteady(
        tank, nominal, sigma, [0.01, 0.02], window, parameters={"area": 2.0}, bounds=bounds
    )
    return estimator, noisy(nominal, sigma, 150)


def test_nonlinear_bounded_fit_agrees_with_scipy():
    estimator, data = tank_case()
    ours = estimator.run(data).estimate.to_numpy()
    assert (ours[:, 2] == 0.97).any()
    assert (ours[:, 2] == 1.03).any()

    def errors(x, k):
        misfit = (data.to_numpy()[k - 2 : k + 1, :2] - x[:2]) / 0.1
        return np.r_[misfit.ravel(), np.sqrt([300, 150]) * tank(x, ours[k - 1], [2.0])]

    box, tight = ([-np.inf, 0, 0.97], [np.inf, np.inf, 1.03]), {"ftol": 1e-14, "gtol": 1e-12}
    for k in range(2, 60):
        best = optimize.least_squares(errors, np.ones(3), bounds=box, args=(k,), **tight)
        np.testing.assert_allclose(ours[k], best.x, atol=1e-5)


def test_step_equals_run_and_survives_pickling():
    estimator, data = tank_case()
    data.iloc[20:26, :] = np.nan
    assert_step_equals_run(estimator, data)
    twin = pickle.loads(pickle.dumps(estimator))
    pd.testing.assert_frame_equal(twin.run(data).estimate, estimator.run(data).estimate)


@pytest.mark.parametrize("weight", ["once", "each_sample"])
def test_standard_deviations_match_the_errors(weight):
    # Blocks of four steady samples, whose true values miss the model by its stated error.
    rng = np.random.default_rng(2)
    misses = rng.multivariate_normal([0, 0], OMEGA, 3000) @ np.linalg.pinv(A).T
    true = pd.DataFrame(np.repeat(misses + list(FLOWS.values()), 4, axis=0), columns=list(FLOWS))
    estimator = ddr.QuasiSteady(splitter, FLOWS, SIGMA, OMEGA, 4, model_weight=weight)
    result = estimator.run(ddr.add_noise(true, SIGMA, rng))
    np.testing.assert_allclose(((result.estimate - true) / result.sd)[3::4].std(), 1, atol=0.05)


def test_a_vague_model_leaves_the_moving_average():
    data = noisy(FLOWS, SIGMA, 20)
    estimate = ddr.QuasiSteady(splitter, FLOWS, SIGMA, [1e12, 1e12], 5).run(data).estimate
    np.testing.assert_allclose(estimate, data.rolling(5, min_periods=1).mean(), rtol=1e-9)


def test_what_the_data_do_not_determine_is_flagged():
    data = pd.DataFrame({"F": [12.0, np.nan, 8.0]})
    result = ddr.QuasiSteady(splitter, FLOWS, {"F": 0.5}, OMEGA).run(data)
    np.testing.assert_allclose(result.estimate["B"], [7.2, np.nan, 4.8])
    assert result.flags["B"].tolist() == ["", "unobservable", ""]


def test_a_failed_sample_is_flagged_and_the_next_recovers():
    def undefined_above_five(x, u, p):
        return x[0] - x[1] if x[0] < 5 else np.nan

    estimator = ddr.QuasiSteady(undefined_above_five, {"a": 1, "b": 1}, {"a": 0.1}, [1.0])
    with pytest.warns(RuntimeWarning, match="failed at 1 of 3"):
        result = estimator.run(pd.DataFrame({"a": [2.0, 9.0, 3.0]}))
    np.testing.assert_allclose(result.estimate["b"], [2, np.nan, 3])
    assert result.flags["a"].tolist() == ["", "failed", ""]


def test_monte_carlo_covariance_of_a_linear_model():
    omega = ddr.QuasiSteady.model_covariance(splitter, FLOWS, SIGMA, seed=3)
    np.testing.assert_allclose(omega, A * np.square(list(SIGMA.values())) @ A.T, rtol=0.05)
    assert (omega == ddr.QuasiSteady.model_covariance(splitter, FLOWS, SIGMA, seed=3)).all()


def test_in_the_loop_it_gives_what_it_gives_on_the_record():
    plant = ddr.plants.cylindrical_tank()
    sigma = {"H": 0.024, "F_i": 0.036}
    loop = ddr.ClosedLoop(plant, [ddr.PI("H", "F_o", -3.0, 15.0)], 1.0, 200.0, sigma=sigma)
    estimator = ddr.QuasiSteady(
        lambda x, u, p: x[0] - u[0], plant.nominal[["H", "F_i"]], sigma, [1e-4], 2
    )
    run = loop.run(estimator, seed=1)
    np.testing.assert_allclose(run.reconciliation.estimate, estimator.run(run.raw).estimate)
    assert run.isdu["H"] < loop.run(seed=1).isdu["H"] / 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model_variance": [1.0]}, "2 variances"),
        ({"model_variance": [1.0, 0.0]}, "positive"),
        ({"sigma": {"G": 1.0}}, "unknown name in sigma"),
        ({"sigma": {}}, "nothing is measured"),
        ({"window": 0}, "window must be"),
        ({"model_weight": "each"}, "unknown model_weight"),
        ({"bounds": {"F": (0, 5)}}, "outside its bounds"),
        ({"nominal": FLOWS | {"B": np.nan}}, "'B' in nominal"),
    ],
)
def test_errors_name_the_cause(changes, message):
    arguments = {"nominal": FLOWS, "sigma": SIGMA, "model_variance": OMEGA}
    with pytest.raises(ValueError, match=message):
        ddr.QuasiSteady(splitter, **arguments | changes)
