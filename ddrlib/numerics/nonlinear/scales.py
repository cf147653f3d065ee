"""A natural unit for each variable and each constraint, so that the user's units do not matter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddrlib.checks import Array

SHARE = 0.01  # of its value, for a variable that no meter's noise reaches


class Scales(NamedTuple):
    """About how far the meters' noise moves each variable and each constraint."""

    variables: Array
    constraints: Array
    terms: Array  # by constraint, the size of the terms that it adds up, which sets its rounding


def scales_at(x: Array, J: sparse.csc_array, sigma: Array) -> Scales:
    """Carry the sigmas along the constraints of slopes `J`, to the variables without a reading.

    `sigma` is NaN for those, and zero for a variable that is known exactly.
    """
    rows, columns = J.indices, np.repeat(np.arange(len(x)), np.diff(J.indptr))
    slopes = np.where(np.isfinite(J.data), np.abs(J.data), 0.0)
    rows, columns, slopes = rows[slopes > 0], columns[slopes > 0], slopes[slopes > 0]

    def noise_from(scale: Array) -> Array:
        return np.sqrt(np.bincount(rows, (slopes * scale[columns]) ** 2, J.shape[0]))

    scale, waiting = np.nan_to_num(sigma), np.isnan(sigma)
    while True:
        noise = noise_from(scale)
        reached = waiting[columns] & (noise[rows] > 0)
        if not reached.any():
            break
        least = np.full(len(x), np.inf)
        np.minimum.at(least, columns[reached], noise[rows[reached]] / slopes[reached])
        scale = np.where(np.isfinite(least), least, scale)
        waiting[columns[reached]] = False

    scale = np.where(scale > 0, scale, SHARE * np.where(x == 0, 1.0, np.abs(x)))
    noise = np.where(noise > 0, noise, noise_from(scale))
    terms = np.bincount(rows, slopes * np.abs(x[columns]), J.shape[0]).astype(float)
    return Scales(scale, np.where(noise > 0, noise, 1.0), terms)
