"""Reconciling totals: weighted least squares on the amounts that flowed and the changes of stock.

No weight depends on the periods, and the answer is linear in the readings. So shifts add up to
days, days to the record, and every node closes over each of them. Sums of a filter's estimates
would not close a tank, and their errors have no simple variance.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddrlib.checks import Array, Indices, Mask
from ddrlib.models.network import Network
from ddrlib.models.signals import size
from ddrlib.numerics.projection import Projection
from ddrlib.workflow.bridges import Bridged, Clock
from ddrlib.workflow.persistence import Persistence, persistence
from ddrlib.workflow.stocks import CELLS_A_BATCH, Stocks

OPEN = 1e5  # times its variance, for a bridge that is to count only where nothing else does
EXACT = 1e-8  # times the least variance, for a value that is to stay as it is
LEANS = 0.05  # the weight of a long bridge in a value, above which that counts as guessed
HORIZON = 500  # rows, of the sums that the weights suit best if errors persist


class Entries(NamedTuple):
    """A row for each period; a column for each stream, then for each hold-up's change."""

    reconciled: Array  # NaN where the meters do not determine it
    variance: Array
    guessed: Array  # the time for which it rests on a long bridge


class Ledger:
    """A record's totals. `meters` are by column: the streams, then the hold-ups.

    `faults` has, for each kept event, its rows and the columns whose balances it upsets.
    """

    def __init__(
        self,
        network: Network,
        clock: Clock,
        meters: Mapping[int, Bridged],
        faults: list[tuple[slice, list[int]]],
    ) -> None:
        self.clock, self._step = clock, float(np.median(clock.dt))
        self.matrix = sparse.csr_array(sparse.hstack([network.matrix, -network.accumulation]))
        streams, columns = len(network.streams), self.matrix.shape[1]
        self._streams, self._columns = streams, columns
        self._flows = {j: meter for j, meter in meters.items() if j < streams}
        self._levels = {j: meter for j, meter in meters.items() if j >= streams}
        read = np.isin(np.arange(columns), list(meters))
        projection = Projection(self.matrix, read, sparse.eye_array(columns, format="csr"))
        self._C, self._recover = projection.C, projection.recover
        self._unobservable = projection.unobservable

        balances = self._C.toarray()
        faulty = (_faulty(balance, faults, len(clock.dt)) for balance in balances)
        found = persistence(balances, faulty, self._flows, self._levels)
        self.is_judged = bool(found)  # whether the record could show how long errors last
        self._noise = {j: found.get(j, Persistence()) for j in meters}
        self._areas = np.r_[np.ones(streams), network.accumulation.sum(axis=0)]
        self._starts, self._weights, self._usual = self._weigh()
        self._paths: dict[int, Array] = {}  # each hold-up at the start of every row, and at the end
        self._unseen: dict[int, Mask] = {}  # the rows in which nothing tells how it moved
        self._stocks = self._settle_stocks() if self._levels else None

    def entries(self, edges: Array) -> Entries:
        """Reconcile the totals from each edge to the next."""
        # A cell lies within one period, and has one set of weights.
        cells = np.union1d(edges, self.clock.t[self._starts])
        firsts = np.searchsorted(cells, edges[:-1])
        period_of = np.searchsorted(edges, cells[:-1], "right") - 1
        stretch_of = np.searchsorted(self.clock.t[self._starts], cells[:-1], "right") - 1
        y, noise, movement, open_time = np.zeros((4, len(cells) - 1, self._columns))
        counts = self._rows_between(edges)
        for j, flow in self._flows.items():
            y[:, j] = self.clock.integral(flow.values, cells)
            noise[:, j], movement[:, j] = self._errors(j, flow, cells, counts[period_of])
            open_time[:, j] = flow.between(flow.gaps.is_long * flow.durations, cells)
        for j, path in self._paths.items():
            y[:, j] = np.diff(np.interp(cells, self.clock.t, path))
            open_time[:, j] = self.clock.integral(self._unseen[j], cells)

        total, variance, guessed = np.zeros((3, len(firsts), self._columns))
        effects = np.empty((*y.shape, len(self._levels)))
        for batch in self._batches(len(y)):
            stretches, which = np.unique(stretch_of[batch], return_inverse=True)
            V = self._weights[stretches]
            M = (np.eye(self._columns) - V[:, :, None] * self._pulls(V))[which]
            x = M @ (M @ y[batch, :, None])  # the second pass removes what rounding left
            x, M = _times(self._recover, x)[:, :, 0], _times(self._recover, M)
            effects[batch] = M[:, :, list(self._levels)]
            # Bridges at one time miss the same movement, so their errors add as sizes.
            unseen = np.einsum("cij,cj->ci", np.abs(M), np.sqrt(movement[batch])) ** 2
            unseen = np.where(movement[batch] > 0, np.minimum(unseen, movement[batch]), unseen)
            gaps = np.flatnonzero(open_time[batch].any(axis=0))
            leans = np.abs(M[:, :, gaps]) * self._areas[:, None] / self._areas[gaps] > LEANS
            leaning = leans * open_time[batch][:, None, gaps]
            periods = period_of[batch]
            np.add.at(total, periods, x)
            np.add.at(variance, periods, np.einsum("cij,cj->ci", M**2, noise[batch]) + unseen)
            np.add.at(guessed, periods, leaning.max(axis=2, initial=0.0))
        if self._stocks is not None:
            # The error that the flows would have with the true stocks is independent of this one.
            nearest = np.round(np.interp(cells, self.clock.t, np.arange(len(self.clock.t))))
            variance += self._stocks.variances(nearest.astype(np.int64), effects, firsts)
        total[:, self._unobservable] = variance[:, self._unobservable] = np.nan
        return Entries(total, variance, guessed)

    def as_measured(self, j: int, meter: Bridged, edges: Array) -> tuple[Array, Array]:
        """Return one meter's own totals, or a hold-up's changes, and their variances."""
        if j >= self._streams:
            # No reading marks the end of the last row, so that row's change is the estimate's.
            last = np.diff(self._paths.get(j, _continued(meter))[-2:])
            path = np.r_[meter.values, meter.values[-1] + last]
            variance = meter.variance * self._noise.get(j, Persistence()).factor(1)
            variance = variance + meter.by_row(2 * meter.gaps.movement)
            at_edges = np.interp(edges, self.clock.t[:-1], variance)
            return np.diff(np.interp(edges, self.clock.t, path)), at_edges[:-1] + at_edges[1:]
        noise, movement = self._errors(j, meter, edges, self._rows_between(edges))
        return self.clock.integral(meter.values, edges), noise + movement

    def _rows_between(self, edges: Array) -> Array:
        return np.diff(np.interp(edges, self.clock.t, np.arange(len(self.clock.t))))

    def _errors(self, j: int, flow: Bridged, edges: Array, counts: Array) -> tuple[Array, Array]:
        """Return the variance of a flow's own errors, and that of the movement that gaps hide.

        Each stretch between two edges is part of a sum of `counts` rows.
        """
        gaps, noise = flow.gaps, self._noise.get(j, Persistence())
        movement, is_shared = gaps.movement * flow.durations**2, _is_lively(flow) | gaps.is_long
        own = self.clock.integral(flow.variance * self.clock.dt, edges) * noise.factor(counts)
        own += flow.between(gaps.leverage * noise.factor(1) + movement * ~is_shared, edges)
        return own, flow.between(movement * is_shared, edges)

    def _weigh(self) -> tuple[Indices, Array, Array]:
        """Cut the rows into stretches, in which the variances that weigh the flows are constant.

        Return each one's first row, its variances by column, and the usual variances.
        """
        rows, horizon = len(self.clock.dt), min(HORIZON, len(self.clock.dt))
        usual, factors = np.zeros(self._columns), {}
        for j, flow in self._flows.items():
            factors[j] = self._noise[j].factor(horizon) + _repetition(flow)
            usual[j] = flow.meter.typical**2 * factors[j]
        sizes = [1e-3 * size(flow.values) for flow in self._flows.values()]
        least = usual[usual > 0].min() if usual.any() else max(sizes, default=0.0) ** 2 or 1.0
        for j, level in self._levels.items():
            # The second term keeps the stocks' equations solvable when exact flows feed a tank.
            noise = level.meter.typical**2 / self._step**2
            usual[j] = max(EXACT * least / self._areas[j] ** 2, 1e-11 * noise)

        changes, steps = np.zeros(rows, bool), {}
        changes[0] = True
        for j, flow in self._flows.items():
            gaps = flow.gaps
            variance = _steadied(flow) * factors[j] + EXACT * least
            lively = _is_lively(flow) * gaps.movement * (gaps.last - gaps.first)
            is_open = gaps.is_long | (gaps.is_missed & (usual[j] == 0))
            variance += flow.by_row(np.where(is_open, OPEN * (usual[j] or least), lively))
            starts = np.r_[0, np.flatnonzero(np.diff(variance)) + 1]
            changes[starts], steps[j] = True, (starts, variance[starts])
        starts = np.flatnonzero(changes)
        weights = np.tile(usual, (len(starts), 1))
        for j, (own, variance) in steps.items():
            weights[:, j] = variance[np.searchsorted(own, starts, "right") - 1]
        return starts, weights, usual

    def _batches(self, count: int) -> Iterator[slice]:
        batch = CELLS_A_BATCH // self._columns**2 + 1
        return (slice(first, first + batch) for first in range(0, count, batch))

    def _pulls(self, variances: Array) -> Array:
        """Return ``C' (C V C')^-1 C`` for each row of variances."""
        C = self._C
        inverse = np.linalg.inv(_times(C, variances[:, :, None] * C.T.toarray()))
        return _times(C.T, _times(C.T, inverse).transpose(0, 2, 1))

    def _settle_stocks(self) -> Stocks:
        """Estimate the hold-ups at every row, from their readings and the flows between them."""
        dt, tanks = self.clock.dt, list(self._levels)
        stretch_of = np.searchsorted(self._starts, np.arange(len(dt)), "right") - 1
        batches = self._batches(len(self._weights))
        pulls = np.concatenate([self._pulls(self._weights[rows])[:, tanks] for rows in batches])
        g = np.zeros((len(dt), len(tanks)))
        for j, flow in self._flows.items():
            g += pulls[stretch_of, :, j] * (flow.values / dt)[:, None]
        for j, level in self._levels.items():
            self._paths[j] = _continued(level)
            g += pulls[stretch_of, :, j] * (np.diff(self._paths[j]) / dt**2)[:, None]
        W = pulls[:, :, tanks][stretch_of] / dt[:, None, None] ** 2

        # The variance of each hold-up's rate: by its own flows if all are read, and as it is.
        at_tanks = abs(self.matrix[:, tanks]).T @ abs(self.matrix)
        if_read = at_tanks.power(2) @ self._usual / self._areas[tanks] ** 4
        known = pulls[:, :, tanks] + np.diag(1e-9 / if_read)
        as_it_is = np.linalg.inv(known).diagonal(axis1=1, axis2=2)
        precision = np.zeros((len(dt) + 1, len(tanks)))
        for i, (j, level) in enumerate(self._levels.items()):
            is_free = (as_it_is[:, i] > 100 * if_read[i])[stretch_of]
            self._unseen[j] = is_free & (level.by_row(level.gaps.is_long) > 0)
            exact = self._usual[j] * self._step**2
            # Where neither flows nor readings tell, a hold-up wanders as it does elsewhere.
            wander = _wander(level) * dt + exact
            unread = ~(level.read & np.r_[level.read[1:], False])
            W[:, i, i] += (is_free & unread) / wander
            # Errors that last count as one within the rows that a stock is averaged over.
            step = float(np.median(as_it_is[stretch_of, i])) * self._step**2
            factor = 1.0
            for _ in range(5):
                factor = self._noise[j].factor(2 * level.meter.typical * np.sqrt(factor / step))
            precision[:-1, i] = level.read / (level.variance * factor + exact)
        stocks = Stocks(W, g, precision)
        for i, j in enumerate(tanks):
            self._paths[j] += stocks.corrections[:, i]
        return stocks


