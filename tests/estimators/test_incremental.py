import pickle

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from tests.helpers import assert_step_equals_run, rms

SIGMA = dict.fromkeys(["A", "T", "A0", "T0"], 0.05)


def lag(x, u, p):
    return (u[0] - p[0] * x[0],)


def hunt(x, u, p):
    return p[0] * x[0] - x[0] * x[1], -p[1] * x[1] + x[0] * x[1]


@pytest.fixture(scope="module")
def tank():
    return ddr.OdeModel(lag, ["x"], ["u"], {"k": 0.5})


@pytest.fixture(scope="module")
def decay():
    """Unevenly spaced readings of exp(-t / 2)."""
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.3, 8))
    return ddr.add_noise(pd.DataFrame({"x": np.exp(-t / 2), "u": 0.0}, index=t), {"x": 0.05}, 1)


def gaps(data):
    """The matrix that turns estimates of the decay into gaps."""
    n, factors = len(data), np.exp(-np.diff(data.index) / 2)
    return factors[:, None] * np.eye(n - 1, n) - np.eye(n - 1, n, 1)


@pytest.mark.parametrize("settings", [{}, {"rate": 0.3}, {"penalty": 1.0, "cooling": 0.9}])
def test_a_linear_model_ends_at_least_squares(tank, decay, settings):
    shape = np.exp(-decay.index.to_numpy() / 2)
    result = ddr.Incremental(tank, {"x": 0.05}, iterations=2000, **settings).smooth(decay)
    expected = shape * (shape @ decay["x"]) / (shape @ shape)
    np.testing.assert_allclose(result.estimate["x"], expected, atol=2e-5)
    assert result.sd.isna().all().all()


def test_a_constant_penalty_ends_at_the_regularised_solution(tank, decay):
    G = gaps(decay)
    expected = np.linalg.solve(G.T @ G + 0.3 * np.eye(8), 0.3 * decay["x"])
    result = ddr.Incremental(tank, {"x": 0.05}, iterations=500, penalty=0.3).smooth(decay)
    np.testing.assert_allclose(result.estimate["x"], expected, atol=2e-5)


@pytest.mark.parametrize("rate", [0.2, None])
def test_one_update_follows_the_gradient(tank, decay, rate):
    G, y = gaps(decay), decay["x"].to_numpy()
    rates = [rate] if rate else 0.9 / 2.0 ** np.arange(10)
    expected = min((y - r * G.T @ G @ y for r in rates), key=lambda x: rms(G @ x))
    result = ddr.Incremental(tank, {"x": 0.05}, iterations=1, rate=rate).smooth(decay)
    np.testing.assert_allclose(result.estimate["x"], expected, atol=2e-5)


def test_a_converged_window_on_a_constant_is_an_ewma(tank):
    data = ddr.add_noise(pd.DataFrame({"x": np.zeros(30), "u": 0.0}), {"x": 1.0}, 0)
    data.index = data.index * 1e-9
    estimate = ddr.Incremental(tank, {"x": 1.0}, 4, iterations=300).run(data).estimate["x"]
    y = data["x"].to_numpy()
    expected = pd.Series([y[:4].mean(), *y[4:]]).ewm(alpha=1 / 4, adjust=False).mean()
    np.testing.assert_allclose(estimate.iloc[3:], expected, atol=1e-6)


def test_parameters_converge_from_far_away():
    model = ddr.OdeModel(hunt, ["u1", "u2"], parameters={"a1": 4, "a3": 4})
    clock, sigma = pd.DataFrame(index=np.arange(200) / 10), {"u1": 0.05, "u2": 0.05}
    true = model.simulate(clock, {"u1": 1, "u2": 0.5}, parameters={"a1": 1, "a3": 2})
    result = ddr.Incremental(model, sigma, estimate=["a1", "a3"]).run(ddr.add_noise(true, sigma, 0))
    np.testing.assert_allclose(result.parameters.iloc[100:].mean(), [1, 2], rtol=0.05)


@pytest.mark.parametrize("name", ["x", "u"])
def test_a_drifting_bias_is_followed_and_removed(tank, name):
    true = pd.DataFrame({"x": np.full(200, 2.0), "u": 1.0})
    drift = np.linspace(0.1, 0.3, 200)
    data = true.assign(**{name: true[name] + drift})
    result = ddr.Incremental(tank, {"x": 0.05, "u": 0.05}, 5, bias=name).run(data)
    np.testing.assert_allclose(result.parameters[f"{name} bias"][20:], drift[20:], atol=0.01)
    np.testing.assert_allclose(result.estimate[20:], true[20:], atol=0.01)


def test_noisy_inputs_are_trailing_means(cstr, cstr_true):
    data = ddr.add_noise(cstr_true, SIGMA, 0)
    data.iloc[40:42, 2] = np.nan
    estimate = ddr.Incremental(cstr, SIGMA, 5, iterations=1).run(data).estimate
    inputs = ["A0", "T0"]
    np.testing.assert_allclose(estimate[inputs], data[inputs].rolling(5, min_periods=1).mean())


def test_step_equals_run_with_gaps_and_uneven_times(cstr, cstr_true):
    rng = np.random.default_rng(0)
    data = ddr.add_noise(cstr_true, SIGMA, 0).mask(rng.random(cstr_true.shape) < 0.15)
    data = data[rng.random(len(data)) < 0.9]
    method = ddr.Incremental(cstr, SIGMA, 5, bias="A", penalty=0.1, cooling=0.8)
    assert_step_equals_run(method, data)
    result = pickle.loads(pickle.dumps(method)).run(data)
    assert ((result.flags == "missing") == data.isna()).iloc[5:].all().all()
    assert rms((result.estimate - cstr_true)["T"]) < 0.025


