"""What it costs to give NDDR a python-control system in place of an OdeModel. Synthetic data."""

import time
import warnings

import control
import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.benchmarks._timing import show

NAMES = {"states": ["upper", "lower"], "inputs": ["feed"]}
VALVES = {"a": 0.6, "b": 0.5}


def native(x, u, p):
    between = p[0] * np.sqrt(x[0])
    return u[0] - between, between - p[1] * np.sqrt(x[1])


def looked_up(t, x, u, params):
    between = params["a"] * np.sqrt(x[0])
    return u[0] - between, between - params.get("b", 0.5) * np.sqrt(x[1])


def whole_dict(t, x, u, params):
    valves = params
    between = valves["a"] * np.sqrt(x[0])
    return u[0] - between, between - valves["b"] * np.sqrt(x[1])


def main():
    model = ddr.OdeModel(native, parameters=VALVES, **NAMES)
    feed = pd.DataFrame({"feed": 1 + 0.3 * np.sin(np.arange(5000) / 30)})
    sigma = {"upper": 0.05, "lower": 0.05}
    data = ddr.add_noise(model.simulate(feed, {"upper": 3, "lower": 4}), sigma, seed=0)
    system = control.nlsys(looked_up, params=VALVES, **NAMES)
    forms = {
        "OdeModel": (model, 5000),
        "nlsys": (system, 5000),
        "nlsys, with a dict": (control.nlsys(whole_dict, params=VALVES, **NAMES), 5000),
        "interconnect": (control.interconnect([system], outputs=NAMES["states"], **NAMES), 40),
    }
    for name, (form, rows) in forms.items():
        nddr = ddr.NDDR(form, sigma)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the notice that it runs as plain Python
            nddr.run(data[:20])
            started = time.process_time()
            nddr.run(data[:rows])
        show(name, f"{(time.process_time() - started) / rows * 1e6:.0f} microseconds a sample")
