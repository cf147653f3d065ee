"""Nonlinear dynamic data reconciliation over a moving window (Tian et al. 2006, eqs. 1-2).

At each sample, `objective` states the paper's problem in the unknowns `w`: the states at the
window's start, the noisy inputs and the estimated parameters. Integrating from them keeps the
model's equations, and Gauss-Newton does the rest.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, check_known, whole
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.first_guess import Adaptation, Guess
from ddrlib.estimators.method import Method
from ddrlib.estimators.result import Result
from ddrlib.estimators.roles import Roles
from ddrlib.models.conversion import own_model, own_rates
from ddrlib.models.equations import Equations
from ddrlib.models.ode import OdeModel
from ddrlib.models.transfer import TransferModel
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.gauss_newton import Fit, Quadratic, free_step, minimise
from ddrlib.numerics.head_start import LastWindow, head_start, room_for_slopes
from ddrlib.numerics.linalg import assign, inverse
from ddrlib.numerics.record import Flag, Record, flag_bound, in_sigmas, is_bound, report, withhold
from ddrlib.numerics.shooting import (
    Layout,
    Path,
    algebraic,
    nudges,
    pass_known_inputs,
    shoot,
    size_at,
    tolerances,
    withhold_unknowns,
)

if TYPE_CHECKING:
    import control

TOLERANCE = 0.03  # on the last step, in standard deviations; the error after it is far smaller

LOSSES = ("squares", "huber", "cauchy")
SQUARES, HUBER, CAUCHY = range(len(LOSSES))
HUBER_WIDTH, CAUCHY_WIDTH = 1.345, 2.385  # sigmas; each is 95 % efficient on Gaussian noise
OUTLIER = 4.0  # sigmas, beyond which a robust fit flags a reading


class NDDR(Estimator):
    r"""Moving-window weighted least squares under a dynamic model.

    At each sample, NDDR finds the model trajectory that minimises

    .. math:: \frac12 \sum_k \sum_i \left(\frac{\hat y_i(t_k) - y_i(t_k)}{\sigma_i}\right)^2

    over the last `window` samples, within the model's constraints, and reports its newest point
    (Tian et al. 2006, eqs. 1-2). Noisy inputs and estimated parameters are constant in a window.

    Parameters
    ----------
    model : OdeModel, Equations, TransferModel, or a system of python-control
        A ``control.nlsys``, ``StateSpace`` or ``TransferFunction`` is taken by its signal names.
        The parameters of `Equations` are estimated, unless `estimate` names some of them.
    sigma : mapping of str to float
        The standard deviation of each measured variable, in its own unit. An input without one is
        known exactly. Any other variable without one is estimated.
    window : int
        How many samples a window holds, the newest included.
    estimate : sequence of str, optional
        Parameters to estimate, starting from the model's values.
    initial : mapping of str to float, optional
        First guesses for variables without a reading. By default, they come from the model
        and the first readings. Give them if the model has several solutions.
    arrival_cost : bool or mapping of str to float
        Whether samples that have left the window still count, through a Kalman-style prior on its
        start. A mapping lets them fade: it gives the standard deviation by which a state, noisy
        input or parameter (or an output of a `TransferModel`) may drift in one unit of time.
    loss : {"squares", "huber", "cauchy"}
        The two robust losses give less weight to large errors, and flag a reading four sigmas from
        its estimate as "outlier". "cauchy" all but ignores a spike; "huber" only caps its pull, but
        adds no local minima.

    Notes
    -----
    The solver is Gauss-Newton with single shooting, which suits a window over which the model is
    not strongly unstable. A stiff model needs no setting, but give its fast states bounds.
    Bounds and inequalities hold at every sample of the window. Equalities
    that define no algebraic variable are imposed at the newest. Standard deviations come from the
    linearised problem. They ignore active bounds and inequalities, so an estimate that those have
    moved is flagged "bound".

    Examples
    --------
    >>> import pandas as pd
    >>> tank = OdeModel(lambda x, u, p: (u[0],), states=["level"], inputs=["feed"])
    >>> data = pd.DataFrame({"level": [0.1, 0.8, 2.4], "feed": 1.0})
    >>> NDDR(tank, sigma={"level": 0.2}, window=3).run(data).estimate["level"].round(2).tolist()
    [0.1, 0.95, 2.1]
    """

    def __init__(
        self,
        model: OdeModel | Equations | TransferModel | control.InputOutputSystem,
        sigma: Mapping[str, float],
        window: int = 10,
        *,
        estimate: Sequence[str] = (),
        initial: Mapping[str, float] | None = None,
        arrival_cost: bool | Mapping[str, float] = False,
        loss: str = "squares",
    ) -> None:
        model, estimate = own_rates(own_model(model), estimate)
        roles = Roles(model, sigma, estimate, initial)
        check_known([loss], LOSSES, "loss")
        settings = Settings(
            layout=roles.layout,
            window=whole(window, "window", least=1 if arrival_cost is False else 2),
            loss=LOSSES.index(loss),
            arrival_cost=arrival_cost is not False,
            drift=roles.by_unknown(
                None if isinstance(arrival_cost, bool) else arrival_cost, "arrival_cost"
            ),
        )
        build = partial(_method, roles, settings)
        if isinstance(model, OdeModel):
            # A guess may be mostly an offset, and the arrival cost needs each state's true size.
            unmeasured = [y for y in model.states if settings.arrival_cost and y not in sigma]
            sizeless = list(dict.fromkeys([*roles.sizeless, *unmeasured]))
            adaptation = Adaptation(build, model, sigma, roles.initial, sizeless, roles.metered)
            self._method = adaptation.method()
        else:
            self._method = build({})

    def smooth(self, data: pd.DataFrame) -> Result:
        """Reconcile a record, using the later samples too.

        Without an arrival cost, each estimate comes from the `window` samples that end at it and
        the `window` that start at it. Noisy inputs and parameters are constant over all of those,
        and the last row is that of `run`. With an arrival cost, each comes from the whole record,
        and the drift acts between all samples. On a linear model, that is `Kalman.smooth`.

        Parameters
        ----------
        data : DataFrame
            As for `run`.

        Returns
        -------
        Result
        """
        from ddrlib.estimators.nddr_smoother import smoothed  # it is built on this file

        return self._result(smoothed(self._method, data), data.index)


def _method(roles: Roles, settings: Settings, guesses: Mapping[str, Guess]) -> Method:
    layout, n = roles.guessed(guesses), len(roles.unknowns)
    memory = Memory(
        samples=np.zeros(1, np.int64),
        w=np.full(n, np.nan),
        z=np.zeros(layout.model.n_algebraic),
        prior_mean=np.zeros(n),
        prior_information=np.zeros((n, n)),
        slopes=room_for_slopes(layout, settings.window if settings.loss == SQUARES else 0),
        C=np.full((n, n), np.nan),
        held=np.zeros(n),
    )
    job = Job(_reconcile, settings._replace(layout=layout))
    return Method(roles.columns, job, memory, settings.window + 1, layout.delay.max(initial=0.0))


class Settings(NamedTuple):
    """The model and the options."""

    layout: Layout
    window: int
    loss: int
    arrival_cost: bool
    drift: Array  # by unknown, per square root of time


class Memory(NamedTuple):
    """What one window leaves to the next."""

    samples: Indices  # one entry: how many samples it held
    w: Array  # the unknowns to start from; NaN if there are none
    z: Array  # the algebraic variables there
    prior_mean: Array  # the arrival cost
    prior_information: Array
    slopes: Array  # for a head start, if there is room for them,
    C: Array  # and the covariance; NaN if they are of no use
    held: Array  # by unknown, a ridge that keeps a fast state at its start; zero for all others


class Window(NamedTuple):
    """One sample's problem. It spans as many rows, from `start` on, as the path has."""

    nddr: Settings
    memory: Memory
    record: Record
    start: int
    focus: int  # the sample of the path that is to be reported
    path: Path


