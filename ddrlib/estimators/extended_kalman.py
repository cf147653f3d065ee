"""The extended Kalman filter (Bai 2006, chapter VII, eqs. 1-7).

It is the Kalman step of `numerics/kalman_step.py`, with the slopes `A` and `C` of the model at
each sample. Differential equations and predictors differ only in how those are found.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, by_name, limit_in_sigmas, starting_values
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.extended_belief import (
    Belief,
    OdeFilter,
    Start,
    believed_variance,
    blank_belief,
    follows_a_clipped_state,
    look_ahead,
    process_noise,
    start_belief,
    turn_with_ridges,
)
from ddrlib.estimators.extended_smoother import smoothed
from ddrlib.estimators.first_guess import Adaptation, Guess
from ddrlib.estimators.method import Columns, Method
from ddrlib.estimators.result import Result
from ddrlib.estimators.ridges import Ridges, find_ridges
from ddrlib.estimators.roles import Roles
from ddrlib.estimators.spike_or_step import (
    allow_unclear_steps,
    decide,
    hold_surprises,
    move_rivals,
    undecided_variance,
)
from ddrlib.models.conversion import SampledModel, own_equations, own_rates
from ddrlib.models.equations import Equations
from ddrlib.models.ode import OdeModel
from ddrlib.models.predictor import (
    Predictor,
    Predictors,
    as_predictors,
    pack,
    predict,
    spacing_of,
    transition,
)
from ddrlib.numerics.compiling import Job, compilable, kernel
from ddrlib.numerics.gauss_newton import nudge
from ddrlib.numerics.kalman_step import (
    Meters,
    correct,
    predict_covariance,
)
from ddrlib.numerics.linalg import assign
from ddrlib.numerics.record import (
    Flag,
    History,
    Record,
    flag_bound,
    recall,
    report,
    withhold,
)
from ddrlib.numerics.shooting import (
    Path,
    algebraic,
    pass_known_inputs,
    shoot,
    withhold_unknowns,
)
from ddrlib.numerics.spacing import Spacing
from ddrlib.numerics.unknown_start import (
    FLAT,
    begin,
    carry_on,
)

if TYPE_CHECKING:
    import control

UNKNOWN = 1e3  # the first standard deviation of a variable that starts at its reading, in sigmas
WIDER = 30  # the standard deviation at a restart, over the one before it
RESTARTS, WAIT = 2, 20  # from a guess, and the most samples before each
NONLINEAR = 30  # that of a guess on which the slopes depend, in changes that a meter would notice


class ExtendedKalman(Estimator):
    """The Kalman filter on a nonlinear model, linearised anew at each sample.

    This is Bai (2006), chapter VII, eqs. 1-7. With an `OdeModel`, noisy inputs and estimated
    parameters are further states, which drift as random walks, and samples may be unevenly spaced.
    With predictors, it counts in samples, as `Kalman` does, and inputs are taken as read.

    Parameters
    ----------
    model : OdeModel, Equations, Predictor, list of Predictor, or a python-control system
        A system counts as an `OdeModel`, with the numbers in its ``params`` for parameters. One in
        discrete time counts in samples, and so does its `process_sigma`. The parameters of
        `Equations` are estimated, unless `estimate` names some of them.
    sigma : mapping of str to float
        The standard deviation of each measured variable.
    process_sigma : mapping of str to float
        For an `OdeModel`, the standard deviation by which a state, noisy input or parameter drifts
        in one unit of time. For predictors, that of an output's error in one sample. Zero where
        not given.
    estimate : sequence of str, optional
        Parameters of an `OdeModel` to estimate, starting from the model's values.
    initial : mapping of str to float, optional
        Values at the first sample; by default, the first readings. A state of an `OdeModel` with
        neither gets a guess from the model, and is "unobservable" until the readings have
        outweighed it; a nonlinear model then starts again from there, twice. An unmeasured output
        of a predictor needs a value.
    initial_sigma : mapping of str to float, optional
        How well each is known then. By default, a measured variable is known as well as one
        reading, and any other value in `initial`, or parameter, to within its own size.
    gate : float, optional
        A reading this many standard deviations from its prediction is left out and flagged
        "outlier". After three in a row, the filter takes the plant to have moved, and follows.
    jump : float, optional
        A noisy input of an `OdeModel` that is read this many standard deviations from its estimate
        is taken to have stepped, and its estimate starts afresh. With `gate` too, the filter
        ignores a spike and follows a step; see the notes.

    Notes
    -----
    The filter can diverge from a poor start, which `Result.misfit` shows. If the readings say
    nothing of a value that you gave, it stays, with a wide standard deviation. Estimates are
    clipped to the model's bounds, and flagged "bound". Use `NDDR` for other constraints. After a
    failure the filter starts again.

    Unknowns that the model shows only together, as in a product or a ratio, are "unobservable",
    unless `initial_sigma` says how well you know enough of them. This is judged from the equations,
    for inputs that move. A record too quiet to tell two parameters apart can get narrow bands.

    With both `gate` and `jump`, an input's reading beyond both is left out, flagged "outlier", and
    the band of that sample is widened to cover a step. If the next reading sides with it, all
    estimates go on as if `jump` had followed at once. So two like spikes in a row pass for a step,
    for one sample, and a ramp that outruns the gate at every sample is followed one sample late.

    Examples
    --------
    >>> import pandas as pd
    >>> decay = OdeModel(lambda x, u, p: -p[0] * x[0], ["c"], parameters={"k": 1.0})
    >>> data = pd.DataFrame({"c": np.exp(-0.5 * np.arange(0, 4, 0.1))}, np.arange(0, 4, 0.1))
    >>> round(ExtendedKalman(decay, {"c": 0.01}, {}, estimate=["k"]).run(data).latest["k"], 2)
    0.5
    """

    def __init__(
        self,
        model: OdeModel | Equations | Predictor | Sequence[Predictor] | control.InputOutputSystem,
        sigma: Mapping[str, float],
        process_sigma: Mapping[str, float],
        *,
        estimate: Sequence[str] = (),
        initial: Mapping[str, float] | None = None,
        initial_sigma: Mapping[str, float] | None = None,
        gate: float | None = None,
        jump: float | None = None,
    ) -> None:
        options = _Options(
            process_sigma,
            initial_sigma,
            limit_in_sigmas(gate, "gate"),
            limit_in_sigmas(jump, "jump"),
        )
        model, estimate = own_rates(own_equations(model), estimate)
        if isinstance(model, OdeModel):
            roles = Roles(model, sigma, estimate, initial)
            build = partial(_for_ode, roles, options)
            adaptation = Adaptation(
                build, model, sigma, roles.initial, roles.sizeless, roles.metered
            )
            self._method = adaptation.method()
            if len(roles.unknowns) - len(roles.metered) > 1:
                sd = roles.by_unknown(initial_sigma, "initial_sigma", np.nan)
                adapt = _WithRidges(adaptation, roles, sd)
                self._method = dataclasses.replace(self._method, adapt=adapt)
        elif estimate or jump is not None:
            raise ValueError("`estimate` and `jump` need an OdeModel")
        else:
            self._method = _for_predictors(model, sigma, initial, options)

    def smooth(self, data: pd.DataFrame) -> Result:
        """Reconcile a record, using the later samples too.

        This is the extended Rauch-Tung-Striebel smoother, for an `OdeModel` or a python-control
        system. It takes about five to ten times as long as `run`.

        Parameters
        ----------
        data : DataFrame
            As for `run`.

        Returns
        -------
        Result
            A parameter without a `process_sigma` has the same estimate in every row.

        Notes
        -----
        The slopes are taken again, from the start and the parameters that the whole record gives,
        until the estimates settle. So the first rows do not rest on a guess, and with a nonlinear
        model the last row differs a little from that of `run`. Rows that do not settle are flagged
        "failed". Outliers and steps are those that the filter finds, but a step counts from its
        first reading. The stretches on either side of a failure are smoothed apart.
        """
        if not isinstance(self._method.job.settings, OdeFilter):
            raise TypeError(
                "smooth takes no predictors; use Kalman for linear ones, or convert by to_control"
            )
        return self._result(smoothed(self._method, data), data.index)


class _Options(NamedTuple):
    process_sigma: Mapping[str, float]
    initial_sigma: Mapping[str, float] | None
    gate: float
    jump: float


class _WithRidges:
    """A method's `adapt` that also looks for ridges, near the first readings."""

    def __init__(self, adaptation: Adaptation, roles: Roles, initial_sd: Array) -> None:
        self.adaptation, self.layout, self.initial_sd = adaptation, roles.layout, initial_sd
        self.built: dict[bytes, tuple[Method, Method]] = {}  # `run` and `step` share compiled code

    def __call__(self, record: Record, k: int) -> Method:
        method = self.adaptation(record, k)
        ekf, readings = method.job.settings, pd.DataFrame(record.readings[: k + 1]).ffill()
        values = readings.iloc[-1].fillna(pd.Series(ekf.layout.guess)).to_numpy()
        layout = self.layout._replace(size=ekf.layout.size)
        key = values.tobytes() + layout.size.tobytes()
        if key not in self.built or self.built[key][0] is not method:
            if len(self.built) >= 4:
                self.built.clear()
            ridges, adapted = find_ridges(layout, values, self.initial_sd), method
            if ridges.b.size or ridges.undetermined.any():
                # Any place on a ridge fits as well as another, so the filter may stay at its first.
                moves = 1.0 * ~ridges.pinned
                start = ekf.start._replace(P=ekf.start.P * moves, width=ekf.start.width * moves)
                job = Job(_filter_ode, ekf._replace(ridges=ridges, start=start))
                adapted = dataclasses.replace(method, job=job)
            self.built[key] = method, adapted
        return self.built[key][1]


