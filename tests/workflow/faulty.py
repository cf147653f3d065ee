"""Synthetic records with known faults, for the tests and the benchmark of events."""

import json

import numpy as np
import pandas as pd
from scipy import linalg, signal

import ddrlib as ddr

DAY = 1440
BYPASS = ddr.Network(
    {
        "splitter": {"in": ["F1"], "out": ["F2", "F3"]},
        "exchanger": {"in": ["F2"], "out": ["F4"]},
        "valve": {"in": ["F3"], "out": ["F5"]},
        "mixer": {"in": ["F4", "F5"], "out": ["F6"]},
    }
)
SPLITTER = ddr.Network({"splitter": {"in": ["F1"], "out": ["F2", "F3"]}})
TANKS = ddr.Network(
    {
        "pump": {"in": ["F1"], "out": ["F2"]},
        "first": {"in": ["F2"], "out": ["F3"], "holdup": "L1", "area": 300.0},
        "second": {"in": ["F3"], "out": ["F4"], "holdup": "L2", "area": 100.0},
        "splitter": {"in": ["F4"], "out": ["F5", "F6"]},
    }
)


def waves(rng, rows, count=1):
    """Return slow movements of about unit size, with periods of two to twelve hours."""
    periods, phases = rng.uniform(120, 720, (3, count)), rng.uniform(0, 2 * np.pi, (3, count))
    return np.sin(2 * np.pi * np.arange(rows)[:, None, None] / periods + phases).mean(axis=1) * 2


def bypass(rng, rows=600):
    """Return the model file and the true flows of a bypass."""
    main, side = (np.array([64.0, 36.0]) * (1 + 0.1 * waves(rng, rows, 2))).T
    flows = [main + side, main, side, main, side, main + side]
    true = pd.DataFrame(dict(zip(BYPASS.streams, flows, strict=True)))
    return ddr.ModelFile(BYPASS, dict.fromkeys(true, 1.0)), true


def splitter(rng, rows=600):
    """Return the same for one node, whose balance cannot tell its three meters apart."""
    true = bypass(rng, rows)[1][["F1", "F2", "F3"]]
    return ddr.ModelFile(SPLITTER, dict.fromkeys(true, 1.0)), true


def tanks(rng, rows=600):
    """Return the same for two tanks in series. Time is in minutes."""
    F5, F6, L1, L2 = (waves(rng, rows + 1, 4) * [6, 4, 0.5, 0.8] + [60, 40, 3, 3]).T
    F4 = (F5 + F6)[:-1]
    F3 = F4 + 100 * np.diff(L2)
    F2 = F3 + 300 * np.diff(L1)
    flows = {"F1": F2, "F2": F2, "F3": F3, "F4": F4, "F5": F5[:-1], "F6": F6[:-1]}
    true = pd.DataFrame(flows | {"L1": L1[:-1], "L2": L2[:-1]})
    return ddr.ModelFile(TANKS, dict.fromkeys(flows, 1.0) | {"L1": 0.02, "L2": 0.02}), true


def published(path):
    """Return a plant like those above, from a published network. Its flows move by about 10 %."""
    problem = json.loads(path.read_text())
    A, sigma = np.array(problem["A"], float), np.array(problem["sigma"])
    network = ddr.Network.from_matrix(A)
    flows = np.array(problem.get("true_values") or problem["published_reconciled"])
    moves = np.abs(flows)[:, None] * linalg.null_space(A * np.abs(flows))
    flows = moves @ np.linalg.lstsq(moves, flows)[0]  # published flows are rounded

    def plant(rng, rows=DAY):
        true = flows + 0.1 * waves(rng, rows, moves.shape[1]) @ moves.T
        file = ddr.ModelFile(network, dict(zip(network.streams, sigma, strict=True)))
        return file, pd.DataFrame(true, columns=list(network.streams))

    return plant


def readings(file, true, rng, correlation=0.0):
    """Add noise of the file's sigmas, with this correlation between neighbouring rows."""
    white = rng.standard_normal((len(true) + 200, true.shape[1]))
    noise = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white, axis=0)[200:]
    return true + noise * [file.sigma[tag] for tag in true]
