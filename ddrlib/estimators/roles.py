"""Which of a continuous-time model's variables are measured, known or to be estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ddrlib.checks import Array, bound_arrays, by_name, check_known, name_list, starting_values
from ddrlib.estimators.first_guess import Guess
from ddrlib.estimators.method import Columns
from ddrlib.models.ode import OdeModel, dynamics_of, parameter_vector, variables_of
from ddrlib.models.transfer import TransferModel, as_differential_equations
from ddrlib.numerics.shooting import Layout


class Roles:
    """The checked roles of a model's variables: the record's `columns`, and a kernel's `layout`."""

    def __init__(
        self,
        model: OdeModel | TransferModel,
        sigma: Mapping[str, float],
        estimate: Sequence[str],
        initial: Mapping[str, float] | None,
    ) -> None:
        hidden: list[str] = []
        if isinstance(model, OdeModel):
            dynamics, p, variables = (
                dynamics_of(model),
                parameter_vector(model),
                variables_of(model),
            )
            states, parameters = list(model.states), list(model.parameters)
            guess, bounds = model.algebraic | model.parameters, model.bounds
            slots = [(name, 0.0) for name in model.inputs]
        elif isinstance(model, TransferModel):
            # A channel's states have no names; they take their sigma and drift from its output.
            dynamics, p, hidden = as_differential_equations(model)
            states, variables, parameters = hidden, [*model.outputs, *model.inputs], []
            guess, bounds = model.operating_point, {}
            slots = [(source, delay) for (_, source), (_, delay) in model.channels.items()]
        else:
            raise TypeError(f"the model must be an OdeModel or a TransferModel, not {model!r}")

        sigma, estimated = by_name(sigma, variables), name_list(estimate, "estimate")
        if not sigma:
            raise ValueError("sigma is empty, so nothing is measured")
        check_known(estimated, parameters, "parameter")
        given = zip(variables, starting_values(initial, variables), strict=True)
        self.initial = {name: float(value) for name, value in given if not np.isnan(value)}
        known = [name for name in model.inputs if name not in sigma]
        constants = [*(name for name in model.inputs if name in sigma), *estimated]
        reads = [name for name in variables if name in sigma or name in known]
        self.columns = Columns(variables, reads, estimated, known)
        self.unknowns = [*states, *constants]

        names, column = [*variables, *estimated], self.columns.position
        n_g, n_h = dynamics.n_inequalities, dynamics.n_equalities

        def by_quantity(of_columns: ArrayLike, g: float, h: float, x: ArrayLike) -> Array:
            """Join values for the columns, inequalities, equalities and hidden states."""
            return np.concatenate([of_columns, np.full(n_g, g), np.full(n_h, h), x])

        first_state = len(names) + n_g + n_h if hidden else 0
        limited = {name: pair for name, pair in bounds.items() if name in set(names) - set(known)}
        lower, upper = bound_arrays(limited, names)
        sigmas = by_quantity(
            [sigma.get(name, np.inf) for name in names],
            np.inf,
            np.inf,
            [sigma.get(name, np.inf) for name in hidden],
        )
        of_columns = [(guess | self.initial).get(name, 1.0) for name in names]
        guesses = by_quantity(of_columns, 0.0, 0.0, np.zeros(len(hidden)))
        size = np.where(np.isfinite(sigmas), sigmas, np.abs(guesses))
        unknowns = [*range(first_state, first_state + len(states)), *(column[y] for y in constants)]
        size[unknowns] = np.where(size[unknowns] > 0, size[unknowns], 1.0)
        for name in model.outputs:  # it takes its size from the unknowns
            size[column[name]] = sigma.get(name, 0.0)
        self.model, self.metered = model, [name for name in self.unknowns if name in sigma]
        #: The unknowns that have no meter, and no first guess that would tell their size.
        self.sizeless = [
            name
            for name in self.unknowns
            if name not in sigma and not hidden and not (guess | self.initial).get(name)
        ]
        self.layout = Layout(
            model=dynamics,
            p=p,
            first_state=first_state,
            first_output=len(variables) - len(model.inputs) - len(model.outputs),
            first_inequality=len(names),
            unknowns=np.array(unknowns, np.int64),
            estimated=np.array([parameters.index(name) for name in estimated], np.int64),
            known=np.array([name in known for name in names]),
            sigma=sigmas,
            lower=by_quantity(lower, 0.0, -np.inf, np.full(len(hidden), -np.inf)),
            upper=by_quantity(upper, np.inf, np.inf, np.full(len(hidden), np.inf)),
            guess=guesses,
            size=size,
            source=np.array([column[name] for name, _ in slots], np.int64),
            delay=np.array([delay for _, delay in slots], float),
        )

    def guessed(self, guesses: Mapping[str, Guess]) -> Layout:
        """Return the layout with these first guesses and sizes."""
        values, sizes = self.layout.guess.copy(), self.layout.size.copy()
        for name, guess in guesses.items():
            values[self.columns.position[name]] = guess.value
            sizes[self.columns.position[name]] = guess.visible
        return self.layout._replace(guess=values, size=sizes)

    def by_unknown(
        self, values: Mapping[str, float] | None, what: str, default: float = 0.0
    ) -> Array:
        """Return checked standard deviations in the order of the unknowns."""
        checked = by_name(values, self.unknowns, what, or_zero=True)
        return np.array([checked.get(name, default) for name in self.unknowns], float)
