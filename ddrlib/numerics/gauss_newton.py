"""Constrained Gauss-Newton, for the small problems that an estimator solves at every sample."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.linalg import add_outer, inverse, solve

MAX_EVALUATIONS = 200


class Quadratic(NamedTuple):
    """A problem near one point: a step d costs ``cost + gradient' d + d' H d / 2``.

    The step must keep ``e + E d = 0`` and ``g + G d >= 0``. The cost is half a sum of squared
    standard deviations, and is not finite where the model fails.
    """

    cost: float
    gradient: Array
    H: Array
    ridge: Array  # a faint addition to the diagonal of H, which holds what the data cannot see
    e: Array
    E: Array
    g: Array
    G: Array


class Fit(NamedTuple):
    """The solution is ``w + step``, where `w` is the point that was linearised last."""

    solved: bool
    w: Array
    step: Array
    C: Array  # the solution's covariance
    ridge: Array
    pushed: Array  # the part of the step that the inequalities are to blame for


@compilable
def minimise(
    linearise: Callable[[Any, Array], Quadratic],
    problem: Any,
    w: Array,
    bounds: tuple[Array, Array],
    tolerance: float,
) -> Fit:
    """Iterate from `w` until a step is shorter than `tolerance`, in standard deviations.

    A step is halved until it lowers the merit enough: the cost, plus penalties on broken
    constraints.
    """
    q = linearise(problem, w)
    penalties, equality_penalty = np.zeros(len(q.g)), 0.0
    evaluations, noise = 1, np.inf
    while np.isfinite(q.cost):
        possible, step, C, multipliers = constrained_step(q)
        if not possible:
            break
        length = step @ (q.H @ step + q.ridge * step)  # squared
        # Constraints hold only to first order in the last step, so ask for a shorter one.
        constrained = len(q.e) > 0 or multipliers.sum() > 0
        short = tolerance / 30 if constrained else tolerance
        if length < short**2 or (evaluations > 10 and length < 30 * noise):
            return Fit(True, w, step, C, q.ridge, C @ (multipliers @ q.G))

        penalties = np.maximum(penalties, 2 * multipliers)
        miss = np.abs(q.e).sum()
        if miss > 0:
            equality_penalty = max(equality_penalty, 2 * (q.gradient @ step + length) / miss)
        before = _merit(q, penalties, equality_penalty)
        noise = tolerance**2 / 9 * (1 + abs(before))  # what integration or rounding may add
        promised = max(-float(q.gradient @ step), 0.0)
        origin, fraction, accepted = w, 1.0, False
        while not accepted and fraction >= 1e-9 and evaluations < MAX_EVALUATIONS:
            w = np.minimum(np.maximum(origin + fraction * step, bounds[0]), bounds[1])
            q = linearise(problem, w)
            gain = before - _merit(q, penalties, equality_penalty)
            accepted = gain + noise > fraction * promised / 8  # Armijo's rule
            fraction, evaluations = fraction / 2, evaluations + 1
        if not accepted:
            break
    return Fit(False, w, w, q.H, q.ridge, w)


@compilable
def constrained_step(q: Quadratic) -> tuple[bool, Array, Array, Array]:
    """Return whether a best step exists; it; its covariance; and the inequalities' multipliers."""
    step, C = free_step(q.gradient, q.H, q.ridge)
    multipliers = np.zeros(len(q.g))
    possible = (
        bool(np.isfinite(step.sum()))
        and (len(q.e) == 0 or impose_equalities(q.E, q.e, step, C))
        and (len(q.g) == 0 or impose_inequalities(q.G, q.g, step, C, multipliers))
    )
    return possible, step, C, multipliers


@compilable
def nudge(value: float, size: float) -> float:
    """Return the step of a finite difference, for a variable in which a change of `size` matters.

    It is a millionth of the value, unless most of that is an offset.
    """
    return max(1e-6 * size, min(1e-6 * abs(value), max(1e-2 * size, 1e-11 * abs(value))))


@compilable
def free_step(gradient: Array, H: Array, ridge: Array) -> tuple[Array, Array]:
    """Solve the normal equations, and return the step and its covariance."""
    C = inverse(H + np.diag(ridge))
    return -(C @ gradient), C


@compilable
def _merit(q: Quadratic, penalties: Array, equality_penalty: float) -> float:
    return q.cost + penalties @ np.maximum(-q.g, 0.0) + equality_penalty * np.abs(q.e).sum()


@compilable
def impose_equalities(E: Array, e: Array, step: Array, C: Array) -> bool:
    """Move `step` onto ``e + E step = 0``, and shrink its covariance `C` to match.

    A row that depends on earlier ones is skipped. Returns False if it contradicts them.
    """
    at_first = E @ C @ E.T
    for i in range(len(e)):
        gain = C @ E[i]
        variance, miss = E[i] @ gain, e[i] + E[i] @ step
        if variance > 1e-12 * at_first[i, i]:
            step -= gain * (miss / variance)
            add_outer(C, -1 / variance, gain, gain)
        elif abs(miss) > 1e-5 * np.sqrt(at_first[i, i]) + 1e-12:
            return False
    return True


@compilable
def impose_inequalities(G: Array, g: Array, step: Array, C: Array, multipliers: Array) -> bool:
    """Move `step` the least distance, in the metric of `C`, that gives ``g + G step >= 0``.

    This is Lawson and Hanson's active-set method on the multipliers, which start at zero.
    Returns False if no such step exists.
    """
    slack = g + G @ step
    if slack.min() >= 0:
        return True
    GC = G @ C
    move = np.zeros(len(step))
    active, count = np.empty(len(g), np.int64), 0
    for _ in range(10 * (len(step) + 5)):
        misses = -(slack + G @ move)
        worst, depth = -1, 0.0
        for i in range(len(g)):
            spread = np.sqrt(max(G[i] @ GC[i], 0.0)) if misses[i] > 0 else 0.0
            size = abs(g[i]) + abs(slack[i]) + 1e-3 * spread
            # An active row may be off by rounding, which a nearly singular C magnifies.
            if misses[i] > (1e-5 if multipliers[i] > 0 else 1e-9) * size:
                if multipliers[i] > 0 or spread == 0:
                    return False
                if misses[i] / spread > depth:
                    worst, depth = i, misses[i] / spread
        if worst < 0:
            step += move
            return True
        active[count] = worst
        count = _balance_multipliers(G, GC, slack, active[: count + 1], multipliers)
        move = multipliers @ GC
    return False


@compilable
def _balance_multipliers(
    G: Array, GC: Array, slack: Array, active: Indices, multipliers: Array
) -> int:
    """Make the active rows tight, and drop any whose multiplier would turn negative.

    Returns how many are left, at the start of `active`.
    """
    count = len(active)
    while count:
        gram, shortfall = np.empty((count, count)), np.empty(count)
        for a in range(count):
            shortfall[a] = -slack[active[a]]
            for b in range(count):
                gram[a, b] = G[active[a]] @ GC[active[b]]
            gram[a, a] *= 1 + 1e-13  # rows may depend on each other
        target = solve(gram, shortfall)
        fraction, blocking = 1.0, -1
        for a in range(count):
            now = multipliers[active[a]]
            if target[a] < 0 and now / (now - target[a]) < fraction:
                fraction, blocking = now / (now - target[a]), a
        for a in range(count):
            multipliers[active[a]] += fraction * (target[a] - multipliers[active[a]])
        if blocking < 0:
            break
        multipliers[active[blocking]] = 0.0
        count -= 1
        active[blocking] = active[count]
    return count
