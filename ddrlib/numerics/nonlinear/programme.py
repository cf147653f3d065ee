"""The nonlinear programme that IPOPT solves for each row of readings."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ddrlib.checks import Array, Mask
from ddrlib.numerics.nonlinear.scales import Scales
from ddrlib.numerics.nonlinear.symbolic import Symbolic

PULL = 1e-8  # too weak to matter, unless nothing else determines a variable
DIGITS = 1e-5  # of its terms, the least unit of a constraint: below it, rounding would be felt
OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "tol": 1e-9,
    "acceptable_tol": 1e-6,
    "acceptable_iter": 4,
    "max_iter": 100,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "bound_mult_init_method": "mu-based",
    "mu_init": 1e-4,  # the start is near the solution, and a wide barrier would push it away
    "constr_mult_init_max": 0.0,  # so that the first step is Gauss and Newton's
    "max_soc": 0,  # a second-order correction may leap to another root
}


class Readings(NamedTuple):
    """One row, with NaN in both fields where a variable has no reading."""

    y: Array
    sigma: Array


class Programme:
    r"""Bai (2006), chapter I, eq. 1, in units of the `Scales`.

    .. math:: \min \tfrac12 e^T R^{-1} e + \tfrac12 s^T s \quad\text{with}\quad c(x) = \epsilon s

    Here e holds the readings' errors in sigmas, and R their correlations. With a tiny `give`
    :math:`\epsilon` the constraints hold to ten digits of their noise, and their slacks s make them
    independent, as IPOPT needs. The last `inequalities` of them need only be at least zero.
    """

    def __init__(
        self,
        constraints: Symbolic,
        inequalities: int,
        correlation: sparse.csr_array,
        limits: tuple[Array, Array],
    ) -> None:
        n, m = correlation.shape[0], constraints.size
        self._R, self._limits = correlation, limits
        self._constraints = constraints  # CasADi holds no reference to a Python function
        self._upper = np.r_[np.zeros(m - inequalities), np.full(inequalities, np.inf)]
        group = csgraph.connected_components(correlation, directed=False)[1]
        self._groups = [np.flatnonzero(group == g) for g in np.flatnonzero(np.bincount(group) > 1)]

        symbol = casadi.SX.sym if constraints.is_exact else casadi.MX.sym
        w, start, scale, first_error, weight, pull = (symbol(name, n) for name in "wxseyp")
        slack, unit, give = (symbol(name, m) for name in "sug")
        inverses = [symbol("inverse", len(members), len(members)) for members in self._groups]
        e = first_error + w
        cost = casadi.dot(weight, e**2) + casadi.dot(pull, w**2) + casadi.sumsqr(slack)
        for members, inverse in zip(self._groups, inverses, strict=True):
            cost += casadi.bilin(inverse, e[members.tolist()], e[members.tolist()])
        unknowns = casadi.vertcat(w, slack)
        given = casadi.vertcat(start, scale, first_error, weight, pull, unit, give)
        given = casadi.vertcat(given, *map(casadi.vec, inverses))
        c = constraints.function(start + scale * w) * unit - give * slack

        options: dict[str, Any] = {"ipopt": OPTIONS, "print_time": False, "calc_lam_p": False}
        options |= {"show_eval_warnings": False, "no_nlp_grad": True}
        if not constraints.is_exact:  # differences give no curvature, so the cost's must serve
            factor, multipliers = symbol("factor"), symbol("multipliers", m)
            hessian = casadi.triu(factor * casadi.hessian(cost / 2, unknowns)[0])
            arguments = [unknowns, given, factor, multipliers]
            options["hess_lag"] = casadi.Function("gauss_newton", arguments, [hessian])
        problem = {"x": unknowns, "p": given, "f": cost / 2, "g": c}
        self._solver = casadi.nlpsol("reconcile", "ipopt", problem, options)

    def solve(
        self, start: Array, readings: Readings, scales: Scales, give: Array, pull: float = PULL
    ) -> tuple[Array, bool]:
        """Search from `start`. Return the end, and whether IPOPT takes it for a solution.

        A variable of zero sigma is held, and one without a reading has a weak `pull` to its start.
        An infinite `give` sets a constraint aside.
        """
        (y, sigma), scale = readings, scales.variables
        noisy, held = sigma > 0, sigma == 0
        weight, inverses = self._weights(noisy)
        size = np.maximum(scales.constraints, DIGITS * scales.terms)
        is_used = np.isfinite(give)
        given = [
            start,
            scale,
            np.where(noisy, (start - y) / scale, 0.0),
            weight,
            pull * np.isnan(sigma),
            is_used / size,
            np.where(is_used, give * scales.constraints / size, 1.0),
            *inverses,
        ]
        lower, upper = (np.where(held, 0.0, (limit - start) / scale) for limit in self._limits)
        unlimited = np.full(len(give), np.inf)
        found = self._solver(
            p=np.concatenate(given),
            lbx=np.r_[lower, -unlimited],
            ubx=np.r_[upper, unlimited],
            lbg=0.0,
            ubg=np.where(is_used, self._upper, 0.0),
        )
        w = found["x"].full()[: len(start), 0]
        x = np.clip(start + scale * w, *self._limits)
        # An interior-point method stops just short of a bound.
        x = np.where(~held & (w - lower < 1e-8), self._limits[0], x)
        x = np.where(~held & (upper - w < 1e-8), self._limits[1], x)
        statistics = self._solver.stats()
        is_rounding = statistics["return_status"] == "Search_Direction_Becomes_Too_Small"
        return x, statistics["success"] or is_rounding

    def cost(self, x: Array, readings: Readings) -> float:
        """Return the chi-square of the readings' errors."""
        noisy = readings.sigma > 0
        e = np.divide(x - readings.y, readings.sigma, out=np.zeros(len(x)), where=noisy)
        weight, inverses = self._weights(noisy)
        pairs = zip(self._groups, inverses, strict=True)
        return float(weight @ e**2 + sum(W @ np.outer(e[g], e[g]).ravel() for g, W in pairs))

    def _weights(self, noisy: Mask) -> tuple[Array, list[Array]]:
        """Return the weights of lone readings, and the flattened inverse of each group's R."""
        weight, inverses = noisy.astype(float), []
        for members in self._groups:
            inverse, read = np.zeros((len(members), len(members))), members[noisy[members]]
            block = np.ix_(noisy[members], noisy[members])
            inverse[block] = np.linalg.inv(self._R[read][:, read].toarray())
            weight[members] = 0.0
            inverses.append(inverse.ravel())
        return weight, inverses