@kernel(compile_time=20)
def _reconcile(nddr: Settings, memory: Memory, record: Record, first: int, last: int) -> None:
    """Estimate these rows, each from the window that ends there."""
    layout = nddr.layout
    bounds = layout.lower[layout.unknowns], layout.upper[layout.unknowns]
    for k in range(first, last):
        if not pass_known_inputs(layout, record, k):
            give_up(layout, memory, record, k, Flag.UNOBSERVABLE)
            continue
        samples = memory.samples[0] = min(memory.samples[0] + 1, nddr.window)
        values = np.empty((samples, len(layout.sigma)))
        path = Path(values, np.empty((*values.shape, len(memory.w))))
        window = Window(nddr, memory, record, k + 1 - samples, samples - 1, path)

        w = memory.w.copy()
        if samples == len(memory.slopes) and not np.isnan(memory.C[0, 0]):
            old = LastWindow(memory.slopes, memory.C, memory.prior_mean, memory.prior_information)
            w = head_start(layout, record, window.start, w, memory.z, old)
        fit = minimise(objective, window, w, bounds, TOLERANCE)
        if not fit.solved:  # the last window left no start, or a poor one
            fit = minimise(objective, window, first_guess(window), bounds, TOLERANCE)
        if not fit.solved and hold_fast_states(window):
            fit = minimise(objective, window, first_guess(window), bounds, TOLERANCE)
        if fit.solved:
            report_sample(window, fit)
            move_on(window, fit, samples == nddr.window)
            if samples == len(memory.slopes):
                assign(memory.slopes, path.slopes)
                assign(memory.C, fit.C)
                if fit.pushed.any() or layout.model.n_equalities > layout.model.n_algebraic:
                    memory.C.fill(np.nan)  # a head start knows nothing of constraints
        else:
            give_up(layout, memory, record, k, Flag.FAILED)


