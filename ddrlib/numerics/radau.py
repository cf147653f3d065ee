"""The implicit method for stiff models: Radau IIA, with three stages and of order 5.

It is L-stable, so a step may be far longer than the fastest time constant, and what has died away
in the model dies away in the step (Hairer and Wanner 1996, section IV.8). A step solves

    Z_i = step * sum_j A_ij f(x + Z_j)

for the changes Z at its three stages, of which the last is the step's end. All rows of a bundle
use row 0's Jacobian. That affects how quickly Newton's method converges, but not to what.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.numerics.bundle import Bundle, Dynamics, fastest_rate, jacobian, settle
from ddrlib.numerics.compiling import compilable, on_demand
from ddrlib.numerics.functions import call, call_rows
from ddrlib.numerics.linalg import assign
from ddrlib.numerics.runge_kutta import MAX_STEPS

# Collocation at these shares of a step: A integrates 1, t and t^2 exactly up to each of them.
NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
POWERS = NODES[:, None] ** np.arange(3)
A = (NODES[:, None] * POWERS / np.arange(1, 4)) @ np.linalg.inv(POWERS)
# The real eigenvalue of A, and its eigenvector.
GAMMA = 1 / (3 + 3 ** (2 / 3) - 3 ** (1 / 3))
VECTOR = np.append(np.linalg.solve(GAMMA * np.eye(2) - A[:2, :2], A[:2, 2]), 1.0)
# With the slope at a step's start, these weights of Z give the error of a third-order formula.
ERROR_WEIGHTS = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1.0]) / 3

ITERATIONS = 12  # of Newton's method, in one step
ROUNDING = 1e-13  # of a state, below which no error can be told from rounding


@on_demand(compile_time=5)
def radau(
    model: Dynamics,
    b: Bundle,
    span: float,
    h: Array,
    tolerances: tuple[Array, float],
    longest: float,
    worthwhile: float,
) -> float:
    """Move a bundle on by `span`, in steps of about ``h[0]``, which it updates.

    Returns the time left. Some is left once a step times the fastest rate is no longer
    `worthwhile`. After too many steps, the answer is NaN.
    """
    (atol, rtol), n, x = tolerances, model.n_states, b.X[0]
    stages = _stages_of(b, n)
    J, remaining = jacobian(model, b, atol), span
    allowed, Z = np.empty(n), np.empty((len(b.X), 3 * n))
    for _ in range(MAX_STEPS):
        h[0] = min(h[0], longest)
        if not h[0] * fastest_rate(J) >= worthwhile or h[0] < 1e-24 * span:
            return remaining
        steps_left = np.ceil(remaining / h[0] * (1 - 1e-12)) if h[0] < remaining else 1.0
        step = remaining / steps_left
        for i in range(n):
            allowed[i] = atol[i] + (rtol + ROUNDING) * abs(x[i])
        inverse = _newton_inverse(J, step, allowed)
        if not _solve_stages(model, b, stages, step, inverse, allowed, Z):
            h[0] = step / 4
            continue

        errors = _errors(model, b, step, inverse, Z[0])
        if remaining == span and _largest(errors, allowed) > 1.0:
            # A start a little off the slow path counts in full, although the step damps it.
            errors = _damped(inverse, errors)
        error = max(_largest(errors, allowed), 1e-6)
        proposal = step * max(0.1, 0.9 / math.sqrt(math.sqrt(error)))
        if error > 1.0:
            h[0] = proposal
            continue

        for i in range(n):
            b.errors[i] = max(b.errors[i], abs(errors[i]) - ROUNDING * abs(x[i]))
        for m in range(len(b.X)):
            for i in range(len(x)):  # an algebraic variable gets a good guess
                b.X[m, i] = b.X[m, i] + Z[m, 2 * n + i] if i < n else stages.X[3 * m + 2, i]
        h[0] = min(proposal, max(h[0], 4 * step))
        if steps_left == 1:
            return 0.0
        remaining -= step
        J = jacobian(model, b, atol)
    return np.nan


class Stages(NamedTuple):
    """The model's arguments and rates, with three rows for each row of a bundle."""

    X: Array
    U: Array
    P: Array
    F: Array


@compilable
def _stages_of(b: Bundle, n_states: int) -> Stages:
    X = _thrice(b.X)
    return Stages(X, _thrice(b.U), _thrice(b.P), np.empty((len(X), n_states)))


