"""Row-by-row reconciliation of a long record, with sigmas that may follow the readings."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from ddrlib.checks import Array, bound_arrays
from ddrlib.estimators.method import Columns
from ddrlib.estimators.solution import Solution
from ddrlib.estimators.steady_state import Balances
from ddrlib.models.covariance import covariance_matrix
from ddrlib.models.network import Network
from ddrlib.numerics.record import Record
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.prepare import Readings


def nodes_without_tanks(network: Network) -> sparse.csr_array:
    """Return the balances that hold at every moment, with a column for each stream."""
    tanks = sparse.csc_array(network.accumulation).indices
    return sparse.csr_array(network.matrix[np.setdiff1d(np.arange(len(network.nodes)), tanks)])


class RowBalances(Balances):
    """Steady-state balances, for meters whose noise may be a share of the reading."""

    def __init__(self, network: Network, meters: Mapping[str, Meter]) -> None:
        streams, sigma = network.streams, {tag: meter.typical for tag, meter in meters.items()}
        V = covariance_matrix(streams, sigma, None)
        super().__init__(network, Columns(streams, list(meters)), V, bound_arrays({}, streams))
        self._meters = meters

    def run(self, readings: Readings, on_rows: Callable[[float], object] | None = None) -> Record:
        """Reconcile every row. The record shares the readings' memory, as they may be many."""
        y = readings.values
        record = Record(
            t=readings.table.index.to_numpy(),
            readings=y,
            estimate=np.empty_like(y),
            sd=np.empty_like(y),
            flags=np.zeros_like(y, np.int8),
            residuals=np.empty_like(y, np.float32),
        )
        self.method().job.fill((), record, rows=len(y), on_rows=on_rows)
        return record

    def solve(self, y: Array) -> Solution:
        """Reconcile rows that miss the same readings."""
        if not any(meter.share for meter in self._meters.values()):
            return super().solve(y)
        sd = np.zeros(y.shape)
        for tag, meter in self._meters.items():
            j = self.columns.position[tag]
            sd[:, j] = np.where(np.isnan(y[:, j]), 0.0, meter.sd(y[:, j]))
        projection = self.pattern(~np.isnan(y[0]))[0]
        x, variance = projection.solve_each(y, sd**2)
        x = np.where(projection.consistent(x.T, y.T)[:, None], x, np.nan)
        return Solution(x, np.sqrt(variance), sd**2)
