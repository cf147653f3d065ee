"""An 810-minute closed-loop run of the column, beside the same plant in plain NumPy."""

import numpy as np

import ddrlib as ddr
from tests.benchmarks._timing import best_time, show
from tests.plants.numpy_column import Euler

SIGMA = {"H_D": 0.02, "T_D": 0.25, "H_B": 0.02, "T_B": 0.25}
GAINS, TIMES = np.array([-41.05, -2.01, -51.02, 46.4]), np.array([15.0, 5, 5, 5])


def in_numpy(plant, setpoints, noise):
    column, u, last = Euler(plant), plant.nominal[list(plant.inputs)].to_numpy(copy=True), 0.0
    path = []
    for k, (setpoint, error) in enumerate(zip(setpoints, noise, strict=True)):
        path.append(column.advance(u, 30 if k else 0))
        e = setpoint - path[-1] - error
        u[:4], last = u[:4] + GAINS * (e - last + 0.5 / TIMES * e), e
    return np.array(path)


def main():
    plant, names = ddr.plants.column(), list(SIGMA)
    controllers = [ddr.PI(*row) for row in zip(names, "DRBQ", GAINS, TIMES, strict=True)]
    steps = {"H_D": {90: 0.7}, "T_B": {90: 115.0, 450: 117.4}, "T_D": {180: 88.0, 540: 84.2}}
    loop = ddr.ClosedLoop(plant, controllers, 0.5, 810, setpoints=steps, sigma=SIGMA)
    ours, true = best_time(lambda: loop.run(seed=0).true, repeats=20)
    run = loop.run(seed=0)
    noise = (run.raw - run.true)[names].to_numpy()
    plain, path = best_time(lambda: in_numpy(plant, run.setpoint.to_numpy(), noise), repeats=1)
    np.testing.assert_allclose(true[names], path, atol=1e-5)
    show("plain NumPy", f"{plain * 1e3:8.1f} ms")
    show("ClosedLoop.run", f"{ours * 1e3:8.1f} ms, {plain / ours:.0f} times")
