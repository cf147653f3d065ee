"""Steady-state reconciliation: each row on its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ddrlib.checks import Array, Bounds, Indices, Mask, bound_arrays, by_name, sample_values
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.method import Columns, Method
from ddrlib.estimators.solution import Linearised, Solution, is_bound
from ddrlib.models.covariance import covariance_matrix
from ddrlib.models.equations import Equations
from ddrlib.models.network import Network
from ddrlib.numerics.compiling import Job
from ddrlib.numerics.constrained import respect_bounds
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.record import Record

if TYPE_CHECKING:
    from ddrlib.estimators.nonlinear_balances import NonlinearBalances

Constraints: TypeAlias = Callable[[dict[str, float]], Any]

PATTERNS_KEPT = 64  # factorisations, one for each pattern of missing readings


class SteadyState(Estimator):
    r"""Weighted least squares under steady-state balances, row by row.

    .. math:: \min_{\hat y} (y - \hat y)^T V^{-1} (y - \hat y) \quad \text{with} \quad A \hat y = 0

    (Bai 2006, chapter I, eqs. 1-3; solved in Bagajewicz and Jiang 2000, eq. 7). Unmeasured streams
    are eliminated first and recovered afterwards. One that the balances do not determine is NaN,
    and flagged "unobservable".

    Parameters
    ----------
    network : Network, Equations or None
        The balances, without tanks or rates. None if `equalities` holds all the constraints.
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
        First guesses of unmeasured variables for the nonlinear solver. By default they come from
        the readings and the linear balances. Give them if the equations have several solutions.

    Notes
    -----
    Linear problems are sparse throughout. So are nonlinear ones, which go to IPOPT, each row
    starting from the last. Their standard deviations come from the equalities, linearised at the
    solution. The parameters and derived quantities of `Equations` are columns of the result.
    Standard deviations ignore active bounds and inequalities, so an estimate that those have moved
    is flagged "bound".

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
        network: Network | Equations | None,
        sigma: Mapping[str, float] | None = None,
        *,
        covariance: pd.DataFrame | None = None,
        bounds: Bounds | None = None,
        equalities: Constraints | None = None,
        inequalities: Constraints | None = None,
        initial: Mapping[str, float] | None = None,
    ) -> None:
        has_balances = isinstance(network, Network | Equations)
        if not has_balances and (network is not None or equalities is None):
            raise TypeError(
                "SteadyState needs a Network (see Network.from_matrix), Equations, or equalities"
            )
        if isinstance(network, Network) and network.holdups:
            raise ValueError(
                f"the network has tanks ({', '.join(network.holdups)}): use a dynamic method, or "
                "network.without_holdups() if their levels are steady"
            )
        if isinstance(network, Equations) and network.states:
            raise ValueError(
                f"the model has rates or tanks ({', '.join(network.states)}): use a dynamic method"
            )
        has_functions = equalities is not None or inequalities is not None
        own = (
            network.variables if isinstance(network, Equations) else getattr(network, "streams", ())
        )
        names = network.names if isinstance(network, Equations) else own
        sigma = by_name(sigma, None if has_functions else names, or_zero=True)
        reads = [*sigma, *getattr(covariance, "index", ())]
        if not reads:
            raise ValueError("sigma is empty, so nothing is measured")

        self._balances: Balances | NonlinearBalances
        if isinstance(network, Network) and not has_functions:
            V, limits = covariance_matrix(own, sigma, covariance), bound_arrays(bounds or {}, own)
            self._balances = Balances(network, Columns(own, reads), V, limits)
        else:
            from ddrlib.estimators import nonlinear_balances  # it alone needs CasADi

            self._balances = nonlinear_balances.NonlinearBalances(
                network,
                sigma,
                covariance=covariance,
                bounds=bounds,
                functions=(equalities, inequalities),
                initial=initial,
            )
        self._method = self._balances.method()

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
            linearised = balances.linearise(readings_of(balances.columns, sample))
            projection, sd = linearised.projection, linearised.sd
        elif isinstance(balances, Balances):
            projection, sd = balances.pattern(balances.measured)
        else:
            raise ValueError("nonlinear constraints are classified at a solution, so give a sample")
        kinds = np.where(np.isnan(sd), "unobservable", "observable").astype(object)
        read = np.flatnonzero(projection.read)
        masks = [projection.redundant[read], projection.noisy[read]]
        kinds[read] = np.select(masks, ["redundant", "non-redundant"], "known")
        return pd.Series(kinds.tolist(), list(balances.columns.variables))


