"""Our models as python-control's systems."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from ddrlib.checks import Array, name_list
from ddrlib.models.conversion import is_system
from ddrlib.models.equations import Equations
from ddrlib.models.linear_predictor import LinearPredictor
from ddrlib.models.network import Network
from ddrlib.models.ode import OdeModel, dynamics_of, parameter_vector, state_vector
from ddrlib.models.plant import Plant
from ddrlib.models.predictor import (
    Predictor,
    as_predictors,
    equation_of,
    pack,
    predict,
    spacing_of,
)
from ddrlib.models.transfer import Channel, TransferModel
from ddrlib.numerics.integration import settle

if TYPE_CHECKING:
    import control


class StateEquations(NamedTuple):
    """What a plant without an `OdeModel` returns from its ``_state_equations()``."""

    nominal: dict[str, float]  # the states
    update: Callable[[Array, Array], Array]  # of x and u: the rates, or the next states
    output: Callable[[Array, Array], Array]
    dt: float = 0.0  # zero for continuous time


def to_control(model: Any, dt: float | None = None) -> control.NonlinearIOSystem:
    """Convert a model or a plant to a python-control system, with the same names and units.

    =============================  ==========================================================
    `OdeModel`                     ``nlsys``; its outputs are all variables but the inputs
    `Plant`                        ``nlsys``, with its nominal point as ``operating_point``
    `TransferModel`                ``StateSpace``, in deviations from the operating point
    `LinearPredictor`, or several  discrete ``StateSpace``, in deviations too
    any other predictors           discrete ``nlsys``
    `Network` with tanks           ``StateSpace`` from the free streams to the hold-ups
    =============================  ==========================================================

    Parameters
    ----------
    model : OdeModel, Equations, Plant, TransferModel, Network, Predictor, or several predictors
    dt : float, optional
        For a `TransferModel`: sample it at this interval, in its own unit of time. python-control
        has no dead time, so a model with one needs this, which is exact, or `TransferModel.pade`.

    Returns
    -------
    control.NonlinearIOSystem or control.StateSpace

    Notes
    -----
    Bounds and constraints concern estimates, and are left behind. A dot in a name becomes an
    underscore. Each node of a network that is no tank fixes one stream, its last outflow if it can,
    and that stream is an output. The grinding circuit is in discrete time, at its own step of one
    second, with the contents of its pipes as states.

    Examples
    --------
    >>> import control
    >>> from ddrlib import plants
    >>> tank = to_control(plants.cylindrical_tank())
    >>> control.linearize(tank, tank.operating_point).B.round(4)
    array([[ 0.0212, -0.0212]])
    """
    if isinstance(model, TransferModel):
        return _from_transfer_model(model) if dt is None else model.discretize(dt)
    if dt is not None:
        raise ValueError("dt is for a TransferModel; control.sample_system samples a linear system")
    if is_system(model):
        return model
    if isinstance(model, Equations):
        model = model.ode_model()
    if isinstance(model, OdeModel):
        return _from_ode(model, model.algebraic)
    if isinstance(model, Plant):
        return _from_plant(model)
    if isinstance(model, Network):
        return _from_network(model)
    if isinstance(model, Predictor | list | tuple | Mapping):
        return _from_predictors(list(model.values()) if isinstance(model, Mapping) else model)
    raise TypeError(
        "to_control takes an OdeModel, Equations, a Plant, a TransferModel, a Network or "
        f"predictors, not {type(model).__name__}"
    )


def _signals(**names: Sequence[str]) -> dict[str, list[str]]:
    """Return names that python-control takes: it keeps the dot for "system.signal"."""
    return {
        kind: list(name_list([name.replace(".", "_") for name in given], f"the {kind}"))
        for kind, given in names.items()
    }


def _from_ode(model: OdeModel, guesses: Mapping[str, float]) -> Any:
    import control

    dynamics = dynamics_of(model)

    def arguments(x: Array, u: Array, params: Mapping[str, Any]) -> tuple[Array, Array, Array]:
        # In an interconnection, `params` holds those of the other systems too.
        p = parameter_vector(model, {key: params[key] for key in model.parameters if key in params})
        x, u = np.r_[x, [guesses[name] for name in model.algebraic]], np.array(u, float, ndmin=1)
        if model.algebraic:
            with np.errstate(all="ignore"):
                settle(dynamics, x[None], u[None], p[None])
        return x, u, p

    def update(t: float, x: Array, u: Array, params: Mapping[str, Any]) -> Array:
        return dynamics.rhs(*arguments(x, u, params))

    def output(t: float, x: Array, u: Array, params: Mapping[str, Any]) -> Array:
        x, u, p = arguments(x, u, params)
        return np.r_[x, dynamics.output(x, u, p)] if model.outputs else x

    outputs = [*model.states, *model.algebraic, *model.outputs]
    names = _signals(states=model.states, inputs=model.inputs, outputs=outputs)
    return control.nlsys(update, output, params=dict(model.parameters), dt=0, **names)


def _from_plant(plant: Any) -> Any:
    import control

    nominal = plant.nominal
    if plant.model is not None:
        system = _from_ode(plant.model, nominal.to_dict())
        x0 = state_vector(plant.model, nominal.to_dict())[: system.nstates]
    else:
        own = plant._state_equations()  # noqa: SLF001
        system = control.nlsys(
            lambda t, x, u, params: own.update(np.array(x, float), np.array(u, float)),
            lambda t, x, u, params: own.output(np.array(x, float), np.array(u, float)),
            dt=own.dt,
            **_signals(states=list(own.nominal), inputs=plant.inputs, outputs=plant.outputs),
        )
        x0 = np.array(list(own.nominal.values()))
    u0, y0 = (nominal[list(names)].to_numpy(copy=True) for names in (plant.inputs, plant.outputs))
    system.operating_point = control.OperatingPoint(x0, u0, y0)
    return system


def _from_transfer_model(model: TransferModel) -> Any:
    import control

    for (output, source), (_, delay) in model.channels.items():
        if delay:
            raise ValueError(
                f"python-control has no dead time, and {source!r} takes {delay:g} to reach "
                f"{output!r}; give dt for an exact sampled model, or convert model.pade(order)"
            )
    channels = [Channel.realise(*entry) for entry in model.channels.values()]
    block_diag = scipy.linalg.block_diag
    adds = np.array([[y == output for output, _ in model.channels] for y in model.outputs], float)
    feeds = np.array([[u == source for u in model.inputs] for _, source in model.channels], float)
    A = block_diag(*(channel.A for channel in channels))
    B = block_diag(*(channel.b[:, None] for channel in channels)) @ feeds
    C = adds @ block_diag(*(channel.c[None] for channel in channels))
    D = adds @ np.diag([channel.d for channel in channels]) @ feeds
    return control.ss(A, B, C, D, 0, **_signals(inputs=model.inputs, outputs=model.outputs))


def _from_network(network: Network) -> Any:
    import control

    if not network.holdups:
        raise ValueError("the network has no tanks, so it has no states for python-control")
    balances, accumulation = network.matrix.toarray(), network.accumulation.toarray()
    junctions = balances[~accumulation.any(axis=1)]
    outflows = [j for row in junctions for j in np.flatnonzero(row < 0)[-1:]]
    fixed: list[int] = []  # the streams that follow from the others
    for j in dict.fromkeys([*outflows, *np.flatnonzero(junctions.any(axis=0))[::-1]]):
        if np.linalg.matrix_rank(junctions[:, [*fixed, j]]) > len(fixed):
            fixed.append(j)
    free = [j for j in range(len(network.streams)) if j not in fixed]
    flows = np.eye(len(network.streams))[:, free]  # of every stream, for a unit of each free one
    if fixed:
        flows[fixed] = -np.linalg.lstsq(junctions[:, fixed], junctions[:, free], rcond=None)[0]
    n, tanks = len(network.holdups), accumulation.argmax(axis=0)
    B = balances[tanks] @ flows / accumulation.max(axis=0)[:, None]
    C, D = np.eye(n + len(fixed), n), np.vstack([np.zeros(B.shape), flows[fixed]])
    names = _signals(
        states=network.holdups,
        inputs=[network.streams[j] for j in free],
        outputs=[*network.holdups, *(network.streams[j] for j in fixed)],
    )
    return control.ss(np.zeros((n, n)), B, C, D, 0, **names)


def _from_predictors(model: Any) -> Any:
    """Take the outputs for states, and every earlier value that the next prediction needs."""
    import control

    parts, outputs, inputs = as_predictors(model)
    terms = [term for part in parts for term in equation_of(part).terms]
    # Lags count from the next sample, so this sample's outputs and inputs have the lag 1.
    depth = {y: max([1, *(lag for name, lag in terms if name == y)]) for y in [*outputs, *inputs]}
    earlier = [(name, lag) for name in depth for lag in range(2, depth[name] + 1)]
    held = [*((name, 1) for name in outputs), *earlier, *((name, 1) for name in inputs)]
    needed = [held.index(term) for term in terms]
    ageing = [held.index((name, lag - 1)) for name, lag in earlier]
    n, p = len(outputs) + len(earlier), len(outputs)
    states = [*outputs, *(f"{name}[t-{lag - 1}]" for name, lag in earlier)]
    names = _signals(states=states, inputs=inputs, outputs=outputs)
    dt = spacing_of(parts).dt or True

    if (coefficients := _deviation_coefficients(parts)) is not None:
        picks = np.eye(len(held))
        AB = np.vstack([coefficients @ picks[needed], picks[ageing]])
        D = np.zeros((p, len(inputs)))
        return control.ss(AB[:, :n], AB[:, n:], np.eye(p, n), D, dt, **names)

    packed, _ = pack(parts, [*outputs, *inputs])

    def update(t: float, x: Array, u: Array, params: Mapping[str, Any]) -> Array:
        values = np.concatenate([x, u], dtype=float)
        return np.concatenate([predict(packed, values[needed]), values[ageing]])

    return control.nlsys(update, lambda t, x, u, params: x[:p], dt=dt, **names)


def _deviation_coefficients(parts: Sequence[Predictor]) -> Array | None:
    """Return a row of fixed coefficients for each predictor, if all have one operating point."""
    rows, point = [], dict[str, float]()
    for part in parts:
        if not isinstance(part, LinearPredictor):
            return None
        equation = equation_of(part)
        values, coefficients, slopes = equation.p.reshape(-1, 3).T
        pairs = zip(equation.terms, values, strict=True)
        if slopes.any() or any(point.setdefault(name, x) != x for (name, _), x in pairs):
            return None
        rows.append(coefficients)
    return scipy.linalg.block_diag(*rows)
