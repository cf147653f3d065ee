"""Incremental reconciliation by gradient descent (Der, Lummer and List 1998).

The letters are the paper's: `u` are the states, `phi` their forecasts, and `a` the constants. Those
are the model's parameters, then a bias for each state, and one for each input.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import (
    Array,
    Indices,
    Mask,
    bound_arrays,
    by_name,
    check_known,
    held_inputs,
    name_list,
    positive,
    whole,
)
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.first_guess import Adaptation, Guess
from ddrlib.estimators.method import Columns, Method
from ddrlib.estimators.result import Result
from ddrlib.models.conversion import own_ode, own_rates
from ddrlib.models.equations import Equations
from ddrlib.models.ode import OdeModel, dynamics_of, variables_of
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.functions import call
from ddrlib.numerics.integration import Dynamics, advance, new_bundle
from ddrlib.numerics.linalg import assign
from ddrlib.numerics.record import Flag, Record, flag_bound, report, withhold

if TYPE_CHECKING:
    import control

FIRST_RATE = 0.9  # section 3.4
HALVINGS = 30
NUDGE = 1e-5  # of a quantity's scale: the h of eq. 13


class Incremental(Estimator):
    r"""Gradient descent that pulls a window of readings onto a solution of the model.

    The estimates start at the readings, and descend

    .. math:: E = \frac12 \sum_{n,i} \frac{(\phi_{n,i} - \hat x_{n,i})^2
              + \lambda (\hat x_{n,i} - y_{n,i})^2}{s_i^2},

    where :math:`\phi_n` is the RK4 forecast from :math:`\hat x_{n-1}` (Der et al. 1998, eqs.
    14-22). Each quantity is counted in its own scale :math:`s`, so that units do not matter; with
    equal scales this is the paper's rule. A noisy input is the mean of its last `window` readings.

    Parameters
    ----------
    model : OdeModel, Equations, or a continuous system of python-control
        Without algebraic variables, equalities, inequalities or bounds on outputs.
    sigma : mapping of str to float
        The standard deviation of each measured state or input, in its own unit. An input without
        one is known exactly. A state without one is estimated.
    window : int
        How many samples a window holds, the newest included.
    iterations : int
        The most updates for one sample, or for the whole record in `smooth`.
    rate : float, optional
        A fixed step :math:`\epsilon`. By default each update starts at 0.9, and halves the step
        for as long as that lowers :math:`E`.
    penalty : float
        :math:`\lambda` at the first update of each sample.
    cooling : float
        The factor, from 0 to 1, by which each update multiplies :math:`\lambda`.
    estimate : sequence of str, optional
        Parameters to adapt, starting from the model's values.
    bias : sequence of str, optional
        Measured variables whose instruments may be offset or drifting. Reading minus true value
        is adapted from zero, and reported among the parameters as ``"<name> bias"``.
    initial : mapping of str to float, optional
        First guesses for states without a reading. For an unmeasured state the default comes from
        the model; a poor guess disturbs the other estimates until it has faded.
    scale : mapping of str to float, optional
        The scale of an unmeasured state, a parameter or a ``"<name> bias"``, in its own unit. A
        larger one adapts faster and more noisily. The default is 5 % of the first guess (if that
        is zero, the change that a meter would notice), and for a bias the instrument's sigma.

    Notes
    -----
    The method gives no standard deviations, so `Result.sd` is NaN. A quantity is flagged
    "unobservable" until it has influenced the forecast of a measured state. That test does not
    notice unknowns that merely cannot be told apart. After a failure the window starts afresh.
    No forecast is made, and readings pass through as they are, until every input has been read and
    every measured state has been read or is in `initial`.

    Examples
    --------
    >>> tank = OdeModel(lambda x, u, p: (u[0],), states=["level"], inputs=["feed"])
    >>> data = pd.DataFrame({"level": [0.1, 0.8, 2.4], "feed": 1.0})
    >>> Incremental(tank, sigma={"level": 0.2}).run(data).estimate["level"].round(2).tolist()
    [0.1, 0.95, 2.1]
    """

    def __init__(
        self,
        model: OdeModel | Equations | control.InputOutputSystem,
        sigma: Mapping[str, float],
        window: int = 10,
        *,
        iterations: int = 50,
        rate: float | None = None,
        penalty: float = 0.0,
        cooling: float = 1.0,
        estimate: Sequence[str] = (),
        bias: Sequence[str] = (),
        initial: Mapping[str, float] | None = None,
        scale: Mapping[str, float] | None = None,
    ) -> None:
        model, estimate = own_rates(own_ode(model), estimate)
        if not isinstance(model, OdeModel):
            raise TypeError(f"Incremental needs an OdeModel, not {model!r}")
        variables = variables_of(model)
        sigma = by_name(sigma, variables)
        _check_supported(model, sigma)
        window = whole(window, "window", least=2)
        if positive(cooling, "cooling", or_zero=True) > 1:
            raise ValueError(f"cooling must lie between 0 and 1, not {cooling}")
        estimated, biased = name_list(estimate, "estimate"), name_list(bias, "bias")
        check_known(estimated, model.parameters, "parameter")
        check_known(biased, sigma, "measured variable in bias")
        biases = {f"{name} bias": sigma[name] for name in biased}
        adapted = name_list([*estimated, *biases], "the estimated parameters")
        given = {name: float(x) for name, x in dict(initial or {}).items()}
        check_known(given, model.states, "state in initial")
        if not np.isfinite(list(given.values())).all():
            raise ValueError(f"initial must hold finite numbers, not {given}")
        unmeasured = [name for name in model.states if name not in sigma]
        scales = sigma | biases | by_name(scale, [*unmeasured, *adapted], "scale")

        names, known = [*variables, *adapted], set(model.inputs) - set(sigma)
        bounds = {name: pair for name, pair in model.bounds.items() if name in set(names) - known}
        lower, upper = bound_arrays(bounds, names)
        guess = np.clip([(model.parameters | given).get(name, 1.0) for name in names], lower, upper)
        usual = 0.05 * np.where(guess == 0, 1.0, np.abs(guess))
        constants = [*model.parameters, *model.states, *model.inputs]
        span = dict.fromkeys(known, 1) | dict.fromkeys(sigma, window)
        settings = Settings(
            model=dynamics_of(model),
            n_inputs=len(model.inputs),
            adapted=np.array([constants.index(name) for name in estimated + biased], np.int64),
            span=np.array([span.get(name, 0) for name in names], np.int64),
            scale=np.array([scales.get(name, usual[j]) for j, name in enumerate(names)]),
            sigma=np.array([sigma.get(name, np.nan) for name in names]),
            lower=lower,
            upper=upper,
            iterations=whole(iterations, "iterations"),
            rate=0.0 if rate is None else positive(rate, "rate"),
            penalty=positive(penalty, "penalty", or_zero=True),
            cooling=float(cooling),
        )
        values = model.parameters | {name: guess[names.index(name)] for name in estimated}
        a = np.array([values.get(name, 0.0) for name in constants])
        awaited = [name in sigma and name not in given for name in model.states]
        fallback, self._model = np.where(awaited, np.nan, guess[: len(awaited)]), model
        columns = Columns(variables, [name for name in variables if name in span], adapted)
        job = Job(_reconcile, settings)
        plain = Method(columns, job, _empty_window(settings, window, a, fallback), window)
        sizeless = [y for y in [*unmeasured, *estimated] if not (model.parameters | given).get(y)]
        build = partial(_with_guesses, plain, set(scales))
        self._method = Adaptation(build, model, sigma, given, sizeless).method()

    def smooth(self, data: pd.DataFrame) -> Result:
        """Reconcile a whole record as one fixed window (Der et al. 1998, section 3.2).

        An update carries information only from one sample to its neighbours, so `iterations` sets
        how far the smoothing reaches.

        Parameters
        ----------
        data : DataFrame
            As for `run`.

        Returns
        -------
        Result
            Each row uses earlier and later samples. A parameter has one value throughout.
        """
        method, record = self._method, self._method.record(data)[0]
        if method.adapt and (k := method.columns.first_complete_row(record)) is not None:
            method = method.adapt(record, k)
        settings, start = method.job.settings, method.start()
        window = _empty_window(settings, len(data), start.a, start.fallback)
        window.held[:] = held_inputs(data, self._model.inputs)[0]
        for i in np.flatnonzero(np.isnan(window.fallback)):
            read = record.readings[~np.isnan(record.readings[:, i]), i]
            if not read.size:
                raise ValueError(f"{self._model.states[i]!r} has no readings; give it an `initial`")
            window.fallback[i] = read[0]
        job = Job(_reconcile, settings._replace(whole_record=True))
        job(window, record, 0, len(data), seconds=5e-4 * len(data) * settings.iterations)
        return self._result(record, data.index)


def _empty_window(method: Settings, samples: int, a: Array, fallback: Array) -> Window:
    return Window(
        size=np.zeros(1, np.int64),
        u=np.zeros((samples, method.model.n_states)),
        inputs=np.zeros((samples, method.n_inputs)),
        a=a,
        held=np.full(method.n_inputs, np.nan),
        fallback=fallback,
        informed=np.zeros(len(method.span), bool),
    )


def _with_guesses(plain: Method, scaled: set[str], guesses: Mapping[str, Guess]) -> Method:
    """Return the method with these first guesses, and their scales unless they are `scaled`."""
    window, scale = plain.start(), plain.job.settings.scale.copy()
    for name, guess in guesses.items():
        j = plain.columns.position[name]
        if j < len(window.fallback):
            window.fallback[j] = guess.value
        if name not in scaled:
            share = max(0.05 * abs(guess.value), guess.visible / 5)
            scale[j] = share if guess.value else guess.visible
    job = Job(_reconcile, plain.job.settings._replace(scale=scale))
    return dataclasses.replace(plain, job=job, first_memory=window)


def _check_supported(model: OdeModel, sigma: Mapping[str, float]) -> None:
    """Refuse what descent on the states alone would silently ignore."""
    features = {
        "algebraic variables or equalities": dynamics_of(model).n_equalities > 0,
        "inequalities": dynamics_of(model).n_inequalities > 0,
        "measured outputs": any(name in sigma for name in model.outputs),
        "bounds on outputs": any(name in model.bounds for name in model.outputs),
    }
    for feature, present in features.items():
        if present:
            raise ValueError(f"Incremental cannot honour {feature}; use NDDR")
    if not any(name in sigma for name in model.states):
        raise ValueError("sigma names no state, and Incremental needs at least one measured")


class Settings(NamedTuple):
    """The problem. Arrays by column follow the record: states, outputs, inputs, adapted values."""

    model: Dynamics
    n_inputs: int
    adapted: Indices  # which of the constants are estimated
    span: Indices  # by column: how many readings an input averages; 0 if it is never read
    scale: Array
    sigma: Array
    lower: Array
    upper: Array
    iterations: int
    rate: float  # 0 for the self-halving step
    penalty: float
    cooling: float
    whole_record: bool = False


class Window(NamedTuple):
    """The samples in the window, oldest first. States and inputs still include their biases."""

    size: Indices  # one entry: how many rows are in use
    u: Array
    inputs: Array
    a: Array
    held: Array  # the latest value of each input
    fallback: Array  # where a state without a reading starts a window
    informed: Mask  # by column: whether any reading has had a bearing on it


class Data(NamedTuple):
    """What is given at the window's samples."""

    t: Array
    readings: Array  # of the states
    inputs: Array


