"""The shape of a channel, and its responses, of which the fit takes a weighted sum.

A search asks for thousands of responses. So each is put together from first-order modes, which
have a closed form at any sample times and any dead time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from ddrlib.checks import Array

if TYPE_CHECKING:
    import control


class Section(NamedTuple):
    """One term of a channel: "direct", "integrator", "first_order" or "second_order"."""

    form: str
    tau: float = 1.0
    zeta: float = 1.0

    @property
    def settings(self) -> tuple[float, ...]:
        """Those of tau and zeta that this form uses. They are as many as its decaying modes."""
        return {"first_order": (self.tau,), "second_order": (self.tau, self.zeta)}.get(
            self.form, ()
        )

    @property
    def slowest(self) -> float:
        """The time in which its slowest mode decays by the factor e; zero, if none decays."""
        if self.form != "second_order":
            return self.tau if self.settings else 0.0
        if self.zeta < 1:
            return self.tau / self.zeta
        return float(self.tau * (self.zeta + np.sqrt(self.zeta**2 - 1)))

    @property
    def width(self) -> int:
        """How many weights it has: its gain and, at second order, one for the zero."""
        return 2 if self.form == "second_order" else 1

    def transients(self, mode: Callable[[complex], Any]) -> list[Array]:
        """Combine ``mode(pole)`` into a transient and, at second order, tau times its slope."""
        if self.form == "first_order":
            return [mode(-1 / self.tau)]
        root = np.sqrt(max(abs(self.zeta**2 - 1), 1e-8))  # the poles may not quite coincide
        if self.zeta < 1:
            wave = mode(complex(-self.zeta, root) / self.tau)
            return [wave.real + self.zeta * wave.imag / root, -wave.imag / root]
        slow, fast = (mode((-self.zeta + side * root) / self.tau) for side in (1, -1))
        difference = (slow - fast) / (2 * root)
        return [(slow + fast) / 2 + self.zeta * difference, -difference]

    def ratio(self, weights: Sequence[float]) -> tuple[list[float], list[float]]:
        """Return the numerator and the denominator."""
        if self.form == "second_order":
            return [weights[1] * self.tau, weights[0]], [self.tau**2, 2 * self.zeta * self.tau, 1.0]
        denominators = {"direct": [1.0], "integrator": [1.0, 0.0], "first_order": [self.tau, 1.0]}
        return [weights[0]], denominators[self.form]


class Shape(NamedTuple):
    """The part of a channel that enters the fit nonlinearly: a dead time, and parallel sections."""

    delay: float
    sections: tuple[Section, ...]
    is_idle: bool = False  # the input shows no effect, so only a gain is fitted

    @property
    def form(self) -> str:
        """Its name among the forms of `identify`."""
        if self.is_idle:
            return "no_effect"
        return self.sections[0].form if len(self.sections) == 1 else "higher_order"

    @property
    def width(self) -> int:
        """How many weights it has."""
        return sum(section.width for section in self.sections)

    def has(self, form: str) -> bool:
        """Return whether one of its sections has this form."""
        return any(section.form == form for section in self.sections)

    def gain_terms(self) -> Array:
        """Mark the weights that add up to the gain or, with an integrator, to the final slope."""
        marks = []
        for section in self.sections:
            counts = section.form == "integrator" or not self.has("integrator")
            marks += [float(counts), 0.0][: section.width]
        return np.array(marks)

    def system(self, weights: Array) -> control.TransferFunction:
        """Return the weighted sum of the sections."""
        import control

        num, den, first = np.zeros(1), np.ones(1), 0
        for section in self.sections:
            top, bottom = section.ratio(weights[first : first + section.width].tolist())
            num = np.polyadd(np.convolve(num, bottom), np.convolve(top, den))
            den = np.convolve(den, bottom)
            first += section.width
        return control.tf(num, den)


class Input:
    """An input's deviation from rest, which is held from one sample to the next."""

    def __init__(self, t: Array, u: Array) -> None:
        steps = np.diff(u, prepend=0.0)
        moves = steps != 0
        # The first entry stands for the rest before the record.
        self.times = np.r_[t[0], t[moves]]
        self.steps, self.levels = np.r_[0.0, steps[moves]], np.r_[0.0, u[moves]]
        self.areas = np.r_[0.0, np.cumsum(self.levels[:-1] * np.diff(self.times))]
        self.holds = Spans(np.diff(self.times))
        self.shortfall = lru_cache(24)(self._shortfall)

    def _shortfall(self, pole: complex) -> Any:
        """Return how far a lag trails the input after each step, which adds to what is left."""
        return decaying_sum(self.holds.decay(pole), self.steps)


class Spans:
    """Lengths of time. Even sampling has few different ones, which spares most exponentials."""

    def __init__(self, spans: Array) -> None:
        self.distinct, self.which = spans, None
        if spans.size > 500 and len(np.unique(spans.ravel()[:: spans.size // 100])) < 50:
            self.distinct = np.unique(spans)
            self.which = np.searchsorted(self.distinct, spans)

    def decay(self, pole: complex) -> Any:
        """Return ``exp(pole * spans)``."""
        # What has died out is cut off, since numbers near underflow are slow.
        factors = np.exp(pole * np.minimum(self.distinct, -50 / pole.real))
        return factors if self.which is None else factors[self.which]


class Delayed:
    """An input as it arrives at the plant: its values at the times `t`, an array of any shape."""

    def __init__(self, source: Input, t: Array) -> None:
        self.source = source
        self.last = np.searchsorted(source.times[1:], t, side="right")  # its latest step
        self.since = np.maximum(t - source.times[self.last], 0.0)
        self.level, self.spans = source.levels[self.last], Spans(self.since)

    def responses(self, section: Section) -> list[Array]:
        """Return a section's response at unit gain and, at second order, tau times its slope."""
        if section.form == "direct":
            return [self.level]
        if section.form == "integrator":
            return [self.source.areas[self.last] + self.level * self.since]
        transient, *slope = section.transients(self._shortfall)
        return [self.level - transient, *(-row for row in slope)]

    def _shortfall(self, pole: complex) -> Any:
        return self.source.shortfall(pole)[self.last] * self.spans.decay(pole)


def decaying_sum(factors: Any, terms: Array) -> Any:
    """Return ``x[k] = factors[k - 1] * x[k - 1] + terms[k]``, which is a bidiagonal system."""
    bands = np.empty((2, len(terms)), factors.dtype, order="F")  # the diagonal is taken for ones
    np.negative(factors, out=bands[1, :-1])
    solve = scipy.linalg.get_blas_funcs("tbsv", (bands,))
    return solve(1, bands, terms.astype(factors.dtype), lower=1, diag=1)
