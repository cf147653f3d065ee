"""The classical Runge-Kutta method with error control, which stops where it suspects stiffness.

NDDR spends most of its time here, so the sums are loops over arrays that are made once. As array
expressions they would cost more than the model's function does.
"""

from __future__ import annotations

import math

import numpy as np

from ddrlib.checks import Array
from ddrlib.numerics.bundle import Bundle, Dynamics, settle
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.functions import call_rows

MAX_STEPS = 100_000  # between two samples
LEAD = (0.0, 0.5, 0.5, 1.0)  # how far into a step each stage looks
PATIENCE = 3  # steps that look stiff, after which that is first looked into
FEW = 20  # steps, which cost less than an implicit method would
HELD_BACK = 0.7  # step times rate, beyond which a mode is not followed but only kept stable
AT_REST = 1e-5  # of the error that is allowed


@compilable
def runge_kutta(
    model: Dynamics,
    b: Bundle,
    span: float,
    h: float,
    tolerances: tuple[Array, float],
    shortest: float,
    patience: int,
) -> tuple[float, float]:
    """Move a bundle on by `span`, in steps of about `h`; return the next `h` and the time left.

    The slope at a step's end gives an embedded third-order error estimate, which is held below
    ``atol + rtol |x|``. Time is left if more than `patience` steps look stiff, and if `h` falls
    below the `shortest`. After too many steps, `h` is NaN.
    """
    (X, U, P, Y, K, errors, fastest), (atol, rtol) = b, tolerances
    x, y, k = X.ravel(), Y.ravel(), K.reshape(5, X.size)  # all rows, one after another
    rows, remaining, signs = len(X), span, 0
    # Row 0 may be at rest, and so feel nothing of a fast mode that the nudges have set off.
    longest = 1 / fastest[0] if rows > 1 and fastest[0] > 0 else np.inf
    for attempt in range(MAX_STEPS):
        h = min(h, longest)
        steps_left = np.ceil(remaining / h * (1 - 1e-12)) if h < remaining else 1.0
        step = remaining / steps_left
        # k[0] to k[3] are the classical k1 to k4. k[4], at the step's end, is the next step's k1.
        for stage in range(1 if attempt else 0, 5):
            if stage == 0:
                for i in range(len(x)):
                    y[i] = x[i]
            elif stage < 4:
                lead, slope = LEAD[stage] * step, k[stage - 1]
                for i in range(len(x)):
                    y[i] = x[i] + lead * slope[i]
            else:
                for i in range(len(x)):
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
        if proposal < min(shortest, step):
            return proposal, remaining
        if error > 1.0:
            h = proposal
            continue
        if rows > 1 and patience == PATIENCE:
            # A mode that is only a little too fast soon shows in row 0, unless that is at rest.
            rate = _ringing_rate(X, K, model.n_states, step)
            if rate * span > FEW or (rate > 0 and error < AT_REST):
                return step, remaining
        if steps_left > FEW:
            held_back = h == longest or _is_held_back(x, k, atol, rtol, model.n_states)
            signs = signs + 1 if held_back else max(signs - 1, 0)
            if signs > patience:
                return step, remaining

        for i in range(model.n_states):
            errors[i] = max(errors[i], _slope_error(k, i) * step)
        for i in range(len(x)):
            x[i] = y[i]
        h = min(proposal, 5 * max(h, step))
        if steps_left == 1:
            return h, 0.0
        for i in range(len(x)):
            k[0, i] = k[4, i]
        remaining -= step
    return np.nan, remaining


@compilable
def _slope_error(k: Array, i: int) -> float:
    """Return the error in a state's mean slope over a step with the stages `k`."""
    third_order, second_order = abs(k[3, i] - k[4, i]), abs(k[1, i] - k[2, i])
    # The first vanishes by chance if a state grows at the rate 2 / step.
    return (1e-4 * second_order if third_order < 1e-4 * second_order else third_order) / 6


@compilable
def _is_held_back(x: Array, k: Array, atol: Array, rtol: float, n_states: int) -> bool:
    """Return whether a fast mode seems to limit the step (Hairer and Wanner 1996, section IV.2).

    The last two slopes are taken at the same time. Their difference, over that of the points at
    which they are taken, is about the rate of the mode that makes most of the error.
    """
    slopes, points = 0.0, 0.0
    for i in range(n_states):
        weight = 1 / (atol[i] + rtol * abs(x[i]))
        slopes += weight * abs(k[4, i] - k[3, i])
        points += weight * abs(k[0, i] + 2 * k[1, i] - 4 * k[2, i] + k[3, i])  # times step / 6
    return 6 * slopes > HELD_BACK * points


@compilable
def _ringing_rate(X: Array, K: Array, n_states: int, step: float) -> float:
    """Return the rate of a mode that a nudge has set off, if the step is too long for it; or zero.

    From stage to stage, a mode's change of slope grows by the factor ``step * rate / 2``.
    """
    rate = 0.0
    for i in range(min(n_states, len(X) - 1)):
        middle = K[1, i + 1, i] - K[1, 0, i]
        first = abs(middle - (K[0, i + 1, i] - K[0, 0, i]))
        second = abs(K[2, i + 1, i] - K[2, 0, i] - middle)
        matters = 0.01 * abs(X[i + 1, i] - X[0, i]) + 1e-13 * abs(X[0, i])
        if second > first and step * second > matters:
            rate = max(rate, 2 * second / (first * step))
    return rate