@kernel(compile_time=14)
def _reconcile(method: Settings, window: Window, record: Record, first: int, last: int) -> None:
    """Run an epoch for each row (section 3.4), or one for a whole record (section 3.2)."""
    for k in range(first, last):
        _admit(method, window, record, k)
        if method.whole_record and k < len(record.t) - 1:
            continue
        solved, size = _epoch(method, window, record, k), window.size[0]
        for n in range(0 if method.whole_record else size - 1, size):
            _report(method, window, n, solved, record, k + 1 - size + n)
        if not solved:  # start afresh from the next readings
            window.size[0] = 0


@compilable
def _epoch(method: Settings, window: Window, record: Record, k: int) -> bool:
    """Improve the window that ends at row `k`; False if the model or a fixed step fails."""
    size, penalty, at_first = window.size[0], method.penalty, np.nan
    readings = record.readings[k + 1 - size : k + 1, : method.model.n_states]
    data = Data(record.t[k + 1 - size : k + 1], readings.copy(), window.inputs[:size])
    u, a = window.u[:size], window.a
    for iteration in range(method.iterations):
        E, p, q = _gradient(method, data, u, a, penalty, window.informed)
        if not np.isfinite(E + p.sum() + q.sum()):
            return False
        if iteration == 0:
            at_first = E
        rate = method.rate
        if rate == 0:  # halve the step for as long as that lowers E
            trial_rate = FIRST_RATE
            for _ in range(HALVINGS):
                trial_u, trial_a = _descend(method, u, a, trial_rate * p, trial_rate * q)
                trial_E = _error(method, data, trial_u, trial_a, penalty)
                if trial_E < E:
                    rate, E = trial_rate, trial_E
                elif rate > 0:
                    break
                trial_rate /= 2
        if rate > 0:
            u, a = _descend(method, u, a, rate * p, rate * q)
        elif penalty == 0 or method.cooling == 1:
            break
        if iteration < method.iterations - 1:
            penalty *= method.cooling
    if method.rate > 0 and not _error(method, data, u, a, penalty) <= at_first + 1e-4:
        return False
    assign(window.u[:size], u)
    assign(window.a, a)
    return True


