"""Steady-state reconciliation: each row on its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ddrlib.checks import Array, Bounds, Indices, Mask, bound_arrays, by_name, sample_values
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.method import Columns, Method
from ddrlib.models.covariance import covariance_matrix
from ddrlib.models.network import Network
from ddrlib.numerics.compiling import Job
from ddrlib.numerics.constrained import (
    RANK_TOLERANCE,
    Constraints,
    NonlinearProblem,
    respect_bounds,
)
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.record import PUSHED, Flag, Record, least_squares_residuals

PATTERNS_KEPT = 64  # factorisations, one for each pattern of missing readings


class SteadyState(Estimator):
    r"""Weighted least squares under steady-state balances, row by row.

    .. math:: \min_{\hat y} (y - \hat y)^T V^{-1} (y - \hat y) \quad \text{with} \quad A \hat y = 0

    (Bai 2006, chapter I, eqs. 1-3). Unmeasured streams are eliminated first and recovered
    afterwards. One that the balances do not determine is NaN, and flagged "unobservable".

    Parameters
    ----------
    network : Network or None
        The linear balances, without tanks. None if `equalities` holds all the constraints.
    sigma : mapping of str to float, optional
        The standard deviation of each measured variable, in its own unit. Zero means known exactly.
    covariance : DataFrame, optional
        The covariance of further meters whose errors are correlated, labelled on both axes.
    bounds : mapping of str to (lower, upper), optional
        None means no limit.
    equalities, inequalities : callable, optional
        Nonlinear constraints. Each takes a dict of all variables, and returns values that must be
        zero, or at least zero. They may use variables that are not streams, if these are in
        `sigma`, `covariance` or `initial`.
    initial : mapping of str to float, optional
        First guesses of unmeasured variables for the nonlinear solver; 1 by default.

    Notes
    -----
    Linear problems are sparse throughout. Nonlinear ones go to scipy's SLSQP, which is dense and
    finds a local solution. Standard deviations come from the equalities, linearised at the
    solution. They ignore active bounds and inequalities, so an estimate that those have moved is
    flagged "bound".

    Examples
    --------
    >>> splitter = Network({"splitter": {"in": ["feed"], "out": ["top", "bottom"]}})
    >>> steady = SteadyState(splitter, sigma={"feed": 1.0, "top": 1.0, "bottom": 1.0})
    >>> result = steady.run(pd.DataFrame({"feed": [103.0], "top": 60.0, "bottom": 40.0}))
    >>> result.estimate.round(6).to_numpy()
    array([[102.,  61.,  41.]])
    """

    def __init__(
        self,
        network: Network | None,
        sigma: Mapping[str, float] | None = None,
        *,
        covariance: pd.DataFrame | None = None,
        bounds: Bounds | None = None,
        equalities: Constraints | None = None,
        inequalities: Constraints | None = None,
        initial: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(network, Network) and (network is not None or equalities is None):
            raise TypeError("SteadyState needs a Network (see Network.from_matrix), or equalities")
        if network and network.holdups:
            raise ValueError(
                f"the network has tanks ({', '.join(network.holdups)}): use a dynamic method, or "
                "network.without_holdups() if their levels are steady"
            )
        nonlinear = equalities is not None or inequalities is not None
        streams = network.streams if network else ()
        guess = {} if initial is None else dict(initial)
        sigma = by_name(sigma, None if nonlinear else streams, or_zero=True)
        reads = [*sigma, *getattr(covariance, "index", ())]
        if not reads:
            raise ValueError("sigma is empty, so nothing is measured")
        names = list(dict.fromkeys([*streams, *reads, *guess])) if nonlinear else list(streams)

        columns = Columns(names, reads)
        V, limits = covariance_matrix(names, sigma, covariance), bound_arrays(bounds or {}, names)
        self._balances = balances = Balances(network, columns, V, limits)
        if nonlinear:
            start = np.array([guess.get(name, 1.0) for name in names], float)
            balances.add(
                NonlinearProblem(names, balances.A, equalities, inequalities, limits, start)
            )
        self._method = balances.method()

    def classify(self, sample: Mapping[str, float] | None = None) -> pd.Series:
        """Say what the balances can do for each variable (Bai 2006, chapter I, section 2.1).

        Parameters
        ----------
        sample : mapping of str to float, optional
            Readings, so that missing ones count as unmeasured. Nonlinear constraints need them,
            since the answer holds at the solution.

        Returns
        -------
        Series
            By variable: "redundant" (measured, and checked by the others), "non-redundant",
            "known" (exactly), "observable" (unmeasured, but determined) or "unobservable".
        """
        balances = self._balances
        if sample is not None:
            projection = balances.linearise(balances.vector(sample))[0]
        elif balances.nonlinear:
            raise ValueError("nonlinear constraints are classified at a solution, so give a sample")
        else:
            projection = balances.pattern(balances.measured)[0]
        masks = [projection.redundant, projection.noisy, projection.read, projection.unobservable]
        kinds = np.select(
            masks, ["redundant", "non-redundant", "known", "unobservable"], "observable"
        )
        return pd.Series(kinds, list(balances.columns.variables))


class Solution(NamedTuple):
    """The estimates of some rows, NaN where there are none. One row of a field may serve all."""

    x: Array
    sd: Array
    noise: Array  # the variances of the readings
    bound: Any = False  # whether an estimate sits on a bound, or has been moved by one


class Balances:
    """The problem ``A x = 0`` for readings of covariance `V`, within the `limits`."""

    def __init__(
        self,
        network: Network | None,
        columns: Columns,
        V: sparse.csr_array,
        limits: tuple[Array, Array],
    ) -> None:
        self.columns, self.V, self.limits = columns, V, limits
        self.A = sparse.csr_array(network.matrix if network else (0, 0), copy=True)
        self.A.resize((self.A.shape[0], len(columns.variables)))
        self.nodes = list(network.nodes) if network else []
        self.measured = np.zeros(len(columns.variables), bool)
        self.measured[columns.read_positions] = True
        self.nonlinear: NonlinearProblem | None = None
        self._patterns: dict[bytes, tuple[Projection, Array]] = {}

    def add(self, nonlinear: NonlinearProblem) -> None:
        """Add nonlinear constraints."""
        self.nonlinear = nonlinear
        self.nodes += [f"equality {i + 1}" for i in range(nonlinear.n_equalities)]

    def method(self) -> Method:
        """Return the method that solves this problem for each row."""
        return Method(self.columns, Job(_reconcile, self), (), uses_time=False)

    def solve(self, y: Array) -> Solution:
        """Reconcile rows that miss the same readings."""
        lower, upper = self.limits
        if self.nonlinear:
            x = np.array([self.nonlinear.solve(row, self.V) for row in y])
            sd, free = np.full((2, *y.shape), np.nan)
            for k in np.flatnonzero(~np.isnan(x).any(axis=1)):
                tangent = self._tangent(self.nonlinear, x[k], y[k])
                sd[k], free[k] = np.sqrt(tangent.variance()), x[k] + tangent.solve(y[k] - x[k])
        else:
            projection, sd = self.pattern(~np.isnan(y[0]))
            unbounded = projection.solve(y.T)  # Bai's eq. 3
            free = np.where(projection.consistent(unbounded, y.T), unbounded, np.nan).T
            broken = np.flatnonzero(((free < lower) | (free > upper)).any(axis=1))
            if not broken.size:
                return Solution(free, sd, self.V.diagonal())
            x = free.copy()
            for k in broken:
                x[k] = respect_bounds(projection, x[k], lower, upper)
        moved = np.abs(x - free)
        on_limit = (np.minimum(x - lower, upper - x) <= 1e-3 * sd) & (moved > 0)
        bound = ((moved > PUSHED * sd) | on_limit) & (sd > 0) & (lower < upper)
        return Solution(x, sd, self.V.diagonal(), bound)

    def pattern(self, read: Mask) -> tuple[Projection, Array]:
        """Return the linear problem with these readings, and its standard deviations."""
        found = self._patterns.get(read.tobytes())
        if found is None:
            if len(self._patterns) >= PATTERNS_KEPT:
                self._patterns.clear()
            projection = Projection(self.A, read, self.V)
            found = self._patterns[read.tobytes()] = projection, np.sqrt(projection.variance())
        return found

    def linearise(self, y: Array) -> tuple[Projection, Array]:
        """Return the linear problem for one row, and readings' offsets that its balances act on."""
        if not self.nonlinear:
            return self.pattern(~np.isnan(y))[0], np.nan_to_num(y)
        x = self.nonlinear.solve(y, self.V)
        if np.isnan(x).any():
            raise RuntimeError("no solution was found for this sample; try other `initial` values")
        return self._tangent(self.nonlinear, x, y), np.nan_to_num(y - x)

    def vector(self, sample: Mapping[str, float]) -> Array:
        """Return a sample as a row of readings."""
        y = np.full(len(self.measured), np.nan)
        y[self.columns.read_positions] = sample_values(sample, self.columns.reads)
        return y

    def _tangent(self, nonlinear: NonlinearProblem, x: Array, y: Array) -> Projection:
        return Projection(nonlinear.jacobian(x), ~np.isnan(y), self.V, RANK_TOLERANCE)


