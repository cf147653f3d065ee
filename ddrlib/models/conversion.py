"""python-control's systems, by their signals' names, and `Equations` as the estimators' models.

Each function here returns any other model as it is.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy

from ddrlib.checks import Array
from ddrlib.models.control_functions import ControlFunction, as_helper
from ddrlib.models.equations import Equations
from ddrlib.models.linear_predictor import LinearPredictor
from ddrlib.models.ode import OdeModel
from ddrlib.models.predictor import Predictor
from ddrlib.models.transfer import Channel, TransferModel
from ddrlib.numerics.functions import ModelFunction


class SampledModel(OdeModel):
    """A model in discrete time, ``x[k + 1] = update(x[k], u[k], p)``, for `ExtendedKalman` alone.

    Its `rhs` is the mean rate over a sample, which serves for first guesses. The update stands in
    the place of the inequalities, whose values and slopes come with those of the outputs.
    """

    dt: float | None  # None if the system does not say


class _Parts(NamedTuple):
    """A system with states."""

    states: list[str]
    inputs: list[str]
    outputs: list[str]
    parameters: dict[str, float]
    update: ModelFunction
    output: ModelFunction
    copies: list[list[str]]  # by output, the states and inputs that it always equals


def is_system(model: Any) -> bool:
    """Return whether this is a python-control system, without importing that slow package."""
    return "control" in sys.modules and isinstance(model, sys.modules["control"].InputOutputSystem)


def own_rates(model: Any, estimate: Sequence[str]) -> tuple[Any, Sequence[str]]:
    """Return `Equations` as an `OdeModel`, whose parameters are estimated unless some are named."""
    if not isinstance(model, Equations):
        return model, estimate
    return model.ode_model(), estimate or list(model.parameters)


def own_model(model: Any) -> Any:
    """Return a continuous system as an `OdeModel`, or a transfer function as a `TransferModel`."""
    if not is_system(model):
        return model
    _need_continuous_time(model)
    return _transfer_model(model) if _kind(model) == "tf" else own_equations(model)


def own_ode(model: Any) -> Any:
    """Return a continuous system as an `OdeModel`, whose states bear their outputs' names."""
    if not is_system(model):
        return model
    _need_continuous_time(model)
    return _ode_model(_named_by_outputs(_parts(model)))


def own_equations(model: Any) -> Any:
    """Return a system as an `OdeModel`, which in discrete time is a `SampledModel`."""
    if not is_system(model):
        return model
    parts = _parts(model)
    if not is_sampled(model):
        return _ode_model(parts)
    update, dt = parts.update, _interval(model)

    def mean_rate(x: Array, u: Array, p: Array) -> Array:
        return (np.ravel(update(x.copy(), u, p)) - x) / (dt or 1.0)

    sampled = _ode_model(parts._replace(update=mean_rate), SampledModel, inequalities=update)
    sampled.dt = dt
    return sampled


def own_predictors(model: Any) -> Any:
    """Return a discrete system as predictors: of a transfer function's outputs, or of states."""
    if not is_system(model):
        return model
    kind, dt = _kind(model), _interval(model)
    if not is_sampled(model):
        raise ValueError(
            "this method counts samples, and the system is in continuous time; give it in "
            "discrete time, as control.sample_system does, or use ExtendedKalman or NDDR"
        )
    if kind == "tf":
        return [_difference_equation(model, i) for i in range(model.noutputs)]
    parts = _named_by_outputs(_parts(model))
    for name, copies in zip(parts.outputs, parts.copies, strict=True):
        if name not in copies:
            raise ValueError(
                f"this method predicts the states alone, and the output {name!r} is not one of "
                "them; use Kalman or ExtendedKalman"
            )
    names = [*parts.states, *parts.inputs]
    if kind == "nlsys":
        lags = {name: [1] for name in names}
        return Predictor(parts.update, parts.states, lags, parts.parameters, dt=dt)
    return [
        LinearPredictor(state, {name: [c] for name, c in zip(names, row, strict=True)}, dt=dt)
        for state, row in zip(parts.states, np.hstack([model.A, model.B]), strict=True)
    ]