def _for_ode(roles: Roles, options: _Options, guesses: Mapping[str, Guess]) -> Method:
    layout, columns = roles.guessed(guesses), roles.columns
    spacing = Spacing(roles.model.dt) if isinstance(roles.model, SampledModel) else None
    if spacing:  # its rates served for the guesses, and need not be compiled
        layout = layout._replace(model=layout.model._replace(rhs=layout.model.inequalities))
    elif layout.model.n_equalities > layout.model.n_algebraic or layout.model.n_inequalities:
        raise ValueError("the extended Kalman filter cannot impose constraints; use NDDR")
    S = np.diag(roles.by_unknown(options.process_sigma, "process_sigma") ** 2)
    given = np.array([roles.initial.get(name, np.nan) for name in roles.unknowns])
    sigma, size = layout.sigma[layout.unknowns], layout.size[layout.unknowns]
    usual = np.where(np.isinf(sigma), size, np.where(np.isnan(given), UNKNOWN * sigma, sigma))
    width = np.where(np.isinf(sigma), 0.0, usual)
    for name, guess in guesses.items():
        j = roles.unknowns.index(name)
        spread = 10 * UNKNOWN if guess.is_linear else NONLINEAR
        usual[j] = max(usual[j], abs(guess.value), spread * guess.visible)
        if name not in columns.parameters:
            width[j] = FLAT * guess.visible if guess.is_linear else usual[j]
    curved = np.array([y in guesses and not guesses[y].is_linear for y in roles.unknowns])
    sd = roles.by_unknown(options.initial_sigma, "initial_sigma", np.nan)
    start = Start(
        given=given,
        guess=layout.guess[layout.unknowns],
        P=np.diag(np.where(np.isnan(sd), usual, sd) ** 2),
        width=np.where(np.isnan(sd), width, 0.0),
    )

    sigmas = layout.sigma[: len(columns.position)]
    meters = Meters.plain(np.where(np.isinf(sigmas), np.nan, sigmas**2), options.gate)
    meters.jump[[columns.position[name] for name in roles.model.inputs]] = options.jump
    waits = bool(np.isfinite(options.gate) and np.isfinite(options.jump))
    ekf = OdeFilter(
        layout,
        S,
        meters,
        start,
        np.isinf(sigma) & curved,
        waits,
        bool(spacing),
        Ridges.none(layout),
    )
    belief = blank_belief(len(given), len(sigmas), layout.model.n_algebraic)
    return Method(columns, Job(_filter_ode, ekf), belief, 1, spacing=spacing)


