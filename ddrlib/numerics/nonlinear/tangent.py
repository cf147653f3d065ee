"""The linear problem at a solution, which tells what is determined and how well."""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ddrlib.checks import Array
from ddrlib.numerics.nonlinear.collapse import STILL, dodged
from ddrlib.numerics.nonlinear.programme import Readings
from ddrlib.numerics.nonlinear.scales import scales_at
from ddrlib.numerics.nonlinear.symbolic import Symbolic
from ddrlib.numerics.projection import Projection

CANCELLED = 1e-7  # a solution leaves about 1e-10 of slopes that should cancel
STEEP = 1e30
PROBES = 24  # directions in which the curvature is tried
REACH = 0.1  # standard deviations along each


class Tangent:
    """The first `equalities` of the `constraints`, linearised at their solution `x`.

    Attributes
    ----------
    scales : the units of the variables and constraints in `projection`
    projection : the least-squares problem for the variables' departures from `x`
    """

    def __init__(
        self,
        constraints: Symbolic,
        equalities: int,
        x: Array,
        readings: Readings,
        correlation: sparse.csr_array,
    ) -> None:
        self.x, self.sigma = x, readings.sigma
        self._constraints, self._equalities = constraints, equalities
        linear = constraints.jacobian(x)
        linear.data[~constraints.is_linear[linear.indices]] = 0.0
        # The noise that the linear equations pass on, which no small slope can inflate.
        self._noise = scales_at(x, linear, readings.sigma).variables
        J = _slopes_that_count(constraints, x, readings.sigma, self._noise)
        self.scales = scales_at(x, J, readings.sigma)
        J.data *= np.repeat(self.scales.variables, np.diff(J.indptr))
        J.data /= self.scales.constraints[J.indices]
        self.J = sparse.csr_array(J if equalities == J.shape[0] else J[:equalities])
        self._noisy, self._unread = readings.sigma > 0, np.isnan(readings.y)
        R = correlation.copy()
        R.data *= self._noisy[R.indices] & np.repeat(self._noisy, np.diff(R.indptr))
        self.projection = Projection(self.J, ~self._unread, R, CANCELLED)
        self.offsets = np.nan_to_num(readings.y - x) / self.scales.variables

    def is_sound(self) -> bool:
        """Return whether the equalities are far enough from a singular point to be solved."""
        if not self.projection.independent:
            return True
        errors = _probes(len(self.x))[:, 0] * self._noisy
        try:
            moves = self.projection.solve(errors)
        except RuntimeError:  # SuperLU has met a zero
            return False
        return bool((np.abs(self.J @ moves) <= 1e-3 * (1 + abs(self.J) @ np.abs(moves))).all())

    def unbounded(self) -> Array:
        """Return where the estimates would be without the bounds and the inequalities."""
        return self.x + self.scales.variables * self.projection.solve(self.offsets)

    def linear_sd(self, derived: Symbolic) -> tuple[Array, sparse.csr_array]:
        """Return the standard deviations of the variables, then of some functions of them.

        They are NaN for what the readings leave free. The slopes of all these come second.
        """
        combinations = sparse.diags_array(self.scales.variables, format="csr")
        if not derived.size:
            return np.sqrt(self.projection.variance(combinations)), combinations
        slopes = derived.jacobian(self.x)
        slopes.data *= np.repeat(self.scales.variables, np.diff(slopes.indptr))
        is_undefined = ~np.isfinite(slopes.sum(axis=1) + derived(self.x))
        slopes.data[~np.isfinite(slopes.data)] = 0.0
        combinations = sparse.vstack([combinations, slopes], format="csr")
        sd = np.sqrt(self.projection.variance(combinations))
        sd[len(self.x) :][is_undefined] = np.nan
        return sd, combinations

    def sd(self, derived: Symbolic) -> Array:
        """Return the same, but NaN too where curvature outweighs slope.

        Such a value is determined in name only, like the assay of a stream that may be still.
        """
        n, scale = len(self.x), self.scales.variables
        sd, combinations = self.linear_sd(derived)
        in_doubt = np.r_[self._unread & (sd[:n] > 3 * self._noise), ~np.isnan(sd[n:])]
        is_linear = self._constraints.is_linear.all() and derived.is_linear.all()
        if is_linear or not in_doubt.any():
            return sd

        moves = self.projection.solve(_probes(n) * self._noisy[:, None])
        first, second = combinations @ moves, combinations @ self._closing(moves)
        if derived.size:
            second[n:] += self._second_order(derived, moves)
        # Slopes may cancel by chance, as at a maximum. That is no sign of a loose value.
        uncancelled = np.sqrt((combinations**2).sum(axis=1))
        is_curved = in_doubt & (_rms(second) > np.maximum(_rms(first), uncancelled))
        if is_curved[n:].any():
            # Slopes overstate the changes near a pole, but understate those of a product of zeros.
            moved = derived(self.x[:, None] + scale[:, None] * moves)
            changes = np.abs(moved - derived(self.x)[:, None])
            expected = np.median(np.abs(first[n:]), axis=1)
            is_flat = is_curved[n:] & (np.median(changes, axis=1) > 2 * expected)
            sd[n:][is_flat] = _rms(changes)[is_flat]
            is_curved[n:] &= ~is_flat
        return np.where(is_curved, np.nan, sd)

    def _second_order(self, f: Symbolic, moves: Array) -> Array:
        """Return what the slopes of `f` miss of its change over each of these moves."""
        steps = REACH * self.scales.variables[:, None] * moves
        missed = f(self.x[:, None] + steps) - f(self.x)[:, None] - f.jacobian(self.x) @ steps
        return np.where(np.isfinite(missed), missed, 0.0) / REACH**2

    def _closing(self, moves: Array) -> Array:
        """Return the cheapest ways back to the equalities, after these moves along the tangent."""
        misses = self._second_order(self._constraints, moves) / self.scales.constraints[:, None]
        misses = misses[: self._equalities] * (abs(self.J).sum(axis=1) > 0)[:, None]
        (m, n), J = self.J.shape, self.J.tocoo()
        # Tiny terms make room for free variables and dependent equalities.
        weights = np.r_[np.select([self._noisy, self._unread], [1.0, 1e-12], 1e20), [-1e-12] * m]
        diagonal = np.arange(n + m)
        places = np.r_[diagonal, n + J.row, J.col], np.r_[diagonal, J.col, n + J.row]
        K = sparse.csc_array((np.r_[weights, J.data, J.data], places))
        return splu(K).solve(np.vstack([np.zeros((n, misses.shape[1])), -misses]))[:n]


