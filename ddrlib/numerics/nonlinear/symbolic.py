"""Functions of all the variables, with exact sparse derivatives wherever CasADi can trace them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, cast

import casadi
import numpy as np
from scipy import sparse

from ddrlib.checks import Array, Mask
from ddrlib.numerics.functions import Function
from ddrlib.numerics.roots import differentiate, new_differences

FUNCTIONS = {"abs": casadi.fabs, "min": casadi.fmin, "max": casadi.fmax} | {
    name: getattr(casadi, name)
    for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "tanh")
}


class Symbolic:
    """A vector function of `n` variables, as CasADi's `function`.

    Attributes
    ----------
    size : how many values it has
    is_exact : whether its derivatives are exact, and not differences
    is_linear : by value, whether it is known to be linear
    """

    def __init__(
        self, function: casadi.Function, jacobian: casadi.Function, is_linear: Mask
    ) -> None:
        self.function, self._jacobian, self.is_linear = function, jacobian, is_linear
        self.size, self.is_exact = len(is_linear), function.is_a("SXFunction")
        pattern = jacobian.sparsity_out(0)
        self._pattern = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)

    @classmethod
    def traced(cls, f: Callable[[list[Any]], list[Any]], n: int) -> Symbolic:
        """Call `f` once with symbols, which record what it does to them."""
        x = casadi.SX.sym("x", n)
        values = casadi.densify(casadi.vertcat(casadi.SX(0, 1), *f(casadi.vertsplit(x))))
        slopes = casadi.jacobian(values, x)
        is_linear = np.ones(values.numel(), bool)
        # A kink has no curvature either, so ask whether the slopes depend on anything.
        varies = [not slope.is_constant() for slope in slopes.nonzeros()]
        is_linear[np.array(slopes.sparsity().row(), int)[varies]] = False
        return cls(
            casadi.Function("f", [x], [values]), casadi.Function("J", [x], [slopes]), is_linear
        )

    @classmethod
    def by_differences(cls, f: Callable[[Array], Array], n: int, size: int) -> Symbolic:
        """Let CasADi call a Python function that cannot take symbols."""
        function = _Called(f, n, size)
        return cls(function, function.slopes, np.zeros(size, bool))

    def __call__(self, x: Array) -> Array:
        """Return the values at a point, or a column of them for each column of `x`."""
        if x.ndim == 2:
            return np.column_stack([self(column) for column in x.T])
        return _evaluate(self.function, x)

    def jacobian(self, x: Array) -> sparse.csc_array:
        """Return the slopes at a point. Their pattern is the same everywhere, with its zeros."""
        entries = _evaluate(self._jacobian, x), *self._pattern
        return sparse.csc_array(entries, shape=(self.size, len(x)), copy=True)


def traced_if_true(
    f: Callable[[Any], Any], points: list[Array], values: Callable[[Array], Array]
) -> Symbolic | None:
    """Trace a user's function, unless it fails on symbols or then gives other `values`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            symbolic = Symbolic.traced(f, len(points[0]))
    except Exception:  # a function that expects numbers may fail in any way
        return None
    # `math.exp` and `float` turn a symbol into NaN, and say nothing.
    function = symbolic.function
    for k in range(function.n_instructions()):
        is_constant = function.instruction_id(k) == casadi.OP_CONST
        if is_constant and np.isnan(function.instruction_constant(k)):
            return None
    return symbolic if all(agrees(symbolic, x, values(x)) for x in points) else None


def agrees(symbolic: Symbolic, x: Array, values: Array) -> bool:
    """Return whether a traced function gives these values at `x`, but for rounding."""
    if len(values) != symbolic.size:
        return False
    rounding = 1e-12 * (abs(symbolic.jacobian(x)) @ np.abs(x) + np.abs(values))
    found = symbolic(x)
    both_undefined = ~np.isfinite(found) & ~np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return bool((both_undefined | (found == values) | (abs(found - values) <= rounding)).all())


def _evaluate(function: casadi.Function, x: Array) -> Array:
    """Return the non-zero entries of a function's result, ten times as fast as a plain call."""
    x, result = np.ascontiguousarray(x, float), np.empty(function.nnz_out(0))
    if result.size:
        buffer, run = function.buffer()
        buffer.set_arg(0, x.data)
        buffer.set_res(0, result.data)
        run()
    return result


class _Called(casadi.Callback):  # type: ignore[misc]
    """A Python function of a vector, which gives a matrix of `size` rows."""

    def __init__(self, f: Callable[[Array], Array], n: int, size: int, columns: int = 0) -> None:
        super().__init__()
        self._f, self._n, self._shape = f, n, (size, columns or 1)
        if not columns:
            self.slopes = _Called(lambda x: _differences(f, x), n, size, columns=n)
        self._is_slopes = bool(columns)
        self.construct("called", {})

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._n)

    def get_sparsity_out(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self._shape)

    def eval(self, arguments: list[casadi.DM]) -> list[Array]:
        return [self._f(arguments[0].full()[:, 0])]

    def has_jacobian(self) -> bool:
        return not self._is_slopes

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> casadi.Function:
        x, values = casadi.MX.sym("x", self._n), casadi.MX.sym("f", self._shape[0])
        return casadi.Function(name, [x, values], [self.slopes(x)], inputs, outputs, options)


def _differences(f: Callable[[Array], Array], x: Array) -> Array:
    """Return central differences, over shifts along which `f` is straight in any unit."""
    values, none = f(x), np.empty(0)
    space = new_differences(len(values), len(values), len(x))
    space.values[:] = values
    function = cast(Function, lambda x, _u, _p: f(x))
    slopes = np.empty((len(values), len(x)))
    with np.errstate(all="ignore"):
        for j, usual in enumerate(1e-5 * np.where(x == 0, 1e-3, np.abs(x))):
            differentiate(function, x.copy(), none, none, j, usual, space)
            shift = np.where(np.arange(len(x)) == j, space.nudges[j], 0.0)
            central = (f(x + shift) - f(x - shift)) / (2 * space.nudges[j])
            forward = space.changes[:, j] / space.nudges[j]  # at the edge of its domain
            slopes[:, j] = np.where(np.isfinite(central), central, forward)
    return slopes