@compilable
def _forecasts(method: Settings, data: Data, u: Array, a: Array, nudged: int) -> Array:
    """Forecast each sample from the one before (eq. 6), as (sample - 1, trajectory, state).

    Trajectory j + 1 has unknown j nudged, for the first `nudged` of the states and then of the
    adapted constants. A forecast that fails is NaN.
    """
    nx, rows = method.model.n_states, 1 + nudged
    first_bias = len(a) - nx - method.n_inputs
    u_nudge, A = np.zeros((rows, nx)), np.zeros((rows, 1)) + a
    for j in range(nudged):
        if j < nx:
            u_nudge[j + 1, j] = NUDGE * method.scale[j]
        else:
            A[j + 1, method.adapted[j - nx]] += NUDGE * method.scale[_column(method, j)]
    X, inputs = np.empty((rows, nx)), np.empty((rows, method.n_inputs))
    bundle = new_bundle(X, inputs, A[:, :first_bias].copy())
    phi, atol = np.empty((len(u) - 1, rows, nx)), 1e-3 * method.scale[:nx]
    for n in range(len(phi)):
        for m in range(rows):  # the model knows nothing of the biases
            for i in range(nx):
                X[m, i] = u[n, i] + u_nudge[m, i] - A[m, first_bias + i]
            for i in range(method.n_inputs):
                inputs[m, i] = data.inputs[n, i] - A[m, first_bias + nx + i]
        h = advance(method.model, bundle, data.t[n + 1] - data.t[n], np.inf, atol, 1e-10)
        for m in range(rows):
            for i in range(nx):
                phi[n, m, i] = np.nan if math.isnan(h) else X[m, i] + A[m, first_bias + i]
    return phi


