"""The smoother that goes with the Kalman filter: each estimate uses the later samples too."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array
from ddrlib.estimators.kalman_filter import Belief, System, filter_rows, interval, report_row
from ddrlib.estimators.method import Method
from ddrlib.numerics.compiling import Job, kernel
from ddrlib.numerics.kalman_step import predict_covariance, variances
from ddrlib.numerics.linalg import add_outer, assign
from ddrlib.numerics.record import Record
from ddrlib.numerics.unknown_start import UnknownStart

STRETCH = 1000  # rows that the smoother holds covariances for at a time


class Later(NamedTuple):
    """What the later rows say of the state."""

    r: Array  # their pull on it,
    N: Array  # their information,
    M: Array  # and how that pull depends on the unknown start
    start: UnknownStart  # as the whole record leaves it


def smoothed(
    method: Method, data: pd.DataFrame, on_rows: Callable[[float], object] = lambda rows: None
) -> Record:
    """Smooth a table with a linear filter.

    Keeping every covariance would take too much memory. So a first pass keeps the belief at the
    start of each stretch of rows, and each stretch is filtered again on the way back.
    """
    (record, rows), belief, stretches = method.record(data), method.start(), []
    belief, n = belief._replace(start=belief.start._replace(merges=False)), len(record.t)
    for first in range(0, n, STRETCH):
        last = min(first + STRETCH, n)
        stretches.append((copy.deepcopy(belief), first, last))
        method.job(belief, record, first, last, seconds=1e-4 * (n - first))
        on_rows((last - first) / 3)
    job, begun = Job(_smooth, method.job.settings), int(belief.begun[0])
    r, N, M = (np.zeros_like(array) for array in (belief.x, belief.P, belief.start.D))
    for before, first, last in reversed(stretches):
        if last > begun:  # before that, each row stands alone
            later = Later(r, N, M, belief.start)
            job(before, later, record, max(first, begun), last, seconds=2e-4 * last)
        on_rows((last - first) * 2 / 3)
    return record.take(rows)


@kernel(compile_time=12)
def _smooth(
    system: System, belief: Belief, later: Later, record: Record, first: int, last: int
) -> None:
    """Smooth a stretch in Bryson and Frazier's form, which needs no inverse of `P`."""
    r, N, M, final = later
    H, used, start, filtered = system.H, belief.used, belief.start, []
    for t in range(first, last):
        filter_rows(system, belief, record, t, t + 1)
        values, surprise = belief.estimate.copy(), used.surprise.copy()
        HD, G = H[:0].copy(), H[:0].copy()
        if start.pending[0]:  # take the start as the whole record has it
            HD, G = H @ start.D, start.G.copy()
            values, surprise = values + HD @ (final.delta - start.delta), surprise - G @ final.delta
        readings = surprise, used.variance.copy(), used.K.copy(), G
        filtered.append((values, variances(H, belief.P), H @ belief.P, HD, readings))
    for t in range(last - 1, first - 1, -1):
        values, variance, HP, HD, (surprise, s, gains, G) = filtered[t - first]
        if len(HD):
            HD = HD - HP @ M
        report_row(system, record, t, values + HP @ r, variance - variances(HP, N), final, HD)
        for j in range(len(H) - 1, -1, -1):
            c, K = system.C[j], gains[j]
            if s[j] > 0:
                r = r + c * (surprise[j] / s[j] - K @ r)
                if len(G):
                    add_outer(M, 1.0, c, G[j] / s[j] - K @ M)
                NK = N @ K
                half = c * (1 / s[j] + K @ NK) / 2 - NK
                add_outer(N, 1.0, c, half)  # the two make c c' / s + (I - K c')' N (I - K c')
                add_outer(N, 1.0, half, c)
        if t > 0:
            A_back = system.A[interval(system.edges, record.t, t)].T.copy()
            r, N = A_back @ r, predict_covariance(N, A_back, np.zeros(N.shape))
            if len(G):
                assign(M, A_back @ M)
    assign(later.r, r)
    assign(later.N, N)
