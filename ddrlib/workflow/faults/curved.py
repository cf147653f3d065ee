"""The places of faults under nonlinear equations, whose marks change as the plant moves."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ddrlib.checks import Array, Indices, Mask
from ddrlib.estimators.nonlinear_balances import Memory
from ddrlib.models.network import Network
from ddrlib.numerics.elimination import eliminate, equations
from ddrlib.numerics.nonlinear.search import Found
from ddrlib.numerics.nonlinear.tangent import CANCELLED, Tangent
from ddrlib.workflow.equation_rows import AS_WELL, WILD, EquationRows
from ddrlib.workflow.faults.places import Places
from ddrlib.workflow.meters import IDLE, Meter

SAMPLED = 48  # rows of a fault, at most, that are solved for each rival
UNKNOWN = 1e4  # times its noise: a standard deviation that gives an unmeasured variable no say


class CurvedPlaces(Places):
    """Every variable is a stream, and every equation a node, of the equations' usual tangent.

    That tangent tells which faults show, and which look alike. The evidence itself comes from each
    block's own tangent, along a `path` of solutions near the readings.
    """

    is_curved, tolerance = True, CANCELLED

    def __init__(
        self, rows: EquationRows, meters: Mapping[str, Meter], usual: Found, tangent: Tangent
    ) -> None:
        self._rows, self._usual, balances = rows, usual, rows.balances
        self.path = usual.x[None]
        self._units, noise = tangent.scales[:2]
        independent = eliminate(equations(tangent.J), set(range(len(usual.x))), CANCELLED)
        self._kept = np.array(sorted(independent), int)
        self._per_noise = sparse.csr_array(sparse.diags_array(1 / noise))[self._kept]
        slopes = sparse.diags_array(noise) @ tangent.J @ sparse.diags_array(1 / self._units)
        self._leaks = self._per_noise @ _leaks(rows, usual.x)
        super().__init__(Network.from_matrix(slopes, balances.unknowns, balances.nodes), meters)
        R = balances.correlation
        if R.nnz > R.shape[0]:
            self.correlation = sparse.block_diag([R, sparse.eye_array(len(noise))], "csr")

    @classmethod
    def of(
        cls, rows: EquationRows, meters: Mapping[str, Meter], values: Array
    ) -> CurvedPlaces | None:
        """Return the places at the meters' usual readings; None if those have no solution."""
        y = np.full(values.shape[1], np.nan)
        for tag in meters:
            j = rows.balances.columns.position[tag]
            y[j] = _usual_reading(values[:, j])
        usual = rows.solve(y)
        tangent = rows.balances.tangent(usual.x, rows.readings(y))
        if tangent is None or not tangent.projection.independent:
            return None
        return cls(rows, meters, usual, tangent)

    def follow(self, values: Array) -> Mask:
        """Lay the path along these readings. Return the rows in which it ignores a wild one."""
        path, mended = self._rows.path(values)
        self.path = np.where(np.isnan(path), self._usual.x, path)
        return mended

    def path_of(self, j: int) -> Array:
        """Return one variable's values along the path."""
        return self.path[:, j]

    def balances(self) -> sparse.csr_array:
        """Return the independent equations, each in units of its noise."""
        return sparse.hstack([self._per_noise @ self.network.matrix, self._leaks], format="csr")

    def in_blocks(
        self, edges: Indices, y: Array, V: Array
    ) -> tuple[sparse.csr_array, Array, Array]:
        """Return each block's own tangent, the point that it touches, and the variances."""
        points = np.add.reduceat(self.path, edges[:-1]) / np.diff(edges)[:, None]
        tangents = []
        for x in points:
            J = self._rows.balances.search.constraints.jacobian(x)
            J.data[~np.isfinite(J.data)] = 0.0
            tangents.append(J)
        stacked = sparse.block_diag(tangents, "csr")
        count, (_, n), size = len(points), points.shape, len(self.names)
        each = sparse.eye_array(count)
        C = (
            sparse.kron(each, self._per_noise)
            @ stacked
            @ sparse.kron(each, sparse.eye_array(n, size))
        )
        C += sparse.kron(each, sparse.hstack([sparse.csr_array((len(self._kept), n)), self._leaks]))
        origin = np.hstack([points, np.zeros((count, size - n))])
        unread = np.where(self.read[:n], 0.0, (UNKNOWN * self._units) ** 2)
        V = V + np.r_[unread, np.zeros(size - n)] / np.diff(edges)[:, None]
        return sparse.csr_array(C), origin, V

    def excess(self, j: int, means: Array, read: Mask, sd: Array) -> tuple[float, float]:
        """Solve the equations without meter `j`, and compare it with what they say."""
        n, balances = len(self.tags), self._rows.balances
        y = np.where(read, means, np.nan)[:n]
        y[j] = np.nan
        readings = balances.readings(y, sd[:n])
        x = balances.solve(readings, Memory(self._usual)).x
        found = balances.solution(balances.tangent(x, readings))
        error = float(np.hypot(found.sd[j], sd[j]))
        return (float(means[j] - x[j]), error) if read[j] and error > 0 else (np.nan, np.nan)

    def is_near_tie(self, rival: int, best: int, values: Array) -> bool:
        """Solve some rows without each meter. Slopes favour the one that the path was laid for."""
        if not (self.is_stream[rival] and self.is_stream[best]):
            return False
        rows, costs = values[:: len(values) // SAMPLED + 1], []
        for j in (rival, best):
            without = np.where(np.arange(values.shape[1]) == j, np.nan, rows)
            costs.append([self._rows.solve(y, Memory(self._usual)).cost for y in without])
        return bool(np.subtract(*np.minimum(costs, WILD)).sum() < AS_WELL)


def _usual_reading(y: Array) -> float:
    """Return a meter's median, without a shutdown's readings, which would be no guide."""
    y = y[np.isfinite(y)]
    return float(np.median(y[np.abs(y) >= IDLE * np.quantile(np.abs(y), 0.9)]))


def _leaks(rows: EquationRows, x: Array) -> sparse.csr_array:
    """Return the mark of a leak in each equation. One at a node takes its components along."""
    model, position = rows.model, rows.balances.columns.position
    marks = sparse.lil_array(sparse.eye_array(len(model.balances)))
    if model.network is None:
        return sparse.csr_array(marks)
    for i in range(len(model.network.nodes)):
        streams = [model.streams[j] for j in model.network.matrix[[i]].indices]
        flows = np.abs(x[[position[stream] for stream in streams]]) + 1e-300
        for count, part in enumerate(model.components, start=1):
            row = i + count * len(model.network.nodes)
            assays = x[[position[f"{stream}_{part}"] for stream in streams]]
            marks[row, i], marks[row, row] = np.average(assays, weights=flows), 0.0
    return sparse.csr_array(marks)
