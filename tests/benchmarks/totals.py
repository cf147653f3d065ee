"""How often the 95 % bands of totals hold a simulated truth."""

import warnings

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.workflow.totals_cases import BAND, Case, errors

CASES = {
    "White noise": Case(),
    "AR(1) 0.8": Case(phi=0.8),
    "Half white, half AR(1) 0.95": Case(phi=0.95, white=0.5),
    "AR(1) 0.8 in one meter only": Case(phi=0.8, only="F4"),
    "AR(1) 0.8, sigmas auto": Case(phi=0.8, auto=True),
    "Sigmas of 3 %": Case(percent=True),
    "10 % of readings missing": Case(missing=0.1),
    "Each meter on its own clock": Case(clocks=True),
    "A dropout in each meter": Case(dropouts=True),
    "Three gaps without rows": Case(blackouts=True),
    "Logged on a change of 3 sigmas": Case(deadband=3),
    "Interpolated within 3 sigmas": Case(compressed=3),
}


def coverage(case, records, periods):
    """Return, for each period, the per cent of the streams' and stocks' bands that hold."""
    found = {period: [] for period in periods}
    for seed in range(records):
        data, amounts = case.simulate(seed)
        # No method's estimates enter the totals, so take the quickest.
        result = ddr.reconcile(data, case.model(), method="averaging" if case.area else None)
        for period in periods:
            found[period].append(errors(result.totals(period), amounts))
    tables = [pd.concat(tables).dropna(subset="error") for tables in found.values()]
    return " / ".join(f"{100 * np.mean(t.error.abs() <= t[BAND]):.0f}" for t in tables)


def main():
    warnings.simplefilter("ignore", UserWarning)
    print("| Case | No tank | With a tank |\n| --- | --- | --- |")
    runs = [(name, case, 25, ["hour", "shift"]) for name, case in CASES.items()]
    runs += [(f"{name}, whole day", CASES[name], 100, ["day"]) for name in list(CASES)[:2]]
    for name, case, records, periods in runs:
        cells = [coverage(case._replace(area=area), records, periods) for area in (None, 20.0)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