def is_sampled(system: Any) -> bool:
    """Return whether a system is in discrete time, as python-control would simulate it."""
    if system.dt is None:
        return _kind(system) == "ss"
    return bool(system.dt)


def state_space_of(system: Any) -> Any:
    """Realise a matrix of transfer functions, which python-control cannot do without slycot.

    Each output gets the observer form. Its first state is the output itself, and has its name,
    unless an input acts on that output at once.
    """
    import control

    states: list[str] = []
    rows: list[Any] = []
    for i, name in enumerate(system.output_labels):
        numerators, den = _common_denominator(system, i)
        A = Channel.realise(control.tf([1.0], den), 0.0).A
        channels = [Channel.realise(control.tf(num, den), 0.0) for num in numerators]
        B = np.column_stack([c.b if len(c.b) else np.zeros(len(A)) for c in channels])
        D = [channel.d for channel in channels]
        states += [f"{name}_x{k}" if k or any(D) else name for k in range(len(A))]
        rows.append((A, B, np.eye(1, len(A)), D))
    As, Bs, Cs, Ds = zip(*rows, strict=True)
    block_diag = scipy.linalg.block_diag
    matrices = block_diag(*As), np.vstack(Bs), block_diag(*Cs), np.array(Ds)
    names = {"inputs": system.input_labels, "outputs": system.output_labels, "states": states}
    return control.ss(*matrices, system.dt or 0, **names)


def _kind(system: Any) -> str:
    import control

    kinds = {
        "tf": control.TransferFunction,
        "ss": control.StateSpace,  # which is an nlsys too
        "nlsys": control.NonlinearIOSystem,
    }
    for kind, of_class in kinds.items():
        if isinstance(system, of_class):
            return kind
    raise TypeError(
        f"a {type(system).__name__} has no equations in time; give a control.nlsys, ss or tf"
    )


def _interval(system: Any) -> float | None:
    """Return the sampling interval. python-control's True is one that is not given."""
    return None if system.dt is True or not system.dt else float(system.dt)


def _need_continuous_time(system: Any) -> None:
    if is_sampled(system):
        raise ValueError(
            "this needs a model in continuous time, and the system is in discrete time; "
            "ExtendedKalman takes it as it is"
        )


def _transfer_model(system: Any) -> TransferModel:
    import control

    return TransferModel(
        {
            (output, source): control.tf(system.num[i][j], system.den[i][j])
            for i, output in enumerate(system.output_labels)
            for j, source in enumerate(system.input_labels)
        }
    )


def _common_denominator(system: Any, i: int) -> tuple[list[Array], Array]:
    """Return the numerators of output `i`, by input, over one denominator that starts with 1."""
    pairs = zip(system.num[i], system.den[i], strict=True)
    ratios = [(num / den[0], den / den[0]) for num, den in pairs]
    if any(len(num) > len(den) for num, den in ratios):
        raise ValueError(f"{system.output_labels[i]!r} is improper: it has more zeros than poles")
    distinct = list(dict.fromkeys(tuple(den) for _, den in ratios))
    numerators = [
        functools.reduce(np.convolve, [other for other in distinct if other != tuple(den)], num)
        for num, den in ratios
    ]
    return numerators, functools.reduce(np.convolve, distinct, np.ones(1))


def _difference_equation(system: Any, i: int) -> LinearPredictor:
    output, (numerators, den) = system.output_labels[i], _common_denominator(system, i)
    coefficients = {output: list(-den[1:])}
    for source, num in zip(system.input_labels, numerators, strict=True):
        now, *earlier = np.pad(num, (len(den) - len(num), 0))
        if now:
            raise ValueError(
                f"{source!r} acts on {output!r} within the same sample, and this method predicts "
                "from earlier samples alone; use Kalman or ExtendedKalman"
            )
        coefficients[source] = earlier
    return LinearPredictor(output, coefficients, dt=_interval(system))


