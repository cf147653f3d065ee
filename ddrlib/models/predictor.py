"""One-step-ahead predictors: models in discrete time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, column_values, name_list, positive, whole
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.functions import Function, ModelFunction, call
from ddrlib.numerics.spacing import Spacing, common_interval, with_absent_rows

Lags: TypeAlias = Mapping[str, Sequence[int]]
Term: TypeAlias = tuple[str, int]  # a variable and its lag


class Equation(NamedTuple):
    """A predictor's function. Of its `terms`, the first `own` go into x, and the rest into u."""

    f: Function
    p: Array
    terms: list[Term]
    own: int


class Predictor:
    r"""A prediction :math:`\hat y_t = f(x_{t-1}, \dots, u_{t-d}, \dots)` from past samples.

    This is Bai (2006), chapter III, eq. 3. It counts in samples, so the data must be evenly spaced
    at the interval that the predictor was made for. An estimator takes one predictor, or a list in
    which each output has its own.

    Parameters
    ----------
    function : callable
        ``f(x, u, p)`` returns the outputs. ``x`` holds the past values of the outputs and ``u``
        those of the other variables, both in the order of `lags`.
    outputs : sequence of str
    lags : mapping of str to sequence of int
        For each variable that the function needs, how many samples back; 1 is the last sample.
    parameters : mapping of str to float, optional
        The entries of ``p``.
    dt : float, optional
        That interval, in the unit of the data's index. Give it, and data at another interval will
        be noticed.

    Attributes
    ----------
    outputs, inputs : tuple of str
    lags : dict of str to tuple of int

    Examples
    --------
    >>> lags = {"H": [1], "in": [1], "out": [1]}
    >>> tank = Predictor(lambda x, u, p: x[0] + u[0] - u[1], ["H"], lags)
    >>> tank.predict(pd.DataFrame({"H": [5.0, 7.0], "in": 3.0, "out": 1.0}))["H"].tolist()
    [nan, 7.0]
    """

    def __init__(
        self,
        function: ModelFunction,
        outputs: Sequence[str],
        lags: Mapping[str, Sequence[int]],
        parameters: Mapping[str, float] | None = None,
        *,
        dt: float | None = None,
    ) -> None:
        self._spacing = Spacing(None if dt is None else positive(dt, "dt"))
        self.outputs = name_list(outputs, "outputs")
        terms = ordered_terms(self.outputs, lags)
        self.lags = {name: tuple(lag for other, lag in terms if other == name) for name in lags}
        self.inputs = tuple(name for name in lags if name not in self.outputs)
        own = sum(name in self.outputs for name, _ in terms)
        p = np.array(list(dict(parameters or {}).values()), float)
        example = np.ones(own), np.ones(len(terms) - own), p
        f = Function(function, example, len(self.outputs), "the predictor")
        self._equation = Equation(f, p, terms, own)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {list(self.outputs)} from {self.lags}>"

    def predict(self, data: pd.DataFrame) -> pd.DataFrame:
        """Predict each row from the table's own rows before it.

        Parameters
        ----------
        data : DataFrame
            A column for each variable in `lags`.

        Returns
        -------
        DataFrame
            The outputs; NaN in the first rows, which have too short a past.
        """
        return self._evaluate(data, feed_back=False)

    def simulate(self, data: pd.DataFrame) -> pd.DataFrame:
        """Run the predictor on its own past outputs, as a test of many steps ahead.

        Parameters
        ----------
        data : DataFrame
            The inputs, and the outputs in the first rows, up to the longest lag.

        Returns
        -------
        DataFrame
            The outputs, which start with those rows.
        """
        return self._evaluate(data, feed_back=True)

    def _evaluate(self, data: pd.DataFrame, *, feed_back: bool) -> pd.DataFrame:
        names = [*self.outputs, *self.inputs]
        every, rows = with_absent_rows(data, self._spacing)
        values = np.full((len(every), len(names)), np.nan)
        values[:, [names.index(name) for name in self.lags]] = column_values(every, list(self.lags))
        out = values if feed_back else np.full_like(values, np.nan)
        predict_table(*pack([self], names), values, out)
        return pd.DataFrame(out[rows, : len(self.outputs)], data.index, list(self.outputs))


class Predictors(NamedTuple):
    """Several predictors for a kernel. Their terms, p and outputs stand one after another."""

    functions: list[Function]
    starts: Indices  # a row each, and one for the end: first term, first p, first output
    own: Indices
    p: Array