def _times(A: sparse.csr_array, stack: np.ndarray) -> Array:
    """Multiply each matrix of a stack by a sparse one, from the left."""
    count, rows, columns = stack.shape
    product = A @ stack.transpose(1, 0, 2).reshape(rows, count * columns)
    return product.reshape(A.shape[0], count, columns).transpose(1, 0, 2)


def _faulty(balance: Array, faults: list[tuple[slice, list[int]]], count: int) -> Mask:
    """Mark a balance's rows that events touch, unless too few would be left to judge noise by."""
    marked = np.zeros(count, bool)
    for rows, upset in faults:
        marked[rows] |= balance[upset].any()
    return marked & (marked.mean() < 0.75)


def _is_lively(flow: Bridged) -> Mask:
    """Mark the gaps in which the truth may have moved by more than a reading errs."""
    return (flow.gaps.movement > flow.meter.typical**2) & ~flow.gaps.is_held


def _repetition(flow: Bridged) -> float:
    """Return the share by which short gaps and held values raise a total's variance."""
    gaps, noise = flow.gaps, flow.variance @ flow.clock.dt**2
    added = gaps.leverage + gaps.movement * flow.durations**2 * ~_is_lively(flow)
    return float(added[~gaps.is_long].sum() / noise) if noise else 0.0


