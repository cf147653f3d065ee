"""A model's path across a window, and its derivatives with respect to the unknowns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array, Indices, Mask
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.dead_time import COINCIDENT
from ddrlib.numerics.functions import Function, call_rows
from ddrlib.numerics.gauss_newton import nudge
from ddrlib.numerics.integration import Bundle, Dynamics, advance, new_bundle, settle
from ddrlib.numerics.linalg import all_finite, assign
from ddrlib.numerics.record import Flag, Record, pass_input, withhold
from ddrlib.numerics.roots import EPSILON


class Layout(NamedTuple):
    """A model, and where each of its quantities stands.

    The quantities are the record's columns, then the inequalities, the equalities, and the states
    of a transfer function, which have no column. The unknowns `w` are the states at the start of
    the window, then the noisy inputs and the estimated parameters.
    """

    model: Dynamics
    p: Array
    first_state: int  # the algebraic variables follow the states
    first_output: int
    first_inequality: int  # the equalities follow the inequalities
    unknowns: Indices  # the quantity that each unknown is
    estimated: Indices  # where each estimated parameter stands in p
    known: Mask  # by column: whether it is an input without a sigma
    sigma: Array  # by quantity; infinite if it is not measured
    lower: Array
    upper: Array
    guess: Array
    size: Array  # below this, a quantity counts as near zero; it scales steps and tolerances
    source: Indices  # by entry of u: the column that it reads,
    delay: Array  # and how much later


class Path(NamedTuple):
    """Every quantity at every sample of a window."""

    values: Array  # (sample, quantity); NaN if the model fails
    slopes: Array  # (sample, quantity, unknown)


@compilable
def pass_known_inputs(layout: Layout, record: Record, k: int) -> bool:
    """Copy the known inputs into row `k`, and return whether each has been read by now."""
    all_read = True
    for j in range(len(layout.known)):
        if layout.known[j]:
            pass_input(record, k, j, np.nan)
            all_read = all_read and not np.isnan(record.estimate[k, j])
    return all_read


@compilable
def withhold_unknowns(layout: Layout, record: Record, k: int, reason: Flag) -> None:
    """Give no estimate in row `k`, but for the known inputs."""
    for j in range(len(layout.known)):
        if not layout.known[j]:
            withhold(record, k, j, reason)


@compilable
def algebraic(layout: Layout, quantities: Array) -> Array:
    """Return the algebraic variables among one sample's quantities."""
    first = layout.first_state + layout.model.n_states
    return quantities[first : first + layout.model.n_algebraic]


@compilable
def size_at(layout: Layout, q: int, value: float) -> float:
    """Return a quantity's size. Without a meter, it grows as the value leaves its first guess."""
    if np.isfinite(layout.sigma[q]):
        return float(layout.size[q])
    return float(max(layout.size[q], abs(value - layout.guess[q])))


@compilable
def nudges(layout: Layout, w: Array) -> Array:
    """Return the small change in each unknown by which the derivatives are taken."""
    delta = np.empty(len(w))
    for j, q in enumerate(layout.unknowns):
        delta[j] = nudge(w[j], size_at(layout, q, w[j]))
        if w[j] + delta[j] > layout.upper[q]:
            delta[j] = -delta[j]
    return delta


@compilable
def tolerances(layout: Layout, w: Array, delta: Array) -> Array:
    """Return the error that one step of the integration may make in each state."""
    atol = np.empty(layout.model.n_states)
    for i in range(len(atol)):
        q = layout.first_state + i
        atol[i] = 1e-3 * size_at(layout, q, w[i])
        if np.isinf(layout.sigma[q]):
            atol[i] = min(atol[i], abs(delta[i]))
    return atol


