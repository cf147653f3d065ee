"""Runge-Kutta integration of a bundle of trajectories that share their step sizes.

Row 0 of a bundle chooses the steps. The other rows are small perturbations of it, so their
differences are smooth derivatives (internal numerical differentiation).

NDDR spends most of its time here, so the sums are loops over arrays that are made once. As array
expressions they would cost more than the model's function does.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.functions import Function, call, call_rows
from ddrlib.numerics.linalg import assign
from ddrlib.numerics.roots import new_differences, newton

MAX_STEPS = 100_000  # between two samples; more means a model too stiff for an explicit method
LEAD = (0.0, 0.5, 0.5, 1.0)  # how far into a step each stage looks


class Dynamics(NamedTuple):
    """A model's functions of ``(x, u, p)``, and their sizes. Each that it lacks is None."""

    rhs: Function
    n_states: int
    n_algebraic: int = 0  # they follow the states in x
    output: Any = None
    n_outputs: int = 0
    equalities: Any = None  # the first ones define the algebraic variables
    n_equalities: int = 0
    inequalities: Any = None
    n_inequalities: int = 0


class Bundle(NamedTuple):
    """Trajectories at one instant, a row each, and the space to move them on."""

    X: Array
    U: Array
    P: Array
    Y: Array  # where a stage's slope is taken
    K: Array  # the stages' slopes; zero for the algebraic variables
    errors: Array  # each state's largest error in a step, since this was last cleared


@compilable
def new_bundle(X: Array, U: Array, P: Array) -> Bundle:
    """Return a bundle that works in these arrays."""
    return Bundle(X, U, P, np.empty(X.shape), np.zeros((5, *X.shape)), np.zeros(X.shape[1]))


@compilable
def advance(model: Dynamics, b: Bundle, span: float, h: float, atol: Array, rtol: float) -> float:
    """Move a bundle on by `span` under constant inputs, in RK4 steps of about `h`.

    The slope at a step's end gives an embedded third-order error estimate, which is held below
    ``atol + rtol |x|``. Returns the step size to try next, or NaN if the integration failed.
    """
    if span <= 0.0:
        return h
    X, U, P, Y, K, errors = b
    x, y, k = X.ravel(), Y.ravel(), K.reshape(5, X.size)  # all rows, one after another
    rows, remaining = len(X), span
    for attempt in range(MAX_STEPS):
        steps_left = math.ceil(remaining / h * (1 - 1e-12)) if h < remaining else 1
        step = remaining / steps_left
        # k[0] to k[3] are the classical k1 to k4. k[4], at the step's end, is the next step's k1.
        for stage in range(1 if attempt else 0, 5):
            for i in range(len(x)):
                if stage == 0:
                    y[i] = x[i]
                elif stage < 4:
                    y[i] = x[i] + LEAD[stage] * step * k[stage - 1, i]
                else:
                    y[i] = x[i] + step / 6 * (k[0, i] + 2 * (k[1, i] + k[2, i]) + k[3, i])
            if model.n_algebraic:
                settle(model, Y, U, P)
            only_for_error = stage == 4 and steps_left == 1
            call_rows(model.rhs, Y, U, P, K[stage], 1 if only_for_error else rows)

        error = 1e-6
        for i in range(model.n_states):
            allowed = atol[i] + rtol * max(abs(x[i]), abs(y[i]))
            ratio = _slope_error(k, i) * step / allowed
            error = max(error, ratio if math.isfinite(ratio) else 1e6)
        proposal = step * max(0.2, 0.9 / math.sqrt(math.sqrt(error)))
        if error > 1.0:
            h = proposal
            if h < 1e-12 * span:
                break
            continue
        for i in range(model.n_states):
            errors[i] = max(errors[i], _slope_error(k, i) * step)
        for i in range(len(x)):
            x[i], k[0, i] = y[i], k[4, i]
        h = min(proposal, 5 * max(h, step))
        if steps_left == 1:
            return h
        remaining -= step
    return np.nan


@compilable
def _slope_error(k: Array, i: int) -> float:
    """Return the error in a state's mean slope over a step with the stages `k`."""
    third_order, second_order = abs(k[3, i] - k[4, i]), abs(k[1, i] - k[2, i])
    # The first vanishes by chance if a state grows at the rate 2 / step.
    return (1e-4 * second_order if third_order < 1e-4 * second_order else third_order) / 6


@compilable
def settle(model: Dynamics, X: Array, U: Array, P: Array) -> None:
    """Solve for each row's algebraic variables by Newton's method; NaN where that fails."""
    nx, nz = model.n_states, model.n_algebraic
    guess, space = np.empty(nz), new_differences(model.n_equalities, nz, nz)
    for m in range(len(X)):
        assign(guess, X[m, nx:])
        # A variable near zero gives no hint of its unit, and some equations may miss its nudge.
        for least in (1e-9, 1e-3, 1e3, 1e9):
            if newton(model.equalities, X[m], U[m], P[m], least, space):
                break
            assign(X[m, nx:], guess)
        else:
            X[m, nx:] = np.nan


@compilable
def observe(model: Dynamics, b: Bundle, y: Array) -> None:
    """Write row 0's states, algebraic variables and outputs into `y`."""
    if model.n_algebraic:
        settle(model, b.X, b.U, b.P)
    n = b.X.shape[1]
    assign(y[:n], b.X[0])
    if model.n_outputs:
        call(model.output, b.X[0], b.U[0], b.P[0], y[n:])
