"""Identification: false alarms, coverage of the gains, fit on unseen data, and speed.

The series come from DDR_REAL_DATA. DDR_DAISY may name a folder with any of DaISy's
heating_system.dat, exchanger.dat, glassfurnace.dat and steamgen.dat.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.models.records import (
    HIGH_ORDER,
    LAG,
    coloured,
    controlled,
    noisy,
    s,
    square_plant,
    steps,
)

RECORDS = 20
TWO = ddr.TransferModel(
    {("y", "u"): (2 / (20 * s + 1), 5.0), ("y", "v"): (-1 / (64 * s**2 + 8 * s + 1), 2.0)}
)


def drifting(rng):
    data = noisy(LAG, {"u": steps(rng, 600)}, rng)
    return data.assign(y=data["y"] + np.cumsum(rng.normal(0, 0.015, 600)))


# In each, the gain from u to y is 2.
HEALTHY = {
    "Steps, white noise": lambda rng: noisy(LAG, {"u": steps(rng, 400)}, rng, 0.1),
    "One step": lambda rng: noisy(LAG, {"u": np.repeat([0.0, 1.0], [30, 170])}, rng, 0.1),
    "Steps, AR(1) 0.8": lambda rng: noisy(LAG, {"u": steps(rng, 400)}, rng, 0.1, 0.8),
    "Steps, AR(1) 0.97": lambda rng: noisy(LAG, {"u": steps(rng, 400)}, rng, 0.1, 0.97),
    "One step, AR(1) 0.9": lambda rng: noisy(
        LAG, {"u": np.repeat([0.0, 1.0], [30, 170])}, rng, 0.1, 0.9
    ),
    "Steps, a random walk": drifting,
    "A wandering input, AR(1) 0.8": lambda rng: noisy(
        LAG, {"u": np.r_[0, coloured(rng, 399, 0.9)]}, rng, 0.1, 0.8
    ),
    "A meter that rounds to 2 sigmas": lambda rng: noisy(LAG, {"u": steps(rng, 400)}, rng).round(
        {"y": 1}
    ),
    "Two inputs": lambda rng: noisy(TWO, {"u": steps(rng, 400), "v": steps(rng, 400)}, rng, 0.1),
}
LOOPS = {
    "PI control": {},
    "P control": {"reset": np.inf},
    "PI, two samples late": {"late": 2},
    "PI, with set-point steps": {"setpoint": 1.0},
    "PI, with dither": {"dither": 0.05},
}
# A file's input and output columns, counted from 0.
DAISY = {
    "heating_system": ([1], [2]),
    "exchanger": ([1], [2]),
    "glassfurnace": ([1, 2, 3], [4, 5, 6, 7, 8, 9]),
    "steamgen": ([1, 2, 3, 4], [5, 6, 7, 8]),
}


def healthy(records=RECORDS):
    print("| Record | Any warning | Gain within 1.96 sd | First order kept | RMS error; mean sd |")
    for name, make in HEALTHY.items():
        rows = []
        for rng in ddr.generators(0, records):
            data = make(rng)
            model = ddr.identify(data, list(data.columns.drop("y")), ["y"])
            gain, sd, form, _ = model.gains.loc["y", "u"]
            rows.append([bool(model.notes), abs(gain - 2) < 1.96 * sd, form == "first_order"])
            rows[-1] += [(gain - 2) ** 2, sd]
        *shares, squares, sd = np.mean(rows, axis=0)
        cells = " | ".join(f"{100 * share:.0f} %" for share in shares)
        print(f"| {name} | {cells} | {squares**0.5:.3f}; {sd:.3f} |", flush=True)


def loops(records=RECORDS // 4):
    print("\n| Loop | Feedback found |")
    for name, settings in LOOPS.items():
        found = [
            "feedback" in str(ddr.identify(controlled(rng, **settings), ["u"], ["y"]).notes)
            for rng in ddr.generators(0, records)
        ]
        print(f"| {name} | {sum(found)} of {records} |", flush=True)


def arx_response(u, y, seen, order=10):
    """Fit a difference equation in all outputs to the first rows, and simulate the record."""
    u, level = u - u[:seen].mean(axis=0), y[:seen].mean(axis=0)
    y = y - level

    def past(outputs, k):
        return np.r_[outputs[k - order : k].ravel(), u[k - order : k + 1].ravel()]

    X = np.array([past(y, k) for k in range(order, seen)])
    weights, simulated = np.linalg.lstsq(X, y[order:seen])[0], y.copy()
    for k in range(order, len(y)):
        simulated[k] = past(simulated, k) @ weights
    return level + simulated


def fits(data, inputs, outputs, share):
    """Return the fit in per cent, ours and ARX's, on what follows the share that was fitted."""
    seen, y = int(share * len(data)), data[outputs].to_numpy()
    ours = ddr.identify(data.iloc[:seen], inputs, outputs).simulate(data)[outputs].to_numpy()
    arx = arx_response(data[inputs].to_numpy(), y, seen)
    misses = [np.sqrt(np.mean((y - response)[seen:] ** 2, axis=0)) for response in (ours, arx)]
    return [np.mean(100 * (1 - miss / y[seen:].std(axis=0))) for miss in misses]


