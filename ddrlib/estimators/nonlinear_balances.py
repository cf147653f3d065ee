"""Steady-state reconciliation under nonlinear constraints: the problem that each row poses."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np
import pandas as pd
from scipy import sparse

from ddrlib.checks import Array, Bounds, bound_arrays, check_known, starting_values
from ddrlib.estimators.method import Columns, Method
from ddrlib.estimators.namesakes import first_guesses
from ddrlib.estimators.solution import FAR, Linearised, Solution, is_bound
from ddrlib.estimators.steady_state import Constraints
from ddrlib.models.covariance import covariance_matrix
from ddrlib.models.equations import Equations
from ddrlib.models.expressions import Expression
from ddrlib.models.network import Network
from ddrlib.numerics.compiling import Job
from ddrlib.numerics.nonlinear.programme import Readings
from ddrlib.numerics.nonlinear.search import Found, Search
from ddrlib.numerics.nonlinear.symbolic import FUNCTIONS, Symbolic, agrees, traced_if_true
from ddrlib.numerics.nonlinear.tangent import Tangent
from ddrlib.numerics.record import Record

PATIENCE = 3  # failed rows in a row

# The search tries points at which the equations have no value, and checks what it finds.
quietly = np.errstate(all="ignore")


@dataclass
class Memory:
    """The last row that was solved, from which the next one starts, and the failures since."""

    last: Found | None = None
    failures: int = 0

    def keep(self, found: Found) -> Found:
        """Take note of a row's solution, and return it."""
        if np.isfinite(found.cost):
            self.last, self.failures = found, 0
        else:
            self.failures += 1
        return found


