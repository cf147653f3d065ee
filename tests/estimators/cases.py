"""Every estimator on a synthetic process that matches its model, in any units.

test_every_estimator.py holds each case to the same properties. Two lags in series take the input q
to a, and a to b. Only b has a meter, unless a case says otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import control
import numpy as np
import pandas as pd

import ddrlib as ddr

ROWS = 40
SIGMA = {"a": 0.15, "b": 0.1, "q": 0.2}
B = {"b": 0.1}
BOTH = {"a": 0.15, "b": 0.1}
DRIFT = {"a": 0.05, "b": 0.03}


@dataclass
class Units:
    """A variable reads ``scale * (value + offset)``, and the clock ``tick * (t + epoch)``."""

    scales: dict = field(default_factory=dict)
    offsets: dict = field(default_factory=dict)
    tick: float = 1.0
    epoch: float = 0.0

    def scale(self, name):
        return self.scales.get(name.split()[0], 1.0)

    def of(self, **values):
        return {y: self.scale(y) * (x + self.offsets.get(y, 0.0)) for y, x in values.items()}

    def sd(self, sigma, per=1.0):
        return {name: self.scale(name) * sd * per for name, sd in sigma.items()}

    def maps(self, *names):
        """Return the scales and the offsets as arrays, for a model's function."""
        offsets = [self.offsets.get(y, 0.0) for y in names]
        return np.array([self.scale(y) for y in names]), np.array(offsets)

    def table(self, data):
        return pd.DataFrame(self.of(**data)).set_axis(self.tick * (data.index + self.epoch))

    def plain(self, table, offset=True):
        scales, offsets = self.maps(*table.columns)
        return table.to_numpy() / scales - offset * offsets


def feed(rows):
    t = np.arange(float(rows))
    return pd.DataFrame({"q": np.where(t % 30 < 12, 4.0, 6.0)}, t)


def rates(x, u, p):
    """The parameters are the gain, the order of the outflow, the tick, the scales and offsets."""
    a, b, q = x[0] / p[3] - p[6], x[1] / p[4] - p[7], u[0] / p[5] - p[8]
    flow = 4 * (a / 4) ** p[1] if p[1] != 1 else a
    return p[3] * (p[0] * q - flow) / 4 / p[2], p[4] * (flow - b) / 6 / p[2]


def lags(units, order=1.0, gain=1.0, **options):
    p = np.r_[gain, order, units.tick, *units.maps("a", "b", "q")]
    names = ["gain", *(f"p{i}" for i in range(8))]
    return ddr.OdeModel(rates, ["a", "b"], ["q"], dict(zip(names, p, strict=True)), **options)


LINEAR, CURVED = lags(Units()), lags(Units(), order=0.5)


def integrated(model):
    def truth(rng, rows):
        start = {"a": 4 + 0.5 * rng.normal(), "b": 4 + 0.5 * rng.normal()}
        return model.simulate(feed(rows), start)

    return truth


def predictors(units, gain=1.0):
    point, s = units.of(a=4.0, b=4.0, q=4.0), units.scale
    return [
        ddr.LinearPredictor("a", {"a": [0.75], "q": [gain * 0.25 * s("a") / s("q")]}, point),
        ddr.LinearPredictor("b", {"b": [0.85], "a": [0.15 * s("b") / s("a")]}, point),
    ]


def sampled(rng, rows):
    true, (a, b) = feed(rows), 4 + 0.5 * rng.normal(size=2)
    path = []
    for q in true["q"]:
        path.append((a, b))
        a, b = 0.75 * a + 0.25 * q, 0.85 * b + 0.15 * a
        a, b = a + DRIFT["a"] * rng.normal(), b + DRIFT["b"] * rng.normal()
    return true.assign(a=np.array(path)[:, 0], b=np.array(path)[:, 1])


def state_space(units, gain=1.0):
    T = np.diag(units.maps("a", "b")[0])
    A = T @ np.array([[0.75, 0], [0.15, 0.85]]) @ np.linalg.inv(T)
    into = T @ [[0.25 * gain], [0]] / units.scale("q")
    names = {"states": ["a", "b"], "outputs": ["a", "b"], "inputs": "q"}
    return control.ss(A, into, np.eye(2), 0, units.tick, **names)


