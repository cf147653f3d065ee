"""Steady-state reconciliation of linear balances within bounds."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, sparse

from ddrlib.checks import Array
from ddrlib.numerics.projection import Projection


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
