"""The cost of each estimator on one problem: a tank with a level gauge and two flow meters."""

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.benchmarks._timing import best_time, show

SAMPLES, WINDOW = 10_000, 10
SIGMA = {"H": 1.0, "in": 0.05, "out": 0.05}


def balance(x, u, p):
    return (u[0] - u[1],)


def imbalance(x, u, p):
    return x[0] - u[0] - (u[1] - u[2])


def tank():
    t = np.arange(float(SAMPLES))
    true = pd.DataFrame({"in": 1 + 0.1 * np.sin(t / 24), "out": 1 + 0.1 * np.sin(t / 32)}, t)
    return true.assign(H=20 + (true["in"] - true["out"]).cumsum().shift(fill_value=0.0))


def estimators(raw):
    ode = ddr.OdeModel(balance, ["H"], ["in", "out"])
    predictor = ddr.LinearPredictor("H", {"H": [1.0], "in": [1.0], "out": [-1.0]})
    network = ddr.Network({"tank": {"in": ["in"], "out": ["out"], "holdup": "H"}})
    level, drift = {"H": 1.0}, {"H": 0.07, "in": 0.02, "out": 0.02}
    lags = {"inputs": {"H": [0], "in": [1], "out": [1]}, "feedback": {"H": [1]}}
    yield "EWMA", ddr.EWMA({"H": 0.3})
    yield "MovingAverage", ddr.MovingAverage({"H": WINDOW})
    yield "PredictorCorrector", ddr.PredictorCorrector(predictor, gain={"H": 0.07})
    yield "Kalman", ddr.Kalman(predictor, level, {"H": 0.07})
    yield "AANN, once trained", ddr.AANN.train(raw.iloc[:1000], level, predictor, 0.3, **lags)
    yield "QuasiSteady", ddr.QuasiSteady(imbalance, {"H": 20, "in": 1, "out": 1}, SIGMA, [0.1])
    yield "ExtendedKalman", ddr.ExtendedKalman(ode, SIGMA, drift)
    yield "NDDR", ddr.NDDR(ode, SIGMA, WINDOW)
    yield "NDDR, Cauchy loss", ddr.NDDR(ode, SIGMA, WINDOW, loss="cauchy")
    yield "Incremental", ddr.Incremental(ode, SIGMA, WINDOW)
    yield "Integral, 250 samples at a time", ddr.Integral(network, SIGMA, 8)


def main():
    true = tank()
    raw = ddr.add_noise(true, SIGMA, 0)
    for name, estimator in estimators(raw):
        # One polynomial cannot span the whole record, and Incremental would take too long.
        data = raw.iloc[:250] if isinstance(estimator, ddr.Integral | ddr.Incremental) else raw
        seconds, result = best_time(lambda e=estimator, data=data: e.run(data), repeats=3)
        error = np.sqrt(((result.estimate["H"] - true["H"]) ** 2).mean())
        assert error < SIGMA["H"], (name, error)
        show(name, f"{seconds / len(data) * 1e6:8.2f} µs a sample; level error {error:.2f} sigma")
