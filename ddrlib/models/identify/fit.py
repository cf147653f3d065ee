"""The least-squares fit of one output, for given shapes of its channels.

The weights enter linearly and are solved for directly, which leaves only the dead times, time
constants and dampings to the optimiser. This is known as variable projection.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ddrlib.checks import Array, Indices, Mask
from ddrlib.models.identify.noise import WHITE, Noise, Whitener, fitted_noise
from ddrlib.models.identify.shapes import Delayed, Input, Section, Shape, Spans

RIDGE = 1e-12  # keeps weights finite where two responses are the same
NUDGE = 1e-6  # of a setting, for its derivative
LUCK = 6.0  # what the best of many dead times gains in the criterion, on noise alone
FADED = 0.25  # of a transient's early size; a lag of about a third of the record leaves so much
ROUGHLY = 20  # steps of the optimiser, enough to compare one shape with another


@dataclass(frozen=True)
class Experiment:
    """What the outputs share: the inputs, and the record's scales of time. It starts at zero."""

    inputs: Mapping[str, Input]
    dt: float
    length: float
    max_delay: float
    # Unit pulses where an input may have moved unseen. Their sizes are fitted.
    blind: Mapping[str, Sequence[Input]] = field(default_factory=dict)


class Readings:
    """An output's readings `y` at the times `t`, and the noise by which their errors count."""

    def __init__(self, experiment: Experiment, t: Array, y: Array, noise: Noise = WHITE) -> None:
        self.experiment, self.t, self.y, self.noise = experiment, t, y, noise
        self.whiten = Whitener(noise, t)
        self.white_y, self.white_one = self.whiten(np.array([y, np.ones(len(y))]))
        self.delayed = lru_cache(3 * len(experiment.inputs))(self._delayed)
        self.forced = lru_cache(8 * len(experiment.inputs))(self._forced)
        self.unknown = lru_cache(8 * len(experiment.inputs))(self._unknown)

    def part(self, rows: Mask | Indices) -> Readings:
        """Return some of the readings."""
        return Readings(self.experiment, self.t[rows], self.y[rows], self.noise)

    def thinned(self, most: int) -> Readings:
        """Return at most so many readings, from all over the record."""
        if len(self.t) <= most:
            return self
        return self.part(np.linspace(0, len(self.t) - 1, most).round().astype(np.int64))

    def under(self, noise: Noise) -> Readings:
        """Return the same readings under another noise."""
        return self if noise == self.noise else Readings(self.experiment, self.t, self.y, noise)

    def _delayed(self, source: str, delay: float) -> Delayed:
        return Delayed(self.experiment.inputs[source], self.t - delay)

    def _forced(self, source: str, delay: float, section: Section) -> Array:
        """Return a section's whitened responses to an input, one in each row."""
        return self.whiten(np.array(self.delayed(source, delay).responses(section)))

    def _unknown(self, source: str, delay: float, section: Section, at_rest: bool) -> Array:
        """Return its whitened responses to a displaced start, and to moves that were not seen."""
        rows = [] if at_rest or not section.settings else section.transients(Spans(self.t).decay)
        for pulse in self.experiment.blind.get(source, ()):
            rows += Delayed(pulse, self.t - delay).responses(section)
        return self.whiten(np.array(rows)) if rows else np.empty((0, len(self.t)))


class Regression:
    """Least squares on the rows of `X`, whatever their sizes."""

    def __init__(self, X: Array) -> None:
        gram = X @ X.T
        self.X, self.norms = X, np.sqrt(np.diag(gram)) + (np.diag(gram) == 0)
        self.gram = gram / np.outer(self.norms, self.norms) + RIDGE * np.eye(len(X))

    def solve(self, products: Array) -> Array:
        """Return ``products @ inv(X @ X.T)``."""
        return np.linalg.solve(self.gram, (products / self.norms).T).T / self.norms

    def weights(self, y: Array) -> Array:
        """Return the weights of the rows that fit `y` best, or each row of `y`."""
        return self.solve(y @ self.X.T)

    def rest(self, y: Array) -> Array:
        """Return what they leave of it."""
        return y - self.weights(y) @ self.X


