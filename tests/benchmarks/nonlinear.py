"""Synthetic flowsheets with three components: the time of a row, and its growth with the streams."""

import time

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.estimators.flowsheets import plant

ROWS = 10


def seconds(work):
    started = time.process_time()
    return work(), time.process_time() - started


def measure(streams):
    model, true, sigma = plant(streams, seed=0)
    data = ddr.add_noise(pd.DataFrame([true[sigma.index]] * ROWS), sigma, seed=0)
    steady, first = seconds(lambda: ddr.SteadyState(model, sigma))
    first += seconds(lambda: steady.run(data[:1]))[1]
    result, all_rows = seconds(lambda: steady.run(data))
    whole = seconds(lambda: ddr.reconcile(data, ddr.ModelFile(model, dict(sigma))))[1]
    errors = ((result.estimate - true) / result.sd).stack().dropna()
    return {
        "streams": len(model.streams),
        "variables": len(model.variables),
        "first row, s": first,
        "a row, s": all_rows / ROWS,
        "a row of reconcile, s": whole / ROWS,
        "covered %": 100 * np.mean(errors.abs() < 1.96),
    }


def main():
    measure(30)  # so that nothing is imported or compiled later
    table = pd.DataFrame([measure(streams) for streams in (10, 100, 300, 1000)])
    print(table.round(3).to_string(index=False))
    growth = table["a row, s"].iloc[-1] / table["a row, s"].iloc[1]
    print(f"From 100 streams to 1,000, a row takes {growth:.1f} times as long.")