def transfer(units, gain=1.0):
    k, tick = gain * units.scale("b") / units.scale("q"), units.tick
    system = control.tf([k], [24 * tick**2, 10 * tick, 1])
    return ddr.TransferModel({("b", "q"): (system, 1.5 * tick)}, units.of(b=4.0, q=4.0))


def responded(_rng, rows):
    return transfer(Units()).simulate(feed(rows))


def corrector(units, gain=1.0):
    """Its gain is the steady one, so that eq. 19 holds."""
    R = 0.05**2
    for _ in range(200):
        R = 0.75**2 * R * 0.15**2 / (R + 0.15**2) + 0.05**2
    model = predictors(units, gain)[0]
    return ddr.PredictorCorrector(model, units.sd({"a": 0.15}), units.sd({"a": R**0.5}))


def network(units, gain=1.0, tank=False):
    """Here q splits into a and b, or b is the hold-up that q fills and a drains."""
    s = units.scale
    if not tank:
        return ddr.Network.from_matrix([[gain / s("q"), -1 / s("a"), -1 / s("b")]], ["q", "a", "b"])
    row = np.array([gain / s("q"), -1 / s("a")]) * s("b") / units.tick
    return ddr.Network.from_matrix([row], ["q", "a"], ["tank"], {"tank": "b"})


def split(rng, rows):
    a, b = rng.uniform(3, 5, 2)
    return feed(rows).assign(q=a + b, a=a, b=b)


def filled(rng, rows):
    true = feed(rows).assign(q=5.0, a=rng.uniform(4, 5))
    return true.assign(b=3 + (true["q"] - true["a"]) * true.index)


def product(units, gain=1.0):
    """A nonlinear balance, and an unmeasured variable that follows from it."""
    s, c = units.maps("a", "b", "q", "r")

    def equalities(values):
        a, b, q, r = np.array([values[y] for y in "abqr"]) / s - c
        return gain * q - a - b, r * q - a

    return ddr.SteadyState(None, units.sd(SIGMA), equalities=equalities, initial=units.of(r=0.4))


def imbalance(x, u, p):
    return p[0] * (x[2] / p[3] - p[6]) - (x[0] / p[1] - p[4]) - (x[1] / p[2] - p[5])


def quasi_steady(units, gain=1.0, window=3):
    p = {f"p{i}": x for i, x in enumerate(np.r_[gain, *units.maps("a", "b", "q")])}
    nominal = units.of(a=4.0, b=4.0, q=8.0)
    return ddr.QuasiSteady(imbalance, nominal, units.sd(SIGMA), [1e-4], window, parameters=p)


def trained(units, gain=1.0):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(2.5, 5.5, (2, 200))
    true = pd.DataFrame({"a": a, "b": b, "q": (a + b) / gain}, np.arange(200.0))
    data, model = units.table(ddr.add_noise(true, SIGMA, rng)), network(units, gain)
    return ddr.AANN.train(data, units.sd(SIGMA), model, 0.02, hidden=(4, 3, 4), rounds=1)


@dataclass
class Case:
    """`make(units, gain)` builds the estimator. A gain other than 1 makes its model wrong."""

    make: Callable
    truth: Callable
    sigma: dict
    call: str = "run"
    counts_samples: bool = False
    takes_offsets: str = "abq"
    has_bands: bool = True
    has_model: bool = True
    tolerance: float = 2e-3  # in sigmas, for a change of units

    def readings(self, seed, rows=ROWS):
        rng = np.random.default_rng(seed)
        true = self.truth(rng, rows)
        return true, ddr.add_noise(true, self.sigma, rng)

    def result(self, estimator, data):
        return getattr(estimator, self.call)(data)


def kalman(model, **options):
    return lambda u, g=1.0: ddr.Kalman(model(u, g), u.sd(B), u.sd(DRIFT), **options)