@kernel(compile_time=22)
def _filter_ode(ekf: OdeFilter, belief: Belief, record: Record, first: int, last: int) -> None:
    """Estimate these rows."""
    layout, (x, P, z, _, used, unknown, doubted, countdown, _, _, trail) = ekf.layout, belief
    # `decide` leaves a reading out by taking its meter from this copy, for one row.
    meters = Meters(ekf.meters.V.copy(), ekf.meters.share, ekf.meters.gate, ekf.meters.jump)
    unknowns, m = layout.unknowns, len(layout.known)
    lower, upper = layout.lower[unknowns], layout.upper[unknowns]
    ahead = Path(np.empty((2, len(layout.sigma))), np.empty((2, len(layout.sigma), len(x))))
    now = Path(ahead.values[:1], ahead.slopes[:1])
    for t in range(first, last):
        if not pass_known_inputs(layout, record, t):
            withhold_unknowns(layout, record, t, Flag.UNOBSERVABLE)
            continue
        if ekf.waits:
            assign(meters.V, ekf.meters.V)
            if not np.isnan(x[0]):
                decide(layout, process_noise(ekf, record, t), meters, belief, record, t)
                move_rivals(ekf, belief, record, t, ahead)
        if np.isnan(x[0]):
            start_belief(ekf.start, record.readings[t][unknowns], belief)
            assign(x, np.minimum(np.maximum(x, lower), upper))
            assign(z, algebraic(layout, layout.guess))
            assign(doubted, np.diag(unknown.D) * ekf.curved)
            countdown[0], countdown[1] = RESTARTS if doubted.sum() > 0 else 0, WAIT
        elif look_ahead(ekf, record, t - 1, x, z, ahead):
            A = ahead.slopes[1][unknowns]
            assign(x, ahead.values[1][unknowns])  # eq. 4
            assign(P, predict_covariance(P, A, process_noise(ekf, record, t)))  # eq. 5
            assign(z, algebraic(layout, ahead.values[1]))
            if unknown.pending[0]:
                carry_on(unknown, A, P)
            if ekf.waits:
                allow_unclear_steps(belief)
        else:
            x[0] = np.nan
        if not shoot(layout, record, t, x, z, now):
            x[0] = np.nan
            withhold_unknowns(layout, record, t, Flag.FAILED)
            continue

        g, C, shift = now.values[0, :m], now.slopes[0, :m], np.zeros(len(x))
        correct(shift, P, C, g, meters, record, t, used, unknown)  # eqs. 3, 6 and 7
        free = x + shift
        bounded = np.minimum(np.maximum(free, lower), upper)
        y_hat = g + C @ (bounded - x)
        if ekf.ridges.b.size:
            T = turn_with_ridges(ekf, belief, x, bounded)
            assign(P, predict_covariance(P, T, np.zeros(P.shape)))
            assign(unknown.D, T @ unknown.D)
        assign(x, bounded)
        if len(trail):
            assign(trail[t], np.concatenate((x, z)))
        if ekf.waits:
            hold_surprises(layout, meters, C, belief, record, t)
        for j in range(m):
            if layout.known[j]:
                continue
            variance = believed_variance(belief, C[j])
            if ekf.waits:
                variance += undecided_variance(belief, C[j])
            in_doubt = countdown[0] > 0 and np.abs(C[j]) @ doubted > 0
            unread = np.isnan(used.variance[j])
            if np.isnan(variance) or (in_doubt and unread) or ekf.ridges.undetermined[j]:
                withhold(record, t, j, Flag.UNOBSERVABLE)
                continue
            value = min(max(y_hat[j], layout.lower[j]), layout.upper[j])
            report(record, t, j, value, variance, np.isfinite(layout.sigma[j]))
            if value != y_hat[j] or follows_a_clipped_state(C[j], P, free, bounded):
                flag_bound(record, t, j)
        if countdown[0] > 0:
            _restart_if_due(ekf, belief)


