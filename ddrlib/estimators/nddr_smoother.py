"""The smoother that goes with NDDR: each estimate uses the later samples too.

Without an arrival cost, a sample's window reaches as far ahead of it as it reaches back.

With one, a sample's window starts at it, and the arrival cost stands for all earlier samples. A
pass backwards then sums up all later samples in the same way, and the two are joined. That is the
two-filter smoother, linearised where the windows have put the path.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Mask
from ddrlib.estimators.method import Method
from ddrlib.estimators.nddr import (
    TOLERANCE,
    Memory,
    Settings,
    Window,
    first_guess,
    give_up,
    hold_fast_states,
    move_on,
    objective,
    process_variance,
    quadratic,
    report_sample,
    squared_errors,
)
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.gauss_newton import Fit, constrained_step, minimise
from ddrlib.numerics.linalg import assign, inverse
from ddrlib.numerics.record import Flag, Record
from ddrlib.numerics.shooting import Path, pass_known_inputs, withhold_unknowns


class Trail(NamedTuple):
    """What the pass backwards needs of the window that starts at each sample."""

    w: Array  # where it was linearised; NaN if it failed
    prior_mean: Array
    prior_information: Array
    values: Array  # the quantities at that sample,
    slopes: Array
    ahead: Array  # the unknowns at the next,
    A: Array  # and their slopes


def smoothed(method: Method, data: pd.DataFrame) -> Record:
    """Smooth a table with NDDR's model and options."""
    record, _ = method.record(data)
    if method.adapt and (k := method.columns.first_complete_row(record)) is not None:
        method = method.adapt(record, k)
    nddr, rows = method.job.settings, len(record.t)
    n, quantities = len(nddr.layout.unknowns), len(nddr.layout.sigma)
    shapes = [(n,), (n,), (n, n), (quantities,), (quantities, n), (n,), (n, n)]
    trail = Trail(*(np.full((rows if nddr.arrival_cost else 0, *s), np.nan) for s in shapes))
    usable = np.zeros(rows, bool)
    Job(_forwards, nddr).fill(method.start(), record, usable, trail, rows=rows)
    if nddr.arrival_cost:
        later = np.zeros(n), np.zeros((n, n))
        Job(_backwards, nddr).fill(method.start(), record, trail, *later, rows=rows)
    return record


@kernel(compile_time=15)
def _forwards(
    nddr: Settings,
    memory: Memory,
    record: Record,
    usable: Mask,
    trail: Trail,
    first: int,
    last: int,
) -> None:
    """Estimate these rows, each from a window that reaches past it."""
    layout, rows = nddr.layout, len(record.t)
    bounds = layout.lower[layout.unknowns], layout.upper[layout.unknowns]
    for k in range(rows if first == 0 else 0):
        usable[k] = pass_known_inputs(layout, record, k)
    reach_back = 0 if nddr.arrival_cost else nddr.window - 1
    for k in range(first, last):
        if not usable[k]:
            withhold_unknowns(layout, record, k, Flag.UNOBSERVABLE)
            continue
        focus = min(memory.samples[0], reach_back)
        full = focus + min(nddr.window, rows - k)
        # The first window grows to its length, as in `run`: a short one forgives a poor guess.
        for samples in range(full if memory.samples[0] else 1, full + 1):
            values = np.empty((samples, len(layout.sigma)))
            path = Path(values, np.empty((*values.shape, len(memory.w))))
            window = Window(nddr, memory, record, k - focus, focus, path)
            fit = minimise(objective, window, memory.w.copy(), bounds, TOLERANCE)
            if not fit.solved:
                fit = minimise(objective, window, first_guess(window), bounds, TOLERANCE)
            if not fit.solved and hold_fast_states(window):
                fit = minimise(objective, window, first_guess(window), bounds, TOLERANCE)
            if samples < full:
                if fit.solved:
                    move_on(window, fit, False)
            elif fit.solved:
                report_sample(window, fit)
                if nddr.arrival_cost:
                    _keep(trail, window, fit.w)
                move_on(window, fit, focus == reach_back and k + 1 < rows)
            else:
                give_up(layout, memory, record, k, Flag.FAILED)
        memory.samples[0] += 1


@compilable
def _keep(trail: Trail, window: Window, w: Array) -> None:
    k, (values, slopes) = window.start, window.path
    assign(trail.w[k], w)
    assign(trail.prior_mean[k], window.memory.prior_mean)
    assign(trail.prior_information[k], window.memory.prior_information)
    assign(trail.values[k], values[0])
    assign(trail.slopes[k], slopes[0])
    if len(values) > 1:
        assign(trail.ahead[k], values[1][window.nddr.layout.unknowns])
        assign(trail.A[k], slopes[1][window.nddr.layout.unknowns])


@kernel(compile_time=10)
def _backwards(
    nddr: Settings,
    no_prior: Memory,
    record: Record,
    trail: Trail,
    pull: Array,
    information: Array,
    first: int,
    last: int,
) -> None:
    """Estimate these rows again, counted from the end, now with all later samples.

    Those cost ``pull' d + d' information d / 2`` for a change d in the next row's unknowns.
    """
    layout, rows = nddr.layout, len(record.t)
    for k in range(rows - 1 - first, rows - 1 - last, -1):
        w = trail.w[k]
        if np.isnan(w[0]):  # nothing is carried across a failure, in either direction
            continue
        if k + 1 < rows and not np.isnan(trail.w[k + 1, 0]):
            variance = process_variance(nddr, w, record.t[k + 1] - record.t[k])
            _carry_back(pull, information, trail.A[k], trail.ahead[k] - trail.w[k + 1], variance)
        else:
            pull.fill(0.0)
            information.fill(0.0)
        path = Path(trail.values[k : k + 1], trail.slopes[k : k + 1])
        window = Window(nddr, no_prior, record, k, 0, path)
        _, gradient, H = squared_errors(window, w, 1)
        assign(pull, pull + gradient)
        assign(information, information + H)

        prior = trail.prior_information[k]
        q = quadratic(window, w, 0.0, pull + prior @ (w - trail.prior_mean[k]), information + prior)
        possible, step, C, multipliers = constrained_step(q)
        if possible:
            for i in range(len(layout.known)):
                if not layout.known[i]:
                    record.flags[k, i], record.residuals[k, i] = Flag.NONE, np.nan
            report_sample(window, Fit(True, w, step, C, q.ridge, C @ (multipliers @ q.G)))
        else:
            withhold_unknowns(layout, record, k, Flag.FAILED)


@compilable
def _carry_back(pull: Array, information: Array, A: Array, gap: Array, variance: Array) -> None:
    """Turn a cost of the next sample's change into one of this sample's change d.

    The next one is ``A d + gap``, plus a drift with this `variance`.
    """
    sd = np.diag(np.sqrt(variance))
    lost = information @ sd @ inverse(np.eye(len(gap)) + sd @ information @ sd) @ sd
    faded = information - lost @ information
    faded = (faded + faded.T) / 2
    assign(pull, (pull - lost @ pull + faded @ gap) @ A)
    assign(information, A.T.copy() @ faded @ A)
