"""Steady-state reconciliation beyond linear balances: bounds, and nonlinear constraints."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import linalg, optimize, sparse

from ddrlib.checks import Array, Mask
from ddrlib.numerics.elimination import eliminate, equations
from ddrlib.numerics.functions import Function
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.roots import differentiate, new_differences

Constraints: TypeAlias = Callable[[dict[str, float]], Any]

RANK_TOLERANCE = 1e-7  # finite differences leave about 1e-10 where derivatives should cancel
LINE_SEARCH_STALLED = 8  # a status of SLSQP


def respect_bounds(projection: Projection, x: Array, lower: Array, upper: Array) -> Array:
    """Return the solution within the bounds, from the unbounded one `x`; NaN if there is none.

    Only variables that have broken a bound enter the dense problem, so a large network stays cheap.
    """
    # Each variable has its own unit, so it is judged by the meters that it is computed from.
    T, sigma = projection.recover, np.sqrt(projection.V.diagonal())
    spread, size = (abs(T) @ np.column_stack([sigma, np.abs(x)])).T
    rounding, reach = 1e-14 * size, spread + np.abs(x - np.clip(x, lower, upper))
    free = None
    if projection.free.any():
        free = _free_moves(T[:, projection.free], reach)
        reach = np.maximum(reach, abs(free).sum(axis=1))
    slack = 1e-9 * reach + rounding
    watched, bounded = np.zeros(len(x), bool), x
    while (broken := ~watched & ((bounded < lower) | (bounded > upper))).any():
        watched |= broken
        where = np.flatnonzero(watched)
        # Each move keeps the balances, at unit cost. What no meter sees is nearly free.
        unit = np.where(spread[where] > 0, spread[where], 1.0)
        columns = projection.covariance_columns(where) / unit
        variances, directions = linalg.eigh(columns[where] / unit[:, None])
        real = variances > 1e-13 * max(variances.max(), 1e-3)
        moves = columns @ directions[:, real] / np.sqrt(variances[real])
        if free is not None:
            moves = np.hstack([moves, 1e4 * free[:, np.unique(free[where].indices)].toarray()])
        shortfall = np.r_[(lower - x - slack)[where], (x - upper - slack)[where]]
        G = np.vstack([moves[where], -moves[where]])
        bounded = x + moves @ _least_distance(
            G[shortfall > -np.inf], shortfall[shortfall > -np.inf]
        )
    clipped = np.clip(bounded, lower, upper)
    allowed = 1e-6 * reach + 10 * rounding
    return clipped if (np.abs(clipped - bounded) <= allowed).all() else np.full_like(x, np.nan)


def _free_moves(directions: sparse.csr_array, reach: Array) -> sparse.csr_array:
    """Scale each column so that it moves each of its variables by at least their `reach`."""
    entries, lengths = sparse.coo_array(directions), np.zeros(directions.shape[1])
    weights = np.abs(entries.data)
    while True:
        before = np.count_nonzero(lengths)
        np.maximum.at(lengths, entries.col, reach[entries.row] / weights)
        if np.count_nonzero(lengths) in (before, len(lengths)):
            return sparse.csr_array(directions * lengths)
        # A column that no meter or bound touches takes its length from its neighbours.
        reach = np.maximum(reach, abs(directions) @ lengths)


def _least_distance(G: Array, h: Array) -> Array:
    """Return the shortest z with ``G z >= h``, by Lawson and Hanson's reduction to NNLS."""
    lengths = np.linalg.norm(G, axis=1)
    G, h = G[lengths > 0] / lengths[lengths > 0, None], h[lengths > 0] / lengths[lengths > 0]
    if not (h > 0).any():
        return np.zeros(G.shape[1])
    active = optimize.nnls(np.vstack([G.T, h / h.max()]), np.eye(G.shape[1] + 1)[-1])[0] > 0
    return linalg.lstsq(G[active], h[active])[0]


