"""Solutions that dodge some equations, by putting every flow in them to zero.

A node without flow fits any assays, so least squares favours it. Its equations then seem to fix
those flows at exactly zero, though other assays within the noise would let them run.
"""

from __future__ import annotations

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.numerics.nonlinear.symbolic import Symbolic

STILL = 1e-3  # of its noise, below which a flow has stopped
NOTHING = 1e-6  # of the terms beside it in the linear equations


def dodged(constraints: Symbolic, x: Array, sigma: Array, at_zero: Mask | None = None) -> Mask:
    """Mark the constraints that hold on to nothing but flows that have vanished.

    Those are the variables `at_zero`, and any without a reading (a `sigma` of NaN) that have shrunk
    to nothing beside their neighbours.
    """
    J = constraints.jacobian(x)
    rows, columns = J.indices, np.repeat(np.arange(len(x)), np.diff(J.indptr))
    is_linear = constraints.is_linear[rows] & (J.data != 0)
    i, j, slopes = rows[is_linear], columns[is_linear], np.abs(J.data[is_linear])
    size, vanished = np.abs(x), np.isnan(sigma) & (x == 0)
    for _ in range(len(x)):
        beside = np.zeros(len(x))
        np.maximum.at(beside, j, np.bincount(i, slopes * size[j], J.shape[0])[i] / slopes)
        is_new = np.isnan(sigma) & (size < NOTHING * beside)
        if not is_new.any():
            break
        size, vanished = np.where(is_new, beside, size), vanished | is_new
    if at_zero is not None:
        vanished |= at_zero
    if not vanished.any():
        return np.zeros(J.shape[0], bool)

    def any_in_row(entries: Mask) -> Mask:
        return np.bincount(rows, entries & (sigma[columns] != 0), J.shape[0]) > 0

    stopped = constraints.jacobian(np.where(vanished, 0.0, x)).data != 0
    running = constraints.jacobian(np.where(vanished, np.where(size > 0, size, 1.0), x)).data != 0
    return any_in_row(running & ~stopped) & ~any_in_row(stopped & ~vanished[columns])