def on_lags(method, order, sigma=B, **options):
    return lambda u, g=1.0: method(lags(u, order, g), u.sd(sigma), **options)


COUNTS = {"counts_samples": True}
CASES = {
    "Kalman": Case(kalman(predictors), sampled, B, **COUNTS),
    "Kalman, gated": Case(kalman(predictors, gate=4), sampled, B, **COUNTS),
    "Kalman, smoothed": Case(kalman(predictors), sampled, B, "smooth", **COUNTS),
    "Kalman, StateSpace": Case(kalman(state_space), sampled, B, takes_offsets="", **COUNTS),
    "Kalman, transfer": Case(
        lambda u, g=1.0: ddr.Kalman(transfer(u, g), u.sd(B), {}, dt=u.tick), responded, B, **COUNTS
    ),
    "ExtendedKalman, predictors": Case(
        lambda u, g=1.0: ddr.ExtendedKalman(predictors(u, g), u.sd(BOTH), u.sd(DRIFT), gate=4),
        sampled,
        BOTH,
        **COUNTS,
    ),
    "ExtendedKalman, linear": Case(
        on_lags(ddr.ExtendedKalman, 1.0, process_sigma={}), integrated(LINEAR), B
    ),
    "ExtendedKalman, nonlinear": Case(
        on_lags(ddr.ExtendedKalman, 0.5, BOTH, process_sigma={}), integrated(CURVED), BOTH
    ),
    "NDDR": Case(on_lags(ddr.NDDR, 1.0), integrated(LINEAR), B),
    "NDDR, nonlinear": Case(on_lags(ddr.NDDR, 0.5, BOTH), integrated(CURVED), BOTH),
    "NDDR, arrival cost": Case(on_lags(ddr.NDDR, 1.0, arrival_cost=True), integrated(LINEAR), B),
    "NDDR, transfer": Case(lambda u, g=1.0: ddr.NDDR(transfer(u, g), u.sd(B)), responded, B),
    "Incremental": Case(
        on_lags(ddr.Incremental, 1.0, BOTH, iterations=10),
        integrated(LINEAR),
        BOTH,
        has_bands=False,
        tolerance=0.05,
    ),
    "Incremental, unmeasured": Case(
        on_lags(ddr.Incremental, 1.0, iterations=10),
        integrated(LINEAR),
        B,
        has_bands=False,
        takes_offsets="bq",  # the default scale of an unmeasured state is a share of its value
        tolerance=0.05,
    ),
    "PredictorCorrector": Case(corrector, sampled, {"a": 0.15}, **COUNTS),
    "BiasWindow": Case(
        lambda u, g=1.0: ddr.BiasWindow(predictors(u, g), u.sd(BOTH), u.sd(DRIFT), ["b"], 8),
        sampled,
        BOTH,
        **COUNTS,
    ),
    "SteadyState": Case(
        lambda u, g=1.0: ddr.SteadyState(network(u, g), u.sd(SIGMA)), split, SIGMA, takes_offsets=""
    ),
    "SteadyState, nonlinear": Case(product, split, SIGMA),
    "QuasiSteady": Case(quasi_steady, split, SIGMA),
    "Integral": Case(
        lambda u, g=1.0: ddr.Integral(network(u, g, tank=True), u.sd(SIGMA), order=1, window=10),
        filled,
        SIGMA,
        takes_offsets="b",
    ),
    "Averaging": Case(
        lambda u, g=1.0: ddr.Averaging(network(u, g), u.sd(SIGMA), 4),
        split,
        SIGMA,
        takes_offsets="",
    ),
    "AANN": Case(trained, split, SIGMA, takes_offsets="", has_bands=False, tolerance=0.5),
    "EWMA": Case(
        lambda u, g=1.0: ddr.EWMA({"b": 0.3}), sampled, B, has_bands=False, has_model=False
    ),
    "MovingAverage": Case(
        lambda u, g=1.0: ddr.MovingAverage({"b": 4}), sampled, B, has_bands=False, has_model=False
    ),
}
