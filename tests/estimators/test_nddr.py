import pickle

import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.integrate import odeint

import ddrlib as ddr
from ddrlib.numerics.gauss_newton import impose_inequalities
from ddrlib.plants.cstr import PARAMETERS, _balances
from tests.helpers import assert_step_equals_run, rms

SIGMA = dict.fromkeys(["A", "T", "A0", "T0"], 0.05)


@pytest.fixture(scope="module")
def raw(cstr_true):
    return ddr.add_noise(cstr_true, SIGMA, 5)


@pytest.fixture(scope="module")
def tank():
    return ddr.OdeModel(lambda x, u, p: (p[0] * u[0],), ["h"], ["f"], {"gain": 1.0})


@pytest.fixture(scope="module")
def cart():
    return ddr.OdeModel(lambda x, u, p: (x[1], 0.0, -0.0 * x[2]), ["x", "v", "hidden"])


def slsqp_window(window, slack):
    """Solve one window as the paper does with fmincon, on scipy's integrator."""
    p = np.array(list(PARAMETERS.values()))

    def path(w):
        x = odeint(lambda x, _: _balances(x, w[2:], p), w[:2], window.index, rtol=1e-11, atol=1e-12)
        return np.hstack([x, np.tile(w[2:], (len(x), 1))])

    solution = optimize.minimize(
        lambda w: np.nansum((path(w) - window.to_numpy()) ** 2),
        window.mean().to_numpy(),
        method="SLSQP",
        jac="3-point",
        constraints={"type": "ineq", "fun": lambda w: slack(path(w))},
        options={"ftol": 1e-13, "maxiter": 300},
    )
    return path(solution.x)[-1], slack(path(solution.x)).min()


@pytest.mark.parametrize("k", [4, 20, 34, 38, 100])
def test_agrees_with_slsqp_with_gaps_and_uneven_samples(cstr, raw, k):
    data = raw.drop(raw.index[[15, 16, 33]]).copy()
    data.iloc[::4, 1] = np.nan
    k = min(k, len(data) - 1)
    expected, _ = slsqp_window(data.iloc[max(k - 9, 0) : k + 1], lambda path: path[:, 0])
    estimate = ddr.NDDR(cstr, SIGMA, 10).run(data).estimate
    np.testing.assert_allclose(estimate.iloc[k], expected, atol=1e-4)


def test_agrees_with_slsqp_with_bounds_and_an_inequality_active(raw):
    model = ddr.OdeModel(
        _balances,
        ["A", "T"],
        ["A0", "T0"],
        PARAMETERS,
        {"T": (None, 4.72), "T0": (3.52, None)},
        inequalities=lambda x, u, p: (0.14 * 6.5 - x[0] * u[0],),
    )

    def slack(path):
        A, T, A0, T0 = path.T
        return np.r_[4.72 - T, T0[:1] - 3.52, 0.14 * 6.5 - A * A0]

    estimate = ddr.NDDR(model, SIGMA, 10).run(raw).estimate
    assert slack(estimate.to_numpy()).min() > -1e-7
    for k in (12, 36, 70, 100):
        expected, tightest = slsqp_window(raw.iloc[k - 9 : k + 1], slack)
        assert tightest < 1e-8
        np.testing.assert_allclose(estimate.iloc[k], expected, atol=1e-4)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 12))
def test_the_constrained_step_is_the_nearest_feasible_point(seed, n, m):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(m, n))
    G = np.vstack([G, G[:2]])  # repeated rows, as constant inputs make them
    g = rng.uniform(0, 1, len(G)) - G @ rng.normal(size=n)
    step, multipliers = np.zeros(n), np.zeros(len(G))
    assert impose_inequalities(G, g, step, np.eye(n), multipliers)
    # The Karush-Kuhn-Tucker conditions, which suffice for a convex problem.
    np.testing.assert_allclose(step, G.T @ multipliers, atol=1e-8)
    np.testing.assert_allclose(multipliers * (g + G @ step), 0, atol=1e-6)
    assert (g + G @ step).min() > -1e-7 and multipliers.min() >= 0


