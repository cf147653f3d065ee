"""Synthetic records for models with rates. SciPy integrates the truth, by separate functions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import ddrlib as ddr
from ddrlib.models.equations import Equations


class Case(NamedTuple):
    file: ddr.ModelFile
    data: pd.DataFrame
    truth: pd.DataFrame


def integrated(rates, start, inputs, method="RK45"):
    """Return the states and the inputs, each of which is held until the next sample."""
    t, states = inputs.index, [np.array(list(start.values()), float)]
    for k, u in enumerate(inputs.to_numpy()[:-1]):
        path = solve_ivp(rates, t[k : k + 2], states[-1], method, args=(u,), rtol=1e-8, atol=1e-12)
        states.append(path.y[:, -1])
    return pd.DataFrame(states, t, list(start)).join(inputs)


def measured(model, sigma, truth, rng, **options):
    data = pd.DataFrame(index=truth.index)
    for tag, sd in sigma.items():
        scale = float(sd[:-1]) / 100 * truth[tag].abs() if isinstance(sd, str) else sd
        data[tag] = truth[tag] + scale * rng.standard_normal(len(truth))
    return Case(ddr.ModelFile(model, sigma, **options), data, truth)


def steps(rng, rows, low, high, every):
    return np.repeat(rng.uniform(low, high, rows // every + 1), every)[:rows]


def wander(rng, rows, start, step):
    return start + step * rng.standard_normal(rows).cumsum()


def tank(seed, rows=400, sigma=None, guess=0.1, leak=0.0, times=None):
    """A square-root valve, whose coefficient is estimated. The feed steps."""
    rng = np.random.default_rng(seed)
    t = np.arange(rows, dtype=float) if times is None else times
    feed = pd.DataFrame({"feed": steps(rng, len(t), 0.25, 0.6, 70)}, t)
    truth = integrated(lambda t, x, u: (u - (0.3 + leak) * x**0.5) / 2, {"level": 1.0}, feed)
    truth = truth.assign(valve=0.3, out=0.3 * truth["level"] ** 0.5, volume=2 * truth["level"])
    model = Equations(
        {"valve": "out = valve * sqrt(level)"},
        rates={"level": "(feed - out) / area"},
        constants={"area": 2},
        parameters={"valve": guess},
        derived={"volume": "area * level"},
    )
    return measured(model, sigma or {"level": 0.05, "feed": 0.02}, truth, rng)


def reactor(seed, rows=400):
    """A cooled CSTR. Its concentration has no meter, and its heat transfer is estimated."""

    def rates(t, x, u):
        (A, T), (A0, Tc) = x, u
        r = 7.2e10 * np.exp(-8750 / T) * A
        return A0 - A - r, 350 - T + 209 * r - 2.09 * (T - Tc)

    rng = np.random.default_rng(seed)
    inputs = {"A0": wander(rng, rows, 1.0, 0.002), "Tc": steps(rng, rows, 288, 299, 50)}
    truth = integrated(rates, {"A": 0.9, "T": 320.0}, pd.DataFrame(inputs, 0.1 * np.arange(rows)))
    truth = truth.assign(UA=2.09, conversion=100 * (1 - truth["A"] / truth["A0"]))
    model = Equations(
        {"kinetics": "r = k0 * exp(-E / T) * A"},
        rates={"A": "A0 - A - r", "T": "350 - T + 209 * r - UA * (T - Tc)"},
        constants={"k0": 7.2e10, "E": 8750},
        parameters={"UA": 3.0},
        derived={"conversion": "100 * (1 - A / A0)"},
    )
    return measured(model, {"T": 0.5, "A0": "2%", "Tc": 0}, truth, rng)


def blender(seed, rows=400):
    """Two feeds mix, and fill a stirred tank. A laboratory assays every tenth sample."""

    def rates(t, x, u):
        (level, copper), (a, b, out, a_cu, b_cu) = x, u
        return (a + b - out) / 50, (a * a_cu + b * b_cu - out * copper / level) / 50

    rng = np.random.default_rng(seed)
    a, b = steps(rng, rows, 4, 8, 90), wander(rng, rows, 4.0, 0.02)
    inputs = {"a": a, "b": b, "out": a + b + steps(rng, rows, -0.3, 0.3, 60)}
    inputs |= {"a_Cu": wander(rng, rows, 2.0, 0.01), "b_Cu": wander(rng, rows, 0.8, 0.005)}
    truth = integrated(rates, {"L": 4.0, "held": 4.0}, pd.DataFrame(inputs))
    truth["L_Cu"] = truth["out_Cu"] = truth.pop("held") / truth["L"]
    truth["mix"], truth["mix_Cu"] = a + b, (a * truth["a_Cu"] + b * truth["b_Cu"]) / (a + b)
    nodes = {
        "mixer": {"in": ["a", "b"], "out": ["mix"]},
        "tank": {"in": ["mix"], "out": ["out"], "holdup": "L", "area": 50},
    }
    model = Equations({"stirred": "out_Cu = L_Cu"}, network=ddr.Network(nodes), components=["Cu"])
    sigma = {"a": 0.15, "b": 0.15, "mix": 0.2, "out": 0.2, "L": 0.02}
    case = measured(model, sigma | {"a_Cu": 0.05, "b_Cu": 0.05, "out_Cu": 0.02}, truth, rng)
    case.data.loc[np.arange(rows) % 10 > 0, "out_Cu"] = np.nan
    return case


def robertson(seed, rows=200):
    """Stiff kinetics. The intermediate has no meter, and the slow constant is estimated."""

    def rates(t, x, u):
        A, B, C = x
        return -0.04 * A + 1e4 * B * C, 0.04 * A - 1e4 * B * C - 3e7 * B**2, 3e7 * B**2

    inputs = pd.DataFrame(index=2.0 * np.arange(rows))
    truth = integrated(rates, {"A": 1.0, "B": 0.0, "C": 0.0}, inputs, "Radau").assign(k1=0.04)
    model = Equations(
        rates={"A": "-k1*A + k3*B*C", "B": "k1*A - k3*B*C - k2*B**2", "C": "k2*B**2"},
        constants={"k2": 3e7, "k3": 1e4},
        parameters={"k1": 0.03},
    )
    rng, bounds = np.random.default_rng(seed), dict.fromkeys("ABC", (0, None))
    return measured(model, {"A": 0.01, "C": 0.01}, truth, rng, bounds=bounds)


def scores(result, truth):
    """Return by variable its RMS error, the share of its 95 % bands that hold, and of its rows."""
    errors = result.estimate[truth.columns] - truth
    inside = (errors.abs() <= 1.96 * result.sd[truth.columns] + 1e-12).sum() / errors.count()
    found = {"error": (errors**2).mean() ** 0.5, "covered": inside, "rows": errors.notna().mean()}
    return pd.DataFrame(found)
