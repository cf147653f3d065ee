"""The extended Rauch-Tung-Striebel smoother.

The filter runs first. It finds the outliers, the steps, and a course along which to take the
model's slopes. With those slopes the problem is linear, and is smoothed as in `kalman_smoother.py`.

The filter's first slopes were taken at a guess, so this is repeated. The next course is the one
that the filter would have taken, had it known the start and the parameters that the whole record
gives. The smoothed states would not do: they hold later noise, which would bias the parameters.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Mask
from ddrlib.estimators.extended_belief import (
    Belief,
    OdeFilter,
    follows_a_clipped_state,
    look_ahead,
    process_noise,
    turn_with_ridges,
    within_bounds,
)
from ddrlib.estimators.kalman_smoother import Later, add_reading
from ddrlib.estimators.method import Method
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.kalman_step import Meters, correct, predict_covariance, variance_of
from ddrlib.numerics.linalg import add_outer, assign
from ddrlib.numerics.record import Flag, Record, flag_bound, report, withhold
from ddrlib.numerics.shooting import Path, shoot, withhold_unknowns
from ddrlib.numerics.unknown_start import GUESSED, begin, carry_on

PASSES = 30  # the most
SETTLED = 0.05  # standard deviations, by which the course may still move in the last pass
UNSETTLED = 1.0  # the same, beyond which a row has failed if the passes run out
NUMBERS = 10_000_000  # that the smoother holds at a time, in slopes and covariances


class Course(NamedTuple):
    """By row of the record: where the slopes are taken, and what the filter has found."""

    x: Array
    point: Array  # the same for the meters' slopes: the prediction from the row before
    z: Array  # guesses of the algebraic variables
    steps: Mask  # by column, whether its reading is the first after a step
    next_x: Array  # where the next pass should take the slopes,
    next_sd: Array  # and how well that is known


class Trace(NamedTuple):
    """By row of a stretch: what the way forward leaves for the way back."""

    x: Array  # as it would be if the start were its mean
    P: Array
    D: Array  # how x depends on the start
    A: Array  # the slopes of x in the row before
    C: Array
    g: Array  # the columns' values where C was taken
    K: Array
    surprise: Array
    s: Array  # the surprises' variances
    G: Array  # how the readings depend on the start


class Prior(NamedTuple):
    """The first row of a part of the record, and what is known there before any reading."""

    row: int
    x: Array
    sd: Array
    is_guess: Mask


def smoothed(method: Method, data: pd.DataFrame) -> Record:
    """Smooth a table with the method of an extended Kalman filter."""
    record, rows = method.record(data)
    if method.adapt and (k := method.columns.first_complete_row(record)) is not None:
        method = method.adapt(record, k)
    ekf, belief = method.job.settings, method.start()
    trail = np.full((len(record.t), belief.trail.shape[1]), np.nan)
    method.job.fill(belief._replace(trail=trail), record, rows=len(trail))

    x, z = (part.copy() for part in np.hsplit(trail, [len(belief.x)]))
    course = Course(x, x.copy(), z, _find_steps(ekf, record, x), x.copy(), np.zeros(x.shape))
    trusted = np.where(record.flags == Flag.OUTLIER, np.nan, record.readings)
    screened = record._replace(readings=trusted)  # it shares the other arrays
    smoother = _Smoother(ekf, method.start(), course, screened, record)
    edges = np.flatnonzero(np.diff(np.r_[0, np.isfinite(x).all(axis=1), 0]))
    for first, last in edges.reshape(-1, 2).tolist():
        smoother.settle(first, last)
    return record.take(rows)


def _find_steps(ekf: OdeFilter, record: Record, x: Array) -> Mask:
    """Return the readings that the filter has followed. They are no longer flagged as outliers."""
    layout, meters = ekf.layout, ekf.meters
    steps = np.abs(record.residuals) > meters.gate
    spans = 1.0 if ekf.sampled else np.diff(record.t)
    level = record.estimate.copy()
    level[:, layout.unknowns] = x
    for i, j in enumerate(layout.unknowns):
        if np.isfinite(meters.jump[j]) and np.isfinite(meters.V[j]):
            # No ordinary correction of a noisy input is so large.
            usual = np.sqrt(meters.V[j] / 4 + ekf.S[i, i] * spans)
            steps[1:, j] |= np.abs(np.diff(x[:, i])) > min(meters.gate, meters.jump[j]) * usual
    for t, j in np.argwhere(steps):
        # The filter took the step's first readings for outliers.
        for k in range(t - 1, -1, -1):
            y = record.readings[k, j]
            if np.isnan(y):
                continue
            sides_with_step = abs(y - level[t, j]) < abs(y - level[k, j])
            if record.flags[k, j] != Flag.OUTLIER or not sides_with_step:
                break
            steps[k, j], record.flags[k, j] = True, Flag.NONE
    return steps


class _Smoother:
    """The passes over a record. They read the `screened` readings, and write into `record`."""

    def __init__(
        self, ekf: OdeFilter, blank: Belief, course: Course, screened: Record, record: Record
    ) -> None:
        self.ekf, self.blank, self.course = ekf, blank, course
        self.screened, self.record = screened, record
        self.forward, self.back = Job(_forward, ekf), Job(_back, ekf)
        self.outliers = record.flags == Flag.OUTLIER

    def settle(self, first: int, last: int) -> None:
        """Smooth these rows again and again, until the course stays as it is."""
        layout, rows = self.ekf.layout, slice(first, last)
        x, next_x, next_sd = (
            self.course.x[rows],
            self.course.next_x[rows],
            self.course.next_sd[rows],
        )
        unseen = 1e-2 * layout.size[layout.unknowns]  # the slopes hold over so small a change
        moves, before, share = np.full(len(x), np.inf), x.copy(), 1.0
        for _ in range(PASSES):
            if not self._smooth_once(first, last):
                x[:] = (x + before) / 2  # the new course has left the model's range
                continue
            last_move, moves = moves.max(), (np.abs(next_x - x) / (next_sd + unseen)).max(axis=1)
            if moves.max() < SETTLED:
                return
            # A course that swings to and fro settles in shorter steps.
            share = min(1.5 * share, 1.0) if moves.max() < last_move else share / 2
            before = x.copy()
            x += share * (next_x - x)
        for t in first + np.flatnonzero(~(moves < UNSETTLED)):
            withhold_unknowns(layout, self.record, int(t), Flag.FAILED)

    def _smooth_once(self, first: int, last: int) -> bool:
        """Go forward and back along the course; False if the model fails on it.

        A long record is cut into stretches, and each but the last is filtered twice.
        """
        start, belief = self._start(first), copy.deepcopy(self.blank)
        belief = belief._replace(unknown=belief.unknown._replace(merges=False))
        belief.x[:] = start.x
        begin(belief.unknown, np.diag(start.sd))
        n, m = len(start.x), len(self.ekf.layout.known)
        length = min(max(NUMBERS // (3 * n * (n + m)), 1), last - first)
        shapes = [(n,), (n, n), (n, n), (n, n), (m, n), (m,), (m, n), (m,), (m,), (m, n)]
        trace = Trace(*(np.zeros((length, *shape)) for shape in shapes))
        given = (self.course, self.screened, trace, first)

        stretches = []
        for a in range(first, last, length):
            b = min(a + length, last)
            stretches.append((copy.deepcopy(belief), a, b))
            if not self.forward(belief, *given, a, b, seconds=2e-3 * (last - a)):
                return False

        later = Later(np.zeros(n), np.zeros((n, n)), np.zeros((n, n)), belief.unknown)
        root = np.linalg.inv(later.start.R)  # the start's covariance is root @ root.T
        for before, a, b in reversed(stretches):
            if b < last:
                self.forward(before, *given, a, b)
            self.record.flags[a:b][self.outliers[a:b]] = Flag.OUTLIER  # a pass may have hidden it
            arguments = (later, root, start, trace, self.course, self.record)
            self.back(*arguments, a, b, seconds=1e-3 * (b - first))
        return bool(np.isfinite(self.course.next_x[first:last]).all())

    def _start(self, row: int) -> Prior:
        """Return the filter's own start. But a guess moves with the course, and so has no pull."""
        start, unknowns = self.ekf.start, self.ekf.layout.unknowns
        is_free = np.isnan(start.given) & (start.width > 0)
        readings = self.screened.readings[row, unknowns]
        x = np.where(np.isnan(readings), start.guess, readings)
        x = np.where(np.isnan(start.given), x, start.given)
        x = np.where(is_free, self.course.x[row], x)
        sd = np.where(is_free & np.isnan(readings), start.width, np.sqrt(start.P.diagonal()))
        return Prior(row, x, sd, is_free)


