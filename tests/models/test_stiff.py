"""Stiff models, against SciPy's Radau and against exact answers. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import ddrlib as ddr
from tests.helpers import assert_step_equals_run, rms

START = {"A": 1.0, "B": 0.0, "C": 0.0}
SIGMA = {"A": 0.02, "C": 0.02}


def kinetics(x, u, p):
    """Robertson's reactions. The parameters are the units of A and of B, and the offset of C."""
    A, B, C = x[0] * p[0], x[1] * p[1], x[2] - p[2]
    slow, back, fast = 0.04 * A, 1e4 * B * C, 3e7 * B**2
    return (back - slow) / p[0], (slow - back - fast) / p[1], fast


def exchange(x, u, p):
    """A fed tank, in which a and b come to equilibrium at the rate 3 k."""
    net = p[0] * (x[0] - 2 * x[1])
    return 0.1 * (u[0] - x[0]) - net, net - 0.3 * x[1]


def exchange_matrix(k):
    """Return the same for (a, b, feed)."""
    return np.array([[-0.1 - k, 2 * k, 0.1], [k, -2 * k - 0.3, 0.0], [0.0, 0.0, 0.0]])


def scipys(rhs, start, t, p=(), atol=1e-20):
    found = solve_ivp(
        lambda _, x: rhs(x, (), p), t[[0, -1]], start, "Radau", t, rtol=1e-8, atol=atol
    )
    return found.y.T


@pytest.fixture(scope="module")
def robertson():
    units = {"a": 1.0, "b": 1.0, "c": 0.0}
    return ddr.OdeModel(kinetics, [*START], parameters=units, bounds=dict.fromkeys(START, (0, 1)))


@pytest.mark.parametrize("t", [np.r_[0, np.logspace(-4, 9, 14)], np.array([0, 1e9])])
def test_robertson_agrees_with_scipy_in_any_units(robertson, t):
    expected, times = scipys(kinetics, [1, 0, 0], t, (1, 1, 0)), pd.DataFrame(index=t)
    np.testing.assert_allclose(robertson.simulate(times, START), expected, rtol=1e-5)
    other = robertson.simulate(
        times, {"A": 1e6, "B": 0.0, "C": 300.0}, parameters={"a": 1e-6, "b": 1e9, "c": 300.0}
    )
    np.testing.assert_allclose((other - [0, 0, 300]) * [1e-6, 1e9, 1], expected, 1e-5, 1e-13)


def test_van_der_pol_agrees_with_scipy_through_its_jumps():
    def van_der_pol(x, u, p):
        return x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]

    t = np.linspace(0, 2000, 5)
    path = ddr.OdeModel(van_der_pol, ["x", "v"]).simulate(pd.DataFrame(index=t), {"x": 2, "v": 0})
    np.testing.assert_allclose(path, scipys(van_der_pol, [2, 0], t, atol=1e-10), rtol=1e-5)


@pytest.mark.parametrize("k", [10.0, 1e3, 1e6])
def test_a_plant_with_a_fast_equilibrium_follows_its_feed_exactly(k):
    feed = pd.DataFrame({"feed": [1.0, 1.0, 3.0, 0.5, 0.5]}, [0.0, 1.0, 2.5, 30.0, 31.0])
    model = ddr.OdeModel(exchange, ["a", "b"], ["feed"], {"k": k})
    found = ddr.Plant(model, {"a": 1.0, "b": 0.0, "feed": 1.0}).simulate(feed).to_numpy()
    for before, after, span in zip(found, found[1:], np.diff(feed.index), strict=False):
        np.testing.assert_allclose(after[:2], (expm(exchange_matrix(k) * span) @ before)[:2], 1e-7)


@pytest.mark.parametrize("lag", [1e-5, 1e-14])
def test_a_fast_sensor_follows_an_algebraic_variable(lag):
    model = ddr.OdeModel(
        lambda x, u, p: (-x[2], (x[2] - x[1]) / p[0]),
        ["level", "read"],
        parameters={"lag": lag},
        algebraic={"outflow": 1.0},
        equalities=lambda x, u, p: x[2] ** 2 - x[0],
    )
    t = np.arange(8.0)
    path = model.simulate(pd.DataFrame(index=t), {"level": 25.0, "read": 0.0})
    np.testing.assert_allclose(path["read"][1:], 5 - (t[1:] - lag) / 2, rtol=1e-7)  # Torricelli


