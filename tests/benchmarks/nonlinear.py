"""Synthetic flowsheets with three components: the time of a row, and its growth with size."""

import time

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.estimators.flowsheets import plant
from tests.workflow import circuits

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


def healthy_days(days=40):
    """Count the days with an event, and the coverage of the bands, on a circuit that moves."""
    alarms, rows, totals = 0, [], []
    for seed in range(days):
        true, data = circuits.record(144, seed)
        result = ddr.reconcile(data, circuits.FILE)
        alarms += len(result.events) > 0
        rows.append((((result.estimate - true) / result.sd).abs() < 1.96).mean(axis=None))
        totals.append((circuits.total_errors(result, true).abs() < 1.96).mean())
    print(
        f"{alarms} of {days} healthy days raise an event. The 95 % bands cover "
        f"{100 * np.mean(rows):.1f} % of the rows, and {100 * np.mean(totals):.1f} % of the totals."
    )


def main():
    measure(30)  # so that nothing is imported or compiled later
    table = pd.DataFrame([measure(streams) for streams in (10, 100, 300, 1000)])
    print(table.round(3).to_string(index=False))
    growth = table["a row, s"].iloc[-1] / table["a row, s"].iloc[1]
    print(f"From 100 streams to 1,000, a row takes {growth:.1f} times as long.")
    healthy_days()
