"""The linear Kalman filter at work (Bai 2006, chapter IV, eqs. 27-31).

`filter_rows` takes each sample in two steps: the prediction of eqs. 27-28, then the correction of
eqs. 29-31. The extended filter shares them, so the covariances and the gain are in
`numerics/kalman_step.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices
from ddrlib.estimators.method import Columns, Method
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.kalman_step import (
    Innovations,
    Meters,
    correct,
    new_innovations,
    noise_variance,
    predict_covariance,
    variance_of,
    variances,
)
from ddrlib.numerics.linalg import assign
from ddrlib.numerics.record import Flag, History, Record, recall, report, withhold
from ddrlib.numerics.spacing import Spacing
from ddrlib.numerics.unknown_start import UnknownStart, added_variance, begin, carry_on, new_start

JUMP = 4.0  # a surprise of this many standard deviations is taken for a sudden change


class System(NamedTuple):
    """``x = A x + B u + b + w``, where `u` holds past inputs and w has the covariance `S`.

    Each variable is ``H x + D u + d``, and its meter reads ``C x + D u + d`` with white noise.
    There is an `A` and an `S` for each range of sampling intervals between the `edges`.
    """

    A: Array
    S: Array
    edges: Array
    B: Array
    b: Array
    H: Array
    C: Array
    D: Array
    d: Array
    meters: Meters
    x0: Array  # the state at the first sample,
    P0: Array  # its covariance,
    unknown: Array  # and a column for each way in which it is not known at all
    vague: Array  # the standard deviation beyond which a variable counts as unobservable
    history: History
    jumps: Array  # the shapes of covariance that a sudden change adds,
    jump_of: Indices  # and by meter, the one that a great surprise there points to, or -1


class Belief(NamedTuple):
    """The state's mean and covariance after the last row, and how that row led to them."""

    x: Array
    P: Array
    estimate: Array  # of the variables, even if they are too vague to report
    used: Innovations
    start: UnknownStart
    begun: Indices  # one entry: the last row at which the filter started
    misfit: Array  # one entry: minus the log-likelihood of all readings so far


def linear_filter(columns: Columns, system: System, spacing: Spacing | None = None) -> Method:
    """Return the filter of a system."""
    m, (n, unknowns) = len(system.H), system.unknown.shape
    belief = Belief(
        x=np.zeros(n),
        P=np.zeros((n, n)),
        estimate=np.empty(m),
        used=new_innovations(m, n),
        start=new_start(n, unknowns, m),
        begun=np.zeros(1, np.int64),
        misfit=np.zeros(1),
    )
    lookback = system.history.terms[:, 1].max(initial=1)
    return Method(columns, Job(filter_rows, system), belief, lookback, spacing=spacing)


@kernel(compile_time=12)
def filter_rows(system: System, belief: Belief, record: Record, first: int, last: int) -> None:
    """Estimate these rows, and leave the last belief in `belief`."""
    x, P, estimate, used, start, begun, misfit = belief
    B, b, H, C, D, d = system.B, system.b, system.H, system.C, system.D, system.d
    known_start = H[:0]
    for t in range(first, last):
        u = recall(system.history, record, t)
        unread = np.isnan(u.sum())
        offset = _offset_without(u, D, d) if unread else D @ u + d
        if t == 0 or (unread and np.abs(B[:, np.isnan(u)]).sum() > 0):
            x, P, begun[0] = system.x0.copy(), system.P0.copy(), t  # eqs. 25-26
            begin(start, system.unknown)
        else:
            step = interval(system.edges, record.t, t)
            A, S = system.A[step], system.S[step]
            x = A @ x + B @ (np.nan_to_num(u) if unread else u) + b  # eq. 27
            P = predict_covariance(P, A, S)  # eq. 28
            if start.pending[0]:
                carry_on(start, A, P)
            if len(system.jumps):  # jumps are rare, or they would explain anything
                misfit[0] += JUMP**2 / 2 * _allow_jumps(system, x, P, record.readings[t], offset)
        correct(x, P, C, offset, system.meters, record, t, used, start)  # eqs. 29-31

        estimate = H @ x + offset
        HD = H @ start.D if start.pending[0] else known_start
        report_row(system, record, t, estimate, variances(H, P), start, HD)
        for j in range(len(H)):
            if unread and np.isnan(offset[j]):
                withhold(record, t, j, Flag.UNOBSERVABLE)
            if used.variance[j] > 0:
                misfit[0] += (
                    used.surprise[j] ** 2 / used.variance[j] + np.log(used.variance[j])
                ) / 2
    assign(belief.x, x)
    assign(belief.P, P)
    assign(belief.estimate, estimate)


@compilable
def _offset_without(u: Array, D: Array, d: Array) -> Array:
    """Return ``D u + d`` while some input has never been read: NaN only where that one acts."""
    return np.where(np.abs(D) @ (1.0 * np.isnan(u)) > 0, np.nan, D @ np.nan_to_num(u) + d)


@compilable
def interval(edges: Array, times: Array, t: int) -> int:
    """Return which `A` and `S` lead from row `t` - 1 to row `t`."""
    return int(np.searchsorted(edges, times[t] - times[t - 1])) if len(edges) else 0


@compilable
def _allow_jumps(system: System, x: Array, P: Array, y: Array, offset: Array) -> int:
    """Widen `P` where a reading is too far off for drift, so that the state follows."""
    count = 0
    for j, shape in enumerate(system.jump_of):
        c, V = system.C[j], noise_variance(system.meters, j, y[j])
        squared = (y[j] - c @ x - offset[j]) ** 2
        if shape >= 0 and squared > JUMP**2 * V and squared > JUMP**2 * (variance_of(c, P) + V):
            size = squared / variance_of(c, system.jumps[shape])
            for i in range(P.size):
                P.flat[i] += size * system.jumps[shape].flat[i]
            count += 1
    return count


@compilable
def report_row(
    system: System,
    record: Record,
    t: int,
    values: Array,
    variance: Array,
    start: UnknownStart,
    HD: Array,
) -> None:
    """Write row `t`. `HD` says how it depends on the unknown start; it has no rows if not."""
    for j in range(len(values)):
        added, is_guess = added_variance(start, HD[j], variance[j]) if len(HD) else (0.0, False)
        if is_guess or np.inf > variance[j] > system.vague[j] ** 2:
            withhold(record, t, j, Flag.UNOBSERVABLE)
        elif np.isfinite(values[j] + variance[j] + added):
            report(record, t, j, values[j], variance[j] + added, not np.isnan(system.meters.V[j]))
        elif record.flags[t, j] != Flag.UNOBSERVABLE:
            withhold(record, t, j, Flag.FAILED)


def misfit(method: Method, record: Record) -> float:
    """Return minus the log-likelihood of a record's readings under a linear filter."""
    belief = method.start()
    method.job.fill(belief, record, rows=len(record.t))
    return float(belief.misfit[0]) if np.isfinite(belief.misfit[0]) else np.inf
