"""Where a fault can be, and the mark that it leaves on the balances."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ddrlib.checks import Array, Mask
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

    def __init__(self, network: Network, meters: Mapping[str, Meter]) -> None:
        self.network, self.meters = network, meters
        self.tags = [*network.streams, *network.holdups]
        self.names = [*self.tags, *network.nodes]
        place = np.arange(len(self.names))
        self.is_stream, self.is_leak = place < len(network.streams), place >= len(self.tags)
        self.is_holdup = ~self.is_stream & ~self.is_leak
        leaks = sparse.eye_array(len(network.nodes))
        self.A = sparse.hstack([network.matrix, -network.accumulation, leaks], format="csr")
        self.sigma, self.read = np.zeros(len(place)), self.is_leak.copy()
        for j, tag in enumerate(self.tags):
            if tag in meters:
                self.sigma[j], self.read[j] = meters[tag].typical, True
        self.C = sparse.csc_array(self.projection(self.read, self.sigma).C)
        self.open = (abs(self.C).sum(axis=0) > 0) & (self.is_leak | (self.sigma > 0))

    def projection(self, read: Mask, sd: Array) -> Projection:
        """Return the least-squares problem for readings with these standard deviations."""
        return Projection(self.A, read, sparse.diags_array(sd**2, format="csr"))

    def sd_of_means(self, rows: int, span: float) -> Array:
        """Return the standard deviations of means over so many rows, and of the hold-ups' rates."""
        return self.sigma * np.where(self.is_holdup, 2**0.5 / span, 1 / rows**0.5)
