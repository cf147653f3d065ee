"""How estimators start when the user has given no first values. All data are synthetic."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ddrlib as ddr
from ddrlib.estimators import kalman_smoother
from ddrlib.estimators.first_guess import first_guesses
from tests.helpers import assert_step_equals_run

WALK = ddr.LinearPredictor("x", {"x": [1.0]})
TANK = ddr.OdeModel(lambda x, u, p: u[0] - p[0] * x[0], ["h"], ["q"], {"k": 0.1})


def system(A, C):
    states = [f"x{i}" for i in range(len(A))]
    return control.ss(A, np.zeros((len(A), 1)), C, 0, 1, states=states, inputs="u", outputs="y")


@pytest.mark.parametrize("sigma", [0.1, 1e-4])
@pytest.mark.parametrize("n", [30, 3000])
def test_smoothing_a_ramp_is_fitting_a_line(sigma, n):
    t = np.arange(n)
    y = 1e3 + 7 * t + sigma * np.random.default_rng(0).standard_normal(n)
    kalman = ddr.Kalman(system([[1, 1], [0, 1]], [[1, 0]]), {"y": sigma}, {})
    result = kalman.smooth(pd.DataFrame({"y": y, "u": 0.0}))
    np.testing.assert_allclose(result.sd["x1"], sigma * (12 / (n**3 - n)) ** 0.5, 1e-6)
    line = np.polyval(np.polyfit(t, y, 1), t)
    np.testing.assert_allclose(result.estimate["x0"], line, 0, 1e-4 * sigma)


@pytest.mark.parametrize(("tanks", "rate"), [(3, 0.2), (6, 0.05)])
def test_filter_and_smoother_equal_least_squares_without_a_prior(tanks, rate, monkeypatch):
    monkeypatch.setattr(kalman_smoother, "STRETCH", 17)
    A = linalg.expm(rate * (np.eye(tanks, k=-1) - np.eye(tanks)))
    n, c, rng = 120, np.eye(tanks)[-1], np.random.default_rng(0)
    y = 50 + 0.1 * rng.standard_normal(n)
    y[[0, 2, 30]] = np.nan
    read = np.flatnonzero(~np.isnan(y))
    meters = np.kron(np.eye(n), c)[read] / 0.1
    model = (np.kron(np.eye(n, k=1), np.eye(tanks)) - np.kron(np.eye(n), A))[:-tanks] / 0.02
    inverse = np.linalg.pinv(np.vstack([meters, model]))
    x = (inverse[:, : len(read)] @ y[read] / 0.1).reshape(n, tanks)
    sd = np.linalg.norm(inverse, axis=1).reshape(n, tanks)

    drift = {f"x{i}": 0.02 for i in range(tanks)}
    kalman, data = ddr.Kalman(system(A, [c]), {"y": 0.1}, drift), pd.DataFrame({"y": y, "u": 0.0})
    for result, rows in [(kalman.smooth(data), slice(None)), (kalman.run(data), slice(-1, None))]:
        np.testing.assert_allclose(result.sd[list(drift)][rows], sd[rows], 1e-5)
        assert np.abs((result.estimate[list(drift)] - x) / sd)[rows].max().max() < 1e-4
    assert_step_equals_run(kalman, data)


def test_what_no_meter_sees_is_unobservable_until_a_stable_model_forgets_it():
    A, C = np.diag([1.0, 1.0, 0.5, 1.0]), [[1, 1e6, 0, 0]]
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(5, 1, 2000), "u": 0.0})
    kalman = ddr.Kalman(system(A, C), {"y": 1.0}, {"x2": 0.3})
    for result in (kalman.run(data), kalman.smooth(data)):
        assert (result.flags[["x0", "x1", "x3"]] == "unobservable").all().all()
        assert result.latest["y"] == pytest.approx(data["y"].mean())
        assert result.flags["x2"][5] == "unobservable"
        assert result.sd["x2"][40] == pytest.approx(0.3 / 0.75**0.5)


@pytest.mark.parametrize("method", [ddr.Kalman, ddr.ExtendedKalman, ddr.PredictorCorrector])
def test_a_gate_starts_far_from_zero_and_follows_a_step_of_a_slow_meter(method):
    x = 101325.0 + 50 * (np.arange(200) >= 100)
    data = pd.DataFrame({"x": x + np.random.default_rng(0).normal(0, 1, 200)})
    data.iloc[1::2] = np.nan
    result = method(WALK, {"x": 1.0}, {"x": 0.3}, gate=4).run(data)
    assert result.flags.index[result.flags["x"] == "outlier"].tolist() == [100, 102, 104]
    assert np.abs(result.estimate["x"] - x).drop(range(100, 106)).max() < 3


@pytest.mark.parametrize("method", [ddr.NDDR, lambda *a: ddr.ExtendedKalman(*a, {"h": 0.02})])
def test_there_is_no_estimate_before_the_first_reading(method):
    data = pd.DataFrame({"h": [np.nan] * 3 + [800.0], "q": 50.0})
    estimator = method(TANK, {"h": 0.3})
    result = estimator.run(data)
    assert result.flags["h"].tolist() == ["unobservable"] * 3 + [""]
    assert result.latest["h"] == pytest.approx(800)
    assert_step_equals_run(estimator, data)


def test_meters_that_never_share_a_row_start_the_extended_filter():
    model = [WALK, ddr.LinearPredictor("y", {"y": [1.0]})]
    data = pd.DataFrame({"x": [5.0, np.nan] * 20, "y": [np.nan, 7.0] * 20})
    result = ddr.ExtendedKalman(model, {"x": 1, "y": 1}, {}).run(data)
    assert result.latest == pytest.approx({"x": 5, "y": 7})
    assert result.sd.iloc[-1].tolist() == pytest.approx([20**-0.5] * 2, rel=0.05)


def test_an_input_that_has_not_been_read_is_not_taken_for_zero():
    lag = ddr.LinearPredictor("h", {"h": [0.9], "q": [1.0]})
    data = pd.DataFrame({"h": 500.0, "q": [np.nan] * 5 + [50.0] * 20})
    kalman = ddr.Kalman(lag, {"h": 0.3}, {"h": 0.02})
    for result in (kalman.run(data), kalman.smooth(data)):
        np.testing.assert_allclose(result.estimate["h"], 500)


def test_the_predictor_correctors_bands_are_wider_after_its_start_and_a_gap():
    """For a random walk, the variance under a fixed gain follows from a line of algebra."""
    V, R = 1.0, 0.1
    K, data = R / (V + R), pd.DataFrame({"x": [0.0] * 150 + [np.nan] * 30 + [0.0] * 20})
    sd = ddr.PredictorCorrector(WALK, {"x": V**0.5}, {"x": R**0.5}).run(data).sd["x"]
    P, Q = V, R - K * V
    for k in range(1, 200):
        P = P + Q if 150 <= k < 180 else (1 - K) ** 2 * (P + Q) + K**2 * V
        assert 150 <= k < 180 or sd[k] == pytest.approx(P**0.5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("method", [ddr.NDDR, lambda *a, **k: ddr.ExtendedKalman(*a, {}, **k)])
def test_an_unknown_without_a_resting_value_takes_its_size_from_the_meters(
    method, unit, monkeypatch
):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    t = np.arange(10.0)
    data = pd.DataFrame({"level": 3 + 0.5 * t})
    ramp = ddr.OdeModel(lambda x, u, p: (x[1] / unit, 0.0), ["level", "rate"])
    leak = ddr.OdeModel(lambda x, u, p: p[0] / unit, ["level"], parameters={"rate": 0.0})
    for estimator in (
        method(ramp, {"level": 0.01}),
        method(ramp, {"level": 0.01}, initial={"rate": 0.0}),
        method(leak, {"level": 0.01}, estimate=["rate"]),
    ):
        assert estimator.run(data).latest["rate"] == pytest.approx(0.5 * unit, rel=1e-3)
        assert_step_equals_run(estimator, data)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("method", [ddr.NDDR, lambda *a: ddr.ExtendedKalman(*a, {})])
def test_an_unmeasured_state_of_a_nonlinear_model_in_any_unit(method, unit, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")

    def reactor(x, u, p):
        c = x[0] / unit
        return unit * (u[0] - c - 0.5 * c**2) / 10, (20 - x[1] + 5 * c**2) / 10

    model = ddr.OdeModel(reactor, ["c", "T"], ["feed"], bounds={"c": (0, None)})
    true = model.simulate(pd.DataFrame({"feed": [4.0] * 30}), {"c": 2.5 * unit, "T": 38.0})
    result = method(model, {"T": 0.1}).run(ddr.add_noise(true, {"T": 0.1}, seed=0))
    z = ((result.estimate - true) / result.sd)["c"]
    assert z[20:].notna().all() and z.abs().max() < 4
    assert result.sd["c"].iloc[-1] < 0.02 * unit


def pendulum(x, u, p):
    return x[1], -9.81 * np.sin(x[0]) - 0.1 * x[1]


def batch(x, u, p):
    return -0.5 * x[0] ** 2, 0.5 * x[0] ** 2 - 0.2 * x[1]


def two_tanks(x, u, p):
    flows = np.sqrt(np.maximum(x, 0.0))
    return 0.15 - 0.11 * flows[0], 0.25 + 0.11 * (flows[0] - flows[1])


@pytest.mark.parametrize(
    ("rhs", "start", "dt", "sigma"),
    [(pendulum, (1, 0), 0.05, 0.05), (batch, (2, 0), 0.2, 0.01), (two_tanks, (5, 12), 5.0, 0.05)],
)
@pytest.mark.parametrize("method", [ddr.NDDR, lambda *a: ddr.ExtendedKalman(*a, {})])
@pytest.mark.filterwarnings("ignore:NDDR failed at 1 of")  # two readings may fit no angle
def test_bands_hold_for_a_nonlinear_model_that_starts_far_from_rest(method, rhs, start, dt, sigma):
    model, z = ddr.OdeModel(rhs, ["hidden", "read"]), []
    times = pd.DataFrame(index=dt * np.arange(50))
    true = model.simulate(times, dict(zip(model.states, start, strict=True)))
    for seed in range(40):
        result = method(model, {"read": sigma}).run(ddr.add_noise(true, {"read": sigma}, seed))
        z.append(((result.estimate - true) / result.sd)["hidden"].dropna())
        assert len(z[-1]) >= 30
    assert 0.9 < (pd.concat(z).abs() < 1.96).mean() < 0.995


def test_a_pole_of_the_model_is_not_taken_for_its_resting_value():
    def fermenter(x, u, p):
        growth = 0.4 * x[1] / (0.5 + x[1]) * x[0]
        return growth, -2 * growth

    model = ddr.OdeModel(fermenter, ["X", "S"])
    assert first_guesses(model, {"X": 0.02}, {"X": 0.3}, ["S"], interval=0.2)["S"].value > 0


@pytest.mark.parametrize("sigma", [0.01, 0.3])
def test_a_restart_never_takes_an_undetermined_parameter_for_exact(sigma, monkeypatch):
    """The readings show only the sum of a parameter and a hidden state's effect."""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    model = ddr.OdeModel(
        lambda x, u, p: (0.0, p[0] + x[0] + 1e-3 * x[0] ** 2), ["c", "read"], parameters={"k": 5.0}
    )
    data = ddr.add_noise(pd.DataFrame({"read": 2.0 * np.arange(60)}), {"read": sigma}, seed=0)
    result = ddr.ExtendedKalman(model, {"read": sigma}, {}, estimate=["k"]).run(data)
    assert not (result.parameter_sd["k"] < 0.01).any()