@compilable
def shoot(layout: Layout, record: Record, start: int, w: Array, z: Array, path: Path) -> bool:
    """Fill `path` from row `start` on, given the unknowns `w`; False if the model fails.

    `z` holds guesses of the algebraic variables. Row j + 1 of the bundle has unknown j nudged.
    A path that has no room for slopes needs no such rows.
    """
    model, t, n = layout.model, record.t, path.slopes.shape[2]
    if np.isnan(w.sum()):
        return False
    delta = nudges(layout, w)
    atol = tolerances(layout, w, delta)
    Q = np.zeros((n + 1, len(layout.sigma)))  # each row's quantities
    X, P = np.empty((n + 1, model.n_states + len(z))), np.empty((n + 1, len(layout.p)))
    for m in range(n + 1):
        for j, q in enumerate(layout.unknowns):
            Q[m, q] = w[j] + delta[j] if m == j + 1 else w[j]
        assign(X[m, : model.n_states], Q[m, layout.first_state :][: model.n_states])
        assign(X[m, model.n_states :], z)
        assign(P[m], layout.p)
        for i, position in enumerate(layout.estimated):
            P[m, position] = Q[m, layout.first_inequality - len(layout.estimated) + i]
    bundle = new_bundle(X, np.empty((n + 1, len(layout.source))), P)

    now, h, change = t[start], np.inf, np.inf
    per_delta = 1 / delta
    for k in range(start, start + len(path.values)):
        while now < t[k]:
            until = min(change, t[k])
            h = advance(model, bundle, until - now, h, atol, 1e-10)
            if np.isnan(h):
                return False
            now = until
            if now < t[k]:
                change = _hold_inputs(layout, record, (start, k - 1), now, Q, bundle.U)
        change = _hold_inputs(layout, record, (start, k), now, Q, bundle.U)
        _observe(layout, bundle, Q)
        values, slopes = path.values[k - start], path.slopes[k - start]
        for q in range(len(values)):  # NDDR's innermost loops, so no array expressions
            value = values[q] = Q[0, q]
            for j in range(n):
                slopes[q, j] = (Q[j + 1, q] - value) * per_delta[j]
    return all_finite(path.values) and all_finite(path.slopes)


@compilable
def _hold_inputs(
    layout: Layout, record: Record, rows: tuple[int, int], now: float, Q: Array, U: Array
) -> float:
    """Set the inputs that act from `now` on, and return when a delayed one next changes.

    `rows` holds the window's first row, and the newest row so far.
    """
    (start, newest), change = rows, np.inf
    for slot, j in enumerate(layout.source):
        row, delay = newest, layout.delay[slot]
        if delay > 0:  # find the last row whose value has arrived
            row = np.searchsorted(record.t[: newest + 1], now - delay) - 1
            rounding = COINCIDENT * delay + EPSILON * abs(now)
            while row < newest and record.t[row + 1] + delay <= now + rounding:
                row += 1
        if row < newest:
            change = min(change, record.t[row + 1] + delay)
        if row >= start and not layout.known[j]:
            for m in range(len(U)):
                U[m, slot] = Q[m, j]
            continue
        # A known input is its reading; a noisy one from before the window, its past estimate.
        value = np.nan
        while row >= 0 and np.isnan(value):
            reading, estimate = record.readings[row, j], record.estimate[row, j]
            value = reading if layout.known[j] or np.isnan(estimate) else estimate
            value = estimate if np.isnan(value) else value
            row -= 1
        for m in range(len(U)):
            U[m, slot] = layout.guess[j] if np.isnan(value) else value
    return change


@compilable
def _observe(layout: Layout, b: Bundle, Q: Array) -> None:
    """Write the quantities that follow from the bundle's states into `Q`."""
    model = layout.model
    if model.n_algebraic:
        settle(model, b.X, b.U, b.P)
    _insert(Q, layout.first_state, b.X)
    if model.n_outputs:
        _insert(Q, layout.first_output, _evaluate(model.output, model.n_outputs, b))
    if model.n_inequalities:
        _insert(Q, layout.first_inequality, _evaluate(model.inequalities, model.n_inequalities, b))
    if model.n_equalities:
        first_equality = layout.first_inequality + model.n_inequalities
        _insert(Q, first_equality, _evaluate(model.equalities, model.n_equalities, b))


@compilable
def _evaluate(f: Function, size: int, b: Bundle) -> Array:
    values = np.empty((len(b.X), size))
    call_rows(f, b.X, b.U, b.P, values, len(values))
    return values


@compilable
def _insert(Q: Array, first: int, columns: Array) -> None:
    for m in range(len(Q)):
        assign(Q[m, first:], columns[m])