@compilable
def _error(method: Settings, data: Data, u: Array, a: Array, penalty: float) -> float:
    """Return E (eq. 14)."""
    return _gaps(method, data, u, _forecasts(method, data, u, a, 0), penalty)[0]


@compilable
def _gaps(
    method: Settings, data: Data, u: Array, phi: Array, penalty: float
) -> tuple[float, Array, Array]:
    """Return E and its two parts, in scales: the forecasts' gaps, and the readings' misses."""
    scale = method.scale[: u.shape[1]]
    gap = (phi[:, 0] - u[1:]) / scale
    miss = np.where(np.isnan(data.readings), 0.0, (u - data.readings) / scale)
    return ((gap**2).sum() + penalty * (miss**2).sum()) / 2, gap, miss


@compilable
def _gradient(
    method: Settings, data: Data, u: Array, a: Array, penalty: float, informed: Mask
) -> tuple[float, Array, Array]:
    """Return E, and its slopes p in the states (eqs. 16-17) and q in the constants (eqs. 20-21).

    It also marks each unknown that bears on an `informed` state as informed itself.
    """
    nx, unknowns = u.shape[1], u.shape[1] + len(method.adapted)
    phi = _forecasts(method, data, u, a, unknowns)
    E, gap, miss = _gaps(method, data, u, phi, penalty)
    p, q = penalty * miss, np.zeros(len(method.adapted))
    for n in range(len(phi)):
        for i in range(nx):
            p[n + 1, i] -= gap[n, i]
            for j in range(unknowns):
                effect = (phi[n, j + 1, i] - phi[n, 0, i]) / (NUDGE * method.scale[i])  # eq. 13
                if j < nx:
                    p[n, j] += gap[n, i] * effect
                else:
                    q[j - nx] += gap[n, i] * effect
                if abs(effect) > 1e-8 and informed[i]:
                    informed[_column(method, j)] = True
    return E, p, q