@compilable
def objective(window: Window, w: Array) -> Quadratic:
    """Return Tian's eq. 2 and the constraints of eq. 1, linearised at the unknowns `w`."""
    layout, path = window.nddr.layout, window.path
    # f(dy/dt, y) = 0: the path is an integration of the model.
    integrated = shoot(layout, window.record, window.start, w, window.memory.z, path)
    cost, gradient, H = squared_errors(window, w, len(path.values))
    return quadratic(window, w, cost if integrated else np.inf, gradient, H)


@compilable
def quadratic(window: Window, w: Array, cost: float, gradient: Array, H: Array) -> Quadratic:
    """Return a cost together with the constraints of eq. 1 on the window's path."""
    layout, path = window.nddr.layout, window.path
    # h(y) = 0 at the reported sample. Those that define algebraic variables hold already.
    first = layout.first_inequality + layout.model.n_inequalities + layout.model.n_algebraic
    last = first + layout.model.n_equalities - layout.model.n_algebraic
    h, dh_dw = path.values[window.focus, first:last], path.slopes[window.focus, first:last]
    # g(y) >= 0 and the bounds, at every sample.
    g, dg_dw = _limits(layout, path)
    ridge = _ridge(layout, w, H) + window.memory.held
    return Quadratic(cost, gradient, H, ridge, e=h, E=dh_dw, g=g, G=dg_dw)


@compilable
def squared_errors(window: Window, w: Array, samples: int) -> tuple[float, Array, Array]:
    """Return eq. 2 over the first samples, plus the arrival cost; its gradient; its Hessian."""
    sigma, (y_hat, slopes) = window.nddr.layout.sigma, window.path
    y = window.record.readings[window.start : window.start + samples]
    # The cost is r'r / 2, with an r and a row of J = dr/dw for each reading. Its gradient is J'r.
    cost, gradient, J, rows = 0.0, np.zeros(len(w)), np.empty((y.size, len(w))), 0
    for k in range(samples):
        for i in range(y.shape[1]):
            if np.isfinite(sigma[i]) and not np.isnan(y[k, i]):
                error = (y_hat[k, i] - y[k, i]) / sigma[i]
                loss, weight = _loss(window.nddr.loss, error)
                cost += loss
                r, factor = weight * error, weight / sigma[i]
                for j in range(len(w)):
                    J[rows, j] = factor * slopes[k, i, j]
                    gradient[j] += r * J[rows, j]
                rows += 1
    H = J[:rows].T @ J[:rows]
    if window.nddr.arrival_cost:
        d, information = w - window.memory.prior_mean, window.memory.prior_information
        return cost + float(d @ information @ d) / 2, gradient + information @ d, H + information
    return cost, gradient, H


