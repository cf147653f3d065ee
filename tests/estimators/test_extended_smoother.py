"""`ExtendedKalman.smooth`. All data are synthetic."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ddrlib as ddr
from ddrlib.estimators import extended_smoother
from tests.helpers import rms

TANK = ddr.OdeModel(lambda x, u, p: u[0] - p[0] * x[0], ["level"], ["feed"], {"valve": 0.5})
SWING = ddr.OdeModel(
    lambda x, u, p: (x[1], -p[0] * np.sin(x[0]) - 0.1 * x[1]), ["angle", "rate"], [], {"g": 7.0}
)


@pytest.mark.parametrize("numbers", [10**7, 500])
def test_a_linear_model_is_smoothed_as_by_the_linear_smoother(numbers, monkeypatch):
    monkeypatch.setattr(extended_smoother, "NUMBERS", numbers)
    names = {"states": ["a", "b"], "inputs": "u", "outputs": "y"}
    system = control.ss([[-0.2, 0], [0.2, -0.1]], [[1], [0]], [[0, 2]], [[0.5]], **names)
    model = ddr.OdeModel(
        lambda x, u, p: (u[0] - 0.2 * x[0], 0.2 * x[0] - 0.1 * x[1]),
        ["a", "b"],
        ["u"],
        outputs=["y"],
        output=lambda x, u, p: 2 * x[1] + 0.5 * u[0],
    )
    true = model.simulate(pd.DataFrame({"u": np.sin(np.arange(80) / 7)}), {"a": 3, "b": 40})
    data = ddr.add_noise(true, {"y": 0.3}, seed=0)
    data.loc[[0, 20, 21, 22, 79], "y"] = np.nan
    noise = {"y": 0.3}, {"a": 0.05, "b": 0.02}
    ours = ddr.ExtendedKalman(model, *noise).smooth(data)
    linear = ddr.Kalman(system, *noise, dt=1).smooth(data)
    np.testing.assert_allclose(ours.estimate, linear.estimate, atol=1e-3)
    np.testing.assert_allclose(ours.sd, linear.sd, rtol=1e-3)
    pd.testing.assert_frame_equal(ours.flags, linear.flags)


def test_without_process_noise_it_is_the_least_squares_fit_of_the_whole_record():
    times = pd.DataFrame(index=np.cumsum(np.random.default_rng(0).uniform(0.03, 0.08, 80)))

    def path(w):
        return SWING.simulate(times, {"angle": w[0], "rate": w[1]}, parameters={"g": w[2]})

    data = ddr.add_noise(path([1.0, 0.5, 9.81]), {"angle": 0.05}, seed=0)
    fit = optimize.least_squares(
        lambda w: (path(w) - data)["angle"] / 0.05, [1.0, 0.5, 9.81], diff_step=1e-5
    )
    sd = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
    result = ddr.ExtendedKalman(SWING, {"angle": 0.05}, {}, estimate=["g"]).smooth(data)
    assert np.abs((result.estimate - path(fit.x)) / result.sd).to_numpy().max() < 0.05
    np.testing.assert_allclose(result.parameters["g"], fit.x[2], atol=0.05 * sd[2])
    np.testing.assert_allclose([*result.sd.iloc[0], *result.parameter_sd.iloc[0]], sd, rtol=0.01)


def test_bands_cover_on_a_reactor_with_a_noisy_feed_a_parameter_and_a_gap():
    def reactor(x, u, p):
        rate = p[0] * x[0] ** 2
        return (u[0] - x[0] - rate) / 10, (20 - x[1] + 10 * rate) / 10

    model = ddr.OdeModel(reactor, ["c", "T"], ["feed"], {"k": 0.7}, {"c": (0, None)})
    sigma, smooth_z, errors = {"T": 0.1, "feed": 0.1}, [], []
    ekf = ddr.ExtendedKalman(model, sigma, {"feed": 0.05}, estimate=["k"])
    for rng in ddr.generators(0, 40):
        feed = pd.DataFrame({"feed": 4 + np.cumsum(rng.normal(0, 0.05, 100))})
        true = model.simulate(feed, {"c": 2.5, "T": 38.0}, parameters={"k": 0.5}).assign(k=0.5)
        data = ddr.add_noise(true, sigma, rng)
        data.iloc[50:58] = np.nan
        result = ekf.smooth(data)
        error = result.estimate.join(result.parameters) - true
        smooth_z.append(error / result.sd.join(result.parameter_sd))
        errors.append([rms(error["T"]), rms((ekf.run(data).estimate - true)["T"])])
    covered = (pd.concat(smooth_z).abs() < 1.96).mean()
    assert covered[["T", "feed"]].between(0.93, 0.97).all()
    assert (
        covered[["c", "k"]] > 0.85
    ).all()  # these err once a record, so there are only 40 trials
    smooth, filtered = np.mean(errors, axis=0)
    assert smooth < 0.6 * filtered


@pytest.mark.parametrize("limits", [{"jump": 4}, {"gate": 4}, {"gate": 4, "jump": 4}])
def test_a_step_counts_from_its_first_reading_and_a_spike_is_left_out(limits):
    true = TANK.simulate(pd.DataFrame({"feed": 1.0 + (np.arange(70) >= 40)}), {"level": 2.0})
    sigma = {"level": 0.05, "feed": 0.05}
    data = ddr.add_noise(true, sigma, seed=0)
    data.loc[20, "feed"] += 1.0 if "gate" in limits else 0.0
    result = ddr.ExtendedKalman(TANK, sigma, {"feed": 0.005}, **limits).smooth(data)
    assert ((result.estimate - true).abs() < 4 * result.sd).all().all()
    assert result.sd.to_numpy().max() < 0.05
    outliers = result.flags.index[result.flags["feed"] == "outlier"].tolist()
    assert outliers == ([20] if "gate" in limits else [])


def test_bounds_are_kept_and_flagged():
    model = ddr.OdeModel(lambda x, u, p: p[0], ["x"], [], {"slope": 0.5}, {"slope": (0, 0.9)})
    data = pd.DataFrame({"x": np.arange(20.0)})
    result = ddr.ExtendedKalman(model, {"x": 0.1}, {}, estimate=["slope"]).smooth(data)
    assert (result.parameters["slope"] == 0.9).all()
    assert (result.parameter_flags["slope"] == "bound").all()
    assert result.flags["x"].iloc[-1] == "bound"


def test_a_failure_parts_the_record_and_what_no_meter_sees_is_unobservable():
    model = ddr.OdeModel(lambda x, u, p: (np.sqrt(u[0]), 0.0), ["x", "unseen"], ["u"])
    data = pd.DataFrame({"x": [0, 1, 2.2, 3, 8, 9.2], "u": [np.nan, 1, -1, 1, 1, 1]})
    with pytest.warns(RuntimeWarning, match="failed at 1 of 6"):
        result = ddr.ExtendedKalman(model, {"x": 0.1}, {}).smooth(data)
    np.testing.assert_allclose(result.estimate["x"], [np.nan, 1.1, 2.1, np.nan, 8.1, 9.1], 1e-5)
    assert (result.flags["unseen"].drop(3) == "unobservable").all()


def test_rows_that_do_not_settle_are_flagged(monkeypatch):
    monkeypatch.setattr(extended_smoother, "PASSES", 1)
    true = SWING.simulate(pd.DataFrame(index=np.arange(60) / 20), {"angle": 0.5, "rate": 0})
    ekf = ddr.ExtendedKalman(SWING, {"rate": 0.01}, {})
    with pytest.warns(RuntimeWarning, match="failed"):
        assert ekf.smooth(true).flags["angle"].iloc[0] == "failed"


def test_a_parameter_that_nothing_shows_keeps_its_value_and_its_width():
    model = ddr.OdeModel(lambda x, u, p: 0.0, ["x"], parameters={"idle": 3.0})
    ekf = ddr.ExtendedKalman(model, {"x": 0.1}, {}, estimate=["idle"], initial_sigma={"idle": 0.5})
    result = ekf.smooth(pd.DataFrame({"x": [1.0, 1.1, 0.9]}))
    np.testing.assert_allclose(result.parameters["idle"], 3.0)
    np.testing.assert_allclose(result.parameter_sd["idle"], 0.5)