class NonlinearProblem:
    """Bai (2006), chapter I, eq. 1, solved by SLSQP in units of each variable's sigma."""

    def __init__(
        self,
        names: Sequence[str],
        A: sparse.csr_array,
        equalities: Constraints | None,
        inequalities: Constraints | None,
        limits: tuple[Array, Array],
        guess: Array,
    ) -> None:
        self._names, self._A, self._limits, self._guess = names, A, limits, guess
        self._equalities, self._inequalities = equalities, inequalities
        self.n_equalities = len(self._values(equalities, self.start(guess)))
        self._values(inequalities, self.start(guess))  # a misspelt name should fail now

    def start(self, y: Array) -> Array:
        """Return the readings, with guesses where there are none, within the bounds."""
        return np.clip(np.where(np.isnan(y), self._guess, y), *self._limits)

    def jacobian(self, x: Array) -> sparse.csr_array:
        """Return the derivatives of all equalities, the balances first."""
        slopes = self._slopes(self._equalities, x, self._checked_shifts(x))
        return sparse.vstack([self._A, sparse.csr_array(slopes)], format="csr")

    def solve(self, y: Array, V: sparse.csr_array) -> Array:
        """Return the solution for the readings `y`; NaN if none is found."""
        x0, sigma, unread = self.start(y), np.sqrt(V.diagonal()), np.isnan(y)
        x = self._solve_from(x0, 0.1 * self._likely_sizes(x0, unread), y, V)
        if np.isnan(x).any() and unread.any():  # a guess may be far from its variable's scale
            x0, sizes = self._closing_start(x0, unread, sigma)
            x = self._solve_from(x0, sizes, y, V)
        return x

    def _closing_start(self, x0: Array, unread: Mask, sigma: Array) -> tuple[Array, Array]:
        """Return a start whose unread variables best close the equalities, and their scales."""
        x, sizes = x0.copy(), np.ones(len(x0))
        for _ in range(10):  # Gauss-Newton, with each equality counted in its meters' noise
            J = self.jacobian(x).toarray()
            misses = np.r_[self._A @ x, self._values(self._equalities, x)]
            if not np.isfinite(J.sum() + misses.sum()):
                break
            noise = np.linalg.norm(J[:, ~unread] * sigma[~unread], axis=1)
            noise = np.where(noise > 0, noise, 1.0)
            slopes = J[:, unread] / noise[:, None]
            lengths = np.linalg.norm(slopes, axis=0)
            sizes[unread] = 1 / np.where(lengths > 0, lengths, 1.0)
            step = np.linalg.lstsq(slopes * sizes[unread], misses / noise)[0]
            x[unread] -= step * sizes[unread]
            x = np.clip(x, *self._limits)
        return x, sizes

    def _solve_from(self, x0: Array, steps: Array, y: Array, V: sparse.csr_array) -> Array:
        sigma = np.sqrt(V.diagonal())
        noisy = ~np.isnan(y) & (sigma > 0)
        moves = noisy | np.isnan(y)
        scale = np.where(noisy, sigma, steps)[moves]
        factor = linalg.cho_factor(V[noisy][:, noisy].toarray()) if noisy.any() else None
        A = self._A.toarray()

        def equality_slopes(x: Array) -> Array:
            return np.vstack([A, self._slopes(self._equalities, x, _shifts(x))])

        J = equality_slopes(x0)
        if not np.isfinite(J).all():
            return np.full_like(y, np.nan)

        def point(w: Array) -> Array:
            x = x0.copy()
            x[moves] += scale * w
            return x

        def cost(w: Array) -> tuple[float, Array]:
            error, gradient = (point(w) - y)[noisy], np.zeros(len(y))
            gradient[noisy] = linalg.cho_solve(factor, error) if factor else 0.0
            return error @ gradient[noisy] / 2, gradient[moves] * scale

        def residual(x: Array) -> Array:
            return np.r_[self._A @ x, self._values(self._equalities, x)]

        # SLSQP needs independent equalities of similar size.
        rows = _independent(J[:, moves] * scale)
        norms = np.linalg.norm(J[rows][:, moves] * scale, axis=1)

        def balances(w: Array) -> Array:
            return residual(point(w))[rows] / norms

        def balance_slopes(w: Array) -> Array:
            return equality_slopes(point(w))[rows][:, moves] * scale / norms[:, None]

        def inequality_slopes(x: Array) -> Array:
            return self._slopes(self._inequalities, x, _shifts(x))[:, moves] * scale

        # The inequalities too must be of that size, unless they are flat at the start.
        sizes = np.linalg.norm(inequality_slopes(x0), axis=1)
        sizes = np.where(sizes > 0, sizes, 1.0)

        def margins(w: Array) -> Array:
            return self._values(self._inequalities, point(w)) / sizes

        def margin_slopes(w: Array) -> Array:
            return inequality_slopes(point(w)) / sizes[:, None]

        constraints = []
        if rows:
            constraints.append({"type": "eq", "fun": balances, "jac": balance_slopes})
        if self._inequalities:
            constraints.append({"type": "ineq", "fun": margins, "jac": margin_slopes})
        w = 0 * scale
        bounds = optimize.Bounds(*((limit - x0)[moves] / scale for limit in self._limits))
        if moves.any():
            # Rounding can stall the line search at the solution, so try again from there.
            for tolerance in (1e-10, 1e-8, 1e-6):
                solution = optimize.minimize(
                    cost,
                    w,
                    jac=True,
                    method="SLSQP",
                    bounds=bounds,
                    constraints=constraints,
                    options={"ftol": tolerance, "maxiter": 500},
                )
                if solution.status != LINE_SEARCH_STALLED:
                    break
                w = solution.x
            if not solution.success:
                return np.full_like(y, np.nan)
            w = solution.x

        # SLSQP also reports success when the scales are far off, so check its answer.
        x = point(w)
        J = self.jacobian(x).toarray()
        error = 1e-7 * (np.abs(x) + sigma)
        error[moves] += 1e-11 * scale
        at_bound = np.flatnonzero(moves)[np.minimum(w - bounds.lb, bounds.ub - w) < 1e-8]
        binding = self._slopes(self._inequalities, x, _shifts(x))[margins(w) < 1e-5]
        active = np.vstack([J, np.eye(len(x))[at_bound], binding])
        closed = (np.abs(residual(x)) <= np.abs(J) @ error).all()
        return x if closed and _is_stationary(active, y - x, V) else np.full_like(y, np.nan)

    def _likely_sizes(self, x0: Array, unread: Mask) -> Array:
        """Return each variable's size: its start's, or what the balances imply if that is more."""
        implied = x0.copy()
        if self._A.shape[0] and unread.any():
            implied[unread] -= np.linalg.lstsq(self._A.toarray()[:, unread], self._A @ x0)[0]
        return np.maximum(np.where(x0 == 0, 1.0, np.abs(x0)), np.abs(implied))

    def _values(self, function: Constraints | None, x: Array) -> Array:
        if function is None:
            return np.empty(0)
        try:
            with np.errstate(all="ignore"):
                return np.ravel(np.asarray(function(dict(zip(self._names, x, strict=True))), float))
        except KeyError as error:
            raise ValueError(
                f"a constraint uses {error}, which is no stream and is not in sigma or initial"
            ) from None

    def _slopes(self, function: Constraints | None, x: Array, shifts: Array) -> Array:
        columns = []
        for shift in np.diag(shifts):
            change = self._values(function, x + shift) - self._values(function, x - shift)
            columns.append(change / (2 * shift.sum()))
        return np.array(columns).T

    def _checked_shifts(self, x: Array) -> Array:
        """Return shifts along which the equalities are straight, in any unit, with any offset."""
        if not self.n_equalities:
            return _shifts(x)

        def equalities(x: Array, _u: Array, _p: Array) -> Array:
            return self._values(self._equalities, x)

        none, space = np.empty(0), new_differences(self.n_equalities, self.n_equalities, len(x))
        space.values[:] = equalities(x, none, none)
        with np.errstate(all="ignore"):
            for j, shift in enumerate(_shifts(x)):
                differentiate(cast(Function, equalities), x.copy(), none, none, j, shift, space)
        return space.nudges


def _shifts(x: Array) -> Array:
    """Return the usual change in each variable by which slopes are taken."""
    return 1e-5 * np.where(x == 0, 1e-3, np.abs(x))


def _is_stationary(J: Array, errors: Array, V: sparse.csr_array) -> bool:
    """Return whether no move with ``J @ move == 0`` would take much from the readings' errors."""
    if not np.isfinite(J).all():
        return False
    tangent = Projection(sparse.csr_array(J), ~np.isnan(errors), V, RANK_TOLERANCE)
    noisy = tangent.noisy
    sigma = np.sqrt(V.diagonal()[noisy])
    move, left = tangent.solve(errors)[noisy] / sigma, errors[noisy] / sigma
    return bool(np.linalg.norm(move) <= 1e-2 + 1e-3 * np.linalg.norm(left))


def _independent(J: Array) -> list[int]:
    return sorted(eliminate(equations(sparse.csr_array(J)), set(range(J.shape[1])), RANK_TOLERANCE))
