"""A process as balances and equations that are written as text."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ddrlib.checks import Bounds, name_list
from ddrlib.models.expressions import FUNCTIONS, Expression, parse
from ddrlib.models.network import Network
from ddrlib.models.ode import OdeModel
from ddrlib.models.rate_model import RateModel


class Equations:
    r"""A nonlinear model, as a model file describes it.

    These are the constraints of Bai (2006), chapter I, eq. 1, and with `rates` those of Tian et al.
    (2006), eq. 1. A formula has numbers, names, ``+ - * / **``, brackets, and the functions sqrt,
    exp, log, log10, sin, cos, tan, tanh, abs, min and max. A name with other signs in it goes in
    single quotes. Any name that is not defined here is a variable. Units are the user's.

    Parameters
    ----------
    equations : mapping of str to str, optional
        Named equations, such as ``{"heat": "F * cp * (T2 - T1) = Q"}``. They may depend on each
        other, and on the network's balances.
    network : Network, optional
        Balances of the total flows.
    components : sequence of str, optional
        For a component "Cu", each node also balances ``F1 * F1_Cu``, where ``F1_Cu`` is its share
        of stream ``F1``. A tank with the hold-up ``L`` stores ``area * L * L_Cu``.
    constants : mapping of str to float, optional
    derived : mapping of str to str, optional
        Formulas that are reported with their own standard deviations. Other formulas may use them.
    rates : mapping of str to str, optional
        For each state, its rate of change in one unit of time.
    parameters : mapping of str to float, optional
        Unknowns that are to be estimated, with their first guesses.

    Attributes
    ----------
    variables : tuple of str
        All that could have a meter.
    states : tuple of str
        Those of them that have a rate, as a tank's hold-up has.
    names : tuple of str
        The variables, then the parameters, then the derived quantities.

    Examples
    --------
    >>> cell = Network({"cell": {"in": ["F"], "out": ["C", "T"]}})
    >>> recovery = {"recovery": "C * C_Cu / (F * F_Cu)"}
    >>> Equations(network=cell, components=["Cu"], derived=recovery).names
    ('F', 'C', 'T', 'F_Cu', 'C_Cu', 'T_Cu', 'recovery')
    """

    def __init__(
        self,
        equations: Mapping[str, str] | None = None,
        *,
        network: Network | None = None,
        components: Sequence[str] = (),
        constants: Mapping[str, float] | None = None,
        derived: Mapping[str, str] | None = None,
        rates: Mapping[str, str] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(network, Network | None):
            raise TypeError(f"network must be a Network, not {network!r}")
        self.network, self.components = network, name_list(components, "components")
        if self.components and network is None:
            raise ValueError("components are balanced at nodes, and there are none")
        self.constants = _numbers(constants, "[constants]")
        self.parameters = _numbers(parameters, "[parameters]")
        self.equations = _parsed(equations, "[equations]", is_equation=True)
        self.derived, self.rates = _parsed(derived, "[derived]"), _parsed(rates, "[rates]")
        if network is None and not self.equations and not self.rates:
            raise ValueError("a model needs nodes, equations or rates")

        #: All that must be zero, and all rates of change, the nodes' first.
        self.balances: dict[str, Expression] = {}
        self.derivatives: dict[str, Expression] = {}
        for is_rate, name, expression in self._of_nodes():
            (self.derivatives if is_rate else self.balances)[name] = expression
        for name in self.equations.keys() & self.balances.keys():
            raise ValueError(f"[equations] {name} has the name of a node's balance")
        for name in self.rates.keys() & self.derivatives.keys():
            raise ValueError(f"[rates] {name} already has a rate, from its tank")
        self.balances |= self.equations
        self.derivatives |= self.rates
        self.states = tuple(self.derivatives)

        flows = [*network.streams, *network.holdups] if network else []
        self.assays = {f"{tag}_{part}": tag for part in self.components for tag in flows}
        name_list([*flows, *(f"{t}_{c}" for c in self.components for t in flows)], "the streams")
        own = list(dict.fromkeys([*flows, *self.assays, *self.rates]))
        self._check_defined_once(own)
        formulas = [*self.equations.values(), *self.rates.values(), *self.derived.values()]
        used = dict.fromkeys([*own, *(name for formula in formulas for name in formula.names)])
        for name in self.parameters.keys() - used.keys():
            raise ValueError(f"[parameters] {name} is in no equation")
        defined = {*self.constants, *self.parameters, *self.derived}
        self.variables = tuple(name for name in used if name not in defined)
        self.names = (*self.variables, *self.parameters, *self.derived)
        #: The derived quantities, each after those that it uses.
        self.derived_order = _in_order(self.derived)
        self._check_each_has_an_unknown()

    def __repr__(self) -> str:
        sizes = len(self.variables), len(self.balances), len(self.states)
        return "<Equations: {} variables, {} equations, {} rates>".format(*sizes)

    @property
    def streams(self) -> tuple[str, ...]:
        """The network's streams."""
        return self.network.streams if self.network else ()

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The variables that drive the states, and that no equation ties to anything else."""
        tied = {name for balance in self.balances.values() for name in balance.names}
        tied |= {*self.states, *self.streams, *self.assays}
        return tuple(name for name in self.variables if name not in tied) if self.states else ()

    def scope(
        self,
        values: Mapping[str, Any],
        functions: Mapping[str, Callable[..., Any]] = FUNCTIONS,
        number: Callable[[float], Any] = np.float64,
    ) -> dict[str, Any]:
        """Add the constants and the derived quantities to the variables' and parameters' values.

        Parameters
        ----------
        values : mapping of str to float or array
        functions, number : optional
            What computes the functions, and the type of a number, for values that are symbols.

        Returns
        -------
        dict
        """
        scope = dict(values) | {name: number(value) for name, value in self.constants.items()}
        for name in self.derived_order:
            scope[name] = self.derived[name].evaluate(scope, functions, number)
        return scope

    def ode_model(self, inputs: Sequence[str] = (), bounds: Bounds | None = None) -> OdeModel:
        """Return the rates as an `OdeModel`, for `NDDR` and `ExtendedKalman`.

        Each equation determines one variable that is not a state: by preference, one that stands
        alone on a side, or leaves a node. The rest are the inputs. An equation of states and
        parameters alone is a constraint. Derived quantities are outputs.

        Parameters
        ----------
        inputs : sequence of str, optional
            Variables that are to be inputs, wherever an equation can determine another one.
        bounds : mapping of str to (lower, upper), optional
            As for `OdeModel`. A state whose square root is taken has a lower bound of zero anyway.

        Returns
        -------
        OdeModel
            Its parameters have their first guesses.

        Examples
        --------
        >>> tank = Equations({"valve": "out = 0.5 * sqrt(level)"}, rates={"level": "feed - out"})
        >>> tank.ode_model()
        OdeModel(states=['level'], inputs=['feed'])
        """
        return RateModel(self, name_list(inputs, "inputs")).ode_model(bounds or {})

    def simulate(
        self,
        inputs: pd.DataFrame,
        initial: Mapping[str, float],
        *,
        parameters: Mapping[str, float] | None = None,
    ) -> pd.DataFrame:
        """Integrate the rates, as `OdeModel.simulate` does. Constraints on the states are not used.

        Parameters
        ----------
        inputs : DataFrame
            Indexed by time, with enough variables for the equations to determine the others.
        initial : mapping of str to float
            The states at the first time.
        parameters : mapping of str to float, optional
            Values that replace the first guesses.

        Returns
        -------
        DataFrame
            The variables and the derived quantities, on the index of `inputs`.
        """
        given = [name for name in self.variables if name in getattr(inputs, "columns", ())]
        return self.ode_model(given).simulate(inputs, initial, parameters=parameters)

    def _of_nodes(self) -> Iterator[tuple[bool, str, Expression]]:
        """Yield whether it is a rate, its name and its formula, for each balance of each node."""
        if (network := self.network) is None:
            return
        flows, tanks = network.matrix.tolil(), network.accumulation.tolil()
        for part in ("", *self.components):
            for i, node in enumerate(network.nodes):
                holdup = network.holdups[tanks.rows[i][0]] if tanks.rows[i] else None
                total = Expression.of(0.0)
                for j, sign in zip(flows.rows[i], flows.data[i], strict=True):
                    term = Expression.of(network.streams[j]) * sign
                    if part:
                        share = Expression.of(f"{network.streams[j]}_{part}")
                        # d(L c)/dt = L dc/dt + c dL/dt, so only the difference from c counts.
                        term *= share - f"{holdup}_{part}" if holdup else share
                    total += term
                if holdup is None:
                    yield False, f"{node} ({part})" if part else node, total
                elif part:
                    yield True, f"{holdup}_{part}", total / tanks.data[i][0] / holdup
                else:
                    yield True, holdup, total / tanks.data[i][0]

    def _check_each_has_an_unknown(self) -> None:
        fixed = set(self.constants)
        for name in self.derived_order:
            if fixed.issuperset(self.derived[name].names):
                fixed.add(name)
        for name, equation in self.equations.items():
            if fixed.issuperset(equation.names):
                raise ValueError(f"[equations] {name} has no variable, only numbers and constants")

    def _check_defined_once(self, own: Sequence[str]) -> None:
        seen = dict.fromkeys(own, "a stream, an assay or a state")
        sections = {
            "[constants]": list(self.constants),
            "[parameters]": list(self.parameters),
            "[derived]": list(self.derived),
        }
        for section, names in sections.items():
            for name in names:
                if name in seen:
                    raise ValueError(f"{section} {name} is already {seen[name]}")
                seen[name] = f"in {section}"


def _table(table: Any, section: str) -> dict[str, Any]:
    if not isinstance(table, Mapping | None):
        raise ValueError(f"{section} must map names to their entries")
    for name in table or {}:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"{section} needs a name for each entry, not {name!r}")
    return dict(table or {})


def _parsed(table: Any, section: str, *, is_equation: bool = False) -> dict[str, Expression]:
    return {
        name: parse(text, f"{section} {name}", is_equation=is_equation)
        for name, text in _table(table, section).items()
    }


def _numbers(table: Any, section: str) -> dict[str, float]:
    numbers = {}
    for name, value in _table(table, section).items():
        try:
            numbers[name] = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            numbers[name] = math.nan
        if not math.isfinite(numbers[name]):
            raise ValueError(f"{section} {name} must be a number, not {value!r}")
    return numbers


def _in_order(derived: Mapping[str, Expression]) -> list[str]:
    needs = {name: [n for n in formula.names if n in derived] for name, formula in derived.items()}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " from ".join(reversed(error.args[1][-6:]))
        raise ValueError(f"[derived] goes in a circle: {circle}") from None