class Balances:
    """The problem ``A x = 0`` for readings of covariance `V`, within the `limits`."""

    def __init__(
        self,
        network: Network,
        columns: Columns,
        V: sparse.csr_array,
        limits: tuple[Array, Array],
    ) -> None:
        self.columns, self.V, self.limits = columns, V, limits
        self.A, self.nodes = network.matrix.copy(), list(network.nodes)
        self.measured = np.zeros(len(columns.variables), bool)
        self.measured[columns.read_positions] = True
        self._patterns: dict[bytes, tuple[Projection, Array]] = {}

    def method(self) -> Method:
        """Return the method that solves this problem for each row."""
        return Method(self.columns, Job(_reconcile, self), (), uses_time=False)

    def solve(self, y: Array) -> Solution:
        """Reconcile rows that miss the same readings."""
        lower, upper = self.limits
        projection, sd = self.pattern(~np.isnan(y[0]))
        unbounded = projection.solve(y.T)  # Bai's eq. 3
        free = np.where(projection.consistent(unbounded, y.T), unbounded, np.nan).T
        broken = np.flatnonzero(((free < lower) | (free > upper)).any(axis=1))
        if not broken.size:
            return Solution(free, sd, self.V.diagonal())
        x = free.copy()
        for k in broken:
            x[k] = respect_bounds(projection, x[k], lower, upper)
        return Solution(x, sd, self.V.diagonal(), is_bound(x, free, sd, self.limits))

    def pattern(self, read: Mask) -> tuple[Projection, Array]:
        """Return the linear problem with these readings, and its standard deviations."""
        found = self._patterns.get(read.tobytes())
        if found is None:
            if len(self._patterns) >= PATTERNS_KEPT:
                self._patterns.clear()
            projection = Projection(self.A, read, self.V)
            found = self._patterns[read.tobytes()] = projection, np.sqrt(projection.variance())
        return found

    def linearise(self, y: Array) -> Linearised:
        """Return the problem for one row of readings."""
        projection, sd = self.pattern(~np.isnan(y))
        return Linearised(
            projection, np.nan_to_num(y), np.ones(len(y)), np.ones(len(self.nodes)), sd
        )


def _reconcile(
    balances: Balances, _memory: tuple[()], record: Record, first: int, last: int
) -> None:
    """Estimate these rows, all at once where they miss the same readings."""
    for rows in alike_rows(~np.isnan(record.readings[first:last])):
        solution = balances.solve(record.readings[first + rows])
        solution.write(record, first + rows, balances.measured)


def readings_of(columns: Columns, sample: Mapping[str, float]) -> Array:
    """Return a sample as a row of readings."""
    y = np.full(len(columns.variables), np.nan)
    y[columns.read_positions] = sample_values(sample, columns.reads)
    return y


def alike_rows(read: Mask) -> Sequence[Indices]:
    """Group the numbers of equal rows."""
    packed = np.ascontiguousarray(np.packbits(read, axis=1))
    as_one_value = packed.view(f"V{packed.shape[1]}").ravel()  # far quicker to sort than rows
    patterns = np.unique(as_one_value, return_inverse=True)[1]
    order = np.argsort(patterns, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1)


def balances_of(estimator: SteadyState) -> Balances | NonlinearBalances:
    """Return the problem that an estimator solves."""
    return estimator._balances  # noqa: SLF001