class NonlinearBalances:
    """Bai (2006), chapter I, eq. 1, with the arguments of `SteadyState`.

    The `functions` are the user's equalities and inequalities. The columns are the `unknowns`, then
    the model's derived quantities, then any `further` formulas.
    """

    def __init__(
        self,
        model: Network | Equations | None,
        sigma: Mapping[str, float],
        *,
        covariance: pd.DataFrame | None = None,
        bounds: Bounds | None = None,
        functions: tuple[Constraints | None, Constraints | None] = (None, None),
        initial: Mapping[str, float] | None = None,
        further: Mapping[str, Expression] | None = None,
    ) -> None:
        self._model = Equations(network=model) if isinstance(model, Network) else model
        self._functions, self._further = functions, dict(further or {})
        reads = [*sigma, *getattr(covariance, "index", ())]
        guess = {} if initial is None else dict(initial)
        own, derived, self.nodes = [], [], []
        if self._model:
            own = [*self._model.variables, *self._model.parameters]
            derived, self.nodes = list(self._model.derived), list(self._model.balances)
            guess = self._model.parameters | guess
            for name in {*reads, *guess, *(bounds or {})} & {*derived, *self._model.constants}:
                raise ValueError(
                    f"{name!r} is derived or constant, so it has no sigma, bound or first guess; "
                    "make it a variable, with an equation of its own"
                )
        # Nothing tells which variables a function uses, so the other arguments name them.
        self.unknowns = names = (
            list(dict.fromkeys([*own, *reads, *guess])) if any(functions) else own
        )
        check_known(guess, names, "name in initial")
        self.columns = Columns([*names, *derived, *self._further], reads)
        self.limits, self._given = bound_arrays(bounds or {}, names), starting_values(guess, names)
        self.measured = np.isin(self.columns.variables, reads)

        V = covariance_matrix(names, sigma, covariance)
        self.sigma = np.sqrt(V.diagonal())
        inverse = sparse.diags_array(1 / np.where(self.sigma > 0, self.sigma, 1.0))
        R = sparse.triu(inverse @ V @ inverse, 1)
        self.correlation = sparse.csr_array(R + R.T + sparse.eye_array(len(names)))

        self._example = np.clip(np.nan_to_num(self._given, nan=1.0), *self.limits)
        sizes = [len(self._call(f, self._example)) for f in functions]  # a misspelt name fails now
        self.nodes += [f"equality {i + 1}" for i in range(sizes[0])]
        self._inequalities, self._retraced = sizes[1], 0

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("search", "derived")}

    def method(self) -> Method:
        """Return the method that solves this problem for each row."""
        return Method(self.columns, Job(_reconcile, self), Memory(), uses_time=False)

    def readings(self, y: Array, sigma: Array | None = None) -> Readings:
        """Return a row of a record as the solver takes it, with sigmas of its own if need be."""
        y = y[: len(self.unknowns)]
        return Readings(y, np.where(np.isnan(y), np.nan, self.sigma if sigma is None else sigma))

    @quietly
    def solve(self, readings: Readings, memory: Memory) -> Found:
        """Find the solution for one row."""
        self._follow_functions(np.where(np.isnan(readings.y), self._example, readings.y))
        guesses = first_guesses(self.unknowns, readings.y, self._given)
        if memory.failures >= PATIENCE:  # more starts would only make a long record fail slowly
            guesses = itertools.islice(guesses, 1)
        return self.search.solve(readings, memory.last, guesses)

    @quietly
    def tangent(self, x: Array, readings: Readings) -> Tangent | None:
        """Linearise the equalities at a solution; None if there is none, or rounding swamps it."""
        if np.isnan(x).any():
            return None
        tangent = Tangent(self.search.constraints, len(self.nodes), x, readings, self.correlation)
        return tangent if tangent.is_sound() else None

    @quietly
    def solution(self, tangent: Tangent | None) -> Solution:
        """Complete a solution with the derived quantities, and all the standard deviations."""
        if tangent is None:
            nothing = np.full(len(self.measured), np.nan)
            return Solution(nothing[None], nothing, nothing)
        sd, unbounded = tangent.sd(self.derived), tangent.unbounded()
        values, free = (np.nan_to_num(np.r_[v, self.derived(v)]) for v in (tangent.x, unbounded))
        bound, none = np.zeros(len(values), bool), np.full(self.derived.size, np.inf)
        if self._inequalities or np.isfinite(self.limits).any():
            limits = np.r_[self.limits[0], -none], np.r_[self.limits[1], none]
            bound = is_bound(values, free, sd, limits)
        # The test of misfit knows how residuals scatter without bounds, which noise may well break.
        fitted = np.where(np.abs(values - free) > FAR * sd, values, free)
        return Solution(values[None], sd, np.r_[tangent.sigma**2, none], bound, fitted)

    @quietly
    def linearise(self, y: Array) -> Linearised:
        """Return the linear problem at the solution for one row of readings."""
        readings = self.readings(y)
        if (tangent := self.tangent(self.solve(readings, Memory()).x, readings)) is None:
            raise RuntimeError("no solution was found for this sample; try other `initial` values")
        units, balance_units = (
            tangent.scales.variables,
            tangent.scales.constraints[: len(self.nodes)],
        )
        sd = tangent.sd(self.derived)
        return Linearised(tangent.projection, tangent.offsets, units, balance_units, sd)

    @cached_property
    def search(self) -> Search:
        """The solver. It is set up when it is first needed, and cannot be pickled."""
        n, size = len(self.unknowns), len(self.nodes) + self._inequalities
        constraints = None
        if not any(self._functions):
            constraints = Symbolic.traced(self._symbols, n)
        elif self._retraced < 3:
            constraints = traced_if_true(self._symbols, [self._example], self._values)
        constraints = constraints or Symbolic.by_differences(self._values, n, size)
        return Search(constraints, self._inequalities, self.correlation, self.limits)

    @cached_property
    def derived(self) -> Symbolic:
        """The columns that follow the unknowns, as functions of those."""

        def formulas(x: list[Any]) -> list[Any]:
            scope = self._scope(x, FUNCTIONS, casadi.SX)
            own = [scope[name] for name in getattr(self._model, "derived", ())]
            return own + [f.evaluate(scope, FUNCTIONS, casadi.SX) for f in self._further.values()]

        return Symbolic.traced(formulas, len(self.unknowns))

    def _follow_functions(self, x: Array) -> None:
        """Trace the user's functions again if they have changed, as one that reads a global may."""
        while any(self._functions) and self.search.constraints.is_exact:
            if agrees(self.search.constraints, x, self._values(x)):
                self._retraced = 0
                return
            self._retraced += 1
            del self.search

    def _scope(self, x: Sequence[Any] | Array, *symbolic: Any) -> dict[str, Any]:
        values = dict(zip(self.unknowns, x, strict=True))
        return self._model.scope(values, *symbolic) if self._model else values

    def _symbols(self, x: list[Any]) -> list[Any]:
        """Return the equalities, then the inequalities, as CasADi's symbols."""
        scope = self._scope(x, FUNCTIONS, casadi.SX)
        balances = self._model.balances.values() if self._model else ()
        found = [balance.evaluate(scope, FUNCTIONS, casadi.SX) for balance in balances]
        for function in filter(None, self._functions):
            found += _flattened(function(scope))
        return found

    def _values(self, x: Array) -> Array:
        """Return the same as numbers."""
        with np.errstate(all="ignore"):
            scope = self._scope(x)
            balances = self._model.balances.values() if self._model else ()
            own = np.array([balance.evaluate(scope) for balance in balances], float)
        return np.concatenate([own, *(self._call(f, x) for f in self._functions)])

    def _call(self, function: Constraints | None, x: Array) -> Array:
        if function is None:
            return np.empty(0)
        try:
            with np.errstate(all="ignore"):
                return np.ravel(np.asarray(function(self._scope(x)), float))
        except KeyError as error:
            raise ValueError(
                f"a constraint uses {error}, which is no stream and is not in sigma or initial"
            ) from None


def _flattened(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        values = values.ravel().tolist()
    if isinstance(values, list | tuple):
        return [value for part in values for value in _flattened(part)]
    return [casadi.vec(casadi.SX(values).T)]


def _reconcile(
    balances: NonlinearBalances, memory: Memory, record: Record, first: int, last: int
) -> None:
    """Estimate these rows, each starting from the one before."""
    for k in range(first, last):
        readings = balances.readings(record.readings[k])
        found = memory.keep(balances.solve(readings, memory))
        solution = balances.solution(balances.tangent(found.x, readings))
        solution.write(record, np.array([k]), balances.measured)