@compilable
def _loss(kind: int, error: float) -> tuple[float, float]:
    """Return the cost of an error in sigmas, and the factor by which a robust fit shrinks it."""
    if kind == HUBER and abs(error) > HUBER_WIDTH:
        return HUBER_WIDTH * (abs(error) - HUBER_WIDTH / 2), np.sqrt(HUBER_WIDTH / abs(error))
    if kind == CAUCHY:
        ratio = (error / CAUCHY_WIDTH) ** 2
        return CAUCHY_WIDTH**2 / 2 * np.log1p(ratio), 1 / np.sqrt(1 + ratio)
    return error**2 / 2, 1.0


@compilable
def _limits(layout: Layout, path: Path) -> tuple[Array, Array]:
    """Return each quantity's distance from each of its limits at each sample, and its slopes."""
    samples, quantities, unknowns = path.slopes.shape
    rows = samples * (np.isfinite(layout.lower).sum() + np.isfinite(layout.upper).sum())
    g, G, row = np.empty(rows), np.empty((rows, unknowns)), 0
    for q in range(quantities):
        for sign, limit in ((1.0, layout.lower[q]), (-1.0, layout.upper[q])):
            if np.isfinite(limit):
                for k in range(samples):
                    g[row] = sign * (path.values[k, q] - limit)
                    for j in range(unknowns):
                        G[row, j] = sign * path.slopes[k, q, j]
                    row += 1
    return g, G


@compilable
def _ridge(layout: Layout, w: Array, H: Array) -> Array:
    """Return a faint pull that keeps what the data cannot see where it is."""
    size = np.maximum(np.abs(w), layout.size[layout.unknowns])
    return 1e-10 * np.diag(H) + (1e-4 / size) ** 2


@compilable
def first_guess(window: Window) -> Array:
    """Start each unknown at its first reading in the window, or else at the user's guess."""
    layout = window.nddr.layout
    y = window.record.readings[window.start : window.start + len(window.path.values)]
    w = layout.guess[layout.unknowns]
    for j, q in enumerate(layout.unknowns):
        for k in range(len(y)):
            if q < y.shape[1] and not np.isnan(y[k, q]):
                w[j] = y[k, q]
                break
        w[j] = min(max(w[j], layout.lower[q]), layout.upper[q])
    assign(window.memory.z, algebraic(layout, layout.guess))
    return w


@compilable
def hold_fast_states(window: Window) -> bool:
    """Stop fitting the unmeasured states that forget their start in one sample, if there are any.

    The readings hardly tell such a start, and fitting it can lead to where the model blows up.
    From now on, each window takes it from the last one's path, on which it has settled.
    """
    layout, path, held = window.nddr.layout, window.path, window.memory.held
    w, found = first_guess(window), False
    if len(path.values) > 1 and shoot(
        layout, window.record, window.start, w, window.memory.z, path
    ):
        for j in range(layout.model.n_states):
            q = layout.unknowns[j]
            if held[j] == 0 and np.isinf(layout.sigma[q]) and abs(path.slopes[1, q, j]) < 0.01:
                held[j], found = (1e6 / layout.size[q]) ** 2, True
    return found