@compilable
def _restart_if_due(ekf: OdeFilter, belief: Belief) -> None:
    """Once the readings have outweighed a guess, start again from where they have led.

    The slopes were taken at the guess, so the covariance claims more than the filter has learnt.
    """
    n, countdown = len(belief.x), belief.countdown
    countdown[1] -= 1
    variances = np.array([believed_variance(belief, c) for c in np.eye(n)])
    if countdown[1] > 0 and np.isnan(variances[belief.doubted > 0].sum()):
        return
    countdown[0], countdown[1] = countdown[0] - 1, WAIT
    width, kept = np.zeros(n), np.zeros(n)
    for j, sigma in enumerate(ekf.layout.sigma[ekf.layout.unknowns]):
        if np.isnan(variances[j]):  # it is as uncertain as at first, in the one way or the other
            width[j] = ekf.start.width[j]
            kept[j] = ekf.start.P[j, j] if width[j] == 0 else 0.0
        elif belief.doubted[j] > 0:
            width[j] = min(belief.doubted[j], WIDER * np.sqrt(max(variances[j], 0.0)))
        else:  # a measured state counts as read once
            kept[j] = max(variances[j], sigma**2) if np.isfinite(sigma) else variances[j]
    assign(belief.P, np.diag(kept))
    begin(belief.unknown, np.diag(width))


class PredictorFilter(NamedTuple):
    """The filter on predictors. Its states are the outputs now, a sample ago, and so on."""

    model: Predictors
    history: History
    S: Array
    meters: Meters
    start: Start
    size: Array  # by state, a change that matters


