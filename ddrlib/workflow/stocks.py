"""The tanks' stocks at every row, by least squares over the whole record, and their errors.

Each row's flows say how the stocks change, and each reading says where they are. Nothing is assumed
of how the flows move. The normal equations are banded, as a row ties only two times together.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ddrlib.checks import Array, Indices

CELLS_A_BATCH = 2_000_000


class Stocks:
    """The corrections `d` to a first guess that minimise, over the rows `k`, the sum of these.

    ``e_k' W_k e_k + 2 g_k' e_k + d_k' diag(p_k) d_k``, where ``e_k = d_(k+1) - d_k``. `W` and `g`
    come from the flows. `p` is one over a reading's variance, or zero; it has one more row.
    """

    def __init__(self, W: Array, g: Array, p: Array) -> None:
        times, tanks = p.shape
        bands = np.zeros((times, tanks, 2 * tanks))  # by column, its entries from the diagonal down
        bands[:, :, 0] = p
        for j in range(tanks):
            bands[:-1, j, : tanks - j] += W[:, j:, j]
            bands[1:, j, : tanks - j] += W[:, j:, j]
            bands[:-1, j, tanks - j : 2 * tanks - j] = -W[:, :, j]
        self._tanks = tanks
        self._L = linalg.cholesky_banded(bands.reshape(-1, 2 * tanks).T, True, lower=True)
        pull = np.diff(g, axis=0, prepend=0.0, append=0.0).ravel()
        self.corrections = linalg.cho_solve_banded((self._L, True), pull).reshape(p.shape)

    def variances(self, rows: Indices, effects: Array, firsts: Indices) -> Array:
        """Return, for each period, the variances of sums of changes of stock.

        Change `c` is from ``rows[c]`` to ``rows[c + 1]``, and enters the sums through the matrix
        ``effects[c]``. A period has the changes from its entry of `firsts` to the next.

        Backward in time the errors are a Markov chain. So go back, and carry the covariance `P`
        of the sums so far and of the stocks at the time reached.
        """
        tanks, sums = self._tanks, effects.shape[1]
        batch = CELLS_A_BATCH // (tanks * (sums + tanks)) + 1
        P = np.zeros((sums + tanks, sums + tanks))
        P[sums:, sums:] = np.linalg.inv(self._block(rows[-1], 0) @ self._block(rows[-1], 0).T)
        variances = np.empty((len(firsts), sums))
        lasts = np.r_[firsts[1:], len(effects)]
        for period in reversed(range(len(firsts))):
            first, last = firsts[period], lasts[period]
            at = rows[first : last + 1]
            weights = -np.diff(effects[first:last], axis=0, prepend=0.0, append=0.0)
            closing = np.vstack([weights[at == at[-1]].sum(axis=0), np.eye(tanks)])
            P = closing @ P[sums:, sums:] @ closing.T
            for end in range(at[-1], at[0], -batch):
                start = max(end - batch, at[0])
                these = slice(*np.searchsorted(at, [start, end]))
                c = np.zeros((end - start, tanks, sums + tanks))
                np.add.at(c[:, :, :sums], at[these] - start, weights[these].transpose(0, 2, 1))
                c[0, :, sums:] = np.eye(tanks)
                L = self._L[:, start * tanks : end * tanks]
                z, _ = linalg.lapack.dtbtrs(L, c.reshape(-1, sums + tanks), uplo="L")
                step = np.eye(sums + tanks)
                step[:, sums:] = -(self._block(end - 1, 1) @ z[-tanks:]).T
                P = step @ P @ step.T + z.T @ z
            variances[period] = P.diagonal()[:sums]
        return variances.clip(0)

    def _block(self, time: int, below: int) -> Array:
        """Return the Cholesky factor's block on the diagonal at this time, or the one below it."""
        i, j = np.indices((self._tanks, self._tanks))
        band = i - j + below * self._tanks
        return np.where(band >= 0, self._L[band, time * self._tanks + j], 0.0)