@compilable
def _descend(method: Settings, u: Array, a: Array, du: Array, da: Array) -> tuple[Array, Array]:
    """Subtract steps that are counted in scales (eqs. 18 and 22), within the bounds."""
    u, a, nx = u.copy(), a.copy(), u.shape[1]
    for j, position in enumerate(method.adapted):
        column = _column(method, nx + j)
        a[position] = _clip(method, column, a[position] - method.scale[column] * da[j], 0.0)
    bias = a[len(a) - nx - method.n_inputs :]
    for n in range(len(u)):
        for i in range(nx):
            u[n, i] = _clip(method, i, u[n, i] - method.scale[i] * du[n, i], bias[i])
    return u, a


@compilable
def _column(method: Settings, j: int) -> int:
    """Return the column of unknown `j`; the states come first, then the adapted constants."""
    return j if j < method.model.n_states else j + method.model.n_outputs + method.n_inputs


@compilable
def _clip(method: Settings, column: int, value: float, bias: float) -> float:
    lower, upper = method.lower[column] + bias, method.upper[column] + bias
    if value < lower:
        return lower
    return upper if value > upper else value


@compilable
def _admit(method: Settings, window: Window, record: Record, k: int) -> None:
    """Add row `k` to the window. A state starts at its reading, or else at its forecast."""
    nx, n, y = method.model.n_states, window.size[0], record.readings[k]
    bias = window.a[len(window.a) - nx - method.n_inputs :]
    if np.isnan(window.held.sum() + window.fallback.sum()):
        n = 0  # no forecast can be made from an input or a state of which nothing is known
    elif n == len(window.u):
        n -= 1
        assign(window.u[:n], window.u[1:])
        assign(window.inputs[:n], window.inputs[1:])
    window.size[0] = n + 1

    for i in range(method.n_inputs):
        column = nx + method.model.n_outputs + i
        latest = record.readings[max(k + 1 - method.span[column], 0) : k + 1, column]
        if np.isfinite(latest).any():
            window.held[i] = _clip(method, column, float(np.nanmean(latest)), bias[nx + i])
        window.inputs[n, i], window.informed[column] = window.held[i], np.isfinite(window.held[i])

    unread = window.fallback
    if n > 0 and np.isnan(y[:nx].sum()):  # if this fails, the epoch will too
        pair = Data(record.t[k - 1 : k + 1], window.u[:0], window.inputs[n - 1 : n + 1])
        unread = _forecasts(method, pair, window.u[n - 1 : n + 1], window.a, 0)[0, 0]
    for i in range(nx):
        window.informed[i] = np.isfinite(y[i]) or (n > 0 and window.informed[i])
        window.u[n, i] = _clip(method, i, unread[i] if np.isnan(y[i]) else y[i], bias[i])
        if np.isfinite(y[i]):
            window.fallback[i] = y[i]


@compilable
def _report(method: Settings, window: Window, n: int, solved: bool, record: Record, k: int) -> None:
    """Write sample `n` of the window, less its biases, into row `k` of the record."""
    nx, first_bias = method.model.n_states, len(window.a) - method.model.n_states - method.n_inputs
    row, first_input = np.full(len(method.span), np.nan), nx + method.model.n_outputs
    x, inputs = row[:nx], row[first_input : first_input + method.n_inputs]
    for i in range(nx):
        x[i] = _clip(method, i, window.u[n, i] - window.a[first_bias + i], 0.0)
    for i in range(method.n_inputs):
        value = window.inputs[n, i] - window.a[first_bias + nx + i]
        inputs[i] = _clip(method, first_input + i, value, 0.0)
    assign(row[first_input + method.n_inputs :], window.a[method.adapted])
    assign(row, np.where(window.informed, row, np.nan))
    if method.model.n_outputs and solved:  # one that depends on an unknown value comes out as NaN
        call(method.model.output, x, inputs, window.a[:first_bias], row[nx:first_input])
    all_known = np.isfinite(x.sum() + inputs.sum())
    on_bound = ((row == method.lower) | (row == method.upper)) & (method.lower < method.upper)
    held_back = on_bound[first_input + method.n_inputs :].any()  # a parameter, and so the model
    if solved:  # with no variance to go by, the misses count in whole sigmas
        for i in range(nx):
            record.residuals[k, i] = (record.readings[k, i] - window.u[n, i]) / method.sigma[i]
    for column, value in enumerate(row):
        if solved and np.isfinite(value):
            report(record, k, column, value, np.nan, method.span[column] > 0)
            if on_bound[column] or (column < first_input and held_back):
                flag_bound(record, k, column)
        elif not solved or (nx <= column < first_input and all_known):
            withhold(record, k, column, Flag.FAILED)
        else:
            withhold(record, k, column, Flag.UNOBSERVABLE)