@compilable
def report_sample(window: Window, fit: Fit) -> None:
    """Write the sample in focus, with its standard deviations, into the record."""
    layout, record, path = window.nddr.layout, window.record, window.path
    k, slopes = window.start + window.focus, path.slopes[window.focus]
    y_hat, gains = path.values[window.focus] + slopes @ fit.step, slopes @ fit.C
    for i in range(len(layout.known)):
        if layout.known[i]:
            continue
        y, variance = record.readings[k, i], gains[i] @ slopes[i]
        if np.isnan(y):  # is it only the ridge that holds this estimate?
            sizes = np.maximum(np.abs(fit.w), layout.size[layout.unknowns])
            size = max(abs(y_hat[i]), layout.size[i] or float(np.abs(slopes[i]) @ sizes))
            from_ridge = fit.ridge @ gains[i] ** 2
            # A stable model forgets its start, and then the ridge has next to no effect.
            faded = min(1e-3 * size, 100 * (layout.size[i] or np.inf))
            held = from_ridge > 0.1 * variance and variance > faded**2
            if held or variance > (1e3 * size) ** 2:
                withhold(record, k, i, Flag.UNOBSERVABLE)
                continue
        bounded = min(max(y_hat[i], layout.lower[i]), layout.upper[i])
        report(record, k, i, bounded, variance, np.isfinite(layout.sigma[i]))
        if window.nddr.loss != SQUARES and abs(y - y_hat[i]) > OUTLIER * layout.sigma[i]:
            record.flags[k, i] = Flag.OUTLIER
        elif np.isfinite(layout.sigma[i]):
            noise = layout.sigma[i] ** 2
            record.residuals[k, i] = in_sigmas(y - y_hat[i], noise - variance, noise)
        if is_bound(
            bounded, layout.lower[i], layout.upper[i], float(slopes[i] @ fit.pushed), variance
        ):
            flag_bound(record, k, i)


@compilable
def move_on(window: Window, fit: Fit, slides: bool) -> None:
    """Leave a start for the next window. If it `slides`, it begins at our second sample."""
    nddr, memory, (values, slopes) = window.nddr, window.memory, window.path
    layout = nddr.layout
    if not slides:
        assign(memory.w, fit.w + fit.step)
        return
    second = min(1, nddr.window - 1)
    at_second = values[second] + slopes[second] @ fit.step
    for j, q in enumerate(layout.unknowns):
        memory.w[j] = min(max(at_second[q], layout.lower[q]), layout.upper[q])
    assign(memory.z, algebraic(layout, values[second]))
    if nddr.arrival_cost:
        _fold_in_first_sample(window, fit.w)


@compilable
def _fold_in_first_sample(window: Window, w: Array) -> None:
    """Add the sample that leaves the window to the arrival cost, by one Kalman step."""
    nddr, memory, (values, slopes) = window.nddr, window.memory, window.path
    layout, t = nddr.layout, window.record.t[window.start :]
    _, gradient, H = squared_errors(window, w, 1)
    # With a large offset in w, the ridge would be too faint for P to be inverted.
    size = np.empty(len(w))
    for j, q in enumerate(layout.unknowns):
        size[j] = size_at(layout, q, w[j])
    step, C = free_step(gradient, H, _ridge(layout, size, H))
    A = slopes[1][layout.unknowns]
    P = A @ C @ A.T
    P = P + np.diag(1e-12 * np.diag(P) + process_variance(nddr, w, t[1] - t[0]))
    information = inverse(P)
    if np.isfinite(information.sum()):
        assign(memory.prior_mean, values[1][layout.unknowns] + A @ step)
        assign(memory.prior_information, information)
    else:
        memory.prior_information.fill(0.0)


@compilable
def process_variance(nddr: Settings, w: Array, interval: float) -> Array:
    """Return the variance by which each unknown drifts from one sample to the next."""
    layout, floor = nddr.layout, np.zeros(len(w))
    # A stable model would shrink a variance to nothing, past what the integration can honour.
    assign(floor[: layout.model.n_states], tolerances(layout, w, nudges(layout, w)))
    return nddr.drift**2 * interval + floor**2


@compilable
def give_up(layout: Layout, memory: Memory, record: Record, k: int, reason: Flag) -> None:
    """Flag row `k`, and have the next window start afresh."""
    withhold_unknowns(layout, record, k, reason)
    memory.w.fill(np.nan)
    memory.held.fill(0.0)
    memory.prior_information.fill(0.0)
