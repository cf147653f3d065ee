"""Where a fault can be, and the mark that it leaves on the balances."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ddrlib.checks import Array, Indices, Mask
from ddrlib.models.network import Network
from ddrlib.numerics.projection import Projection
from ddrlib.workflow.meters import Meter


class Places:
    """A network's streams, then its hold-ups, then a leak at each node.

    A leak is one more bias: that of an inflow which reads zero, and is in truth negative. The
    balances are ``A x = 0``, where a hold-up's entry of x is its rate of change.

    Attributes
    ----------
    C : the independent balances among the meters. Its columns are the faults' signatures.
    sigma : by place, its meter's typical standard deviation
    read : whether a place has a meter, as every leak has
    open : whether a fault is possible there, and would show
    """

    is_curved = False
    tolerance = 1e-10  # within which coefficients cancel
    correlation: sparse.csr_array | None = None  # of the places' errors, if they have any

    def __init__(self, network: Network, meters: Mapping[str, Meter]) -> None:
        self.network, self.meters = network, meters
        self.tags = [*network.streams, *network.holdups]
        self.names = [*self.tags, *network.nodes]
        place = np.arange(len(self.names))
        self.is_stream, self.is_leak = place < len(network.streams), place >= len(self.tags)
        self.is_holdup = ~self.is_stream & ~self.is_leak
        self.A = self.balances()
        self.sigma, self.read = np.zeros(len(place)), self.is_leak.copy()
        for j, tag in enumerate(self.tags):
            if tag in meters:
                self.sigma[j], self.read[j] = meters[tag].typical, True
        self.C = sparse.csc_array(self.projection(self.read, self.sigma).C)
        self.open = (abs(self.C).sum(axis=0) > 0) & (self.is_leak | (self.sigma > 0))
        self._weights: dict[tuple[int, bytes, bytes], tuple[Array, float]] = {}

    def balances(self) -> sparse.csr_array:
        """Return A."""
        network, leaks = self.network, sparse.eye_array(len(self.network.nodes))
        return sparse.hstack([network.matrix, -network.accumulation, leaks], format="csr")

    def path_of(self, j: int) -> Array | None:
        """Return, by row, the value of a variable at which curved balances are linearised."""
        return None

    def in_blocks(
        self, edges: Indices, y: Array, V: Array
    ) -> tuple[sparse.csr_array, Array, Array]:
        """Return the flows' balances in all blocks, the values they count from, and the variances.

        `y` and `V` have the blocks' means and their variances.
        """
        C = sparse.kron(sparse.eye_array(len(y)), self.C * ~self.is_holdup)
        # A hold-up's offset would cost digits, and means nothing.
        return C, np.where(self.is_holdup, y[0], 0.0), V

    def excess(self, j: int, means: Array, read: Mask, sd: Array) -> tuple[float, float]:
        """Return how much too high meter `j` reads by the others' means, and the error of that."""
        if (key := (j, read.tobytes(), sd.tobytes())) not in self._weights:
            self._weights[key] = self._weights_for(j, read, sd)
        weights, error = self._weights[key]
        return float(weights @ np.where(read, means, 0.0)), error

    def is_near_tie(self, rival: int, best: int, values: Array) -> bool:
        """Return whether two meters could equally be to blame, though their ratios differ.

        `values` has the fault's rows. With linear balances the ratios are exact, so never.
        """
        return False

    def _weights_for(self, j: int, read: Mask, sd: Array) -> tuple[Array, float]:
        projection = self.projection(read, sd)
        if not projection.redundant[j]:
            return np.full(len(read), np.nan), np.nan
        scores = projection.C.T @ projection.inverse.solve(projection.C[:, [j]].toarray()[:, 0])
        return scores / scores[j], float(scores[j] ** -0.5)

    def projection(self, read: Mask, sd: Array) -> Projection:
        """Return the least-squares problem for readings with these standard deviations."""
        return Projection(self.A, read, sparse.diags_array(sd**2, format="csr"), self.tolerance)

    def sd_of_means(self, rows: int, span: float) -> Array:
        """Return the standard deviations of means over so many rows, and of the hold-ups' rates."""
        return self.sigma * np.where(self.is_holdup, 2**0.5 / span, 1 / rows**0.5)
