"""How often the bands cover the truth, on synthetic records as historians export them."""

import numpy as np

import ddrlib as ddr
from tests.benchmarks._timing import show
from tests.workflow import historians as plant

RECORDS = 10
EXPORTS = {
    "on change, deadband 1": lambda raw: plant.on_change(raw, 1),
    "on change, deadband 3": lambda raw: plant.on_change(raw, 3),
    "on change, deadband 5": lambda raw: plant.on_change(raw, 5),
    "interpolated, every 10th": lambda raw: plant.interpolated(raw, lambda y: np.r_[0:720:10, 719]),
    "swinging door of 2": lambda raw: plant.interpolated(raw, lambda y: plant.swinging_door(y, 2)),
}


def main():
    rng = np.random.default_rng(0)
    for name, export in EXPORTS.items():
        covered, alarms = [], 0
        for _ in range(RECORDS):
            true = plant.flows(rng, moves="walk")
            data = export(plant.noisy(true, rng))
            results = [
                ddr.reconcile(data, plant.model()),
                ddr.reconcile(data, plant.model("auto")),
                ddr.reconcile(data, plant.model(), method="kalman"),
            ]
            covered.append([plant.coverage(result, true) for result in results])
            alarms += any(len(r.events) or r.misfit["contradicted"].any() for r in results)
        rows, auto, kalman = 100 * np.mean(covered, axis=0)
        show(
            name, f"{rows:.0f} %, auto {auto:.0f} %, kalman {kalman:.0f} %; {alarms} with an alarm"
        )
