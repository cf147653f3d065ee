"""Roots of a model's equations, and the finite differences for them, in any units."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from ddrlib.checks import Array
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.functions import Function, call
from ddrlib.numerics.linalg import solve

STRAIGHT = 1e-3  # by how much a slope may change along the nudge that measures it
EPSILON = 2.0**-52  # the relative spacing of floating-point numbers


def find_root(f: Function, guess: Array, u: Array, p: Array) -> Array | None:
    """Return where `f` is zero, by SciPy's solver on scaled variables and equations; or None."""
    least = 1e-9 * np.where(guess == 0, 1.0, np.abs(guess))

    def differences(x: Array) -> Differences:
        space = new_differences(len(x), len(x), len(x))
        space.values[:] = f(x, u, p)
        for j in range(len(x)):
            differentiate(f, x.copy(), u, p, j, 1e-7 * abs(x[j]) + least[j], space)
        return space

    def search(start: Array) -> Array:
        at_start = differences(start)
        sizes = 1e7 * at_start.nudges
        norms = 1e7 * np.abs(at_start.changes).max(axis=1)
        norms = np.where(norms > 0, norms, np.abs(at_start.values))
        norms = np.where(norms > 0, norms, 1.0)

        def point(w: Array) -> Array:
            return start + (w - 1) * sizes  # the solver's tolerance is relative to w

        def slopes(w: Array) -> Array:
            here = differences(point(w))
            return here.changes / here.nudges * sizes / norms[:, None]

        solution = scipy.optimize.root(
            lambda w: f(point(w), u, p) / norms, np.ones(len(start)), jac=slopes, tol=1e-15
        )
        return point(solution.x)

    x = guess
    for _ in range(10):  # the scales at a poor guess may not suit the solution
        start = x
        x = search(start)
        here = differences(x)
        # The solver also stops where it is merely stuck, so a tiny error must explain what is left.
        errors = np.diag(1e-3 * here.nudges + 2 * EPSILON * np.abs(x))
        explained = np.nansum([np.abs(f(x + e, u, p) - here.values) for e in errors], axis=0)
        if (np.abs(here.values) <= explained).all() and (np.abs(x - start) <= here.nudges).all():
            return x
    return None


@compilable
def newton(f: Function, x: Array, u: Array, p: Array, least: float, space: Differences) -> bool:
    """Solve for the last entries of `x`, in units of their nudges; False if that fails."""
    h, nudges, J = space.values, space.nudges, space.changes
    nz, previous = len(nudges), np.inf
    nx = len(x) - nz
    for _ in range(50):
        call(f, x, u, p, h)
        if previous > 10:  # after a shorter step the slopes still hold
            for j in range(nz):
                differentiate(f, x, u, p, j, 1e-7 * abs(x[nx + j]) + least, space)
        step, longest = solve(J, h[:nz]), 0.0
        for j in range(nz):
            x[nx + j] -= step[j] * nudges[j]
            if not math.isfinite(x[nx + j]):
                return False
            longest = max(longest, abs(step[j]))
        # Within a nudge the equations are straight, so only rounding keeps a step from shrinking.
        if longest <= 1e-3 or previous / 2 < longest <= previous * 2 <= 2.0:
            return True
        previous = longest
    return False


class Differences(NamedTuple):
    """How a function responds to small changes in the last entries of `x`."""

    values: Array  # without a nudge
    nudges: Array
    changes: Array  # a row for each of the first values, and a column for each nudge
    far: Array  # the values at the end of a nudge,
    near: Array  # and part of the way


@compilable
def new_differences(n_values: int, rows: int, columns: int) -> Differences:
    """Return the space for the first `rows` of a function's values, and `columns` variables."""
    values, far, near = np.empty(n_values), np.empty(n_values), np.empty(n_values)
    return Differences(values, np.empty(columns), np.empty((rows, columns)), far, near)


@compilable
def differentiate(
    f: Function, x: Array, u: Array, p: Array, j: int, usual: float, space: Differences
) -> None:
    """Fill column `j` of `space`, whose values must be those at `x`.

    A variable's value says little of its scale if it has an offset or is near zero. So this tries
    nudges ever further from the `usual`, until `f` is straight: neither curved nor rounded.
    """
    values, nudges, changes, far, near = space
    at = len(x) - len(nudges) + j
    centre, least_bend = x[at], np.inf
    for attempt in range(21):
        exponent = attempt if attempt % 2 == 0 else -attempt - 1  # 0, -2, 2, -4, 4, ...
        nudge = max(usual * 10.0**exponent, 16 * EPSILON * abs(centre))
        x[at] = centre + 0.618 * nudge  # no simple fraction, which rounding could match by chance
        part = x[at] - centre
        call(f, x, u, p, near)
        x[at] = centre + nudge
        nudge = x[at] - centre
        call(f, x, u, p, far)
        x[at] = centre

        bend, felt = 0.0, False
        for i in range(len(changes)):
            change, expected = far[i] - values[i], (near[i] - values[i]) * nudge / part
            if change != 0 or expected != 0:
                share = abs(change - expected) / (abs(change) + abs(expected))
                bend, felt = max(bend, share if math.isfinite(share) else 10.0), True
        if not felt:
            bend = 3.0  # worse than any curve, but better than leaving the function's domain
        if bend < least_bend / 2 or bend <= STRAIGHT:
            least_bend, nudges[j] = bend, nudge
            for i in range(len(changes)):
                changes[i, j] = far[i] - values[i]
        if bend <= STRAIGHT:
            return
