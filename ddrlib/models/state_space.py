"""Each kind of linear model in the one state-space form that the Kalman filter takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from ddrlib.checks import Array
from ddrlib.models.autoregression import as_white, companion
from ddrlib.models.conversion import is_sampled, own_model, state_space_of
from ddrlib.models.linear_predictor import fixed_coefficients
from ddrlib.models.predictor import Predictor, as_predictors, equation_of
from ddrlib.models.transfer import TransferModel
from ddrlib.numerics.linalg import zero_order_hold

if TYPE_CHECKING:
    import control


@dataclass
class Realisation:
    """``x = A x + B z`` and ``variables = H x + D z``, in deviations from `point`."""

    states: list[str]
    variables: list[str]
    inputs: list[str]
    terms: list[tuple[str, int]]  # the input and the lag of each entry of z
    A: Array
    B: Array
    H: Array
    D: Array
    noisy: list[str]  # the first states, which may have process noise and start unknown
    point: Mapping[str, float] = field(default_factory=dict)
    constant: Any = 0.0  # added to the states at each step
    lagged: Sequence[int] = ()  # for each state after the noisy ones, the one that it is a past of


def realise(model: Any, dt: float | None) -> Realisation:
    """Return the state-space form of any model that the Kalman filter accepts."""
    if isinstance(model, TransferModel):
        if dt is None:
            raise ValueError("a TransferModel needs the sampling interval dt")
        names = list(model.outputs), list(model.inputs)
        return _with_offsets(model.discretize(dt), *names, model.operating_point)
    if isinstance(model, Predictor | Sequence):
        return _from_predictors(model)
    import control

    if isinstance(model, control.StateSpace):
        if not model.isctime(strict=True):
            return _from_state_space(model, model.A, model.B)
        if dt is None:
            raise ValueError("a continuous-time StateSpace needs the sampling interval dt")
        return _from_state_space(model, *zero_order_hold(model.A, model.B, dt))
    if isinstance(model, control.TransferFunction):
        if is_sampled(model):
            return _with_offsets(state_space_of(model), model.output_labels, model.input_labels, {})
        if dt is None:
            raise ValueError("a continuous-time TransferFunction needs the sampling interval dt")
        return realise(own_model(model), dt)
    if isinstance(model, control.NonlinearIOSystem):
        raise TypeError(
            "Kalman needs a linear model; give an nlsys to ExtendedKalman, or to control.linearize"
        )
    raise TypeError(
        "the model must be a LinearPredictor or a list of them, a control.StateSpace or "
        f"TransferFunction, or a TransferModel, not {type(model).__name__}"
    )


def _from_state_space(system: control.StateSpace, A: Array, B: Array) -> Realisation:
    """Take the names and outputs from `system`, and the sampled dynamics from `A` and `B`."""
    states, inputs = list(system.state_labels), list(system.input_labels)
    extra = [i for i, name in enumerate(system.output_labels) if name not in states]
    n, m = len(states), len(inputs)
    for i, name in enumerate(system.output_labels):
        if name in states and (
            (system.C[i] != np.eye(n)[states.index(name)]).any() or system.D[i].any()
        ):
            raise ValueError(f"output {name!r} has the name of a state, but is something else")
    return Realisation(
        states=states,
        variables=[*states, *(system.output_labels[i] for i in extra)],
        inputs=inputs,
        terms=[(name, lag) for lag in (1, 0) for name in inputs],
        A=A,
        B=np.hstack([B, np.zeros((n, m))]),
        H=np.vstack([np.eye(n), system.C[extra]]),
        D=linalg.block_diag(np.zeros((n, m)), system.D[extra]),
        noisy=states,
    )


def _with_offsets(
    system: control.StateSpace, outputs: list[str], inputs: list[str], point: Mapping[str, float]
) -> Realisation:
    """Put a random-walk offset on each output, ahead of the sampled model's own states."""
    p, (n, m) = len(outputs), system.B.shape
    return Realisation(
        states=[*outputs, *(f"x[{i}]" for i in range(n))],
        variables=outputs,
        inputs=inputs,
        terms=[(name, lag) for lag in (1, 0) for name in inputs],
        A=linalg.block_diag(np.eye(p), system.A),
        B=np.block([[np.zeros((p, 2 * m))], [system.B, np.zeros((n, m))]]),
        H=np.hstack([np.eye(p), system.C]),
        D=np.hstack([np.zeros((p, m)), system.D]),
        noisy=outputs,
        point=point,
    )