def _parts(system: Any) -> _Parts:
    if _kind(system) == "tf":
        system = state_space_of(system)
    if not system.nstates:
        raise ValueError("the system has no states; name or count them, as in states=['level']")
    states, inputs, outputs = system.state_labels, system.input_labels, system.output_labels
    counts = [system.nstates, system.ninputs or 0, system.noutputs or 0]
    if [len(states), len(inputs), len(outputs)] != counts:
        raise ValueError("two of the system's states, inputs or outputs have the same name")
    of_kind = _linear_parts if _kind(system) == "ss" else _nonlinear_parts
    parts = of_kind(system, states, inputs, outputs)
    for name, copies in zip(parts.outputs, parts.copies, strict=True):
        if name in [*states, *inputs] and name not in copies:
            kind = "a state" if name in states else "an input"
            raise ValueError(f"output {name!r} has the name of {kind}, but is something else")
    return parts


def _linear_parts(system: Any, states: list[str], inputs: list[str], outputs: list[str]) -> _Parts:
    names, CD = [*states, *inputs], np.hstack([system.C, system.D])
    copies = [
        [name for name, unit in zip(names, np.eye(len(names)), strict=True) if (row == unit).all()]
        for row in CD
    ]
    update = _product_with(np.hstack([system.A, system.B]))
    return _Parts(states, inputs, outputs, {}, update, _product_with(CD), copies)


def _product_with(matrix: Array) -> ModelFunction:
    M = np.array(matrix, float, order="C")

    def product(x: Array, u: Array, p: Array) -> Array:
        return M @ np.concatenate((x, u))

    return product


def _nonlinear_parts(
    system: Any, states: list[str], inputs: list[str], outputs: list[str]
) -> _Parts:
    names, sizes = [*states, *inputs], (len(states), len(inputs))
    parameters = {
        key: float(value)
        for key, value in system.params.items()
        if isinstance(key, str) and key not in [*names, *outputs] and _is_number(value)
    }
    update = ControlFunction(system.updfcn, system.params, list(parameters), sizes).fastest()
    if system.outfcn is None:
        first = _product_with(np.eye(len(outputs), len(names)))
        copies = [[name] for name in states[: len(outputs)]]
        return _Parts(states, inputs, outputs, parameters, update, first, copies)

    output = ControlFunction(system.outfcn, system.params, list(parameters), sizes)
    samples = output.samples()
    if not samples:
        raise ValueError("the system's output function fails wherever it was tried")
    points = np.array([np.concatenate([x, u]) for x, u, _ in samples])
    values = np.array([y for _, _, y in samples])
    if system.noutputs is None:
        outputs = [f"y[{i}]" for i in range(values.shape[1])]
    if len(outputs) != values.shape[1]:
        raise ValueError(
            f"the system has {len(outputs)} outputs, and its function returns {values.shape[1]}"
        )
    copies = [
        [name for name, x in zip(names, points.T, strict=True) if _is_copy(y, x)] for y in values.T
    ]
    return _Parts(states, inputs, outputs, parameters, update, output.fastest(), copies)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def _is_copy(y: Array, x: Array) -> bool:
    defined = ~np.isnan(y)
    return bool(defined.any() and np.allclose(y[defined], x[defined], rtol=1e-13, atol=0.0))


def _named_by_outputs(parts: _Parts) -> _Parts:
    """Give each state that is an output under another name that name."""
    states, copies = list(parts.states), [list(names) for names in parts.copies]
    for output, names in zip(parts.outputs, copies, strict=True):
        free = [name for name in names if name in states and name not in parts.outputs]
        if free and output not in names:
            states[states.index(free[0])] = output
            names.append(output)
    return parts._replace(states=states, copies=copies)


def _ode_model(parts: _Parts, of_class: Any = OdeModel, **options: Any) -> Any:
    """Build the model. An output with the name of a state or an input is there already."""
    new = [i for i, name in enumerate(parts.outputs) if name not in [*parts.states, *parts.inputs]]
    if new:
        options["outputs"] = [parts.outputs[i] for i in new]
        options["output"] = parts.output if len(new) == len(parts.outputs) else _some(parts, new)
    return of_class(parts.update, parts.states, parts.inputs, parts.parameters, **options)


def _some(parts: _Parts, chosen: Sequence[int]) -> ModelFunction:
    """Return a function for the chosen outputs alone."""
    every, positions = as_helper(parts.output), np.array(chosen)

    def some(x: Array, u: Array, p: Array) -> Array:
        return np.asarray(every(x, u, p))[positions]

    return some
