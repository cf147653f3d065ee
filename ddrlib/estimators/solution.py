"""What linear and nonlinear balances give for a row of readings."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices, Mask
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.record import PUSHED, Flag, Record, least_squares_residuals

FAR = 6.0  # standard deviations outside a bound, which noise does not explain


class Solution(NamedTuple):
    """The estimates of some rows, NaN where there are none. One row of a field may serve all."""

    x: Array
    sd: Array
    noise: Array  # the variances of the readings
    bound: Any = False  # whether an estimate sits on a bound, or has been moved by one
    fitted: Array | None = None  # what the readings are tested against, if that is not x

    def write(self, record: Record, rows: Indices, measured: Mask) -> None:
        """Put these rows, which miss the same readings, into a record."""
        (x, sd, noise, bound, fitted), y = self, record.readings[rows]
        failed = np.isnan(x).any(axis=1, keepdims=True)
        flags = np.where(measured & np.isnan(y[0]), Flag.MISSING, Flag.NONE)
        flags = np.where(bound, Flag.BOUND, flags)
        flags = np.where(np.isnan(sd), Flag.UNOBSERVABLE, flags)
        record.flags[rows] = np.where(failed, Flag.FAILED, flags)
        record.estimate[rows] = np.where(failed | np.isnan(sd), np.nan, x)
        record.sd[rows] = np.where(failed, np.nan, sd)
        record.residuals[rows] = least_squares_residuals(
            y, x if fitted is None else fitted, sd, noise
        )


def is_bound(x: Array, unbounded: Array, sd: Array, limits: tuple[Array, Array]) -> Mask:
    """Mark the estimates that a bound has stopped, or moved by an amount that matters."""
    (lower, upper), moved = limits, np.abs(x - unbounded)
    on_limit = (np.minimum(x - lower, upper - x) <= 1e-3 * sd) & (moved > 0)
    return ((moved > PUSHED * sd) | on_limit) & (sd > 0) & (lower < upper)


class Linearised(NamedTuple):
    """One row's linear problem, in units of its own."""

    projection: Projection
    offsets: Array  # of the readings, from a point at which the balances are zero
    units: Array  # by variable
    balance_units: Array
    sd: Array  # of the estimates, in the user's units; NaN if they are not determined
