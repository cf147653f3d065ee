"""A plant under PI control, with noisy meters and an estimator in the feedback path."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Indices, Seed, bound_arrays, check_known, name_list, positive
from ddrlib.estimators.estimator import Estimator, method_of, warn_of_failures
from ddrlib.estimators.ewma import EWMA
from ddrlib.estimators.result import Result
from ddrlib.loop.neural_controller import NeuralController, law_of
from ddrlib.loop.noise import Noise
from ddrlib.loop.pi import PI
from ddrlib.loop.result import LoopResult, Signals, Wiring
from ddrlib.models.autoregression import Autocorrelation
from ddrlib.models.plant import Plant, check_finite, simulator_of
from ddrlib.numerics.compiling import Job, Subjob, compilable, kernel, perform
from ddrlib.numerics.record import Flag, Record
from ddrlib.numerics.spacing import common_interval

Schedules: TypeAlias = Mapping[str, Mapping[float, float]]


class ClosedLoop:
    """A control experiment (Bai 2006, chapter II, Fig. 1).

    At each sample the meters are read, the estimator reconciles the readings, the controllers act
    on its estimates, and the plant runs on with its inputs held.

    Parameters
    ----------
    plant : Plant
        It starts at its nominal point.
    controllers : sequence of PI or NeuralController
    dt, duration : float
        The sampling interval and the length of a run, in the plant's unit of time.
    setpoints, disturbances : mapping of str to (mapping of time to value), optional
        Steps in the setpoints, and in the inputs that no controller moves. Each is nominal until
        its first step.
    sigma, autocorrelation, bias, covariance : optional
        The meters' noise, as in `add_noise`. A variable without any is read exactly.

    Examples
    --------
    >>> from ddrlib import plants
    >>> loop = ClosedLoop(
    ...     plants.cylindrical_tank(),
    ...     [PI("H", "F_o", gain=-3.0, integral_time=15.0)],
    ...     dt=1.0,
    ...     duration=300.0,
    ...     setpoints={"H": {30.0: 0.8}},
    ...     sigma={"H": 0.024},
    ... )
    >>> raw, filtered = loop.run(seed=1), loop.run(EWMA({"H": 0.3}), seed=1)
    >>> bool(filtered.isdu["H"] < raw.isdu["H"])
    True
    """

    def __init__(
        self,
        plant: Plant,
        controllers: Sequence[PI | NeuralController],
        dt: float,
        duration: float,
        *,
        setpoints: Schedules | None = None,
        disturbances: Schedules | None = None,
        sigma: Mapping[str, float] | None = None,
        autocorrelation: Autocorrelation | None = None,
        bias: Mapping[str, float] | None = None,
        covariance: pd.DataFrame | None = None,
    ) -> None:
        self._arguments = {key: value for key, value in locals().items() if key != "self"}
        if not isinstance(plant, Plant):
            raise TypeError(f"a ClosedLoop needs a Plant, not {type(plant).__name__}")
        self._plant, self._controllers = plant, list(controllers)
        wired = [_as_wired(controller) for controller in controllers]
        self._names = names = [*plant.outputs, *plant.inputs]
        self._nominal = nominal = plant.nominal.to_numpy(copy=True)
        self._controlled = name_list([pi.controlled for pi in controllers], "the controllers")
        manipulated = name_list([pi.manipulated for pi in controllers], "the controllers")
        check_known(self._controlled, plant.outputs, "controlled variable")
        check_known(manipulated, plant.inputs, "manipulated variable")
        free = [name for name in plant.inputs if name not in manipulated]
        check_known([name for pi in wired for name in pi.feedforward], free, "disturbance")
        self._laws = {
            i: law_of(controller, names, free)
            for i, controller in enumerate(controllers)
            if isinstance(controller, NeuralController)
        }

        dt = positive(dt, "dt")
        self._t = dt * np.arange(int(positive(duration, "duration") / dt + 1e-9) + 1)
        check_known(disturbances or {}, free, "disturbance")
        check_known(setpoints or {}, self._controlled, "setpoint")
        self._true = self._schedule(names, disturbances or {})
        self._setpoint = self._schedule(self._controlled, setpoints or {})
        self._noise = Noise(names, sigma, autocorrelation, bias, covariance)
        self._noisy = [names.index(name) for name in self._noise.names]
        self._last_errors: list[Any] = [(None, None)]  # in a list, for retuned copies to share

        terms = [
            (i, names.index(name), lag, weight)
            for i, pi in enumerate(wired)
            for name, weights in pi.feedforward.items()
            for lag, weight in enumerate(np.atleast_1d(weights))
        ]
        lower, upper = bound_arrays({pi.manipulated: pi.limits for pi in controllers}, manipulated)
        self._wiring = Wiring(
            dt=dt,
            n_outputs=len(plant.outputs),
            nominal=nominal,
            controlled=np.array([names.index(name) for name in self._controlled], np.int64),
            manipulated=np.array([names.index(name) for name in manipulated], np.int64),
            gain=np.array([pi.gain for pi in wired], float),
            integral_time=np.array([pi.integral_time for pi in wired], float),
            lower=lower,
            upper=upper,
            anti_windup=np.array([pi.anti_windup for pi in wired], bool),
            forward=np.array([term[:3] for term in terms], np.int64).reshape(-1, 3),
            weights=np.array([term[3] for term in terms], float),
        )

    @property
    def tuning(self) -> pd.DataFrame:
        """The PI controllers' "gain" and "integral_time", by controlled variable."""
        values = {"gain": self._wiring.gain, "integral_time": self._wiring.integral_time}
        table = pd.DataFrame(values, list(self._controlled))
        return table.drop(index=table.index[list(self._laws)])

    def replace(self, **changes: Any) -> ClosedLoop:
        """Return a copy with some of the constructor's arguments changed."""
        check_known(changes, self._arguments, "argument")
        return ClosedLoop(**self._arguments | changes)

    def retuned(
        self,
        gain: Mapping[str, float] | None = None,
        integral_time: Mapping[str, float] | None = None,
    ) -> ClosedLoop:
        """Return a copy with other controller settings. This is cheap, for use inside a search.

        Parameters
        ----------
        gain, integral_time : mapping of str to float, optional
            New values by controlled variable.

        Returns
        -------
        ClosedLoop
        """
        gains, times = (dict(() if x is None else x.items()) for x in (gain, integral_time))
        tunable = [pi.controlled for pi in self._controllers if isinstance(pi, PI)]
        check_known([*gains, *times], tunable, "controlled variable")
        controllers = [
            dataclasses.replace(
                pi,
                gain=gains.get(pi.controlled, pi.gain),
                integral_time=times.get(pi.controlled, pi.integral_time),
            )
            if isinstance(pi, PI)
            else pi
            for pi in self._controllers
        ]
        wired = [_as_wired(controller) for controller in controllers]
        loop = copy.copy(self)
        vars(loop).update(
            _controllers=controllers,
            _arguments=self._arguments | {"controllers": controllers},
            _wiring=self._wiring._replace(
                gain=np.array([pi.gain for pi in wired], float),
                integral_time=np.array([pi.integral_time for pi in wired], float),
            ),
        )
        return loop

    def run(self, estimator: Any = None, *, seed: Seed = 0) -> LoopResult:
        """Simulate the loop on one noise sequence.

        Parameters
        ----------
        estimator : Estimator, object with ``step``, or callable, optional
            It goes between the meters and the controllers. A filter of your own is called as
            ``step(t, sample)`` or ``f(t, sample)`` with a dict of all readings, and returns a dict
            of estimates. An object is copied first, so each run starts afresh. Where there is no
            estimate, a controller acts on the raw reading.
        seed : int or numpy.random.Generator

        Returns
        -------
        LoopResult

        Notes
        -----
        When the estimator runs, a manipulated input still has the value that acted over the last
        interval. The result's row then holds the new move.
        """
        if estimator is None:
            estimator = _NO_FILTER
        elif not isinstance(estimator, Estimator):
            estimator = OwnFilter(estimator, self._names)
        method, simulator, wiring = method_of(estimator), simulator_of(self._plant), self._wiring
        columns = method.columns
        check_known(columns.reads, self._names, "variable of the plant")
        if method.spacing and method.spacing.dt:
            common_interval([method.spacing.dt, wiring.dt], "the estimator and the loop")
        if method.adapt:
            at_start = Record.blank(np.array([0.0, wiring.dt]), len(columns.position))
            nominal = [wiring.nominal[self._names.index(name)] for name in columns.reads]
            at_start.readings[:, columns.read_positions] = nominal
            method = method.adapt(at_start, 0)

        seen, feedback = np.zeros((2, *self._setpoint.shape))
        signals = Signals(self._true.copy(), self._errors(seed), self._setpoint, seen, feedback)
        record = Record.blank(self._t, len(columns.position))
        at_rest = wiring.nominal[wiring.manipulated]
        state = State(simulator.start(), method.start(), at_rest.copy(), np.zeros(len(at_rest)))
        reads = [columns.position[name] if name in columns.reads else -1 for name in self._names]
        loop = Loop(
            plant=Subjob(simulator.job, (state.plant, at_rest, wiring.dt, at_rest)),
            estimator=Subjob(method.job, (state.estimator, record, 0, 1)),
            wiring=wiring,
            reads=np.array(reads, np.int64),
            feeds=np.array([columns.position.get(name, -1) for name in self._controlled], np.int64),
        )
        job = Job(_close_loop, loop)
        job.can_compile = not self._laws  # a neural controller is plain Python
        job.fill(state, signals, record, self._laws or None, rows=len(self._t))

        check_finite(signals.true, self._t)
        warn_of_failures(type(estimator).__name__, record, self._t)
        if isinstance(estimator, OwnFilter):  # it need not estimate all that it sees
            record.flags[record.flags == Flag.UNOBSERVABLE] = Flag.NONE
        for name in columns.passed:  # the estimator saw these before the controllers moved them
            record.estimate[:, columns.position[name]] = record.readings[:, columns.position[name]]
        sigma = dict(zip(self._noise.names, self._noise.sigma, strict=True))
        return LoopResult(self._names, sigma, wiring, signals, columns, record)

    def _errors(self, seed: Seed) -> Array:
        """Return the meters' errors. A search asks for those of one seed again and again."""
        last_seed, errors = self._last_errors[0]
        if not isinstance(seed, int) or seed != last_seed:
            errors = np.zeros_like(self._true)
            errors[:, self._noisy] = self._noise.draw(len(self._t), seed)
            self._last_errors[0] = seed if isinstance(seed, int) else None, errors
        return errors

    def _schedule(self, names: Sequence[str], steps: Schedules) -> Array:
        nominal = [self._nominal[self._names.index(name)] for name in names]
        values = np.tile(np.array(nominal, float), (len(self._t), 1))
        for name, schedule in steps.items():
            if not hasattr(schedule, "items") or not np.isfinite(list(schedule.items())).all():
                raise ValueError(f"the steps of {name!r} must map times to values, as {{60: 1.5}}")
            times, levels = np.array(sorted(schedule.items()), float).reshape(-1, 2).T
            latest = np.searchsorted(times - 1e-9 * np.abs(times), self._t, "right") - 1
            values[latest >= 0, names.index(name)] = levels[latest[latest >= 0]]
        return values


