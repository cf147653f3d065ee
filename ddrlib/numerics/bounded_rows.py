"""Bounds on many reconciled rows at once, each with its own variances."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy import optimize, sparse

from ddrlib.checks import Array
from ddrlib.numerics.constrained import respect_bounds
from ddrlib.numerics.projection import Projection

DENSE = 80  # variables, beyond which a sparse problem for each row is quicker
CELLS = 500_000  # in a batch of dense matrices


def bound_rows(
    A: sparse.csr_array,
    projection: Projection,
    x: Array,
    variances: Array,
    limits: tuple[Array, Array],
) -> Array:
    """Move rows that obey ``A x = 0`` into the limits; NaN where that cannot be done.

    Each move keeps the balances, and is the least in the sum of its squares over the `variances`.
    `projection` says which variables have one, and which of those are exact.
    """
    n, bounded = x.shape[1], np.full_like(x, np.nan)
    if n <= DENSE:
        batch = CELLS // n**2
        for first in range(0, len(x), batch):
            rows = slice(first, first + batch)
            bounded[rows] = _shortest(x[rows], _moves(projection, x[rows], variances[rows]), limits)
    # That was the quick way. What it leaves unsolved gets the careful one.
    for k in np.flatnonzero(np.isnan(bounded).any(axis=1)):
        if not np.array_equal(projection.V.diagonal(), variances[k]):
            V = sparse.diags_array(variances[k], format="csr")
            projection = Projection(A, projection.read, V)
        bounded[k] = respect_bounds(projection, x[k], *limits)
    return bounded


def _moves(projection: Projection, x: Array, variances: Array) -> Array:
    """Return a matrix for each row, whose columns keep the balances and cost one unit each."""
    C, T, sd = projection.C.toarray(), projection.recover.toarray(), np.sqrt(variances)
    noisy = projection.noisy
    # Counted in sigmas, they are the directions at right angles to every balance.
    Q = np.linalg.qr(sd[:, noisy, None] * C[:, noisy].T, mode="complete")[0]
    moves = T[:, noisy] @ (sd[:, noisy, None] * Q[:, :, len(C) :])
    free = T[:, projection.free]
    # What no meter sees is nearly free.
    reach = (np.abs(x) + sd @ np.abs(T).T)[:, :, None] * (free != 0)
    return np.concatenate([moves, 1e4 * reach.max(axis=1, keepdims=True) * free], axis=2)


def _shortest(x: Array, moves: Array, limits: tuple[Array, Array]) -> Array:
    """Return ``x + moves @ z`` within the limits, for the shortest z of each row.

    It is Lawson and Hanson's reduction to NNLS, with all but that call done for the rows together.
    """
    lower, upper = limits
    spread = np.linalg.norm(moves, axis=2)
    below, above = np.isfinite(lower), np.isfinite(upper)
    lengths = np.hstack([spread[:, below], spread[:, above]])
    lengths[lengths == 0] = np.inf
    G = np.concatenate([moves[:, below], -moves[:, above]], axis=1) / lengths[:, :, None]
    h = np.hstack([(lower - x)[:, below], (x - upper)[:, above]]) / lengths - 1e-12
    scale = np.maximum(h.max(axis=1, keepdims=True), 1e-9)
    E = np.concatenate([G.transpose(0, 2, 1), (h / scale)[:, None, :]], axis=1)
    target, u = np.eye(E.shape[1])[-1], np.full(h.shape, np.nan)
    for k in range(len(x)):
        with contextlib.suppress(RuntimeError):  # it did not converge
            u[k] = optimize.nnls(E[k], target)[0]
    r = np.einsum("kij,kj->ki", E, u) - target
    z = -scale * r[:, :-1] / np.where(r[:, -1:] < -1e-12, r[:, -1:], np.nan)
    moved = x + np.einsum("kij,kj->ki", moves, z)

    rounding = 1e-9 * np.minimum(spread, np.abs(moved - x).max(axis=1, keepdims=True))
    rounding += 1e-14 * np.abs(x)
    solved = ((moved >= lower - rounding) & (moved <= upper + rounding)).all(axis=1, keepdims=True)
    moved = np.where(moved < lower + rounding, lower, moved)
    moved = np.where(moved > upper - rounding, upper, moved)
    return np.where(solved, moved, np.nan)
