"""A model, and a bundle of its trajectories that share their step sizes.

Row 0 of a bundle chooses the steps. The other rows are small perturbations of it, so their
differences are smooth derivatives (internal numerical differentiation). Row i + 1, if there is
one, starts with state i nudged.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.functions import Function, call
from ddrlib.numerics.linalg import assign, solve
from ddrlib.numerics.roots import differentiate, new_differences, newton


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
    fastest: Array  # one entry: the rate of a mode that is too fast for the steps; zero if none is


@compilable
def new_bundle(X: Array, U: Array, P: Array) -> Bundle:
    """Return a bundle that works in these arrays."""
    Y, K = np.empty(X.shape), np.zeros((5, *X.shape))
    return Bundle(X, U, P, Y, K, errors=np.zeros(X.shape[1]), fastest=np.zeros(1))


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


@compilable
def jacobian(model: Dynamics, b: Bundle, atol: Array) -> Array:
    """Return the slopes of the rates with respect to the states, at row 0.

    The algebraic variables follow the states, so with equalities h this is
    ``df/dx - df/dz (dh/dz)^-1 dh/dx``.
    """
    nx, nz = model.n_states, model.n_algebraic
    if nz:
        settle(model, b.X, b.U, b.P)
    f = _slopes(model.rhs, nx, nx, b, atol)
    J = f[:, :nx].copy()
    if nz:
        h = _slopes(model.equalities, model.n_equalities, nz, b, atol)
        for j in range(nx):
            z_slopes = solve(h[:, nx:].copy(), h[:, j].copy())
            for i in range(nx):
                J[i, j] -= f[i, nx:] @ z_slopes
    return J


@compilable
def _slopes(f: Function, size: int, rows: int, b: Bundle, atol: Array) -> Array:
    """Return the slopes of the first `rows` of a function's values, with respect to all of x."""
    x, u, p = b.X[0].copy(), b.U[0], b.P[0]
    space = new_differences(size, rows, len(x))
    call(f, x, u, p, space.values)
    for j in range(len(x)):
        near_zero = 1e-6 * atol[j] if j < len(atol) else 1e-15
        differentiate(f, x, u, p, j, 1e-6 * abs(x[j]) + near_zero, space)
        for i in range(rows):
            space.changes[i, j] /= space.nudges[j]
    return space.changes


@compilable
def fastest_rate(J: Array) -> float:
    """Return about the largest size of an eigenvalue of `J`.

    It is Gershgorin's bound, with the geometric mean of J[i, j] and J[j, i] in place of each.
    That makes it the same in any units of the states.
    """
    rate = 0.0
    for i in range(len(J)):
        total = 0.0
        for j in range(len(J)):
            total += np.sqrt(abs(J[i, j] * J[j, i]))
        if not np.isfinite(total):
            return np.nan
        rate = max(rate, total)
    return rate
