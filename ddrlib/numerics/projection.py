"""Weighted least squares under sparse linear balances: the core of every balance method."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ddrlib.checks import Array, Indices, Mask
from ddrlib.numerics.elimination import eliminate, equations, substitute, to_matrix
from ddrlib.numerics.sparse_inverse import SparseInverse


class Projection:
    """Reconciles readings with ``A x = 0`` for one choice of meters (Bai 2006, I, eqs. 2-3).

    `read` marks the variables that have a reading, and `V` is the sparse covariance of all of
    them. A read variable of zero variance is known exactly; a constant term is such a variable.
    Coefficients that cancel to within `tolerance` count as zero.

    Attributes
    ----------
    balances : the rows of `A` with the unread variables eliminated
    C : those of them that are independent, at the positions `independent`
    recover : every variable as a combination of the reconciled read ones and the free ones
    redundant, unobservable, free : masks of variables
    """

    def __init__(
        self,
        A: sparse.csr_array,
        read: Mask,
        V: sparse.csr_array,
        tolerance: float = 1e-10,
    ) -> None:
        n, self.read = A.shape[1], read
        keep = sparse.diags_array(read.astype(float))
        self.V = sparse.csr_array(keep @ V @ keep)
        self.noisy = self.V.diagonal() > 0
        self._A, self._tolerance = sparse.csr_array(A), tolerance

        rows = equations(self._A)
        pivots = self._pivots = eliminate(rows, _members(~read), tolerance)
        remaining = [row for i, row in enumerate(rows) if i not in pivots]
        self.balances = to_matrix(remaining, n) if pivots else self._A
        self.independent = sorted(eliminate(remaining, _members(self.noisy), tolerance))
        self.C = self.balances[self.independent]
        self.redundant = self.noisy & (abs(self.C).sum(axis=0) > 0)

        solved = {column: rows[i] for i, column in pivots.items()}
        for column in reversed(solved):
            for later in [j for j in solved[column] if j in solved and j != column]:
                substitute(solved[column], solved[later], later, tolerance)
        terms = [{j: 1.0} for j in range(n)]
        for column, row in solved.items():
            terms[column] = {j: -a / row[column] for j, a in row.items() if j != column}
        self.recover = to_matrix(terms, n)
        self.free = ~read
        self.free[list(solved)] = False
        self.unobservable = abs(self.recover) @ self.free > 0
        self._gain = sparse.csr_array(self.V @ self.C.T)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "inverse"}

    @cached_property
    def inverse(self) -> SparseInverse:
        """The inverse of the imbalances' covariance, ``C V C'``."""
        return SparseInverse(self.C @ self._gain)

    def solve(self, y: Array) -> Array:
        """Reconcile `y`, a vector or a column for each case. Unread entries of `y` are ignored.

        Free variables come back as zero, so unobservable ones are merely one of many solutions.
        """
        x = np.where(self.read, y.T, 0.0).T
        # The second pass removes what rounding left, which matters when sigmas span many decades.
        if self.independent:
            for _ in range(2):
                x = x - self._gain @ self.inverse.solve(self.C @ x)  # x - V C' (C V C')^-1 C x
        return self.recover @ x

    def solve_each(self, y: Array, variances: Array) -> tuple[Array, Array]:
        """Reconcile rows that each have their own diagonal covariance, on dense matrices.

        Returns the estimates and their variances, with a row for each row of `y`.
        """
        C, T = self.C.toarray(), self.recover.toarray()
        x, spread = np.where(self.read, y, 0.0), variances @ (T**2).T
        batch = 2_000_000 // max(C.size, 1) + 1
        for first in range(0, len(y) if self.independent else 0, batch):
            rows = slice(first, first + batch)
            CV = C * variances[rows, None, :]
            gain = np.linalg.solve(CV @ C.T, CV)
            for _ in range(2):
                x[rows] -= np.einsum("kmn,km->kn", gain, x[rows] @ C.T)
            spread[rows] -= np.einsum("kmn,kmn->kn", CV @ T.T, gain @ T.T)
        return x @ T.T, np.where(self.unobservable, np.nan, spread.clip(0))

    def consistent(self, x: Array, y: Array) -> Mask:
        """Return whether the solution `x` for `y` closes every balance; exact values can clash."""
        y, sigma = np.where(self.read, y.T, 0.0), np.sqrt(self.V.diagonal())
        # Rounding spreads from the largest adjustment, and sigmas carry it from unit to unit.
        largest = (np.abs(x.T - y) / np.where(self.noisy, sigma, np.inf)).max(axis=-1)
        size = np.abs(x.T) + np.abs(y) + np.multiply.outer(1e-5 * largest, sigma)
        size = abs(self.balances) @ size.T
        return (np.abs(self.balances @ x) <= 100 * self._tolerance * size).all(axis=0)

    def variance(self, combinations: sparse.csr_array | None = None) -> Array:
        """Return the variance of each estimate, or of each row of ``combinations @ x``.

        It is NaN for what the readings do not determine.
        """
        T = self.recover if combinations is None else combinations @ self.recover
        variance = np.asarray(((T @ self.V) * T).sum(axis=1))
        if self.independent:
            variance = variance - self.inverse.quadratic_forms((T @ self._gain).T)
        unseen = abs(T)
        if combinations is not None:  # free variables may cancel, each but for its own rounding
            unseen = (unseen - self._tolerance * abs(combinations) @ abs(self.recover)).maximum(0)
        return np.where(unseen @ self.free > 0, np.nan, variance.clip(0))

    def covariance_columns(self, columns: Indices) -> Array:
        """Return the estimates' covariance with the variables `columns`, free ones held fixed."""
        return self.solve(self.V @ self.recover[columns].T.toarray())

    def node_weights(self) -> sparse.csr_array:
        """Return how much of each row of `A` has gone into each of the `balances`."""
        m, n = self._A.shape
        rows = [row | {n + i: 1.0} for i, row in enumerate(equations(self._A))]
        eliminate(rows, _members(~self.read), self._tolerance, self._pivots)
        return to_matrix([row for i, row in enumerate(rows) if i not in self._pivots], n + m)[:, n:]


def _members(mask: Mask) -> set[int]:
    return set(np.flatnonzero(mask).tolist())
