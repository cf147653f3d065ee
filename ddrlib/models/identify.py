"""Identification of transfer functions with dead time from a record."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize

from ddrlib.checks import (
    Array,
    check_known,
    column_values,
    held_inputs,
    name_list,
    positive,
    sample_times,
)
from ddrlib.models.transfer import TransferModel
from ddrlib.numerics.dead_time import held_states

if TYPE_CHECKING:
    import control

FORMS = ("first_order", "second_order", "integrator")


def identify(
    data: pd.DataFrame,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    form: str = "auto",
    operating_point: Mapping[str, float] | None = None,
    max_delay: float | None = None,
) -> TransferModel:
    r"""Fit a transfer function with dead time from each input to each output.

    The fit minimises the squared error of the simulated output, so noise on the output does not
    bias it. Gains and zeros enter linearly and are solved for directly; the time constants and
    dead times are searched on a grid and refined by `scipy.optimize.least_squares`.

    Parameters
    ----------
    data : DataFrame
        A step test or any other record, indexed by time, at any spacing. NaN is a gap. It need
        not start at rest.
    inputs, outputs : sequence of str
        Column names.
    form : {"auto", "first_order", "second_order", "integrator"}
        :math:`K / (\tau s + 1)`, :math:`(b s + K) / (\tau^2 s^2 + 2 \zeta \tau s + 1)` or
        :math:`K / s`, each times :math:`e^{-\theta s}`. "auto" chooses for each channel by the
        Bayesian information criterion.
    operating_point : mapping of str to float, optional
        Where each input rested before the record; by default, at its first reading. If no input
        moves at all, the record is taken to start with a step from zero, with a warning.
    max_delay : float, optional
        The longest dead time to consider; by default, a quarter of the record.

    Returns
    -------
    TransferModel
        In the time unit of the index (seconds for timestamps). An input that never moves says
        nothing about its channels, and is left out with a warning.

    Examples
    --------
    >>> import control
    >>> test = pd.DataFrame({"Q": [0.0] * 5 + [1.0] * 75})
    >>> test = TransferModel({("T", "Q"): (control.tf([2], [10, 1]), 3.5)}).simulate(test)
    >>> system, delay = identify(test, ["Q"], ["T"], form="first_order").channels["T", "Q"]
    >>> round(float(system.dcgain()), 3), round(delay, 3)
    (2.0, 3.5)
    """
    check_known([form], ["auto", *FORMS], "form")
    inputs, outputs = name_list(inputs, "inputs"), name_list(outputs, "outputs")
    name_list([*inputs, *outputs], "the inputs and outputs")
    if not inputs or not outputs:
        raise ValueError("identification needs at least one input and one output")
    t = sample_times(data)
    if t[-1] == t[0]:
        raise ValueError("the record spans no time")
    point, moves = _input_moves(data, inputs, operating_point)
    longest = (t[-1] - t[0]) / 4 if max_delay is None else max_delay
    longest = positive(longest, "max_delay", or_zero=True)

    channels = {}
    for output, y in zip(outputs, column_values(data, outputs).T, strict=True):
        if (count := np.isfinite(y).sum()) < (needed := 5 * len(moves) + 3):
            raise ValueError(f"output {output!r} has {count} readings; the fit needs {needed}")
        fit = _OutputFit(t - t[0], y, moves, longest)
        shapes = fit.search(FORMS if form == "auto" else (form,))
        point[output], *numerators = fit.coefficients(shapes)
        for source, shape in shapes.items():
            numerator, numerators = numerators[: shape.order], numerators[shape.order :]
            channels[output, source] = (shape.system(numerator), shape.delay)
    return TransferModel(channels, point)


def _input_moves(
    data: pd.DataFrame, inputs: Sequence[str], operating_point: Mapping[str, float] | None
) -> tuple[dict[str, float], dict[str, Array]]:
    """Return where the inputs that move rested, and their deviations from there."""
    given = {} if operating_point is None else dict(operating_point)
    check_known(given, inputs, "input in operating_point")
    u = dict(zip(inputs, held_inputs(data, inputs).T, strict=True))
    rest = {name: float(given.get(name, u[name][0])) for name in inputs}
    if not any(np.any(u[name] != rest[name]) for name in inputs):
        rest = {name: float(given.get(name, 0.0)) for name in inputs}
        if not any(np.any(u[name] != rest[name]) for name in inputs):
            raise ValueError(f"no input moves ({', '.join(inputs)}), so there is nothing to fit")
        warnings.warn(
            "no input moves in the record, so it is taken to start with a step from zero; "
            "give `operating_point` if the inputs rested elsewhere",
            stacklevel=3,
        )
    moves = {name: u[name] - rest[name] for name in inputs if np.any(u[name] != rest[name])}
    for name in inputs:
        if name not in moves:
            warnings.warn(f"input {name!r} never moves, so it is left out", stacklevel=3)
    return {name: rest[name] for name in moves}, moves


@dataclass(frozen=True)
class _Shape:
    """The part of a channel that enters the fit nonlinearly."""

    form: str
    delay: float
    tau: float = 1.0
    zeta: float = 1.0

    @property
    def order(self) -> int:
        return 2 if self.form == "second_order" else 1

    @property
    def size(self) -> int:
        """How many of (delay, tau, zeta) this form uses."""
        return 1 if self.form == "integrator" else 1 + self.order

    def states(self, t: Array, u: Array, start: Array) -> Array:
        """Return the response at unit gain and, at second order, tau times its slope."""
        held = {
            "integrator": [[0, 1], [0, 0]],
            "first_order": [[-1, 1], [0, 0]],
            "second_order": [[0, 1, 0], [-1, -2 * self.zeta, 1], [0, 0, 0]],
        }[self.form]
        return held_states(np.array(held) / self.tau, self.delay, t, u, start)[:, :-1]

    def system(self, weights: Sequence[float]) -> control.TransferFunction:
        import control

        if self.form == "second_order":
            numerator = [weights[1] * self.tau, weights[0]]
            return control.tf(numerator, [self.tau**2, 2 * self.zeta * self.tau, 1.0])
        if self.form == "first_order":
            return control.tf([weights[0]], [self.tau, 1.0])
        return control.tf([weights[0]], [self.tau, 0.0])


class _OutputFit:
    """The search for all channels into one output."""

    def __init__(self, t: Array, y: Array, moves: dict[str, Array], max_delay: float) -> None:
        self.t, self.moves, self.max_delay = t, moves, max_delay
        self.read = np.isfinite(y)
        self.level = float(y[self.read].mean())
        self.y = y[self.read] - self.level  # rounding of a large offset would mislead the search
        self.dt = t[-1] / (len(t) - 1)
        self.at_rest = True
        self._columns: dict[tuple[str, _Shape, bool], Array] = {}

    def search(self, forms: Sequence[str]) -> dict[str, _Shape]:
        """Improve one channel at a time, then ask whether the record started at rest."""
        shapes = self.sweep({}, forms)
        if len(self.moves) > 1:
            # The first channel's form, chosen while the others were unknown, can trap the search.
            starts, full = [shapes], ["second_order"]
            if len(forms) > 1:
                starts.append(self.sweep(self.sweep({}, full), full))
            shapes = min((self.sweep(start, forms) for start in starts), key=self.criterion)
        if all(np.ptp(u) > 0 for u in self.moves.values()):  # else a transient mimics the step
            at_rest, late_error = self.criterion(shapes), self.late_error(shapes)
            self.at_rest = False
            moving = self.sweep(self.refine(shapes), forms)
            # The correlated errors of real plants flatter any extra freedom, so ask for a lot.
            # A slow transient could also stand in for the gain, so it must have died out in time.
            better = self.criterion(moving) < at_rest - len(self.y) * np.log(2)
            if better and self.late_error(moving) < late_error:
                return moving
            self.at_rest = True
        return shapes

    def sweep(self, shapes: dict[str, _Shape], forms: Sequence[str]) -> dict[str, _Shape]:
        """Give each channel in turn the best of the forms."""
        for source in self.moves:
            tried = [self.scan(shapes, source, form) for form in forms]
            if source in shapes:
                tried.append(shapes)
            shapes = min(tried, key=self.criterion)
        return shapes

    def scan(self, shapes: dict[str, _Shape], source: str, form: str) -> dict[str, _Shape]:
        """Return `shapes` with a new shape for `source`, refined from a coarse grid."""
        longest = self.max_delay
        delays = {0.0, *np.linspace(0, longest, 13), *(longest * np.geomspace(0.01, 1, 9))}
        taus = [1.0] if form == "integrator" else np.geomspace(self.dt, self.t[-1], 9)
        zetas = [0.4, 1.2] if form == "second_order" else [1.0]
        grid = itertools.product(sorted(delays), taus, zetas)
        trials = [shapes | {source: _Shape(form, *map(float, point))} for point in grid]
        trials.sort(key=self.criterion)
        starts = trials[:1]
        if form == "second_order":
            # An inverse response or a slow rise can pass for dead time, so try shorter ones too.
            for share in (0.5, 0.1):
                limit = share * trials[0][source].delay
                start = next(trial for trial in trials if trial[source].delay <= limit)
                if start not in starts:
                    starts.append(start)
        return min(map(self.refine, starts), key=self.criterion)

    def refine(self, shapes: dict[str, _Shape]) -> dict[str, _Shape]:
        def unpack(theta: Array) -> dict[str, _Shape]:
            parts = np.split(theta, np.cumsum([shape.size for shape in shapes.values()]))
            return {
                source: replace(
                    shape,
                    delay=float(min((part[0] - 1) * self.dt, self.max_delay)),
                    **dict(zip(("tau", "zeta"), np.exp(part[1:]).tolist(), strict=False)),
                )
                for (source, shape), part in zip(shapes.items(), parts, strict=False)
            }

        # Delays count from 1, since the solver's first step is as small as its starting point.
        lower = [1.0, np.log(self.dt / 4), np.log(0.05)]
        upper = [1 + self.max_delay / self.dt + 1e-6, np.log(20 * self.t[-1]), np.log(10.0)]
        start, low, high = [], [], []
        for shape in shapes.values():
            settings = [1 + shape.delay / self.dt, np.log(shape.tau), np.log(shape.zeta)]
            start += settings[: shape.size]
            low += lower[: shape.size]
            high += upper[: shape.size]
        scale = self.y.std() or 1.0
        solution = optimize.least_squares(
            lambda theta: self.solve(unpack(theta))[1] / scale,
            np.clip(start, low, high),
            bounds=(low, high),
            ftol=1e-6,
            max_nfev=60,
        )
        return unpack(solution.x)

    def criterion(self, shapes: dict[str, _Shape]) -> float:
        """Return the Bayesian information criterion; errors below 1e-5 of the spread tie."""
        weights, residual = self.solve(shapes)
        n, free = len(residual), len(weights) + sum(shape.size for shape in shapes.values())
        variance = residual @ residual / n + 1e-10 * self.y.var() + 1e-300
        return float(n * np.log(variance) + free * np.log(n))

    def late_error(self, shapes: dict[str, _Shape]) -> float:
        """Return the squared error of the response from rest, over the record's second half."""
        forced = np.hstack(
            [self.columns(source, shape, forced=True) for source, shape in shapes.items()]
        )
        offset, *weights = self.solve(shapes)[0][: 1 + forced.shape[1]]
        error = (self.y - offset - forced @ weights)[len(self.y) // 2 :]
        return float(error @ error)

    def coefficients(self, shapes: dict[str, _Shape]) -> list[float]:
        """Return the output at the operating point, then each channel's numerator weights."""
        offset, *weights = self.solve(shapes)[0].tolist()
        return [self.level + offset, *weights]

    def solve(self, shapes: dict[str, _Shape]) -> tuple[Array, Array]:
        blocks = [np.ones((len(self.y), 1))]
        blocks += [self.columns(source, shape, forced=True) for source, shape in shapes.items()]
        if not self.at_rest:
            lags = [item for item in shapes.items() if item[1].form != "integrator"]
            blocks += [self.columns(source, shape, forced=False) for source, shape in lags]
        X = np.hstack(blocks)
        norms = np.linalg.norm(X, axis=0)
        norms[norms == 0] = 1.0
        weights = np.linalg.lstsq(X / norms, self.y, rcond=1e-8)[0] / norms
        return weights, self.y - X @ weights

    def columns(self, source: str, shape: _Shape, *, forced: bool) -> Array:
        """Return a channel's forced responses, or its free ones from a displaced start."""
        key = (source, shape, forced)
        columns = self._columns.pop(key, None)
        if columns is None:
            u, start = self.moves[source], np.zeros(shape.order + 1)
            if not forced:
                u, start[0] = np.zeros(len(u)), 1.0
            columns = shape.states(self.t, u, start)[self.read]
        self._columns[key] = columns  # most recently used last
        if len(self._columns) > 4 * len(self.moves):
            del self._columns[next(iter(self._columns))]
        return columns