def _as_wired(controller: PI | NeuralController) -> PI:
    """Return a PI as it is, and for a network an idle PI with its connections and limits."""
    if isinstance(controller, NeuralController):
        pair = controller.controlled, controller.manipulated
        return PI(*pair, 0.0, np.inf, limits=controller.limits)
    return controller


_NO_FILTER = EWMA({})


class OwnFilter(Estimator):
    """A user's ``step(t, sample)`` or ``f(t, sample)``, which sees all the plant's readings."""

    def __init__(self, own: Any, names: Sequence[str]) -> None:
        if isinstance(own, type):
            raise TypeError(f"give a filter, such as {own.__name__}(...), and not its class")
        if not callable(getattr(own, "step", own)):
            raise TypeError(
                f"a filter needs a step(t, sample) method, or must be callable: {own!r}"
            )
        super().__init__(names)
        self._own = own

    def update(self, t: float, readings: Mapping[str, float]) -> Any:
        """Return the filter's estimates."""
        answer = getattr(self._own, "step", self._own)(t, readings)
        return answer.latest if isinstance(answer, Result) else answer


class Loop(NamedTuple):
    """The parts of the loop, and how the plant's columns meet the estimator's."""

    plant: Subjob
    estimator: Subjob
    wiring: Wiring
    reads: Indices  # by plant column: the estimator's column that reads it, or -1
    feeds: Indices  # by controller: the estimator's column that it acts on, or -1