def _for_predictors(
    model: Predictor | Sequence[Predictor],
    sigma: Mapping[str, float],
    initial: Mapping[str, float] | None,
    options: _Options,
) -> Method:
    parts, outputs, inputs = as_predictors(model)
    names, n = [*outputs, *inputs], len(outputs)

    def by_output(values: Mapping[str, float] | None, what: str, default: float) -> Array:
        checked = by_name(values, outputs, what, or_zero=what != "sigma")
        return np.array([checked.get(name, default) for name in outputs])

    meter_sd, drift = (
        by_output(sigma, "sigma", np.nan),
        by_output(options.process_sigma, "process_sigma", 0.0),
    )
    before = starting_values(initial, names)
    given = before[:n]
    for j in np.flatnonzero(np.isnan(meter_sd) & np.isnan(given)):
        raise ValueError(f"{outputs[j]!r} needs a sigma or an initial value")
    usual = np.where(np.isnan(meter_sd), drift, np.where(np.isnan(given), UNKNOWN, 1.0) * meter_sd)
    sd = by_output(options.initial_sigma, "initial_sigma", np.nan)
    P0 = np.diag(np.where(np.isnan(sd), usual, sd) ** 2)

    predictors, terms = pack(parts, names)
    depth = terms[terms[:, 0] < n, 1].max(initial=1)
    start = Start(
        given=np.tile(given, depth),
        guess=np.full(n * depth, np.nan),  # so it waits until each meter has been read
        P=np.tile(P0, (depth, depth)),  # an output's past starts equal to it
        width=np.tile(np.where(np.isnan(sd), usual, 0.0), depth),
    )
    S = np.diag(np.pad(drift**2, (0, n * (depth - 1))))
    meters = Meters.plain(meter_sd**2, options.gate)
    size = np.tile(np.where(np.isnan(meter_sd), np.fmax(drift, np.abs(given)), meter_sd), depth)
    ekf = PredictorFilter(predictors, History(terms, n, before), S, meters, start, size)
    columns = Columns(names, [*(y for y in outputs if y in sigma), *inputs], passed=inputs)
    job, belief = Job(_filter_predictors, ekf), blank_belief(n * depth, n)
    return Method(columns, job, belief, terms[:, 1].max(), spacing=spacing_of(parts))


@kernel(compile_time=12)
def _filter_predictors(
    ekf: PredictorFilter, belief: Belief, record: Record, first: int, last: int
) -> None:
    """Estimate these rows."""
    x, P, n = belief.x, belief.P, ekf.history.estimated
    C, no_offset = np.eye(n, len(x)), np.zeros(n)
    for t in range(first, last):
        past = recall(ekf.history, record, t)
        trouble = Flag.UNOBSERVABLE
        if not np.isnan(x.sum()):
            y_hat, A = _linearise(ekf, belief, past)
            assign(x, np.concatenate((y_hat, x[:-n])))  # eq. 4
            assign(P, predict_covariance(P, A, ekf.S))  # eq. 5
            if belief.unknown.pending[0]:
                carry_on(belief.unknown, A, P)
            if not np.isnan(past.sum()):
                trouble = Flag.FAILED
        if np.isnan(x.sum()) and trouble != Flag.FAILED:
            readings = record.readings[t][np.arange(len(x)) % n]
            start_belief(ekf.start, readings, belief)
            assign(belief.latest, np.where(np.isnan(readings), belief.latest, readings))
        if not np.isfinite(x.sum() + np.trace(P)):
            x[0] = np.nan
            for j in range(n):
                y = record.readings[t, j]
                if trouble == Flag.FAILED or np.isnan(y):
                    withhold(record, t, j, trouble)
                else:
                    report(record, t, j, y, ekf.meters.V[j], True)
            continue
        correct(x, P, C, no_offset, ekf.meters, record, t, belief.used, belief.unknown)
        for j in range(n):
            variance = believed_variance(belief, C[j])
            if np.isnan(variance):
                withhold(record, t, j, Flag.UNOBSERVABLE)
            else:
                report(record, t, j, x[j], variance, not np.isnan(ekf.meters.V[j]))


@compilable
def _linearise(ekf: PredictorFilter, belief: Belief, past: Array) -> tuple[Array, Array]:
    """Put the states into `past`, and return the prediction and its slopes `A`."""
    x, terms, n = belief.x, ekf.history.terms, ekf.history.estimated
    for i in range(len(terms)):
        if terms[i, 0] < n:
            past[i] = x[(terms[i, 1] - 1) * n + terms[i, 0]]
    steps = np.empty(len(x))
    for i in range(len(x)):
        steps[i] = nudge(x[i], ekf.size[i] + np.sqrt(max(belief.P[i, i], 0.0))) or 1e-12
    return predict(ekf.model, past), transition(ekf.model, terms, past, steps)