@compilable
def _thrice(rows: Array) -> Array:
    repeated = np.empty((3 * len(rows), rows.shape[1]))
    for m in range(len(repeated)):
        assign(repeated[m], rows[m // 3])
    return repeated


@compilable
def _newton_inverse(J: Array, step: float, size: Array) -> Array:
    """Return the transposed inverse of ``I - step * kron(A, J)``; NaN if there is none.

    It is inverted with each state in units of its `size`, as pivoting compares them.
    """
    n = len(J)
    M = np.eye(3 * n)
    for s in range(3):
        for r in range(3):
            for i in range(n):
                for j in range(n):
                    M[s * n + i, r * n + j] -= step * A[s, r] * J[i, j] * size[j] / size[i]
    try:
        scaled = np.linalg.inv(M)
    except Exception:  # compiled code cannot name LinAlgError
        return np.full(M.shape, np.nan)
    for s in range(3):
        for r in range(3):
            for i in range(n):
                for j in range(n):
                    M[r * n + j, s * n + i] = scaled[s * n + i, r * n + j] * size[i] / size[j]
    return M


@compilable
def _solve_stages(
    model: Dynamics,
    b: Bundle,
    stages: Stages,
    step: float,
    inverse: Array,
    allowed: Array,
    Z: Array,
) -> bool:
    """Find each row's `Z` by Newton's method with a fixed Jacobian; False if that fails."""
    (Y, U, P, F), n, rows = stages, model.n_states, len(b.X)
    for m in range(len(Y)):
        assign(Y[m], b.X[m // 3])
    Z.fill(0.0)
    misses = np.empty(Z.shape)
    last_change, first_spread, last_spread = np.inf, 0.0, np.inf
    for iteration in range(ITERATIONS):
        if model.n_algebraic:
            settle(model, Y, U, P)
        call_rows(model.rhs, Y, U, P, F, len(Y))
        for m in range(rows):
            f1, f2, f3 = F[3 * m], F[3 * m + 1], F[3 * m + 2]
            for s in range(3):
                for i in range(n):
                    mean = A[s, 0] * f1[i] + A[s, 1] * f2[i] + A[s, 2] * f3[i]
                    misses[m, s * n + i] = step * mean - Z[m, s * n + i]
        moves = misses @ inverse

        change, spread = 0.0, 0.0  # of row 0, and of the others' differences from it
        for m in range(rows):
            for s in range(3):
                for i in range(n):
                    j = s * n + i
                    Z[m, j] += moves[m, j]
                    Y[3 * m + s, i] = b.X[m, i] + Z[m, j]
                    if m == 0:
                        change += abs(moves[0, j]) / allowed[i]
                    else:
                        spread += abs(moves[m, j] - moves[0, j]) / allowed[i]
        if iteration == 0:
            first_spread = spread
        if not math.isfinite(change + spread) or (change > last_change and change > 3 * n):
            return False
        # What stops shrinking is rounding. The derivatives need their own iterations.
        settled = change < 0.03 or last_change / 2 < change < 0.3 * n
        if settled and iteration > 0 and not 1e-5 * first_spread < spread < last_spread / 2:
            return True
        last_change, last_spread = change, spread
    return last_change < 0.03


@compilable
def _errors(model: Dynamics, b: Bundle, step: float, inverse: Array, Z: Array) -> Array:
    """Return an estimate of each state's error in row 0's step."""
    n = model.n_states
    errors = np.empty(n)
    call(model.rhs, b.X[0], b.U[0], b.P[0], errors)
    for i in range(n):
        errors[i] *= GAMMA * step
        for s in range(3):
            errors[i] += GAMMA * ERROR_WEIGHTS[s] * Z[s * n + i]
    return _damped(inverse, errors)


@compilable
def _damped(inverse: Array, errors: Array) -> Array:
    """Return ``(I - step * GAMMA * J)^-1 errors``, which shrinks the errors of the fast modes.

    Newton's matrix acts as that smaller one on stages in the proportions of `VECTOR`.
    """
    n = len(errors)
    damped = np.zeros(n)
    for s in range(3):
        for j in range(n):
            for i in range(n):
                damped[i] += VECTOR[s] * errors[j] * inverse[s * n + j, 2 * n + i]
    return damped


@compilable
def _largest(errors: Array, allowed: Array) -> float:
    """Return the largest error, as a share of what is allowed."""
    largest = 0.0
    for i in range(len(errors)):
        ratio = abs(errors[i]) / allowed[i]
        largest = max(largest, ratio if math.isfinite(ratio) else 1e6)
    return largest
