"""Which variables a set of equations determines, and which equations only repeat the others.

Both are questions of the rank of the equations' slopes at a typical point. Floating-point numbers
would need a tolerance, and a point at which no formula overflows or leaves its domain. So the
slopes are taken at a random point, in whole numbers modulo a large prime, where zero is exact.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from ddrlib.models.expressions import Expression

PRIME = 2**61 - 1
VALUE = ""  # the key of a row's value, beside its slope in each name

Row = dict[str, int]


class Structure(NamedTuple):
    """What each equation does."""

    solved: list[str]  # the variables that follow from the others,
    defining: list[str]  # by as many equations
    constraints: list[str]  # the equations that tie only the `fixed` names together


def structure_of(
    equations: Mapping[str, Expression],
    constants: Mapping[str, float],
    candidates: Sequence[str],
    fixed: Sequence[str],
) -> Structure:
    """Solve for the earliest `candidates` that will do, and for none of the `fixed` names."""
    names = [*candidates, *fixed]
    numbers = {name: _exact(value) for name, value in constants.items()}

    def rows_at(point: Mapping[str, int], of: Iterable[str]) -> dict[str, Row]:
        return {key: _linearised(equations[key], point, numbers) for key in of}

    point = {name: _random(name, 1) for name in names}
    here, there = rows_at(point, equations), rows_at({y: _random(y, 2) for y in names}, equations)
    linear = {k: row for k, row in here.items() if row | {VALUE: 0} == there[k] | {VALUE: 0}}
    # Where a splitter's streams have equal assays, its component balance repeats its total one.
    # That shows only at a point that meets the linear equations.
    for name, key in _eliminate(linear, names).items():
        point[name] = (point[name] - linear[key].get(VALUE, 0)) % PRIME

    rows = rows_at(point, dict.fromkeys([*linear, *equations]))
    pivots = _eliminate(rows, names)
    used = set(pivots.values())
    for key, row in rows.items():
        if row and key not in used:
            raise ValueError(
                f"the equation {key} contradicts the others, or repeats them in a form that cannot "
                "be checked; take it out"
            )
    solved = [name for name in candidates if name in pivots]
    return Structure(solved, [pivots[y] for y in solved], [pivots[y] for y in fixed if y in pivots])


def _eliminate(rows: dict[str, Row], names: Sequence[str]) -> dict[str, str]:
    """Do Gauss-Jordan elimination in place, and return the pivot row of each name that has one."""
    pivots, left = {}, dict.fromkeys(rows)
    for name in names:
        if (key := next((key for key in left if name in rows[key]), None)) is None:
            continue
        pivots[name] = key
        del left[key]
        rows[key] = _combined(_inverse(rows[key][name]), rows[key], 0, {})
        for other, row in rows.items():
            if other != key and name in row:
                rows[other] = _combined(1, row, -row[name], rows[key])
    return pivots


def _linearised(formula: Expression, point: Mapping[str, int], numbers: Mapping[str, int]) -> Row:
    """Return a formula's value and slopes, without those that are zero."""
    stack: list[Row] = []
    for kind, what, arguments in formula.steps:
        if kind == "number":
            stack.append({VALUE: _exact(what)})
        elif kind == "name":
            stack.append(
                {VALUE: numbers[what]} if what in numbers else {VALUE: point[what], what: 1}
            )
        else:
            left, right = stack[-arguments], stack[-1]
            value, by_left, by_right = _apply(what, left[VALUE], right[VALUE])
            stack[-arguments:] = [
                _combined(by_left, left, by_right, right) | {VALUE: value % PRIME}
            ]
    return _combined(1, stack[0], 0, {})


def _apply(operation: str, a: int, b: int) -> tuple[int, int, int]:
    """Return a result, and its slopes in `a` and `b`."""
    if operation == "+":
        return a + b, 1, 1
    if operation == "-":
        return a - b, 1, -1
    if operation == "*":
        return a * b, b, a
    if operation == "/":
        return a * _inverse(b), _inverse(b), -a * _inverse(b) ** 2
    if operation == "negative":
        return -a, -1, 0
    # Of any other function it matters only that equal arguments give equal results.
    return _random(operation, a, b, 0), _random(operation, a, b, 1), _random(operation, a, b, 2)


def _combined(a: int, first: Row, b: int, second: Row) -> Row:
    """Return ``a * first + b * second``."""
    sums = {y: (a * first.get(y, 0) + b * second.get(y, 0)) % PRIME for y in first | second}
    return {y: entry for y, entry in sums.items() if entry}


def _exact(number: float) -> int:
    fraction = Fraction(repr(number))  # as written, so that 0.1 + 0.2 is 0.3
    return fraction.numerator * _inverse(fraction.denominator) % PRIME


def _inverse(a: int) -> int:
    return pow(a, PRIME - 2, PRIME)  # by Fermat's little theorem; that of zero is zero


def _random(*seed: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(seed).encode()).digest()) % PRIME
