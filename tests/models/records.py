"""Synthetic records with a known truth, for the tests and the benchmark of `identify`."""

import control
import numpy as np
import pandas as pd
from scipy import signal

import ddrlib as ddr

s = control.tf("s")
LAG = ddr.TransferModel({("y", "u"): (2 / (20 * s + 1), 5.0)}, {"y": 20})
HIGH_ORDER = {
    "three time scales": (1 / (2 * s + 1) + 1 / (15 * s + 1) + 1 / (120 * s + 1), 2.0),
    "two resonances": (1 / (100 * s**2 + 3 * s + 1) + 1 / (4 * s**2 + 0.6 * s + 1), 3.0),
    "direct and inverse": (0.5 + (1 - 12 * s) / ((8 * s + 1) * (3 * s + 1) ** 2), 0.0),
    "integrator and lag": (0.01 / s + 1 / (10 * s + 1), 4.0),
}


def steps(rng, n, hold=30):
    """Return random levels that start at zero, held for random times of about `hold` rows."""
    holds = rng.integers(hold // 2 + 1, 3 * hold // 2 + 1, n)
    return np.repeat(np.r_[0.0, rng.normal(size=n - 1)], holds)[:n]


def coloured(rng, n, phi):
    """Return stationary first-order autoregressive noise of unit variance."""
    news = rng.normal(size=n) * np.r_[1.0, np.full(n - 1, np.sqrt(1 - phi**2))]
    return signal.lfilter([1.0], [1.0, -phi], news)


def noisy(plant, inputs, rng, sigma=0.05, phi=0.0):
    data = plant.simulate(pd.DataFrame(inputs))
    return data.assign(
        **{y: data[y] + sigma * coloured(rng, len(data), phi) for y in plant.outputs}
    )


def controlled(rng, n=400, *, reset=20.0, late=0, setpoint=0.0, dither=0.0):
    """Return `LAG` under PI control that acts `late` samples on, against a slow disturbance."""
    a, wanted = np.exp(-1 / 20), setpoint * steps(rng, n, 80)
    upset = 0.3 * coloured(rng, n, 0.98) + rng.normal(0, 0.03, n)
    u, y, x, integral = np.zeros(n), np.zeros(n), 0.0, 0.0
    for k in range(n):
        y[k] = x + upset[k]
        error = wanted[k] - y[max(k - late, 0)]
        integral += error / reset
        u[k] = 0.8 * (error + integral) + dither * rng.normal()
        x = a * x + 2 * (1 - a) * (u[k - 5] if k >= 5 else 0.0)
    return pd.DataFrame({"u": u, "y": 20 + y})


def square_plant(rng, size):
    """Return a plant with lags, second and third orders, and a quarter of its channels absent."""
    channels = {}
    for i in range(size):
        for j in range(size):
            tau, gain = rng.uniform(5, 60), rng.choice([-1, 1]) * rng.uniform(0.5, 2)
            shapes = [
                1 / (tau * s + 1),
                1 / (tau**2 * s**2 + tau * s + 1),
                1 / (3 * tau * s + 1) / 2 + 1 / (tau**2 / 25 * s**2 + tau / 8 * s + 1) / 2,
            ]
            if (kind := (i + j) % 4) < 3:
                channels[f"y{i}", f"u{j}"] = (gain * shapes[kind], rng.uniform(0, 20))
    return ddr.TransferModel(channels)