def test_equalities_constrain_estimates_and_narrow_them():
    model = ddr.OdeModel(
        lambda x, u, p: (0.0,),
        ["x"],
        ["a", "b"],
        equalities=lambda x, u, p: (u[0] - u[1], u[1] - u[0]),
    )
    data = pd.DataFrame({"x": 0.0, "a": [1.0, 2.0], "b": [4.0, 5.0]})
    result = ddr.NDDR(model, dict.fromkeys(data, 1.0), 2).run(data)
    np.testing.assert_allclose(result.estimate[["a", "b"]], [[2.5, 2.5], [3, 3]], atol=1e-6)
    np.testing.assert_allclose(result.sd["a"], [0.5**0.5, 0.5], rtol=1e-5)


def test_a_measured_algebraic_variable_reveals_the_state():
    model = ddr.OdeModel(
        lambda x, u, p: -x[1],
        ["h"],
        bounds={"h": (1e-3, None)},
        algebraic={"q": 1.0},
        equalities=lambda x, u, p: x[1] ** 2 - x[0],
    )
    t = np.linspace(0, 6, 20)
    estimate = ddr.NDDR(model, {"q": 0.01}, 5).run(pd.DataFrame({"q": 5 - t / 2}, t)).estimate
    np.testing.assert_allclose(estimate["h"], (5 - t / 2) ** 2, rtol=1e-4)


@pytest.mark.parametrize("arrival_cost", [False, True])
def test_unmeasured_states_and_sds_are_those_of_a_straight_line_fit(cart, arrival_cost):
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.5, 2, 30))
    data = pd.DataFrame({"x": 3 * t + rng.normal(size=30)}, t)
    result = ddr.NDDR(cart, {"x": 1.0}, 6, arrival_cost=arrival_cost).run(data)
    used = slice(None) if arrival_cost else slice(-6, None)
    line, covariance = np.polyfit(t[used] - t[-1], data["x"].iloc[used], 1, cov="unscaled")
    np.testing.assert_allclose(result.estimate.iloc[-1][["v", "x"]], line, rtol=1e-5)
    np.testing.assert_allclose(result.sd.iloc[-1][["v", "x"]] ** 2, np.diag(covariance), rtol=1e-3)
    assert result.flags["v"].iloc[:2].tolist() == ["unobservable", ""]
    assert (result.flags["hidden"] == "unobservable").all()
    assert result.estimate["hidden"].isna().all()


def test_a_parameter_is_estimated_from_a_wrong_start(cstr_true, raw):
    nddr = ddr.NDDR(
        ddr.plants.cstr(alpha_d=3.0),
        {"A": 0.05, "T": 0.05},
        estimate=["alpha_d"],
        arrival_cost=True,
    )
    result = nddr.run(raw.assign(A0=cstr_true["A0"], T0=3.5))
    alpha, sd = result.parameters["alpha_d"].iloc[-1], result.parameter_sd["alpha_d"].iloc[-1]
    assert abs(alpha - 1) < 3 * sd < 0.25


def test_drift_lets_the_arrival_cost_forget(cstr, cstr_true, raw):
    def late_error(arrival_cost):
        estimate = ddr.NDDR(cstr, SIGMA, arrival_cost=arrival_cost).run(raw).estimate
        return rms((estimate - cstr_true)["A0"].iloc[60:])

    assert late_error({"A0": 0.05, "A": 0.01, "T": 0.01}) < 0.03 < 0.2 < late_error(True)


def test_bands_cover_the_truth(cstr, cstr_true):
    true, nddr = cstr_true.loc[75:], ddr.NDDR(cstr, SIGMA)
    runs = [nddr.run(ddr.add_noise(true, SIGMA, rng)) for rng in ddr.generators(0, 100)]
    covered = pd.concat([(r.estimate - true).abs() < 1.96 * r.sd for r in runs]).mean()
    assert covered.between(0.93, 0.97).all()


