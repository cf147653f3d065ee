"""What a record's imbalances say of a fault in each place, at each time.

All blocks' imbalances form one vector r, of covariance S. A fault of unit size adds its signature
f to r. Its likeliest size is ``f' S^-1 r / f' S^-1 f``, the *score* over the *information*, and the
generalised likelihood ratio is the score squared over the information, as in `gross_errors`.
Without tanks each block stands alone. A level's error enters two neighbouring imbalances, so with
tanks S has a band, and its inverse does the work of a Kalman smoother.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ddrlib.checks import Array
from ddrlib.numerics.sparse_inverse import SparseInverse
from ddrlib.workflow.faults.blocks import Blocks
from ddrlib.workflow.faults.places import Places

CELLS = 2_000_000  # in one batch of signatures
MANY = 200  # places, beyond which it pays to follow each signature through the sparse factors


class Evidence:
    """The scores of a record, with each meter's variance multiplied by its `inflation`.

    Attributes
    ----------
    scores : by block and place, the score of a fault in that block alone
    density : what that block adds to the information about a fault that lasts
    estimate : the reconciled values, whose errors are independent of the scores
    """

    def __init__(self, places: Places, blocks: Blocks, inflation: Array) -> None:
        self.places, self.blocks, n = places, blocks, len(blocks.y)
        C, origin, V = places.in_blocks(blocks.edges, blocks.y, blocks.V)
        if places.is_holdup.any():
            spans = np.diff(blocks.start)
            rate = np.divide(1, spans, out=np.zeros(n - 1), where=spans > 0)
            difference = sparse.diags_array([-np.r_[rate, 0], rate], offsets=[0, 1], shape=(n, n))
            C = C + sparse.kron(difference, places.C * places.is_holdup)
        self._C, V = sparse.csc_array(C), V * inflation
        self._C.eliminate_zeros()
        covariance = sparse.diags_array(V.ravel())
        if places.correlation is not None:
            sd = covariance.sqrt()
            covariance = sd @ sparse.kron(sparse.eye_array(n), places.correlation) @ sd
        S = self._C @ covariance @ self._C.T
        # A missing value's huge variance must not round away all else in its balances.
        self._inverse = SparseInverse(S + sparse.diags_array(1e-13 * S.diagonal() + 1e-300))
        self._columns: dict[int, sparse.csr_array] = {}

        y = np.where(places.read, blocks.y - origin, 0.0)
        self.scores = self._scores_of(self._C @ y.ravel())
        # Curved balances count from their own solutions, which the faults have hardly moved.
        self.estimate = origin if places.is_curved else y - V * self.scores
        self.density = self._density()

    def response(self, place: int, profile: Array) -> Array:
        """Return the scores that a fault would cause, whose size in each block is its `profile`."""
        return self._scores_of(self._signatures(place) @ profile)

    def information(self, place: int, profiles: Array) -> Array:
        """Return the information about a fault of each column's profile."""
        if not self.places.is_holdup.any():
            return self.density[:, place] @ profiles**2
        f = self._signatures(place) @ profiles
        return np.einsum("ik,ik->k", f, self._inverse.solve(f))

    def _signatures(self, place: int) -> sparse.csr_array:
        if place not in self._columns:
            self._columns[place] = sparse.csr_array(self._C[:, place :: len(self.places.names)])
        return self._columns[place]

    def _scores_of(self, r: Array) -> Array:
        return (self._C.T @ self._inverse.solve(r)).reshape(self.blocks.y.shape)

    def _density(self) -> Array:
        density = np.zeros(self.blocks.y.shape)
        lasting = np.flatnonzero(self.places.open & ~self.places.is_holdup)
        if len(lasting) > MANY and not self.places.is_holdup.any():
            return self._inverse.quadratic_forms(self._C).reshape(density.shape) * self.places.open
        batches = self._C.shape[0] * len(lasting) // CELLS + 1
        for batch in np.array_split(lasting, batches):
            in_place = sparse.eye_array(len(self.places.names), format="csc")[:, batch]
            f = (self._C @ sparse.kron(np.ones((len(density), 1)), in_place)).toarray()
            products = f * self._inverse.solve(f)
            density[:, batch] = products.reshape(
                len(density), len(f) // len(density), len(batch)
            ).sum(axis=1)
        return density.clip(0)