@kernel(compile_time=12)
def _forward(
    ekf: OdeFilter,
    belief: Belief,
    course: Course,
    record: Record,
    trace: Trace,
    begun: int,
    first: int,
    last: int,
) -> bool:
    """Filter these rows with the slopes along the course; False if the model fails."""
    layout, x, P, used, start = ekf.layout, belief.x, belief.P, belief.used, belief.unknown
    unknowns, m = layout.unknowns, len(layout.known)
    meters = Meters(ekf.meters.V, ekf.meters.share, np.inf, np.empty(m))
    ahead = Path(np.empty((2, len(layout.sigma))), np.empty((2, len(layout.sigma), len(x))))
    now = Path(ahead.values[:1], ahead.slopes[:1])
    for t in range(first, last):
        k, point = t - first, course.x[t]
        if t > begun:
            if not look_ahead(ekf, record, t - 1, course.x[t - 1], course.z[t], ahead):
                return False
            A, predicted = ahead.slopes[1][unknowns], ahead.values[1][unknowns]
            if ekf.ridges.b.size:
                A = A @ turn_with_ridges(ekf, belief, course.point[t - 1], course.x[t - 1])
            assign(x, predicted + A @ (x - course.x[t - 1]))
            assign(P, predict_covariance(P, A, process_noise(ekf, record, t)))
            if start.pending[0]:
                carry_on(start, A, P)
            assign(trace.A[k], A)
            if not course.steps[t].any():
                point = within_bounds(layout, predicted)
        if not shoot(layout, record, t, point, course.z[t], now):
            return False

        g, C, shift = now.values[0, :m], now.slopes[0, :m], x - point
        for j in range(m):
            meters.jump[j] = 0.0 if course.steps[t, j] else np.inf
            record.residuals[t, j] = np.nan
        correct(shift, P, C, g, meters, record, t, used, start)
        assign(x, point + shift)

        pending = 1.0 if start.pending[0] else 0.0
        assign(trace.D[k], pending * start.D)
        assign(trace.G[k], pending * start.G)
        assign(trace.x[k], x - trace.D[k] @ start.delta)
        assign(trace.P[k], P)
        assign(trace.C[k], C)
        assign(course.point[t], point)
        assign(trace.g[k], g)
        assign(trace.K[k], used.K)
        assign(trace.surprise[k], used.surprise)
        assign(trace.s[k], used.variance)
    return True


