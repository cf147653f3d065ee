"""How the time grows at ten times the samples, the streams and the window."""

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.benchmarks import nddr, steady_state
from tests.benchmarks._timing import best_time, show


def grow(label, make, small):
    first, second = (best_time(make(size), repeats=3)[0] for size in (small, 10 * small))
    show(f"{label}, {small:,} to {10 * small:,}", f"{second / first:5.1f} times as long")


def main():
    model = nddr.build(nddr.as_tuple)
    rest = {"A": 0.15247, "T": 4.60922, "A0": 6.5, "T0": 3.5}
    raw = ddr.add_noise(pd.DataFrame(rest, np.arange(200_000) * nddr.DT), nddr.SIGMA, 0)
    kalman = ddr.Kalman(ddr.LinearPredictor("T", {"T": [1.0]}), {"T": 0.05}, {"T": 0.01})

    def streams(count):
        problem = steady_state.flowsheet(count)
        return lambda: steady_state.reconcile(*problem)

    grow("NDDR, samples", lambda n: lambda: ddr.NDDR(model, nddr.SIGMA).run(raw.iloc[:n]), 1000)
    grow("NDDR, window", lambda n: lambda: ddr.NDDR(model, nddr.SIGMA, n).run(raw.iloc[:2000]), 10)
    grow("Kalman, samples", lambda n: lambda: kalman.run(raw.iloc[:n]), 20_000)
    grow("SteadyState, streams", streams, 2000)
