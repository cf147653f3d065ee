"""Rates and equations that were written as text, as an `OdeModel`.

Each equation determines one variable that is not a state. Where it can be rearranged for that
variable, the variable is an output. Otherwise it is algebraic, and is found by Newton's method.
The variables that are left over are the inputs.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

import numpy as np

from ddrlib.checks import Bounds, bound_arrays, check_known
from ddrlib.models.expressions import Expression, Step
from ddrlib.models.network import Network
from ddrlib.models.ode import OdeModel
from ddrlib.models.program import Program
from ddrlib.models.structure import structure_of

UNDEFINED = 1e100  # stands in for a derived quantity such as 0 / 0, so that the rest can go on
MOST_EQUATIONS = 2000
ZERO, ONE = Expression.of(0.0), Expression.of(1.0)


class Formulas(Protocol):
    """What is needed here of `Equations`, whose methods call this file."""

    network: Network | None
    constants: dict[str, float]
    parameters: dict[str, float]
    equations: dict[str, Expression]
    balances: dict[str, Expression]
    derivatives: dict[str, Expression]
    derived: dict[str, Expression]
    assays: dict[str, str]
    variables: tuple[str, ...]
    names: tuple[str, ...]


class RateModel:
    """The role of each variable, given which of them are `known` exactly and which are `noisy`."""

    def __init__(
        self, model: Formulas, known: Collection[str], noisy: Collection[str] = ()
    ) -> None:
        if not model.derivatives:
            raise ValueError("the model has no rates and no tanks, so nothing changes with time")
        check_known(known, model.variables, "input")
        self._model = model
        equations = {repr(name): formula for name, formula in model.balances.items()}
        equations |= {f"of {y}": Expression.of(y) - formula for y, formula in model.derived.items()}
        if len(equations) > MOST_EQUATIONS:
            raise ValueError(
                f"a model with rates takes up to {MOST_EQUATIONS} equations, and this one has "
                f"{len(equations)}; split it"
            )
        candidates = [*model.derived, *_by_preference(model, known, noisy)]
        solved, defining, constraints = structure_of(
            equations, model.constants, candidates, [*model.derivatives, *model.parameters]
        )
        free = set(candidates) - set(solved)
        self.inputs = [name for name in model.variables if name in free]
        self.constraints = {f"the equation {key}": equations[key] for key in constraints}
        self._explicit, self._algebraic, self._implicit = _rearranged(
            [equations[key] for key in defining], solved
        )

    def ode_model(self, bounds: Bounds) -> OdeModel:
        """Return the model with its constraints as equalities."""
        return self._build(bounds, {}, (), {}, list(self.constraints.values()))

    def for_filter(
        self, bounds: Bounds, guesses: Mapping[str, float], read: Collection[str]
    ) -> OdeModel:
        """Return the model in the form that `reconcile` needs.

        An input that is not `read` is a state whose rate is zero. Each constraint is an output,
        which is to be read as zero. A derived quantity without a value is `UNDEFINED`.
        """
        outputs = self.constraints | {
            name: Expression(
                (Step("name", name), Step("number", UNDEFINED), Step("apply", "finite or", 2))
            )
            for name in self._model.derived
            if name in self._explicit
        }
        unread = [name for name in self.inputs if name not in read]
        return self._build(bounds, guesses, unread, outputs, [])

    def _build(
        self,
        bounds: Bounds,
        guesses: Mapping[str, float],
        unread: Sequence[str],
        more_outputs: Mapping[str, Expression],
        more_equalities: Sequence[Expression],
    ) -> OdeModel:
        model = self._model
        rates = model.derivatives | dict.fromkeys(unread, ZERO)
        inputs = [name for name in self.inputs if name not in unread]
        limits = dict(
            zip(model.names, zip(*bound_arrays(bounds, model.names), strict=True), strict=True)
        )
        # An empty tank is not to end a run, so a state under a square root stops at zero.
        rooted = _under_roots([*rates.values(), *model.balances.values(), *_used_derived(model)])
        rooted = {name for name in rooted & rates.keys() if limits[name][1] > 0}
        limits |= {name: (max(limits[name][0], 0.0), limits[name][1]) for name in rooted}

        arguments = [*rates, *self._algebraic, *inputs, *model.parameters]
        program = Program(arguments, model.constants, rooted)
        for name, formula in self._explicit.items():
            program.define(name, formula)
        outputs = {name: Expression.of(name) for name in model.names if name in self._explicit}
        outputs |= more_outputs
        equalities = [*self._implicit, *more_equalities]
        return OdeModel(
            program.function(list(rates.values())),
            list(rates),
            inputs,
            model.parameters,
            {name: pair for name, pair in limits.items() if np.isfinite(pair).any()},
            outputs=list(outputs),
            output=program.function(list(outputs.values())) if outputs else None,
            algebraic={y: guesses.get(y, _inside(*limits[y])) for y in self._algebraic},
            equalities=program.function(equalities) if equalities else None,
        )


def _by_preference(model: Formulas, known: Collection[str], noisy: Collection[str]) -> list[str]:
    """Return the variables that are not states, first those that an equation should determine.

    Those are the ones without a meter. Among equals, it is what an equation has alone on one
    side, and what leaves a node.
    """
    results = [
        name for side in (0, 1) for f in model.equations.values() if (name := _alone(f, side))
    ]
    if model.network is not None:
        leaving = np.unique(model.network.matrix.indices[model.network.matrix.data < 0])
        outflows = [model.network.streams[j] for j in leaving[::-1]]
        results += [y for flow in outflows for y, of in model.assays.items() if of == flow]
        results += outflows
    curved = {
        name
        for formula in model.balances.values()
        for name in formula.names
        if name not in results and _linear_parts(formula, name) is None
    }

    def rank(name: str) -> int:
        if name in known:
            return 4
        if name in noisy:
            return 1 if name in results else 3
        return 2 if name in curved else 0  # an estimator finds it more surely than Newton would

    others = set(model.variables) - model.derivatives.keys()
    return sorted((y for y in dict.fromkeys([*results, *model.variables]) if y in others), key=rank)


def _alone(equation: Expression, side: int) -> str | None:
    """Return the name that is the whole left (0) or right (1) side of an equation."""
    steps = equation.steps[:-1]  # the last subtracts the right side from the left
    depths = list(itertools.accumulate(1 - step.arguments for step in steps))
    split = len(depths) - depths[::-1].index(1)
    part = steps[split:] if side else steps[:split]
    return str(part[0].what) if len(part) == 1 and part[0].kind == "name" else None


def _rearranged(
    equations: Sequence[Expression], unknowns: Sequence[str]
) -> tuple[dict[str, Expression], list[str], list[Expression]]:
    """Return formulas for some unknowns, in order; the other unknowns; and their equations."""
    explicit, algebraic, waiting = {}, [], dict.fromkeys(unknowns)
    left = {i: [y for y in formula.names if y in waiting] for i, formula in enumerate(equations)}
    while waiting:
        before = len(waiting)
        for i in list(left):
            left[i] = [name for name in left[i] if name in waiting]
            if len(left[i]) == 1 and (parts := _linear_parts(equations[i], left[i][0])):
                name = left.pop(i)[0]
                explicit[name] = (ZERO - parts[1]) / parts[0]
                del waiting[name]
        if len(waiting) == before:  # no equation gives one outright, so Newton gets one more
            algebraic.append(min((names for names in left.values() if names), key=len)[-1])
            del waiting[algebraic[-1]]
    return explicit, algebraic, [equations[i] for i in left]


def _linear_parts(formula: Expression, name: str) -> tuple[Expression, Expression] | None:
    """Return `a` and `b` such that the formula is ``a * name + b``, if there are such."""
    stack: list[tuple[Expression, Expression]] = []
    for step in formula.steps:
        if step.kind != "apply":
            is_it = step.kind == "name" and step.what == name
            stack.append((ONE, ZERO) if is_it else (ZERO, Expression((step,))))
            continue
        operands = stack[-step.arguments :]
        (a, b), (c, d) = operands[0], operands[-1]
        if a is ZERO and c is ZERO:
            parts = ZERO, Expression((*(s for _, rest in operands for s in rest.steps), step))
        elif step.what == "negative":
            parts = ZERO - a, ZERO - b
        elif step.what == "+":
            parts = (a if c is ZERO else a + c), b + d
        elif step.what == "-":
            parts = (a if c is ZERO else a - c), b - d
        elif step.what == "*" and (a is ZERO or c is ZERO):
            parts = (a * d if c is ZERO else b * c), b * d
        elif step.what == "/" and c is ZERO:
            parts = a / d, b / d
        else:
            return None
        stack[-step.arguments :] = [parts]
    return stack[0]


def _used_derived(model: Formulas) -> list[Expression]:
    """Return the derived quantities that a rate or an equation names."""
    used = {y for f in [*model.derivatives.values(), *model.balances.values()] for y in f.names}
    return [formula for name, formula in model.derived.items() if name in used]


def _under_roots(formulas: Sequence[Expression]) -> set[str]:
    """Return the names whose square root is taken."""
    roots = (Step("apply", "sqrt", 1),), (Step("number", 0.5), Step("apply", "**", 2))
    return {
        step.what
        for formula in formulas
        for i, step in enumerate(formula.steps, start=1)
        if step.kind == "name" and any(formula.steps[i : i + len(root)] == root for root in roots)
    }


def _inside(lower: float, upper: float) -> float:
    """Return a first guess that is within the bounds, and not on one."""
    if np.isfinite([lower, upper]).all():
        return (lower + upper) / 2
    if np.isfinite(upper):
        return min(1.0, upper - (abs(upper) / 2 or 1.0))
    return max(1.0, lower + abs(lower) / 2) if np.isfinite(lower) else 1.0