@kernel(compile_time=6)
def _back(
    ekf: OdeFilter,
    later: Later,
    root: Array,
    start: Prior,
    trace: Trace,
    course: Course,
    record: Record,
    first: int,
    last: int,
) -> None:
    """Smooth these rows, from the last to the first, and set the next course."""
    layout, (r, N, M, final) = ekf.layout, later
    on_guesses = root.T @ (root * (1.0 * start.is_guess).reshape(-1, 1))
    for t in range(last - 1, first - 1, -1):
        k = t - first
        P, filtered = trace.P[k], trace.x[k] + trace.D[k] @ final.delta
        spread = (trace.D[k] - P @ M) @ root  # from what is still unknown of the start
        covariance = P - P @ N @ P + spread @ spread.T
        guessed = spread @ on_guesses @ spread.T
        x = filtered + P @ r
        y = trace.g[k] + trace.C[k] @ (within_bounds(layout, x) - course.point[t])
        _report_row(ekf, x, y, trace.C[k], covariance, guessed, record, t)
        assign(course.next_x[t], within_bounds(layout, filtered))
        assign(course.next_sd[t], np.sqrt(np.abs(np.diag(covariance))))

        for j in range(len(layout.known) - 1, -1, -1):
            c, K, G, s = trace.C[k, j], trace.K[k, j], trace.G[k, j], trace.s[k, j]
            if s > 0:
                add_reading(r, N, c, K, trace.surprise[k, j] - G @ final.delta, s)
                add_outer(M, 1.0, c, G / s - K @ M)
        if t > start.row:
            A_back = trace.A[k].T.copy()
            assign(r, A_back @ r)
            assign(N, predict_covariance(N, A_back, np.zeros(N.shape)))
            assign(M, A_back @ M)


@compilable
def _report_row(
    ekf: OdeFilter,
    x: Array,
    y_hat: Array,
    C: Array,
    P: Array,
    guessed: Array,
    record: Record,
    t: int,
) -> None:
    """Write the columns `y_hat` into row `t`. `guessed` is the part of `P` from guesses."""
    layout, bounded = ekf.layout, within_bounds(ekf.layout, x)
    for j in range(len(C)):
        if layout.known[j]:
            continue
        variance = variance_of(C[j], P)
        if ekf.ridges.undetermined[j] or variance_of(C[j], guessed) > GUESSED * abs(variance):
            withhold(record, t, j, Flag.UNOBSERVABLE)
            continue
        value = min(max(y_hat[j], layout.lower[j]), layout.upper[j])
        report(record, t, j, value, variance, np.isfinite(layout.sigma[j]))
        if value != y_hat[j] or follows_a_clipped_state(C[j], P, x, bounded):
            flag_bound(record, t, j)
