"""The errors of `reconcile` with rates, and how often its 95 % bands hold a simulated truth."""

import time

import pandas as pd

import ddrlib as ddr
from tests.workflow import rate_cases

RECORDS = 8
METHODS = {"kalman": {}, "smoothed": {"smooth": True}, "nddr": {"method": "nddr"}}
SHOWN = {
    "tank": ["level", "feed", "valve"],
    "reactor": ["T", "A", "UA"],
    "blender": ["L", "a", "L_Cu"],
    "robertson": ["A", "B", "k1"],
}


def main():
    print(f"| Case | Variable | {' | '.join(METHODS)} |\n{'| --- ' * 5}|")
    for name, variables in SHOWN.items():
        cases = [getattr(rate_cases, name)(seed) for seed in range(RECORDS)]
        tables, seconds, alarms = [], [], []
        for options in METHODS.values():
            started = time.process_time()
            results = [ddr.reconcile(case.data, case.file, **options) for case in cases]
            seconds.append(f"{(time.process_time() - started) / RECORDS:.1f}")
            alarms.append(str(sum(result.misfit["contradicted"].any() for result in results)))
            scores = map(rate_cases.scores, results, [case.truth for case in cases])
            tables.append(pd.concat(scores).groupby(level=0).mean())
        for y in variables:
            cells = [f"{t.error[y]:.2g}, {100 * t.covered[y]:.0f} %" for t in tables]
            print(f"| {name} | {y} | {' | '.join(cells)} |")
        print(f"| {name} | seconds a record | {' | '.join(seconds)} |")
        print(f"| {name} | false alarms in {RECORDS} | {' | '.join(alarms)} |", flush=True)