def test_an_unmeasured_state_is_recovered(cstr, cstr_true):
    data = ddr.add_noise(cstr_true, {"T": 0.05}, 0).drop(columns="A")
    result = ddr.Incremental(cstr, {"T": 0.05}, initial={"A": 0.3}).run(data)
    assert result.flags["A"].iloc[0] == "unobservable"
    assert rms((result.estimate - cstr_true)["A"].iloc[20:]) < 0.015


def test_what_no_reading_bears_on_is_not_a_number(decay):
    model = ddr.OdeModel(
        lambda x, u, p: (-x[0] / 2, p[0] * x[0]),
        ["x", "total"],
        parameters={"k": 1.0},
        outputs=["twice", "sum"],
        output=lambda x, u, p: (2 * x[0], x[0] + x[1]),
    )
    result = ddr.Incremental(model, {"x": 0.05}, estimate="k").run(decay)
    assert (result.flags[["total", "sum"]] == "unobservable").all().all()
    assert result.estimate["total"].isna().all()
    assert result.parameters["k"].isna().all()
    np.testing.assert_allclose(result.estimate["twice"], 2 * result.estimate["x"])


def test_no_forecast_is_made_before_an_input_is_read(tank, decay):
    data = decay.assign(u=[np.nan] * 3 + [0.0] * 5)
    method = ddr.Incremental(tank, {"x": 0.05})
    result = method.run(data)
    np.testing.assert_array_equal(result.estimate["x"].iloc[:4], decay["x"].iloc[:4])
    assert (result.flags["u"].iloc[:3] == "unobservable").all()
    pd.testing.assert_frame_equal(method.smooth(data).estimate, method.smooth(decay).estimate)


def test_a_late_first_reading_is_awaited(tank):
    data = pd.DataFrame({"x": [np.nan, np.nan, 300.0, 300.0], "u": 150.0})
    method = ddr.Incremental(tank, {"x": 0.05})
    np.testing.assert_allclose(method.run(data).estimate["x"], data["x"])
    np.testing.assert_allclose(method.smooth(data).estimate["x"], 300.0)
    with pytest.raises(ValueError, match="'x' has no readings"):
        method.smooth(data.iloc[:2])


def test_bounds_hold():
    model = ddr.OdeModel(lag, ["x"], ["u"], {"k": 0.1}, {"x": (0, None), "k": (0.2, 0.3)})
    t = np.arange(100) / 4
    data = ddr.add_noise(pd.DataFrame({"x": np.exp(-t), "u": 0.0}, index=t), {"x": 0.05}, 0)
    result = ddr.Incremental(model, {"x": 0.05}, estimate="k", scale={"k": 0.1}).run(data)
    assert data["x"].min() < 0 <= result.estimate["x"].min()
    assert result.parameters["k"].min() >= 0.2
    assert result.parameters["k"].max() == 0.3


def test_units_do_not_matter(tank, decay):
    small, large = (
        ddr.Incremental(tank, {"x": 0.05 * c}, iterations=5, estimate="k").run(c * decay)
        for c in (1, 1e6)
    )
    np.testing.assert_allclose(large.estimate / 1e6, small.estimate, atol=1e-6)
    np.testing.assert_allclose(large.parameters, small.parameters, atol=1e-6)


def test_a_failure_is_flagged_and_left_behind():
    model = ddr.OdeModel(lambda x, u, p: (np.sqrt(u[0]) - x[0],), ["x"], ["u"])
    data = pd.DataFrame({"x": 1.0, "u": [1, 1, -1, 1, 1, 1]})
    with pytest.warns(RuntimeWarning, match="failed at 1 of 6"):
        result = ddr.Incremental(model, {"x": 0.1}).run(data)
    assert result.flags["x"].tolist() == ["", "", "", "failed", "", ""]
    np.testing.assert_allclose(result.estimate["x"], [1, 1, 1, np.nan, 1, 1])


def test_a_fixed_step_that_diverges_is_a_failure(tank, decay):
    with pytest.warns(RuntimeWarning, match="failed"):
        result = ddr.Incremental(tank, {"x": 0.05}, rate=0.9).smooth(decay)
    assert result.estimate.isna().all().all()


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ({"inequalities": lag}, "inequalities"),
        ({"equalities": lag}, "equalities"),
        ({"outputs": ["y"], "output": lag}, "measured outputs"),
    ],
)
def test_unsupported_models_are_refused(features, message):
    model = ddr.OdeModel(lag, ["x"], ["u"], {"k": 1}, **features)
    with pytest.raises(ValueError, match=f"cannot honour .*{message}"):
        ddr.Incremental(model, dict.fromkeys(["x", *model.outputs], 0.1))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": {"u": 1}}, "no state"),
        ({"window": 1}, "window"),
        ({"rate": 0}, "rate"),
        ({"cooling": 2}, "cooling"),
        ({"bias": ["u"]}, "bias"),
        ({"estimate": ["K"]}, "Did you mean 'k'"),
        ({"scale": {"x": 1}}, "scale"),
        ({"initial": {"x": np.nan}}, "finite"),
    ],
)
def test_bad_settings_are_named(tank, settings, message):
    with pytest.raises(ValueError, match=message):
        ddr.Incremental(tank, **{"sigma": {"x": 1}} | settings)
