import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import ddrlib as ddr
from tests.helpers import assert_step_equals_run


def filterpy_filter(x0, P0, rows, move, observe, R, Q):
    """Run filterpy's filter. `move` and `observe` return a value and its exact Jacobian."""
    peer = pytest.importorskip("filterpy.kalman").ExtendedKalmanFilter(len(x0), len(R))
    peer.x, peer.P, peer.R = np.array(x0, float), np.array(P0, float), np.array(R, float)
    means, variances = [], []
    for k, y in enumerate(rows):
        if k:
            x, peer.F = move(peer.x, k)
            peer.Q = Q(k)
            peer.predict()
            peer.x = x
        if not np.isnan(y).any():
            peer.update(y, lambda x: observe(x)[1], lambda x: observe(x)[0])
        means.append(peer.x.copy())
        variances.append(peer.P.diagonal().copy())
    return np.array(means), np.array(variances)


@pytest.fixture(scope="module")
def pendulum():
    model = ddr.OdeModel(
        lambda x, u, p: (x[1], u[0] - p[0] * np.sin(x[0])),
        ["angle", "rate"],
        ["push"],
        {"g": 1.3},
        outputs=["offset"],
        output=lambda x, u, p: np.sin(x[0]),
    )
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 100))
    true = model.simulate(
        pd.DataFrame({"push": 0.2 * np.cos(t)}, t), {"angle": 1, "rate": 0}, parameters={"g": 1}
    )
    raw = ddr.add_noise(true, {"offset": 0.02}, 1)
    raw.iloc[30:33, 2] = np.nan
    start, spread = {"angle": 0.9, "rate": 0.0}, {"angle": 0.2, "rate": 0.1, "g": 0.3}
    ekf = ddr.ExtendedKalman(
        model, {"offset": 0.02}, {"rate": 0.01}, estimate=["g"], initial=start, initial_sigma=spread
    )
    return ekf, raw


def test_an_ode_with_a_parameter_and_uneven_samples_agrees_with_filterpy(pendulum):
    ekf, raw = pendulum
    t = raw.index

    def move(x, k):
        def sensitivities(_, s):
            J = [[0, 1, 0], [-s[2] * np.cos(s[0]), 0, -np.sin(s[0])], [0, 0, 0]]
            push = raw["push"].iloc[k - 1]
            return np.r_[s[1], push - s[2] * np.sin(s[0]), 0, (J @ s[3:].reshape(3, 3)).ravel()]

        s = solve_ivp(
            sensitivities, t[k - 1 : k + 1], np.r_[x, np.eye(3).ravel()], rtol=1e-10, atol=1e-12
        ).y[:, -1]
        return s[:3], s[3:].reshape(3, 3)

    means, variances = filterpy_filter(
        [0.9, 0, 1.3],
        np.diag([0.2, 0.1, 0.3]) ** 2,
        raw[["offset"]].to_numpy(),
        move,
        lambda x: (np.sin(x[:1]), np.array([[np.cos(x[0]), 0, 0]])),
        [[0.02**2]],
        lambda k: np.diag([0, 0.01**2, 0]) * (t[k] - t[k - 1]),
    )
    result = ekf.run(raw)
    np.testing.assert_allclose(
        result.estimate[["angle", "rate"]].join(result.parameters), means, atol=1e-4
    )
    np.testing.assert_allclose(
        result.sd[["angle", "rate"]].join(result.parameter_sd) ** 2, variances, rtol=1e-3
    )
    assert result.latest["g"] == pytest.approx(1, abs=0.02)
    assert (result.flags["offset"] == "missing").sum() == 3


def test_a_neural_predictor_of_second_order_agrees_with_filterpy():
    rng = np.random.default_rng(2)
    W, theta = rng.normal(0, 0.6, (3, 4)), rng.normal(0, 0.8, 4)
    network = ddr.NeuralPredictor("y", {"y": [1, 2], "u": [1]}, W, theta)
    data = pd.DataFrame(rng.normal(size=(100, 2)), columns=["y", "u"])
    data.loc[50, "y"] = np.nan

    def move(x, k):
        v = np.tanh(W @ np.r_[1, x, data["u"][k - 1]])
        return np.r_[theta @ np.r_[1, v], x[0]], np.array(
            [theta[1:] * (1 - v**2) @ W[:, 1:3], [1, 0]]
        )

    means, variances = filterpy_filter(
        [0.5, 0.5],
        np.full((2, 2), 0.3**2),
        data[["y"]].to_numpy(),
        move,
        lambda x: (x[:1], np.array([[1.0, 0]])),
        [[0.3**2]],
        lambda k: np.diag([0.1**2, 0]),
    )
    ekf = ddr.ExtendedKalman(network, {"y": 0.3}, {"y": 0.1}, initial={"y": 0.5})
    result = ekf.run(data)
    np.testing.assert_allclose(result.estimate["y"], means[:, 0], atol=1e-7)
    np.testing.assert_allclose(result.sd["y"] ** 2, variances[:, 0], rtol=1e-6)
    assert_step_equals_run(ekf, data)


def test_step_gives_the_numbers_of_run(pendulum):
    assert_step_equals_run(*pendulum)


def test_a_failure_is_flagged_and_the_filter_starts_again():
    model = ddr.OdeModel(lambda x, u, p: np.sqrt(u[0]), ["x"], ["u"])
    data = pd.DataFrame({"x": np.arange(5.0), "u": [1, -1, 1, 1, 1]})
    with pytest.warns(RuntimeWarning, match="failed at 1 of 5"):
        result = ddr.ExtendedKalman(model, {"x": 0.1}, {}).run(data)
    np.testing.assert_allclose(result.estimate["x"], [0, 1, np.nan, 3, 4], atol=1e-9)


def test_what_it_cannot_honour_is_refused():
    model = ddr.OdeModel(lambda x, u, p: 0.0, ["x"], inequalities=lambda x, u, p: x[0])
    with pytest.raises(ValueError, match="use NDDR"):
        ddr.ExtendedKalman(model, {"x": 1}, {})
    with pytest.raises(ValueError, match="'y' needs a sigma or an initial"):
        ddr.ExtendedKalman(ddr.LinearPredictor("y", {"y": [1]}), {}, {})