def _reconcile(
    balances: Balances, _memory: tuple[()], record: Record, first: int, last: int
) -> None:
    """Estimate these rows, all at once where they miss the same readings."""
    read = ~np.isnan(record.readings[first:last])
    for rows in alike_rows(read):
        y = record.readings[first + rows]
        x, sd, noise, bound = balances.solve(y)
        failed = np.isnan(x).any(axis=1, keepdims=True)
        flags = np.where(balances.measured & ~read[rows[0]], Flag.MISSING, Flag.NONE)
        flags = np.where(bound, Flag.BOUND, flags)
        flags = np.where(np.isnan(sd), Flag.UNOBSERVABLE, flags)
        record.flags[first + rows] = np.where(failed, Flag.FAILED, flags)
        record.estimate[first + rows] = np.where(failed | np.isnan(sd), np.nan, x)
        record.sd[first + rows] = np.where(failed, np.nan, sd)
        record.residuals[first + rows] = least_squares_residuals(y, x, sd, noise)


def alike_rows(read: Mask) -> Sequence[Indices]:
    """Group the numbers of equal rows."""
    packed = np.ascontiguousarray(np.packbits(read, axis=1))
    as_one_value = packed.view(f"V{packed.shape[1]}").ravel()  # far quicker to sort than rows
    patterns = np.unique(as_one_value, return_inverse=True)[1]
    order = np.argsort(patterns, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1)


def balances_of(estimator: SteadyState) -> Balances:
    """Return the problem that an estimator solves."""
    return estimator._balances  # noqa: SLF001
