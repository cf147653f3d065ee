"""One trajectory of a simulation, whose accuracy follows how far each state moves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.integration import Bundle, Dynamics, advance, new_bundle
from ddrlib.numerics.linalg import assign
from ddrlib.numerics.roots import EPSILON

COARSEST = 1e-6  # the largest error in a step, as a share of how far the state has moved


class Motion(NamedTuple):
    """One trajectory at one instant."""

    bundle: Bundle
    h: Array  # one entry: the step size to try next, or NaN after a failure
    origin: Array  # x at the start
    before: Array  # x before the last move
    travel: Array  # the furthest that each state has been from its origin
    rounding: Array  # errors of each state that shorter steps have failed to remove


@compilable
def move(model: Dynamics, motion: Motion, span: float, atol: Array, rtol: float) -> None:
    """Move on by `span`, and do it again in shorter steps if the tolerances prove too lax.

    They are only a first guess: a state may start at zero, have a large offset, or die away.
    """
    bundle, h, origin, before, travel, _ = motion
    X, errors, too_lax = bundle.X, bundle.errors, False
    for i in range(len(before)):
        before[i], errors[i] = X[0, i], 0.0
    h[0] = advance(model, bundle, span, h[0], atol, rtol)
    for i in range(model.n_states):
        too_lax |= errors[i] > _allowed(X[0, i], before[i], origin[i], travel[i])
    if too_lax:
        _move_again(model, motion, span, atol, rtol)
    for i in range(model.n_states):
        travel[i] = max(travel[i], abs(X[0, i] - origin[i]))


@compilable
def _allowed(x: float, before: float, origin: float, travel: float) -> float:
    """Return the error that one step may make in a state."""
    moved, level = max(travel, abs(x - origin)), max(abs(x), abs(before))
    return COARSEST * min(moved, level + 1e-20 * moved) + EPSILON * level + 1e-200


@compilable
def _move_again(model: Dynamics, motion: Motion, span: float, atol: Array, rtol: float) -> None:
    """Repeat the last move until every state's error is allowed, or is only rounding."""
    bundle, h, origin, before, travel, rounding = motion
    x, n = bundle.X[0], model.n_states
    for _ in range(10):  # a coarse move may also be wrong about how far the states go
        errors, allowed, tighter = bundle.errors[:n].copy(), np.empty(n), np.empty(n)
        for i in range(n):
            allowed[i] = _allowed(x[i], before[i], origin[i], travel[i]) + rounding[i]
            usual = atol[i] + rtol * max(abs(x[i]), abs(before[i]))
            tighter[i] = min(usual, allowed[i] / 100 + rounding[i] / 2)
        if np.all(errors <= allowed):
            return
        coarse, coarse_step = x.copy(), h[0]
        assign(x, before)
        bundle.errors[:] = 0.0
        h[0] = advance(model, bundle, span, span, tighter, EPSILON / 2)
        # A smooth state never needs steps so much shorter. A rate that is all rounding does.
        if np.isnan(h[0]) or h[0] < 1e-3 * min(coarse_step, span):
            for i in range(n):
                if errors[i] > allowed[i]:
                    rounding[i] = 10 * errors[i]
            if np.isnan(h[0]):
                assign(x, coarse)
                h[0] = coarse_step
            return


def start_motion(x: Array, u: Array, p: Array) -> Motion:
    """Return a trajectory that starts from these values."""
    return Motion(
        bundle=new_bundle(np.array([x]), np.array([u]), np.array([p])),
        h=np.array([np.inf]),
        origin=x.copy(),
        before=x.copy(),
        travel=np.zeros(len(x)),
        rounding=np.zeros(len(x)),
    )