def _slopes_that_count(
    constraints: Symbolic, x: Array, sigma: Array, noise: Array
) -> sparse.csc_array:
    """Return the slopes at a solution, without those that only rounding keeps from zero."""
    J = constraints.jacobian(x)
    # A root is infinitely steep at zero, which is where a bound may have put it.
    J.data = np.nan_to_num(J.data, posinf=STEEP, neginf=-STEEP)
    # A slope such as T2 - T1 has cancelled if it is nothing beside what the noise makes of it.
    nudged = constraints.jacobian(x + noise * np.abs(_probes(len(x))[:, 0])).data
    is_nothing = np.abs(J.data) < CANCELLED * np.abs(np.where(np.isfinite(nudged), nudged, 0.0))
    # Unless an unmeasured variable has grown huge to make up for it, so that a meter would notice.
    columns, finest = np.repeat(np.arange(len(x)), np.diff(J.indptr)), np.full(J.shape[0], np.inf)
    is_meter = (sigma[columns] > 0) & (J.data != 0) & ~is_nothing
    np.minimum.at(finest, J.indices[is_meter], np.abs(J.data * sigma[columns])[is_meter])
    is_felt = np.isnan(sigma[columns]) & (np.abs(J.data * x[columns]) > STILL * finest[J.indices])
    J.data[is_nothing & ~is_felt] = 0.0
    at_zero = (np.abs(x) < STILL * noise) & (sigma != 0)
    J.data[dodged(constraints, x, sigma, at_zero)[J.indices]] = 0.0
    return J


def _rms(x: Array) -> Array:
    return np.sqrt(np.mean(x**2, axis=1))


@functools.lru_cache(4)
def _probes(n: int) -> Array:
    """Return errors of one sigma, which are the same for every row and every run."""
    return np.random.default_rng(0).standard_normal((n, PROBES))
