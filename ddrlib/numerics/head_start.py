"""A better start for a window with many unknowns, from the last window's derivatives.

Derivatives cost a trajectory for each unknown, and change little from one window to the next. So
Gauss-Newton's first steps can make do with the old ones (the chord method). The solver proper then
starts so near its answer that it seldom needs more than one set of new derivatives.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.record import Record
from ddrlib.numerics.shooting import Layout, Path, shoot

MANY = 12  # unknowns, from which on this saves more than it costs
LARGEST = 10_000_000  # derivatives that are worth keeping


class LastWindow(NamedTuple):
    """The last window's derivatives, and the arrival cost of this one."""

    slopes: Array
    C: Array  # the covariance of the unknowns
    prior_mean: Array
    prior_information: Array


def room_for_slopes(layout: Layout, window: int) -> Array:
    """Return the array that keeps a window's derivatives. It is empty if they are of no use."""
    shape = (len(layout.sigma), len(layout.unknowns))
    pays = shape[1] >= MANY and window * shape[0] * shape[1] <= LARGEST
    return np.zeros((window if pays else 0, *shape))


@compilable
def head_start(
    layout: Layout, record: Record, start: int, w: Array, z: Array, last: LastWindow
) -> Array:
    """Return `w` after two steps with the old derivatives, or as it is if they do not serve."""
    samples, quantities, _ = last.slopes.shape
    path = Path(np.empty((samples, quantities)), np.empty((samples, quantities, 0)))
    moved, last_cost = w.copy(), np.inf
    for _ in range(2):
        if not shoot(layout, record, start, moved, z, path):
            return w
        offset = moved - last.prior_mean
        gradient = last.prior_information @ offset
        cost = float(offset @ gradient) / 2
        for k in range(samples):
            for i in range(record.readings.shape[1]):
                error = (path.values[k, i] - record.readings[start + k, i]) / layout.sigma[i]
                if not np.isnan(error):
                    cost += error**2 / 2
                    pull, slopes = error / layout.sigma[i], last.slopes[k, i]
                    for j in range(len(w)):
                        gradient[j] += pull * slopes[j]
        step = last.C @ gradient
        if not cost <= last_cost:
            return w
        last_cost = cost - 0.9 * float(gradient @ step) / 2  # most of the gain that it promises
        for j, q in enumerate(layout.unknowns):
            moved[j] = min(max(moved[j] - step[j], layout.lower[q]), layout.upper[q])
    return moved