def _from_predictors(model: Any) -> Realisation:
    parts, outputs, inputs = as_predictors(model)
    equations = [
        (equation_of(part).terms, *fixed_coefficients(part, "the Kalman filter")) for part in parts
    ]
    needed = [term for terms, _, _ in equations for term in terms]
    depth = {y: max(lag for name, lag in needed if name == y) for y in outputs}
    past = [(y, 1) for y in outputs] + [(y, lag) for y in outputs for lag in range(2, depth[y] + 1)]
    terms = list(dict.fromkeys(term for term in needed if term[0] in inputs))
    n, columns = len(past), past + terms
    M, constant = np.zeros((n, len(columns))), np.zeros(n)
    point: dict[str, float] = {}
    for own_terms, own_point, _ in equations:
        point = dict(zip((name for name, _ in own_terms), own_point, strict=True)) | point
    for i, (own_terms, own_point, coefficients) in enumerate(equations):
        # The predictors need not agree on the operating point.
        shifts = np.array([point[name] for name, _ in own_terms]) - own_point
        M[i, [columns.index(term) for term in own_terms]] = coefficients
        constant[i] = coefficients @ shifts - shifts[0]
    for i, (y, lag) in enumerate(past[len(outputs) :], start=len(outputs)):
        M[i, past.index((y, lag - 1))] = 1.0
    return Realisation(
        states=[y if lag == 1 else f"{y}[t-{lag - 1}]" for y, lag in past],
        variables=outputs,
        inputs=inputs,
        terms=terms,
        A=M[:, :n],
        B=M[:, n:],
        H=np.eye(len(outputs), n),
        D=np.zeros((len(outputs), len(terms))),
        noisy=outputs,
        point=point,
        constant=constant,
        lagged=[outputs.index(y) for y, _ in past[len(outputs) :]],
    )


class NoiseStates:
    """States that carry whatever of the meters' noise is not white and independent.

    They move by `A` with the noise `S`, start with the covariance `P0`, and the meters see them
    through `C`. What is left of each meter's variance is `white` (Bai 2006, IV, appendix B).
    """

    def __init__(self, names: Sequence[str], V: Array, phi: dict[str, Array], form: str) -> None:
        if form == "shortcut":
            V, phi = as_white(V, names, phi), {}
        correlated = np.count_nonzero(V, axis=0) > 1
        if form == "augmented" and correlated.any():
            raise ValueError("the augmented form takes no covariance; use the exact one")
        carried = {
            j: phi.get(y, np.zeros(1)) for j, y in enumerate(names) if y in phi or correlated[j]
        }
        self.names = [
            f"{names[j]} noise[t-{lag}]" if lag else f"{names[j]} noise"
            for j, c in carried.items()
            for lag in range(len(c))
        ]
        self.A = linalg.block_diag(np.zeros((0, 0)), *map(companion, carried.values()))
        self.C, self.white = np.zeros((len(names), len(self.A))), V.diagonal().copy()
        enters, first = np.zeros_like(self.C), 0
        for j, c in carried.items():
            enters[j, first] = 1.0
            if form == "augmented":  # the state is the past noise, and the newest counts as white
                self.C[j, first : first + len(c)] = c
            else:
                self.C[j, first], self.white[j] = 1.0, 0.0
            first += len(c)
        self.S = enters.T @ V @ enters
        self.P0 = linalg.solve_discrete_lyapunov(self.A, self.S) if carried else self.S