def pack(parts: Sequence[Predictor], names: Sequence[str]) -> tuple[Predictors, Indices]:
    """Lay out predictors for a table with these columns. Each term becomes a column and a lag."""
    equations = [equation_of(part) for part in parts]
    lengths = [(len(equation.terms), len(equation.p), equation.f.size) for equation in equations]
    packed = Predictors(
        functions=[equation.f for equation in equations],
        starts=np.cumsum([(0, 0, 0), *lengths], axis=0, dtype=np.int64),
        own=np.array([equation.own for equation in equations], np.int64),
        p=np.concatenate([equation.p for equation in equations]),
    )
    terms = [(names.index(name), lag) for equation in equations for name, lag in equation.terms]
    return packed, np.array(terms, np.int64)


@compilable
def predict(model: Predictors, z: Array) -> Array:
    """Return every predictor's outputs, given the past values `z`."""
    starts = model.starts
    y_hat = np.empty(starts[-1, 2])
    for i in range(len(model.own)):
        terms = z[starts[i, 0] : starts[i + 1, 0]]
        x, u = terms[: model.own[i]], terms[model.own[i] :]
        p = model.p[starts[i, 1] : starts[i + 1, 1]]
        call(model.functions[i], x, u, p, y_hat[starts[i, 2] : starts[i + 1, 2]])
    return y_hat


@compilable
def transition(model: Predictors, terms: Indices, z: Array, steps: Array) -> Array:
    """Return the slopes of the next state in this one, by central differences over these `steps`.

    The state holds the outputs a sample ago, then those two samples ago, and so on.
    """
    n, z = model.starts[-1, 2], z.copy()
    A = np.eye(len(steps), k=-n)  # each output's past grows one sample older
    for i in range(len(terms)):
        if terms[i, 0] < n:
            state, centre = (terms[i, 1] - 1) * n + terms[i, 0], z[i]
            z[i] = high = centre + steps[state]
            above = predict(model, z)
            z[i] = low = centre - steps[state]
            below = predict(model, z)
            z[i] = centre
            for j in range(n):
                A[j, state] += (above[j] - below[j]) / (high - low)
    return A


def predict_table(model: Predictors, terms: Indices, values: Array, out: Array) -> None:
    """Predict each row of `out` from the earlier rows of `values`, which may be the same array."""
    Job(_predict_rows, model).fill(terms, values, out, rows=len(values))


@kernel(compile_time=2)
def _predict_rows(
    model: Predictors, terms: Indices, values: Array, out: Array, first: int, last: int
) -> None:
    z = np.empty(len(terms))
    for k in range(max(first, terms[:, 1].max()), last):
        for i in range(len(terms)):
            z[i] = values[k - terms[i, 1], terms[i, 0]]
        for j, y_hat in enumerate(predict(model, z)):
            out[k, j] = y_hat


def equation_of(predictor: Predictor) -> Equation:
    """Return a predictor's function, with its parameters and terms."""
    return predictor._equation  # noqa: SLF001


def spacing_of(predictors: Sequence[Predictor]) -> Spacing:
    """Return the sampling interval that some predictors share."""
    each = [predictor._spacing for predictor in predictors]  # noqa: SLF001
    trained_at = next((spacing.trained_at for spacing in each if spacing.trained_at), None)
    return Spacing(common_interval([s.dt for s in each], "the predictors"), trained_at=trained_at)


def unnamed(values: Iterable[float]) -> dict[str, float]:
    """Return numbers as the parameters of a predictor."""
    return {f"p{i}": value for i, value in enumerate(values)}


def ordered_terms(outputs: Sequence[str], lags: Lags) -> list[Term]:
    """Check the lags, and list them in the order of a predictor's arguments."""
    terms = terms_of(lags, least=1)
    if not outputs or not terms:
        raise ValueError("a predictor needs at least one output and one lag")
    return sorted(terms, key=lambda term: term[0] not in outputs)


def terms_of(lags: Lags, least: int, where: str = "") -> list[Term]:
    """Return each variable with each of its lags, none of which may be below `least`."""
    return [
        (name, whole(lag, f"a lag of {name!r}{where}", least))
        for name, back in lags.items()
        for lag in np.atleast_1d(back).tolist()
    ]


def as_predictors(
    model: Predictor | Sequence[Predictor],
) -> tuple[list[Predictor], list[str], list[str]]:
    """Return one predictor or several as a list, with all their outputs and their other inputs."""
    parts = list(model) if isinstance(model, Sequence) else [model]
    if not parts or not all(isinstance(part, Predictor) for part in parts):
        raise TypeError(f"the model must be a Predictor or a list of them, not {model!r}")
    outputs = list(name_list([name for part in parts for name in part.outputs], "the predictors"))
    inputs = [name for part in parts for name in part.inputs if name not in outputs]
    return parts, outputs, list(dict.fromkeys(inputs))
