"""The report of a million synthetic rows: its size, and the processor time to write it."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.benchmarks._timing import show

ROWS = 1_000_000


def plant(units):
    """Return a model and readings of a chain of units, each with a side draw."""
    t, nodes = np.arange(ROWS), {}
    flows = {"F0": 20 * units + 10 * np.sin(t / 30_000)}
    for i in range(units):
        nodes[f"unit{i}"] = {"in": [f"F{i}"], "out": [f"D{i}", f"F{i + 1}"]}
        flows[f"D{i}"] = 10 + np.sin(t / (20_000 + 3000 * i))
        flows[f"F{i + 1}"] = flows[f"F{i}"] - flows[f"D{i}"]
    sigma = dict.fromkeys(flows, 0.3)
    true = pd.DataFrame(flows, pd.date_range("2024-01-01", periods=ROWS, freq="s"))
    return ddr.ModelFile(ddr.Network(nodes), sigma), ddr.add_noise(true, sigma, 0)


def main():
    for units in (10, 32):
        model, data = plant(units)
        result = ddr.reconcile(data, model)
        with tempfile.TemporaryDirectory() as folder:
            path, start = Path(folder) / "report.html", time.process_time()
            result.to_html(path)
            seconds, megabytes = time.process_time() - start, path.stat().st_size / 1e6
        show(f"{data.shape[1]} tags", f"{megabytes:.1f} MB in {seconds:.1f} s")
