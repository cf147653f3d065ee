"""The incremental method beside NDDR, on the reactor with a window of 5: time and accuracy."""

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.benchmarks._timing import best_time, show

WINDOW = 5
SIGMA = dict.fromkeys(["A", "T", "A0", "T0"], 0.05)


def main():
    cstr, t = ddr.plants.cstr(), np.arange(101) * 2.5
    feed = pd.DataFrame({"A0": np.where(t < 75, 6.5, 3.9), "T0": 3.5}, index=t)
    true = cstr.simulate(feed, {"A": 0.15247, "T": 4.60922})
    readings = [ddr.add_noise(true, SIGMA, rng) for rng in ddr.generators(0, 5)]
    methods = {"NDDR.run": ddr.NDDR(cstr, SIGMA, WINDOW)} | {
        f"Incremental.run, iterations={n}": ddr.Incremental(cstr, SIGMA, WINDOW, iterations=n)
        for n in (1, 5, 20)
    }
    reference = None
    for label, method in methods.items():
        seconds, results = best_time(lambda method=method: [method.run(raw) for raw in readings])
        reference = reference or seconds
        A, T = pd.concat([result.estimate - true for result in results])[["A", "T"]].std()
        show(
            label,
            f"{seconds / len(readings) / len(t) * 1e3:8.3f} ms a sample, "
            f"{seconds / reference:4.1f} times NDDR's time; SD of A {A:.4f}, of T {T:.4f}",
        )