class State(NamedTuple):
    """What the plant, the estimator and the controllers carry from one sample to the next."""

    plant: Any
    estimator: Any
    demand: Array
    error: Array


@kernel(compile_time=2)
def _close_loop(
    loop: Loop, state: State, signals: Signals, record: Record, laws: Any, first: int, last: int
) -> None:
    """Advance, measure, estimate and control. `laws` replace PI control, by controller's number."""
    wiring, true, noise, demand = loop.wiring, signals.true, signals.noise, state.demand
    ny = wiring.n_outputs
    for k in range(first, last):
        if np.isnan(true[k, 0]):
            return
        if k > 0:
            perform(loop.plant, state.plant, true[k - 1, ny:], wiring.dt, true[k, :ny])
            for u in wiring.manipulated:  # until the controllers move them
                true[k, u] = true[k - 1, u]
            if not np.isfinite(true[k, 0]):  # the plant has left the range of its model
                true[k:, 0] = np.nan
                return
        for j, column in enumerate(loop.reads):
            if column >= 0:
                record.readings[k, column] = true[k, j] + noise[k, j]
        perform(loop.estimator, state.estimator, record, k, k + 1)

        for i in range(len(demand)):
            y, u = wiring.controlled[i], wiring.manipulated[i]
            seen = record.estimate[k, loop.feeds[i]] if loop.feeds[i] >= 0 else np.nan
            if np.isnan(seen):
                seen = true[k, y] + noise[k, y]
            error = signals.setpoint[k, i] - seen
            change = error - state.error[i] + wiring.dt / wiring.integral_time[i] * error
            demand[i], state.error[i] = demand[i] + wiring.gain[i] * change, error
            if laws is not None:  # noqa: SIM102 (numba drops this branch only if it stands alone)
                if i in laws:
                    last_move = true[k, u]
                    demand[i] = laws[i](signals.setpoint[k, i], seen, last_move, true[k] + noise[k])
            ahead = _feedforward(wiring, signals, i, k)
            true[k, u] = min(max(demand[i] + ahead, wiring.lower[i]), wiring.upper[i])
            signals.seen[k, i], signals.feedback[k, i] = seen, true[k, u] - ahead
            if wiring.anti_windup[i]:
                demand[i] = signals.feedback[k, i]
            if loop.reads[u] >= 0:
                record.readings[k, loop.reads[u]] = true[k, u] + noise[k, u]


@compilable
def _feedforward(wiring: Wiring, signals: Signals, i: int, k: int) -> float:
    """Return what controller `i` adds at sample `k` for the disturbances that it reads."""
    total = 0.0
    for term, weight in enumerate(wiring.weights):
        j, row = wiring.forward[term, 1], k - wiring.forward[term, 2]
        if wiring.forward[term, 0] == i and row >= 0:
            total += weight * (signals.true[row, j] + signals.noise[row, j] - wiring.nominal[j])
    return total
