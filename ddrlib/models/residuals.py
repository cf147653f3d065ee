"""Any model as residuals f, which are zero where it holds, for every sample of a record at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.models.conversion import own_predictors
from ddrlib.models.network import Network
from ddrlib.models.predictor import Predictor, Term, as_predictors, equation_of
from ddrlib.numerics.compiling import Job, kernel
from ddrlib.numerics.functions import Function, call_rows


class _Call(NamedTuple):
    """One function of the model, and the rows of the values that are its x and its u."""

    job: Job
    x: list[int]
    u: list[int]
    p: Array


class Residuals:
    """``f = linear @ values + functions(values)``. The values are the `unknowns`, then the `given`.

    Each is a variable at a lag, and has a row, with a column for each sample.
    """

    def __init__(
        self, model: Any, unknowns: Sequence[Term], given: Sequence[Term], example: Array
    ) -> None:
        model = own_predictors(model)
        # A term means the unknown if there is one, and else the last such term that is given.
        where = {term: len(unknowns) + i for i, term in enumerate(given)}
        where |= {term: i for i, term in enumerate(unknowns)}

        def rows(terms: Sequence[Term]) -> list[int]:
            for name, lag in terms:
                if (name, lag) not in where:
                    raise ValueError(
                        f"the model needs {name!r} at lag {lag}, which the network lacks"
                    )
            return [where[term] for term in terms]

        n, everything = len(unknowns), list(range(len(example)))
        self.linear, self._calls = np.zeros((0, len(example))), []
        if isinstance(model, Network):
            if model.holdups:
                raise ValueError("give a tank's balance as a predictor or a residual function")
            self.linear = np.zeros((len(model.nodes), len(example)))
            self.linear[:, rows([(name, 0) for name in model.streams])] = model.matrix.toarray()
        elif isinstance(model, Predictor | list | tuple):
            parts, predicted, _ = as_predictors(model)
            self.linear = -np.eye(len(example))[rows([(name, 0) for name in predicted])]
            for f, p, terms, own in map(equation_of, parts):
                self._calls.append(_Call(Job(_each, f), rows(terms[:own]), rows(terms[own:]), p))
        elif model is not None:
            f = Function(model, (example[:n], example[n:], np.empty(0)), None, "the model")
            self.linear = np.zeros((f.size, len(example)))
            self._calls.append(_Call(Job(_each, f), everything[:n], everything[n:], np.empty(0)))
        #: The unknowns that go into the functions.
        self.moving = sorted({i for call in self._calls for i in [*call.x, *call.u] if i < n})

    def of_functions(self, values: Array) -> Array:
        """Return the part of the residuals that the model's functions give."""
        parts = [np.zeros((0 if self._calls else len(self.linear), values.shape[1]))]
        for job, x, u, p in self._calls:
            X, U = np.ascontiguousarray(values[x].T), np.ascontiguousarray(values[u].T)
            out = np.empty((len(X), job.settings.size))
            job.fill(X, U, np.array([p]), out, rows=len(X))
            parts.append(out.T)
        return np.vstack(parts)

    def given(self, values: Array, steps: Array) -> GivenResiduals:
        """Fix the given values. Slopes in the unknowns are taken over these `steps`."""
        return GivenResiduals(self, values, steps)


class GivenResiduals:
    """The residuals as a function of the unknowns `x` alone."""

    def __init__(self, model: Residuals, given: Array, steps: Array) -> None:
        self._model, self._given, self._steps = model, given, steps
        self._linear = model.linear[:, : len(steps)]
        self._fixed = model.linear[:, len(steps) :] @ given
        if not model.moving:
            self._fixed += self._of_functions(np.zeros((len(steps), given.shape[1])))

    def at(self, x: Array) -> Array:
        """Return the residuals."""
        f = self._fixed + self._linear @ x
        return f + self._of_functions(x) if self._model.moving else f

    def pull_back(self, x: Array, slope: Array) -> Array:
        """Turn a cost's `slope` in the residuals into its slope in `x`."""
        in_x = self._linear.T @ slope
        for i in self._model.moving:  # a function's own slope is not ours to know
            nudge = self._steps[i] * np.eye(len(x))[:, [i]]
            change = self._of_functions(x + nudge) - self._of_functions(x - nudge)
            in_x[i] += (change * slope).sum(axis=0) / (2 * self._steps[i])
        return in_x

    def _of_functions(self, x: Array) -> Array:
        return self._model.of_functions(np.vstack([x, self._given]))


@kernel(compile_time=1)
def _each(f: Function, X: Array, U: Array, P: Array, out: Array, first: int, last: int) -> None:
    call_rows(f, X[first:last], U[first:last], P, out[first:last], last - first)