def _steadied(flow: Bridged) -> Array:
    """Return variances to weigh by. One taken from its own reading would favour low readings."""
    if not flow.meter.share:
        return np.full(len(flow.values), flow.meter.fixed**2)
    variance = flow.variance
    starts = np.arange(0, len(variance), max(32, int(np.sqrt(len(variance)))))
    counts = np.diff(starts, append=len(variance))
    mean = np.repeat(np.add.reduceat(variance, starts) / counts, counts)
    return mean * 16 ** np.trunc(np.log(variance / mean) / np.log(16))  # a shutdown still counts


def _continued(level: Bridged) -> Array:
    """Return a hold-up's values, and one for the end of the last row at its latest slope."""
    t, y = level.clock.t, level.values
    back = max(len(y) - 11, 0)
    return np.r_[y, y[-1] + (y[-1] - y[back]) / (t[-2] - t[back]) * (t[-1] - t[-2])]


def _wander(level: Bridged) -> Array:
    """Return, by row, the variance in unit time of a random walk that errs as its bridge does."""
    gaps, clock = level.gaps, level.clock
    at_end = (gaps.first == 0) | (gaps.last == len(clock.dt))
    variance = np.where(at_end, 3, 12) * gaps.movement + level.meter.typical**2
    rates = level.by_row(variance / level.durations)
    # The last row's change is a guess too, as good as the latest changes were alike.
    last = np.var(np.diff(level.values[-11:]) / clock.dt[-11:-1]) * clock.dt[-1] / 10
    return np.maximum(rates, np.r_[rates[1:], last])
