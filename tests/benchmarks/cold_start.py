"""Seconds to the first result in a new process: with an empty cache, then with a filled one."""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks._timing import show

CHILD = """
import time
start = time.perf_counter()
import pandas as pd, ddrlib as ddr
imported = time.perf_counter()
{}.run(pd.DataFrame(dict(A=0.15, T=4.6, A0=6.5, T0=3.5), [0, 2.5]))
print(f"import {{imported - start:.1f}} s, first run {{time.perf_counter() - imported:.1f}} s")
"""
ESTIMATORS = {
    "NDDR": "ddr.NDDR(ddr.plants.cstr(), dict(A=0.05, T=0.05))",
    "Kalman": "ddr.Kalman(ddr.LinearPredictor('T', dict(T=[1.0])), dict(T=0.05), dict(T=0.01))",
}


def main():
    for name, estimator in ESTIMATORS.items():
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "filled"):
                command = [sys.executable, "-c", CHILD.format(estimator)]
                line = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
                show(f"{name}, cache {state}", line.decode().strip())
