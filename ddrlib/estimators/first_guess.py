"""First guesses and sizes for the unknowns of which the user has said nothing.

A fixed guess, such as 1, would make the answer depend on the units. So both come from the model
and the first readings: the size is the change that a meter would notice, and the guess is the value
at which the state settles. One that does not settle starts at 1 if its size makes that plausible.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from ddrlib.checks import Array, bound_arrays
from ddrlib.estimators.method import Method
from ddrlib.models.ode import OdeModel, dynamics_of
from ddrlib.numerics.integration import settle
from ddrlib.numerics.record import Record

DECADES = 10.0 ** np.arange(-24, 25)
HORIZON = 10  # samples, within which a change should show
WILD = 30  # sigmas in one sample, by which no guess should make a measured state move


class Guess(NamedTuple):
    """What the model says of one unknown."""

    value: float
    visible: float  # the change in it that a meter would notice
    is_linear: bool  # whether the model's slopes are the same at any value of it


class Adaptation:
    """A method's `adapt`: it guesses from a record's first complete row, and builds the method.

    `sizeless` unknowns always need that, and `metered` ones if that row has no reading of them.
    """

    def __init__(
        self,
        build: Callable[[Mapping[str, Guess]], Method],
        model: OdeModel,
        sigma: Mapping[str, float],
        initial: Mapping[str, float],
        sizeless: Sequence[str],
        metered: Sequence[str] = (),
    ) -> None:
        self.build, self.model, self.sigma, self.initial = build, model, sigma, initial
        self.sizeless, self.metered, self.plain = sizeless, metered, build({})
        self.built: dict[str, Method] = {}  # so that `run` and `step` share their compiled code

    def method(self) -> Method:
        """Return the method, which adapts itself if it may need to."""
        adapt = self if self.sizeless or self.metered else None
        return dataclasses.replace(self.plain, adapt=adapt)

    def __call__(self, record: Record, k: int) -> Method:
        """Return the method for a record whose first complete row is `k`."""
        columns, known = self.plain.columns, {}
        for name in columns.reads:
            read = record.readings[: k + 1, columns.position[name]]
            if not np.isnan(read[0 if name in columns.passed else k :]).all():
                known[name] = float(read[~np.isnan(read)][-1])
        known |= {name: x for name, x in self.initial.items() if name not in columns.passed}
        wanted = [*self.sizeless, *(name for name in self.metered if name not in known)]
        if not wanted:
            return self.plain
        interval = float(np.ptp(record.t[k : k + 2])) or 1.0
        if (key := repr((known, interval))) not in self.built:
            if len(self.built) >= 4:
                self.built.clear()
            guesses = first_guesses(self.model, self.sigma, known, wanted, interval)
            self.built[key] = self.build(guesses)
        return self.built[key]


def first_guesses(
    model: OdeModel,
    sigma: Mapping[str, float],
    known: Mapping[str, float],
    wanted: Sequence[str],
    interval: float,
) -> dict[str, Guess]:
    """Return a guess for each `wanted` state, input or parameter.

    `known` holds the first readings and the user's own guesses, which are kept. `interval` is the
    time from one sample to the next.
    """
    probe = _Probe(model, known)
    unguessed = [name for name in wanted if name not in known and name not in model.parameters]
    resting: set[str] = set()
    for _ in range(min(len(unguessed), 4)):  # each guess may change the others
        for name in unguessed:
            if (value := probe.resting_value(name)) is not None:
                at_zero = probe.pace(name, probe.inside(name, 0.0), sigma) * interval
                # A pendulum's speed would settle in the end, but at one that no angle could follow.
                if not probe.pace(name, value, sigma) * interval > max(WILD, at_zero):
                    probe.values[name] = value
                    resting.add(name)
    for name in set(unguessed) - resting:
        probe.values[name] = probe.inside(name, 0.0)

    visible = {name: sigma[name] for name in wanted if name in sigma}
    noticed = dict(sigma)
    for _ in wanted:  # one that no meter sees may show through another that a meter does see
        allowed = probe.noticeable(noticed, interval)
        reaches = {name: probe.reach(name, allowed) for name in wanted if name not in noticed}
        found = {name: reach for name, reach in reaches.items() if reach}
        for name, reach in found.items():
            size = abs(probe.values[name])
            visible[name] = min(reach, 100 * size) if size else reach
            noticed[name] = min(reach, size / 100) if size else reach
        if not found:
            break
    for name in wanted:
        visible.setdefault(name, abs(probe.values[name]) or 1.0)
        if name in unguessed and name not in resting:  # at zero, many a model stands still
            plausible = visible[name] / 10 < 1 < 1e4 * visible[name]
            value = 1.0 if plausible else probe.values[name] + 10 * visible[name]
            probe.values[name] = probe.inside(name, value)
    steps = dict(sigma) | visible
    return {
        name: Guess(probe.values[name], visible[name], probe.is_linear(name, steps))
        for name in wanted
    }


def smallest_change(is_enough: Callable[[float], float]) -> float | None:
    """Return the change at which a function that is negative at first reaches zero, if any does."""
    for low, high in itertools.pairwise(DECADES):
        if is_enough(high) >= 0:
            return _root(is_enough, low, high) if is_enough(low) < 0 else float(high)
    return None


def _root(function: Callable[[float], float], a: float, b: float) -> float:
    return float(scipy.optimize.brentq(function, a, b, xtol=1e-300, rtol=1e-14, disp=False))


class _Probe:
    """The model at one instant, as a function of its states, inputs and parameters."""

    def __init__(self, model: OdeModel, known: Mapping[str, float]) -> None:
        self.model, self.known = model, known
        self.observed = [*model.algebraic, *model.outputs]
        names = [*model.states, *model.inputs, *model.parameters]
        bounds = {name: pair for name, pair in model.bounds.items() if name in names}
        self.bounds = dict(zip(names, zip(*bound_arrays(bounds, names), strict=True), strict=True))
        self.values = {name: known.get(name, self.inside(name, 1.0)) for name in names}
        self.values |= model.parameters

    def inside(self, name: str, value: float) -> float:
        """Return the nearest value within the bounds."""
        return float(np.clip(value, *self.bounds[name]))

    def __call__(self, changes: Mapping[str, float]) -> Array:
        """Return the rates, the algebraic variables and the outputs; NaN where the model fails."""
        model, dynamics, values = self.model, dynamics_of(self.model), self.values | dict(changes)
        z = {name: self.known.get(name, guess) for name, guess in model.algebraic.items()}
        x = np.array([*(values[name] for name in model.states), *z.values()])
        u, p = (np.array([values[y] for y in names]) for names in (model.inputs, model.parameters))
        failed = np.full(len(model.states) + len(self.observed), np.nan)
        try:
            with np.errstate(all="ignore"):
                if z:
                    settle(dynamics, x[None], u[None], p[None])
                rates = dynamics.rhs.in_python(x, u, p)
                outputs = dynamics.output.in_python(x, u, p) if model.outputs else np.empty(0)
        except Exception:  # the user's function may well refuse a value that is so far out
            return failed
        if rates is None or outputs is None:
            return failed
        result = np.concatenate([rates, x[len(model.states) :], outputs])
        return np.where(np.isfinite(result), result, np.nan)

    def resting_value(self, name: str) -> float | None:
        """Return the value that explains a reading, or at which a state settles by itself.

        Other states' rates are no guide: in a batch, say, none of them is zero.
        """
        states, n = list(self.model.states), len(self.model.states)
        target = np.array([*[0.0] * n, *(self.known.get(y, np.nan) for y in self.observed)])
        own = [states.index(name)] if name in states else []
        equations = [*np.flatnonzero(np.isfinite(target[n:])) + n, *own]

        def miss(i: int, value: float) -> float:
            return float(np.nan_to_num(self({name: value})[i] - target[i]))

        roots: dict[int, list[float]] = {i: [] for i in equations}
        for side in (DECADES, -DECADES) if equations else ():
            trials = np.unique(np.clip(side, *self.bounds[name]))
            misses = np.array([self({name: value}) for value in trials]) - target
            for i in equations:
                # Where terms have merely underflowed to zero, there is no root.
                at = np.flatnonzero(np.abs(misses[:, i]) > 0)
                for a, b in itertools.pairwise(at):
                    below, above = misses[a, i], misses[b, i]
                    if below > 0 > above or (below < 0 < above and i not in own):
                        root = _root(partial(miss, i), trials[a], trials[b])
                        if abs(miss(i, root)) < 1e-3 * max(abs(below), abs(above)):  # not a pole
                            roots[i].append(root)
        for i in equations:
            if roots[i]:  # the nearest to zero, as a periodic model has many; positive if in doubt
                return min(roots[i], key=lambda root: root if root > 0 else -10 * root)
        return None

    def pace(self, name: str, value: float, sigma: Mapping[str, float]) -> float:
        """Return how fast the measured states would move at this value, in sigmas."""
        rates = zip(self.model.states, self({name: value}), strict=False)
        paces = [abs(rate) / sigma[y] for y, rate in rates if y in sigma and y in self.known]
        return max(paces, default=0.0)

    def noticeable(self, sigma: Mapping[str, float], interval: float) -> Array:
        """Return the change in each rate and output that would show in these variables."""
        allowed, now = [], self({})
        for i, name in enumerate(self.model.states):
            step = sigma.get(name, np.inf)
            rate = 1 / (HORIZON * interval)
            if name in sigma:  # a state that settles quickly has less time to move
                pull = abs(self({name: self.values[name] + step})[i] - now[i]) / step
                rate = np.fmax(rate, pull)
            allowed.append(step * rate)
        return np.array([*allowed, *(sigma.get(name, np.inf) for name in self.observed)])

    def reach(self, name: str, allowed: Array) -> float | None:
        """Return the least change in a value that changes something by as much as is `allowed`."""
        value = self.values[name]
        sign = -1.0 if value >= self.bounds[name][1] else 1.0
        now = np.nan_to_num(self({}))

        def excess(change: float) -> float:
            effect = np.abs(self({name: value + sign * change}) - now) / allowed
            return float(np.nan_to_num(effect).max() - 1)

        return smallest_change(excess)

    def is_linear(self, name: str, steps: Mapping[str, float]) -> bool:
        """Return whether a far move of one value leaves every slope of the model as it is."""
        if np.isfinite(self.bounds[name]).any():
            return False
        for reach in (1234.5, -987.6, 3.3):  # no multiples of each other, for a periodic model
            far = {name: self.values[name] + reach * max(steps[name], abs(self.values[name]))}
            here, there = self({}), self(far)
            for other in self.values.keys() & steps.keys():
                near_slope = self({other: self.values[other] + steps[other]}) - here
                far_slope = self(far | {other: (self.values | far)[other] + steps[other]}) - there
                rounding = 1e-12 * (np.abs(here) + np.abs(there))
                if not (abs(far_slope - near_slope) <= 1e-2 * abs(near_slope) + rounding).all():
                    return False
        return True
