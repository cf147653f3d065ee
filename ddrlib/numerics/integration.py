"""Integration of a bundle of trajectories, by whichever method the model needs.

A model is stiff where a mode that has died away still keeps an explicit method's steps short. So
every span starts with Runge-Kutta, which watches for that, and turns to Radau's method if it pays.
"""

from __future__ import annotations

import numpy as np

from ddrlib.checks import Array
from ddrlib.numerics.bundle import (
    Bundle,
    Dynamics,
    fastest_rate,
    jacobian,
    new_bundle,
    observe,
    settle,
)
from ddrlib.numerics.compiling import compilable, on_demand
from ddrlib.numerics.radau import radau
from ddrlib.numerics.runge_kutta import FEW, HELD_BACK, MAX_STEPS, PATIENCE, runge_kutta

__all__ = ["Bundle", "Dynamics", "advance", "new_bundle", "observe", "settle"]

SHORTEST = 1e-12  # of a span: a step below that has failed, unless the model is as fast
MAX_TURNS = 2000  # from one method to the other, between two samples


@compilable
def advance(model: Dynamics, b: Bundle, span: float, h: float, atol: Array, rtol: float) -> float:
    """Move a bundle on by `span` under constant inputs, in steps of about `h`.

    The error of a step is held below ``atol + rtol |x|``. Returns the step size to try next, or
    NaN if the integration failed.
    """
    if span <= 0.0:
        return h
    remaining = span
    if b.fastest[0] * span < 3 * FEW:  # or else the last span was stiff, and this one will be
        h, remaining = runge_kutta(model, b, span, h, (atol, rtol), SHORTEST * span, PATIENCE)
        if remaining == 0.0 or np.isnan(h):
            return h
    return _advance_if_stiff(model, b, span, remaining, h, (atol, rtol))


@on_demand(compile_time=4)
def _advance_if_stiff(
    model: Dynamics,
    b: Bundle,
    span: float,
    remaining: float,
    h: float,
    tolerances: tuple[Array, float],
) -> float:
    """Do the rest of a span that looks stiff, and let the Jacobian say where it is."""
    # Radau's step pays once it spans so many of the fastest time constant. It inverts a matrix.
    worthwhile = 10.0 + model.n_states**2 / (10 * len(b.X))
    shortest, patience = SHORTEST * span, PATIENCE
    for _ in range(MAX_TURNS):
        rate = fastest_rate(jacobian(model, b, tolerances[0]))
        if h < shortest and rate * span > 1e3:
            shortest = SHORTEST**2 * span
        if not h >= shortest or patience > MAX_STEPS:
            break
        was_stiff = b.fastest[0] * span >= 3 * FEW
        b.fastest[0] = rate if h * rate > HELD_BACK else 0.0
        patience *= 2  # so that false alarms cost little
        if b.fastest[0] * remaining > 6 * worthwhile:
            # One long step leaves up to 6 % of a nudge that should die away; three leave 0.03 %.
            longest = np.inf if was_stiff and remaining == span else remaining / 3
            step = np.array([h if h * rate > worthwhile else remaining])
            left = radau(model, b, remaining, step, tolerances, longest, worthwhile)
            if left == 0.0:
                return float(step[0])
            if np.isnan(left):
                break
            if (remaining - left) * rate > 10 * worthwhile:
                patience = PATIENCE
            if left < remaining:
                b.fastest[0] = 0.0  # that rate is out of date
            remaining, h = left, max(min(h, step[0]), shortest)
        h, remaining = runge_kutta(model, b, remaining, h, tolerances, shortest, patience)
        if remaining == 0.0:
            return h
    return np.nan