@dataclass(frozen=True)
class Fit:
    """The best weights for these shapes: an offset, each channel's, and any of an unknown past."""

    readings: Readings
    shapes: Mapping[str, Shape]
    at_rest: bool = True

    @cached_property
    def regression(self) -> Regression:
        """The whitened responses that the weights belong to."""
        return Regression(self._responses(self.readings))

    @cached_property
    def weights(self) -> Array:
        """The best weights."""
        return self.regression.weights(self.readings.white_y)

    @cached_property
    def residual(self) -> Array:
        """The whitened errors."""
        return self.readings.white_y - self.weights @ self.regression.X

    @cached_property
    def criterion(self) -> float:
        """The Bayesian information criterion; errors below 1e-5 of the spread tie."""
        n = len(self.residual)
        variance = self.residual @ self.residual / n + 1e-10 * self.readings.y.var() + 1e-300
        searched = sum(not shape.is_idle for shape in self.shapes.values())
        return float(n * np.log(variance) + self.size * np.log(n) + LUCK * searched)

    @property
    def size(self) -> int:
        """How many numbers are fitted."""
        return len(self.weights) + sum(len(self._settings(source)) for source in self.shapes)

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each channel's weights stand."""
        places, first = {}, 1
        for source, shape in self.shapes.items():
            places[source] = slice(first, first + shape.width)
            first += shape.width
        return places

    def with_shape(self, source: str, shape: Shape) -> Fit:
        """Return the fit with another shape for one channel."""
        return replace(self, shapes={**self.shapes, source: shape})

    def on(self, readings: Readings) -> Fit:
        """Return the fit of the same shapes to other readings."""
        return self if readings is self.readings else replace(self, readings=readings)

    def under_own_noise(self) -> Fit:
        """Return the fit under the noise that its errors show."""
        return self.on(self.readings.under(fitted_noise(self.readings.t, self.errors())))

    def errors(self, readings: Readings | None = None, *, from_rest: bool = False) -> Array:
        """Return its own readings, or others, less the simulated output."""
        plain = (readings or self.readings).under(WHITE)
        used = 1 + sum(shape.width for shape in self.shapes.values()) if from_rest else None
        return plain.y - self.weights[:used] @ self._responses(plain)[:used]

    def start_transient(self, t: Array) -> Array:
        """Return the part of the simulated output that is owed to a start in motion."""
        total, decay = np.zeros(len(t)), Spans(t).decay
        if self.at_rest:
            return total
        for source, weights in self._section_weights().items():
            for section, own in zip(self.shapes[source].sections, weights, strict=True):
                if count := len(section.settings):
                    total += own[section.width :][:count] @ np.array(section.transients(decay))
        return total

    @property
    def start_lingers(self) -> bool:
        """Whether the start's transient is still large in the second half of the readings."""
        early, late = np.array_split(self.start_transient(self.readings.t), 2)
        return bool(np.linalg.norm(late) > FADED * np.linalg.norm(early))

    def sensitivities(self) -> Array:
        """Return the plain output's derivatives: by each weight, and then by each setting."""
        plain = self.readings.under(WHITE)
        sources = [source for source, shape in self.shapes.items() if not shape.is_idle]
        return np.vstack([self._responses(plain), self._slopes(plain, sources)])

    def refined(self, only: str | None = None, steps: int = 60) -> Fit:
        """Return the fit with the best settings nearby, of all channels or only one."""
        sources = list(self.shapes) if only is None else [only]
        sources = [source for source in sources if self._settings(source)]
        if not sources:
            return self
        start, low, high = np.array([row for s in sources for row in self._settings(s)]).T
        # The optimiser's tolerances are for errors of about 1.
        scale = float(np.std(self.readings.white_y)) or 1.0

        @lru_cache(2)
        def moved(settings: tuple[float, ...]) -> Fit:
            return self._with_settings(sources, settings)

        def jacobian(settings: Array) -> Array:
            fit = moved(tuple(settings))
            return -fit.regression.rest(fit._slopes(fit.readings, sources)).T / scale  # noqa: SLF001

        solution = scipy.optimize.least_squares(
            lambda settings: moved(tuple(settings)).residual / scale,
            np.clip(start, low, high),
            jacobian,
            bounds=(low, high),
            ftol=1e-6 if steps > ROUGHLY else 0.2 / len(self.readings.t),  # of the criterion
            max_nfev=steps,
        )
        return moved(tuple(solution.x))

    def _responses(self, readings: Readings) -> Array:
        rows = [readings.white_one[None]]
        for source, shape in self.shapes.items():
            rows += [readings.forced(source, shape.delay, section) for section in shape.sections]
        for source, shape in self.shapes.items():
            rows += [readings.unknown(source, shape.delay, s, self.at_rest) for s in shape.sections]
        return np.vstack(rows)

    def _settings(self, source: str) -> list[tuple[float, float, float]]:
        """Return a channel's settings as the optimiser sees them, each with its two limits."""
        shape, experiment = self.shapes[source], self.readings.experiment
        if shape.is_idle:
            return []
        # Delays count from 1, since the solver's first step is as small as its starting point.
        delay = (1 + shape.delay / experiment.dt, 1.0, 1 + experiment.max_delay / experiment.dt)
        rows = [] if shape.has("direct") else [(*delay[:2], delay[2] + 1e-6)]
        damping = (0.05 if len(shape.sections) == 1 else 0.01, 10.0)
        for section in shape.sections:
            tau = np.log(np.array([section.tau, experiment.dt / 4, 20 * experiment.length]))
            both = [tau - np.log(experiment.dt), np.log([section.zeta, *damping])]
            rows += [tuple(row) for row in both[: len(section.settings)]]
        return rows

    def _with_settings(self, sources: Iterable[str], settings: Sequence[float]) -> Fit:
        """Undo `_settings`."""
        values, shapes, experiment = iter(settings), dict(self.shapes), self.readings.experiment
        for source in sources:
            shape, sections = shapes[source], []
            delay = 0.0 if shape.has("direct") else (next(values) - 1) * experiment.dt
            for section in shape.sections:
                units = (experiment.dt, 1.0)[: len(section.settings)]
                found = [float(unit * np.exp(next(values))) for unit in units]
                sections.append(Section(section.form, *found))
            shapes[source] = Shape(float(min(delay, experiment.max_delay)), tuple(sections))
        return replace(self, shapes=shapes)

    def _slopes(self, readings: Readings, sources: Sequence[str]) -> Array:
        """Return the output's derivative by each setting of these channels, at fixed weights."""

        def part(source: str, delay: float, section: Section, weights: Array) -> Array:
            unknown = readings.unknown(source, delay, section, self.at_rest)
            forced = readings.forced(source, delay, section)
            return np.dot(weights, np.vstack([forced, unknown]) if len(unknown) else forced)

        slopes: list[Array] = []
        weights = self._section_weights()
        for source in sources:
            delay, sections, _ = shape = self.shapes[source]
            later = delay + NUDGE * readings.experiment.dt
            by_delay, by_section = np.zeros(len(readings.t)), []
            for section, w in zip(sections, weights[source], strict=True):
                now = part(source, delay, section, w)
                by_delay += part(source, later, section, w) - now
                for name in ("tau", "zeta")[: len(section.settings)]:
                    nudged = section._replace(**{name: getattr(section, name) * (1 + NUDGE)})
                    by_section.append(part(source, delay, nudged, w) - now)
            slopes += by_section if shape.has("direct") else [by_delay, *by_section]
        return np.array(slopes).reshape(-1, len(readings.t)) / NUDGE

    def _section_weights(self) -> dict[str, list[Array]]:
        """Return each section's weights: of the input, and then of the unknown past."""
        found: dict[str, list[Array]] = {source: [] for source in self.shapes}
        forced, past = 1, 1 + sum(shape.width for shape in self.shapes.values())
        for source, shape in self.shapes.items():
            for section in shape.sections:
                count = len(self.readings.unknown(source, shape.delay, section, self.at_rest))
                own = [*range(forced, forced + section.width), *range(past, past + count)]
                found[source].append(self.weights[own])
                forced, past = forced + section.width, past + count
        return found