def measured_series():
    if "DDR_REAL_DATA" in os.environ:
        folder = Path(os.environ["DDR_REAL_DATA"], "series")
        for name, count in (("gas-furnace", 1), ("tclab-multistep", 2)):
            data = ddr.read_table(folder / f"{name}.csv")
            yield name, data, list(data)[:count], list(data)[count : 2 * count]
    for name, (inputs, outputs) in DAISY.items():
        path = Path(os.environ.get("DDR_DAISY", ""), f"{name}.dat")
        if path.exists():
            data = pd.DataFrame(np.loadtxt(path)).rename(columns=str)
            yield f"DaISy {name}", data, list(map(str, inputs)), list(map(str, outputs))


def unseen_fit(records=3):
    print("\n| Record | Share fitted | identify | ARX, order 10 |")
    for name, data, inputs, outputs in measured_series():
        for share in (0.4, 0.5, 0.6, 0.7):
            ours, arx = fits(data, inputs, outputs, share)
            print(f"| {name} | {share} | {ours:.1f} | {arx:.1f} |", flush=True)
    for name, channel in HIGH_ORDER.items():
        plant = ddr.TransferModel({("y", "u"): channel})
        for noise, phi in (("white", 0.0), ("AR(1) 0.95", 0.95)):
            found = [
                fits(noisy(plant, {"u": steps(rng, 1500, 20)}, rng, 0.05, phi), ["u"], ["y"], 0.7)
                for rng in ddr.generators(0, records)
            ]
            ours, arx = np.mean(found, axis=0)
            print(f"| Synthetic: {name}, {noise} | 0.7 | {ours:.1f} | {arx:.1f} |", flush=True)


def speed():
    print("\n| Synthetic, 4 by 4, 10,000 rows | CPU time | Largest error of a gain |")
    rng = np.random.default_rng(0)
    plant, even = square_plant(rng, 4), np.arange(10_000.0)
    for name, hold, t, phi in (
        ("Steps, white noise", 50, even, 0.0),
        ("Inputs that move in each row, AR(1) 0.95", 1, even, 0.95),
        ("The same, with jittered times", 1, even + rng.uniform(0, 0.2, len(even)), 0.95),
    ):
        inputs = pd.DataFrame({u: steps(rng, len(t), hold) for u in plant.inputs}, t)
        data = noisy(plant, inputs, rng, 0.05 if hold > 1 else 0.01, phi)
        started = time.process_time()
        model = ddr.identify(data, plant.inputs, plant.outputs)
        seconds = time.process_time() - started
        true = pd.Series({pair: system.dcgain() for pair, (system, _) in plant.channels.items()})
        error = (model.gains["gain"] - true.reindex(model.gains.index, fill_value=0.0)).abs().max()
        print(f"| {name} | {seconds:.0f} s | {error:.3f} |", flush=True)


def main():
    warnings.simplefilter("ignore", UserWarning)
    for study in (healthy, loops, unseen_fit, speed):
        study()
