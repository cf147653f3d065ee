"""The Kalman filters beside filterpy's, on 5,000 recorded samples."""

import control
import numpy as np
import pandas as pd
from filterpy import kalman

import ddrlib as ddr
from tests.benchmarks._timing import best_time, show

N, STATES = 5000, ["a", "b", "c", "d"]
A = np.array([[0.9, 0.1, 0, 0], [0, 0.8, 0.1, 0], [0, 0, 0.95, 0.1], [0.05, 0, 0, 0.7]])


def compare(name, peer, advance, estimator, data, measured):
    rows, samples = data[measured].to_numpy(), data.to_dict("records")

    def theirs():
        f, means = peer(), []
        for k, y in enumerate(rows):
            advance(f, k, y)
            means.append(f.x.ravel().copy())
        return np.array(means)

    def live():
        estimator.reset()
        return [estimator.step(k, sample).latest for k, sample in enumerate(samples)]

    slow, expected = best_time(theirs, repeats=3)
    show(f"filterpy, {name}", f"{slow / N * 1e6:7.2f} us a sample")
    for use, function in [("run", lambda: estimator.run(data).estimate), ("step", live)]:
        seconds, found = best_time(function)
        np.testing.assert_allclose(
            pd.DataFrame(found).iloc[:, : expected.shape[1]], expected, atol=1e-6
        )
        show(
            f"{type(estimator).__name__}.{use}",
            f"{seconds / N * 1e6:7.2f} us a sample, {slow / seconds:.1f} times",
        )


def linear(data):
    B, C, u = np.ones((4, 1)), np.eye(2, 4), data["u"].to_numpy()

    def peer():
        f = kalman.KalmanFilter(4, 2)
        f.F, f.B, f.H, f.Q = A, B, C, 0.01 * np.eye(4)
        return f

    def advance(f, k, y):
        if k:
            f.predict(u=u[k - 1])
        f.update(y)

    system = control.ss(A, B, C, 0, 1, states=STATES, inputs="u", outputs=STATES[:2])
    ones, drift = dict.fromkeys(STATES, 1.0), dict.fromkeys(STATES, 0.1)
    ours = ddr.Kalman(system, {"a": 1, "b": 1}, drift, initial_sigma=ones)
    compare("4 states", peer, advance, ours, data, ["a", "b"])


def swing(x, u, p):
    return x[0] + 0.1 * x[1], 0.9 * x[1] - 0.1 * np.sin(x[0]) + 0.1 * u[0]


def extended(data):
    u = data["u"].to_numpy()

    def peer():
        f = kalman.ExtendedKalmanFilter(2, 2)
        f.x, f.Q = np.zeros(2), 0.01 * np.eye(2)
        return f

    def advance(f, k, y):
        if k:
            f.F, x = (
                np.array([[1, 0.1], [-0.1 * np.cos(f.x[0]), 0.9]]),
                swing(f.x, u[k - 1 :], None),
            )
            f.predict()
            f.x = np.array(x)
        f.update(y, lambda x: np.eye(2), lambda x: x)

    model = ddr.Predictor(swing, ["a", "b"], {"a": [1], "b": [1], "u": [1]})
    ours = ddr.ExtendedKalman(
        model, {"a": 1, "b": 1}, {"a": 0.1, "b": 0.1}, initial={"a": 0, "b": 0}
    )
    compare("pendulum", peer, advance, ours, data, ["a", "b"])


def main():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 3)), columns=["a", "b", "u"])
    linear(data)
    extended(data)