def test_plain_python_needs_few_calls_of_a_stiff_model(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    calls = []

    def counted(x, u, p):
        calls.append(x)
        return kinetics(x, u, (1, 1, 0))

    t = np.array([0.0, 400.0])
    path = ddr.OdeModel(counted, [*START]).simulate(pd.DataFrame(index=t), START)
    np.testing.assert_allclose(path, scipys(kinetics, [1, 0, 0], t, (1, 1, 0)), rtol=1e-6)
    assert len(calls) < 20_000  # Runge-Kutta alone would need over two million


@pytest.mark.parametrize("end", [400.0, 1e5])
@pytest.mark.parametrize("method", ["NDDR", "ExtendedKalman"])
def test_robertson_gets_an_estimate_at_every_sample(robertson, method, end):
    true = robertson.simulate(pd.DataFrame(index=np.linspace(0, end, 41)), START)
    data, third = ddr.add_noise(true, SIGMA, 0), 10 if method == "NDDR" else {}
    estimator = getattr(ddr, method)(robertson, SIGMA, third, initial={"B": 0.0})
    result = estimator.run(data)
    errors = (result.estimate - true)[[*SIGMA]]
    assert errors.notna().all(axis=None)
    assert rms(errors.to_numpy()) < 0.01
    assert (errors.abs() < 4 * result.sd[[*SIGMA]]).all(axis=None)
    assert_step_equals_run(estimator, data)


def test_without_bounds_a_fast_state_does_not_lead_nddr_to_where_the_model_blows_up(robertson):
    true = robertson.simulate(pd.DataFrame(index=np.linspace(0, 200, 21)), START)
    unbounded = ddr.OdeModel(kinetics, [*START], parameters=robertson.parameters)
    result = ddr.NDDR(unbounded, SIGMA, initial={"B": 0.0}).run(ddr.add_noise(true, SIGMA, 0))
    assert ((result.estimate - true).abs() < 4 * result.sd).iloc[1:].all(axis=None)


@pytest.mark.parametrize("k", [2.0, 10.0, 100.0, 1e6])
def test_the_bands_of_a_stiff_model_at_rest_are_those_of_least_squares(k):
    # At rest nothing but the derivatives feels the fast mode.
    M, t = exchange_matrix(k), np.arange(6.0)
    rest = np.linalg.solve(M[:2, :2], -M[:2, 2])
    data = pd.DataFrame({"a": rest[0], "b": rest[1], "feed": 1.0}, t)
    model = ddr.OdeModel(exchange, ["a", "b"], ["feed"], {"k": k})
    result = ddr.NDDR(model, dict.fromkeys(data, 0.02), window=6).run(data)
    slopes = [expm(M * time) for time in t]
    C = 0.02**2 * np.linalg.inv(sum(S.T @ S for S in slopes))
    expected = np.sqrt(np.diag(slopes[-1] @ C @ slopes[-1].T))
    np.testing.assert_allclose(result.sd.iloc[-1], expected, rtol=1e-3)


def test_a_slow_rate_constant_is_found_in_a_stiff_reactor_with_noisy_inputs():
    def reactor(x, u, p):
        first, second = p[0] * np.exp(8000 / 350 - 8000 / x[3]) * x[0], 1e5 * x[1]
        heating = 0.1 * (u[1] - x[3]) + 2 * second
        return 0.1 * (u[0] - x[0]) - first, first - second, second - 0.1 * x[2], heating

    model = ddr.OdeModel(reactor, [*"AIPT"], ["A0", "T0"], {"k": 0.1}, {"I": (0, None)})
    feed = pd.DataFrame({"A0": 2.0, "T0": 345.0}, np.arange(40.0))
    true = model.simulate(feed, {"A": 1, "I": 0, "P": 0, "T": 345}, parameters={"k": 0.2})
    sigma = {"A": 0.02, "P": 0.02, "T": 0.3, "A0": 0.03, "T0": 0.3}
    result = ddr.NDDR(model, sigma, estimate=["k"]).run(ddr.add_noise(true, sigma, 0))
    k, sd = result.parameters["k"][10:], result.parameter_sd["k"][10:]
    assert (sd < 0.01).all()
    assert ((k - 0.2).abs() < 4 * sd).all()
