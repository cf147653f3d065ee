"""How often the 95 % bands of totals hold a simulated truth, by hour / shift / day."""

import warnings

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.workflow.totals_cases import BAND, Case, errors

CASES = {
    "White noise": Case(),
    "AR(1), 0.8": Case(phi=0.8),
    "AR(1), 0.95": Case(phi=0.95),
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
    "F2 and F3 unmeasured": Case(unmeasured=("F2", "F3")),
}


def coverage(case, records, periods=("hour", "shift", "record"), **options):
    """Return, for each period, the share of bands that hold, and their width over the error."""
    found = {period: [] for period in periods}
    for seed in range(records):
        data, amounts = case.simulate(seed)
        result = ddr.reconcile(data, case.model(), **options)
        for period in periods:
            found[period].append(errors(result.totals(period), amounts))
    tables = [pd.concat(tables).dropna(subset="error") for tables in found.values()]
    return [
        (100 * np.mean(t.error.abs() <= t[BAND]), np.std(1.96 * t.error / t[BAND])) for t in tables
    ]


def main(records=100):
    warnings.simplefilter("ignore", UserWarning)
    print("| Case | No tank | A small tank | A large tank |\n| --- | --- | --- | --- |")
    for name, case in CASES.items():
        cells = []
        for area in (None, 5.0, 100.0):
            # The totals are the same under every method, so take the quickest.
            options = {"method": "averaging"} if area else {}
            found = coverage(case._replace(area=area), records, **options)
            cells.append(" / ".join(f"{share:.0f}" for share, _ in found))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
