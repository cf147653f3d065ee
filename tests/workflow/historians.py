"""A synthetic plant with known flows, and what historians make of its readings."""

import numpy as np
import pandas as pd

import ddrlib as ddr

BYPASS = ddr.Network(
    {
        "splitter": {"in": ["F1"], "out": ["F2", "F3"]},
        "exchanger": {"in": ["F2"], "out": ["F4"]},
        "valve": {"in": ["F3"], "out": ["F5"]},
        "mixer": {"in": ["F4", "F5"], "out": ["F6"]},
    }
)
TAGS = list(BYPASS.streams)


def model(sigma=1.0, **options):
    return ddr.ModelFile(BYPASS, dict.fromkeys(TAGS, sigma), **options)


def flows(rng, rows=720, moves="wave"):
    """Return true flows by the minute, which are "steady", or move as a "wave" or a "walk"."""
    k = np.arange(rows)
    a, b = {
        "steady": np.zeros((2, rows)),
        "wave": (6 * np.sin(k / 45 + rng.uniform(0, 6)), 4 * np.sin(k / 60 + rng.uniform(0, 6))),
        "walk": rng.normal(0, 0.3, (2, rows)).cumsum(axis=1),
    }[moves]
    a, b = a + 64, b + 36
    index = pd.date_range("2025-01-01", periods=rows, freq="min", name="time")
    return pd.DataFrame(dict(zip(TAGS, [a + b, a, b, a, b, a + b], strict=True)), index)


def noisy(true, rng, sigma=1.0):
    return (true + sigma * rng.normal(size=true.shape)).round(3)


def on_change(raw, deadband, heartbeat=np.inf, by_clock=False):
    """Blank each reading within a deadband of the last one logged, unless a heartbeat is due."""
    logged = {}
    for tag, band in zip(raw, np.broadcast_to(deadband, raw.shape[1]), strict=True):
        y, last = raw[tag].to_numpy().copy(), 0
        for k in range(1, len(y)):
            due = k % heartbeat == 0 if by_clock else k - last >= heartbeat
            if due or abs(y[k] - y[last]) > band:
                last = k
            else:
                y[k] = np.nan
        logged[tag] = y
    return pd.DataFrame(logged, raw.index)


def swinging_door(y, deviation):
    """Return the rows that a historian keeps: a line between them passes near all the others."""
    kept, low, high = [0], -np.inf, np.inf
    for k in range(1, len(y)):
        if not low <= (y[k] - y[kept[-1]]) / (k - kept[-1]) <= high:
            kept, low, high = [*kept, k - 1], -np.inf, np.inf
        rise, run = y[k] - y[kept[-1]], k - kept[-1]
        low, high = max(low, (rise - deviation) / run), min(high, (rise + deviation) / run)
    return np.array([*kept, len(y) - 1])


def interpolated(raw, keep, decimals=3):
    """Redraw each column through the rows that `keep` picks from it."""
    k, columns = np.arange(len(raw)), {}
    for tag in raw:
        rows = keep(raw[tag].to_numpy())
        columns[tag] = np.interp(k, rows, raw[tag].to_numpy()[rows])
    return pd.DataFrame(columns, raw.index).round(decimals)


def coverage(result, true):
    return ((result.estimate - true).abs() <= 1.96 * result.sd).to_numpy().mean()
