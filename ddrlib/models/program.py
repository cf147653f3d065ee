"""Formulas as a function ``f(x, u, p)`` that numba can compile.

No code is generated. The formulas become a table of operations on numbered cells, and one fixed
loop works through that table.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ddrlib.checks import Array, Indices
from ddrlib.models.expressions import Expression
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.functions import ModelFunction

# In the order of the numbers by which `_run` knows them.
OPERATIONS = (
    *("+", "-", "*", "/", "**", "negative", "min", "max", "abs"),
    *("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "tanh", "finite or"),
)


class Program:
    """Definitions, each in terms of the arguments, the constants and earlier definitions.

    The square root of a name in `never_negative` is zero where a step has taken it below zero.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        constants: Mapping[str, float],
        never_negative: Collection[str] = (),
    ) -> None:
        self._cell = {name: i for i, name in enumerate(arguments)}
        self._first_values = [0.0] * len(arguments)
        self._numbers: dict[float, int] = {}
        self._operations: dict[tuple[int, int, int], int] = {}  # the cell of each one's result
        self._cell |= {name: self._number(value) for name, value in constants.items()}
        self._never_negative = {self._cell[name] for name in never_negative}

    def define(self, name: str, formula: Expression) -> None:
        """Add a name that later formulas may use."""
        self._cell[name] = self._compute(formula)

    def function(self, formulas: Sequence[Expression]) -> ModelFunction:
        """Return the function of x, u and p, which hold the arguments, that gives these values."""
        results = [self._compute(formula) for formula in formulas]
        needed, table = set(results), []
        for (operation, left, right), cell in reversed(self._operations.items()):
            if cell in needed:
                needed |= {left, right}
                table.append((operation, left, right, cell))
        return _function(
            np.array(table[::-1], np.int64).reshape(-1, 4),
            np.array(self._first_values),
            np.array(results, np.int64),
        )

    def _compute(self, formula: Expression) -> int:
        """Add a formula's operations, and return the cell of its value."""
        stack = []
        for kind, what, arguments in formula.steps:
            if kind == "number":
                stack.append(self._number(what))
            elif kind == "name":
                stack.append(self._cell[what])
            else:
                stack[-arguments:] = [self._apply(what, stack[-arguments], stack[-1])]
        return stack[0]

    def _apply(self, operation: str, left: int, right: int) -> int:
        if operation in ("*", "/") and right == self._number(1.0):
            return left
        if operation == "**" and right == self._number(2.0):
            operation, right = "*", left
        if operation == "**" and right == self._number(0.5):
            operation = "sqrt"
        if operation == "sqrt" and left in self._never_negative:
            left = right = self._apply("max", left, self._number(0.0))
        key = OPERATIONS.index(operation), left, right
        if key not in self._operations:  # what several formulas share is computed once
            self._operations[key] = self._new_cell(0.0)
        return self._operations[key]

    def _number(self, value: float) -> int:
        if value not in self._numbers:
            self._numbers[value] = self._new_cell(value)
        return self._numbers[value]

    def _new_cell(self, value: float) -> int:
        self._first_values.append(value)
        return len(self._first_values) - 1


def _function(table: Indices, first_values: Array, results: Indices) -> ModelFunction:
    def formulas(x: Array, u: Array, p: Array) -> Array:
        return _run(table, first_values, results, x, u, p)

    return formulas


@compilable
def _run(
    table: Indices, first_values: Array, results: Indices, x: Array, u: Array, p: Array
) -> Array:
    """Work through the table. Array expressions would take far longer to compile than loops."""
    cells = np.empty(len(first_values) + len(results))
    for i in range(len(first_values)):
        cells[i] = first_values[i]
    for i in range(len(x)):
        cells[i] = x[i]
    for i in range(len(u)):
        cells[len(x) + i] = u[i]
    for i in range(len(p)):
        cells[len(x) + len(u) + i] = p[i]
    for i in range(len(table)):
        operation, a, b = table[i, 0], cells[table[i, 1]], cells[table[i, 2]]
        if operation == 0:
            value = a + b
        elif operation == 1:
            value = a - b
        elif operation == 2:
            value = a * b
        elif operation == 3:
            value = a / b
        elif operation == 4:
            value = np.power(a, b)
        elif operation == 5:
            value = -a
        elif operation == 6:
            value = np.minimum(a, b)
        elif operation == 7:
            value = np.maximum(a, b)
        elif operation == 8:
            value = np.fabs(a)
        elif operation == 9:
            value = np.sqrt(a)
        elif operation == 10:
            value = np.exp(a)
        elif operation == 11:
            value = np.log(a)
        elif operation == 12:
            value = np.log10(a)
        elif operation == 13:
            value = np.sin(a)
        elif operation == 14:
            value = np.cos(a)
        elif operation == 15:
            value = np.tan(a)
        elif operation == 16:
            value = np.tanh(a)
        else:
            value = a if np.isfinite(a) else b
        cells[table[i, 3]] = value
    for i in range(len(results)):
        cells[len(first_values) + i] = cells[results[i]]
    return cells[len(first_values) :]