def test_missing_readings_are_flagged_and_a_known_input_is_held(tank):
    data = pd.DataFrame({"h": [9, 0, 2, np.nan, 6], "f": [np.nan, 2, np.nan, 2, 2]})
    result = ddr.NDDR(tank, {"h": 0.1}).run(data)
    np.testing.assert_allclose(result.estimate["h"], [np.nan, 0, 2, 4, 6], atol=1e-6)
    assert result.flags["h"].tolist() == ["unobservable", "", "", "missing", ""]
    assert result.flags["f"].tolist() == ["missing", "", "missing", "", ""]


def test_a_failed_solve_is_flagged_and_the_next_one_recovers():
    model = ddr.OdeModel(lambda x, u, p: (np.sqrt(u[0]),), ["x"], ["u"])
    data = pd.DataFrame({"x": np.arange(8.0), "u": [1, 1, -1, 1, 1, 1, 1, 1]})
    with pytest.warns(RuntimeWarning, match="failed at 2 of 8 samples, first at 3"):
        result = ddr.NDDR(model, {"x": 0.1}, 3).run(data)
    assert result.flags["x"].tolist() == ["", "", "", "failed", "failed", "", "", ""]
    np.testing.assert_allclose(result.estimate["x"], [0, 1, 2, np.nan, np.nan, 5, 6, 7], atol=1e-6)


def test_contradictory_constraints_fail_openly():
    model = ddr.OdeModel(
        lambda x, u, p: (0.0,), ["x"], bounds={"x": (1, None)}, inequalities=lambda x, u, p: -x[0]
    )
    with pytest.warns(RuntimeWarning, match="failed at 2 of 2"):
        assert (
            ddr.NDDR(model, {"x": 1})
            .run(pd.DataFrame({"x": [0.5, 0.6]}))
            .estimate["x"]
            .isna()
            .all()
        )


@pytest.fixture(scope="module")
def delayed():
    channels = {
        ("y", "a"): (control.tf([2], [6, 1]), 70.4),
        ("y", "b"): (control.tf([1, -1], [4, 3, 1]), 1.3),
        ("z", "b"): (control.tf([1, 2], [1, 1]), 0.0),
    }
    model = ddr.TransferModel(channels, {"y": 20, "a": 1})
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.5, 1.5, 300))
    return model, model.simulate(pd.DataFrame(rng.normal(size=(300, 2)), t, ["a", "b"]))


def test_a_transfer_models_own_response_needs_no_correction(delayed):
    model, true = delayed
    data = true.copy()
    data.iloc[100:104, :2] = np.nan  # only a right model can bridge this
    estimate = ddr.NDDR(model, {"y": 0.01, "z": 0.01}, 20).run(data).estimate
    np.testing.assert_allclose(estimate, true, atol=1e-4)


def test_a_transfer_model_and_its_ode_agree_on_noisy_inputs():
    lag = ddr.TransferModel({("y", "u"): control.tf([2], [5, 1])})
    ode = ddr.OdeModel(lambda x, u, p: (2 * u[0] - x[0]) / 5, ["y"], ["u"])
    sigma = {"y": 0.1, "u": 0.3}
    raw = ddr.add_noise(lag.simulate(pd.DataFrame({"u": [1.0] * 40})), sigma, 0)
    first, second = (ddr.NDDR(model, sigma).run(raw) for model in (lag, ode))
    np.testing.assert_allclose(first.estimate, second.estimate, atol=1e-4)
    np.testing.assert_allclose(first.sd, second.sd, atol=1e-4)


def test_step_gives_the_numbers_of_run(cstr, raw, delayed):
    assert_step_equals_run(ddr.NDDR(cstr, SIGMA, arrival_cost={"A0": 0.1}), raw)
    sigma = {"y": 0.1, "z": 0.1, "b": 0.1}
    assert_step_equals_run(ddr.NDDR(delayed[0], sigma), ddr.add_noise(delayed[1], sigma, 1))


