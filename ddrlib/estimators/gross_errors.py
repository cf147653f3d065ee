"""Tests for biased meters and leaks in a steady-state balance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from ddrlib.checks import Array
from ddrlib.estimators.solution import Linearised
from ddrlib.estimators.steady_state import SteadyState, balances_of, readings_of
from ddrlib.numerics.projection import Projection


@dataclass(frozen=True, eq=False)
class GrossErrors:
    """What `gross_errors` found. Each table has the columns "statistic", "limit" and "suspect".

    Attributes
    ----------
    detected : bool
        Whether the global test fails, that is, `statistic` exceeds `limit`.
    statistic, limit : float
        The global test's chi-square, and its critical value.
    redundancy : int
        Its degrees of freedom: the number of independent balances among the readings.
    measurement_test : DataFrame
        For each redundant meter, its standardised adjustment.
    nodal_test : DataFrame
        For each balance, its standardised imbalance. Nodes that an unmeasured stream joins are
        tested as one, and named like "a + b".
    glr : DataFrame
        The generalised likelihood ratio of a "bias" in each meter and a "leak" at each node,
        largest first, with its "size": the reading's excess, or the flow lost.
    suspects : list of tuple of str
        The meters that serial elimination removed, in order. A tuple of several names holds
        meters that the balances cannot tell apart, given the ones before it.
    """

    detected: bool
    statistic: float
    limit: float
    redundancy: int
    measurement_test: pd.DataFrame
    nodal_test: pd.DataFrame
    glr: pd.DataFrame
    suspects: list[tuple[str, ...]]


def gross_errors(
    estimator: SteadyState, sample: Mapping[str, float], *, alpha: float = 0.05
) -> GrossErrors:
    r"""Test one set of readings for biases and leaks.

    With imbalances :math:`r = C y` of covariance :math:`S = C V C^T`, the global statistic is
    :math:`r^T S^{-1} r`. A fault with signature :math:`f` has the likelihood ratio
    :math:`(f^T S^{-1} r)^2 / f^T S^{-1} f`, and the measurement test is its square root for a bias.
    Serial elimination drops the meter with the largest, for as long as it is significant.

    Parameters
    ----------
    estimator : SteadyState
        The balances and the meters. Its linear problem is tested without the bounds, and a
        nonlinear one is linearised at its solution.
    sample : mapping of str to float
        One reading of each meter, or NaN. For an average, give the estimator the average's sigmas.
    alpha : float
        The chance of a false alarm that each of the tests may have as a whole. Sidak's correction
        shares it among the meters or nodes, which errs on the quiet side.

    Returns
    -------
    GrossErrors

    Examples
    --------
    >>> from ddrlib import Network
    >>> line = Network({"a": {"in": ["F1"], "out": ["F2"]}, "b": {"in": ["F2"], "out": ["F3"]}})
    >>> steady = SteadyState(line, {"F1": 1.0, "F2": 1.0, "F3": 1.0})
    >>> gross_errors(steady, {"F1": 100.0, "F2": 108.0, "F3": 101.0}).suspects
    [('F2',)]
    """
    if not isinstance(estimator, SteadyState):
        raise TypeError(f"gross_errors needs a SteadyState, not {type(estimator).__name__}")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha}")
    balances = balances_of(estimator)
    y, names = readings_of(balances.columns, sample), np.array(balances.columns.variables, object)
    projection, offsets, units, balance_units, _ = first = balances.linearise(y)
    r, redundancy = projection.C @ offsets, len(projection.independent)
    statistic = float(r @ projection.inverse.solve(r)) if redundancy else 0.0
    limit = float(special.chdtri(redundancy, alpha)) if redundancy else np.inf

    meters = names[np.flatnonzero(projection.redundant)]
    bias, bias_size = _likelihood_ratios(projection, projection.C[:, projection.redundant], r)
    weights = projection.node_weights()
    # A leak makes inflow exceed outflow. Next to an unmeasured outlet it leaves no mark.
    signatures = weights[projection.independent]
    marked = abs(signatures).sum(axis=0) > 0
    leak, leak_size = _likelihood_ratios(projection, signatures[:, marked], r)
    nodes = np.array(balances.nodes, object)
    faults = [*(("bias", name) for name in meters), *(("leak", name) for name in nodes[marked])]
    index = pd.MultiIndex.from_tuples(faults, names=["fault", "at"])
    glr = _judged(np.r_[bias, leak], index, _limit(alpha, len(faults)) ** 2)
    glr.insert(
        0, "size", np.r_[bias_size * units[projection.redundant], leak_size * balance_units[marked]]
    )

    B = projection.balances
    spread = np.sqrt(((B @ projection.V) * B).sum(axis=1))
    tested = np.flatnonzero(spread > 0)
    joined = [" + ".join(map(str, nodes[np.sort(weights[[i]].indices)])) for i in tested]
    eliminated = _serial_elimination(balances.linearise, first, y, alpha)
    return GrossErrors(
        detected=statistic > limit,
        statistic=statistic,
        limit=limit,
        redundancy=redundancy,
        measurement_test=_judged(np.sqrt(bias), meters, _limit(alpha, len(meters))),
        nodal_test=_judged(
            np.abs(B @ offsets)[tested] / spread[tested], joined, _limit(alpha, len(tested))
        ),
        glr=glr.sort_values("statistic", ascending=False, kind="stable"),
        suspects=[tuple(names[group]) for group in eliminated],
    )


def _serial_elimination(
    linearise: Callable[[Array], Linearised], first: Linearised, y: Array, alpha: float
) -> list[list[int]]:
    groups, y = [], y.copy()
    projection, offsets = first[:2]
    while projection.independent:
        before = projection.redundant
        ratios = _likelihood_ratios(projection, projection.C[:, before], projection.C @ offsets)[0]
        if ratios.max() <= _limit(alpha, len(ratios)) ** 2:
            break
        # Rounding must not choose among equals.
        y[np.flatnonzero(before)[np.argmax(ratios >= ratios.max() * (1 - 1e-9))]] = np.nan
        projection, offsets = linearise(y)[:2]
        # A meter that loses its redundancy with the suspect would explain the imbalance as well.
        groups.append(np.flatnonzero(before & ~projection.redundant).tolist())
    return groups


def _likelihood_ratios(
    projection: Projection, signatures: sparse.csr_array, r: Array
) -> tuple[Array, Array]:
    """Return the test statistic and the most likely size of the fault in each column."""
    if not projection.independent:
        return np.empty(0), np.empty(0)
    evidence = signatures.T @ projection.inverse.solve(r)
    information = projection.inverse.quadratic_forms(signatures)
    return evidence**2 / information, evidence / information


def _limit(alpha: float, tests: int) -> float:
    """Return the two-sided normal limit at which `tests` tests share a false-alarm rate."""
    return float(-special.ndtri((1 - (1 - alpha) ** (1 / max(tests, 1))) / 2))


def _judged(statistic: Array, index: Sequence[str] | pd.Index, limit: float) -> pd.DataFrame:
    return pd.DataFrame(
        {"statistic": statistic, "limit": limit, "suspect": statistic > limit}, index
    )