def test_a_stream_has_bounded_memory_and_resumes_after_pickling(cstr, raw):
    nddr, sample = ddr.NDDR(cstr, SIGMA), raw.iloc[0].to_dict()
    sizes = []
    for k in range(2000):
        nddr.step(2.5 * k, sample)
        sizes += [len(pickle.dumps(nddr))] if k in (100, 1999) else []
    assert sizes[1] < sizes[0] + 8  # a counter takes more bytes, but not one more number is kept
    assert (
        pickle.loads(pickle.dumps(nddr)).step(6e3, sample).latest == nddr.step(6e3, sample).latest
    )


def test_timestamps_count_in_seconds(cstr, raw):
    stamped = raw.set_axis(pd.Timestamp("2024-03-01") + pd.to_timedelta(raw.index, "s"))
    nddr = ddr.NDDR(cstr, SIGMA)
    np.testing.assert_array_equal(nddr.run(stamped).estimate, nddr.run(raw).estimate)
    assert_step_equals_run(nddr, stamped.iloc[:15])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": {"h": -1}}, "sigma of 'h' must be positive"),
        ({"sigma": {"H": 1}}, "Did you mean 'h'"),
        ({"sigma": {}}, "nothing is measured"),
        ({"window": 2.5}, "window must be a whole number"),
        ({"estimate": ["gian"]}, "Did you mean 'gain'"),
        ({"arrival_cost": {"f": 1}}, "unknown name in arrival_cost"),
    ],
)
def test_bad_settings_are_refused_by_name(tank, arguments, message):
    with pytest.raises(ValueError, match=message):
        ddr.NDDR(tank, **{"sigma": {"h": 1}} | arguments)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"h": 1, "f": 1}, [0, 2, 1]), "time runs backwards at row 2"),
        (pd.DataFrame({"h": [1], "F": 1}), "lacks a column.*'f'"),
        (pd.DataFrame({"h": ["Bad"], "f": 1}), "column 'h' is not numeric"),
        (pd.DataFrame({"h": [np.inf], "f": 1}), "column 'h' is infinite"),
        (pd.DataFrame({"h": [], "f": []}), "no rows"),
    ],
)
def test_bad_data_is_refused_by_name(tank, data, message):
    with pytest.raises(ValueError, match=message):
        ddr.NDDR(tank, {"h": 1}).run(data)


def test_a_bad_sample_leaves_the_stream_intact(tank):
    nddr = ddr.NDDR(tank, {"h": 1})
    nddr.step(5, {"h": 0, "f": 1})
    with pytest.raises(ValueError, match="time runs backwards"):
        nddr.step(4, {"h": 0, "f": 1})
    with pytest.raises(ValueError, match=r"lacks a reading.*'f'"):
        nddr.step(6, {"h": 0})
    assert nddr.step(6, {"h": 3, "f": 1}).latest["h"] == pytest.approx(2)


@pytest.mark.parametrize("arrival_cost", [False, True])
def test_a_head_start_for_many_states_changes_no_answer(monkeypatch, arrival_cost):
    def tanks(x, u, p):
        flows = np.concatenate((u, 0.5 * np.sqrt(x)))
        return flows[:-1] - flows[1:]

    levels, t = [f"h{i}" for i in range(14)], np.arange(40.0)
    model, sigma = ddr.OdeModel(tanks, levels, ["feed"]), dict.fromkeys(levels[1:], 0.05)
    feed = pd.DataFrame({"feed": np.where(t < 20, 1.0, 2.0)}, t)
    data = ddr.add_noise(model.simulate(feed, dict.fromkeys(levels, 4.0)), sigma, 0)
    data.iloc[25:28, 3] = np.nan
    nddr = ddr.NDDR(model, sigma, 8, arrival_cost=arrival_cost)
    found = nddr.run(data)
    assert_step_equals_run(nddr, data)
    monkeypatch.setattr("ddrlib.numerics.head_start.MANY", 100)
    expected = ddr.NDDR(model, sigma, 8, arrival_cost=arrival_cost).run(data)
    assert ((found.estimate - expected.estimate) / expected.sd)[levels].abs().max(axis=None) < 0.01
    np.testing.assert_allclose(found.sd, expected.sd, rtol=0.01)
    assert found.flags.equals(expected.flags)
