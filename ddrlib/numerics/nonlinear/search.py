"""Finding the solution for a row of readings, from the last row's or from no guess at all."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ddrlib.checks import Array, Mask
from ddrlib.numerics.nonlinear.collapse import STILL, dodged
from ddrlib.numerics.nonlinear.programme import PULL, Programme, Readings
from ddrlib.numerics.nonlinear.scales import Scales, scales_at
from ddrlib.numerics.nonlinear.symbolic import Symbolic

STIFF = 1e-5  # the give of a constraint that is to hold
CLOSED = 1e-6  # of its noise, by which a constraint may miss at a solution
PASSES = 4  # each from the end of the last, in the scales that hold there
DOUBTFUL = 1e-3  # the chance of so poor a fit, below which other starts are tried
CONFIRMATIONS = 2  # further starts that lead to the same poor fit, after which it is believed
RUNNING = 6.0  # sigmas, above which a reading is surely no zero
TETHER = 1e-4  # a pull to the start, which stops a variable only after some hundred times its noise


class Found(NamedTuple):
    """Where a search ended. Its chi-square is infinite if that is no solution."""

    x: Array
    cost: float = np.inf
    dodges: int = 0  # the constraints that it meets by putting their flows to zero
    # As of the latest search from the guesses: the best guess, and the solution that it kept.
    guess: Array | float = 0.0
    searched: Array | float = 0.0


class Search:
    """Solves rows of readings under the `constraints`, whose last `inequalities` are such."""

    def __init__(
        self,
        constraints: Symbolic,
        inequalities: int,
        correlation: sparse.csr_array,
        limits: tuple[Array, Array],
    ) -> None:
        self.constraints, self._limits = constraints, limits
        self._programme = Programme(constraints, inequalities, correlation, limits)
        self._is_equality = np.arange(constraints.size) < constraints.size - inequalities

    def solve(self, readings: Readings, last: Found | None, guesses: Iterable[Array]) -> Found:
        """Return the first solution that fits the readings well, or else the best one, or NaN.

        The variables without a reading start from the `last` solution, then from each of the
        `guesses`. A solution is only ever a local one, which is why a poor fit is tried again.
        """
        (y, sigma), (lower, upper) = readings, self._limits
        unread, best = np.isnan(y), Found(np.full(len(y), np.nan))
        if ((sigma == 0) & ((y < lower) | (y > upper))).any():
            return best
        redundancy = max(int(self._is_equality.sum() - unread.sum()), 1)  # or more
        enough = special.chdtri(redundancy, DOUBTFUL)

        def rank(found: Found) -> float:
            return found.cost + enough * (found.dodges > 0)

        if last is not None:
            start = self._start(last.x, readings)
            found = self._solve_from(start, readings, start)
            # Where two roots meet, as for an orifice without flow, a row may take the wrong one.
            is_new = (found.x * last.searched <= 0) | (np.abs(found.x) > 2 * np.abs(last.searched))
            has_strayed = is_new & (found.x * last.guess < 0)
            is_as_good = found.cost < enough + 2 * last.cost and found.dodges <= last.dodges
            if is_as_good and not (unread & has_strayed).any():
                return found._replace(guess=last.guess, searched=last.searched)
            best = found if np.isfinite(found.cost) else best
        distinct = _distinct(self._start(guess, readings) for guess in guesses)

        def oddities(found: Found) -> int:
            """Count the signs that the best guess did not expect, and the variables on a bound."""
            x = found.x
            return int((unread & ((x * distinct[0] < 0) | (x == lower) | (x == upper))).sum())

        confirmed = 0
        for start, guess in self._starts(readings, distinct):
            found = self._solve_from(start, readings, guess)
            if np.isinf(found.cost):
                continue
            if abs(rank(found) - rank(best)) < 1e-4 * found.cost + 1e-6:
                best, confirmed = min(best, found, key=oddities), confirmed + 1
            elif rank(found) < rank(best):
                best, confirmed = found, 0
            if (rank(best) < enough and not oddities(best)) or confirmed == CONFIRMATIONS:
                break
        return best._replace(guess=distinct[0], searched=best.x)

    def _start(self, guess: Array, readings: Readings) -> Array:
        """Fill the readings' gaps from a guess, at a point where the constraints have slopes.

        Guesses are often equal to each other, which makes 0 / 0 of a log-mean difference.
        """
        unread, rng = np.isnan(readings.y), np.random.default_rng(0)
        first = x = np.clip(np.where(unread, guess, readings.y), *self._limits)
        spread = np.where(unread, 0.1 * np.abs(first), 0.1 * readings.sigma)
        for _ in range(10):
            if np.isfinite(self.constraints(x).sum() + self.constraints.jacobian(x).sum()):
                return x
            x = np.clip(first + spread * rng.standard_normal(len(x)), *self._limits)
        return first

    def _starts(self, readings: Readings, guesses: list[Array]) -> Iterator[tuple[Array, Array]]:
        """Yield starts of three kinds, each with its guess, whose linear balances now close."""
        balanced = []
        for guess in guesses:
            x = self._closed(guess, readings, self._is_equality & self.constraints.is_linear)
            balanced.append(x)
            if np.isnan(readings.y).any():
                yield self._closed(x, readings, self._is_equality), x
        for x in balanced:
            yield x, x
        for x in balanced[:2]:
            loose = x
            for give in (100.0, 1.0, 0.01):  # the constraints are tightened step by step
                loose = self._step(loose, readings, self._scales(loose, readings), give)
            yield loose, x

    def _closed(self, x: Array, readings: Readings, is_used: Mask) -> Array:
        """Hold the readings, and fit the other variables to some of the constraints."""
        if not is_used.any() or not np.isnan(readings.y).any():
            return x
        held = Readings(x, 0 * readings.sigma)
        return self._step(x, held, self._scales(x, readings), np.where(is_used, 1.0, np.inf))

    def _step(self, x: Array, readings: Readings, scales: Scales, give: Array | float) -> Array:
        end = self._programme.solve(x, readings, scales, give + 0 * scales.constraints)[0]
        return end if np.isfinite(self.constraints(end)).all() else x

    def _solve_from(self, start: Array, readings: Readings, guess: Array) -> Found:
        """Solve, and again if unmeasured variables have run away from their `guess`."""
        found, unread = self._settle(start, readings), np.isnan(readings.y)
        # Assays alone fix the ratios of flows, but not their size, which then shrinks to nothing.
        # So one flow is held, and let go once the ratios are right.
        held, pinned = np.zeros(len(start), bool), found
        while (np.isinf(pinned.cost) or pinned.dodges) and held.sum() < PASSES:
            shrunk = unread & ~held & (np.abs(pinned.x) < 1e-3 * np.abs(guess))
            if not shrunk.any():
                break
            held[np.argmax(np.abs(guess) * shrunk)] = True
            y, sigma = np.where(held, guess, readings.y), np.where(held, 0.0, readings.sigma)
            pinned = self._settle(guess, Readings(y, sigma))
        if held.any() and np.isfinite(pinned.cost):
            released = self._settle(pinned.x, readings)
            if np.isfinite(released.cost) and (
                released.dodges < found.dodges or np.isinf(found.cost)
            ):
                found = released
        # The fit may improve without end as a recycle grows, if no assay tells its size.
        if np.isinf(found.cost) and (unread & (np.abs(found.x) > 30 * np.abs(guess))).any():
            return self._settle(start, readings, TETHER)
        return found

    def _settle(self, x: Array, readings: Readings, pull: float = PULL) -> Found:
        """Run IPOPT until it ends at a solution, in scales that suit that solution."""
        scales, give = self._scales(x, readings), np.full(self.constraints.size, STIFF)
        earlier = None
        for turn in range(PASSES):
            start, before = x, scales
            x, has_converged = self._programme.solve(start, readings, before, give, pull)
            misses = self.constraints(x)
            if not np.isfinite(misses).all() or not np.isfinite(x).all():
                break
            scales = self._scales(x, readings)
            misses = np.where(self._is_equality, np.abs(misses), -misses)
            is_closed = (misses <= CLOSED * scales.constraints + 1e-14 * scales.terms).all()
            # In scales that were far off, the pull to the start counts, and the tolerances do not.
            has_run = (np.abs(x - start) > 1e3 * before.variables).any()
            is_far = has_run | (scales.variables > 100 * before.variables).any()
            if pull != PULL:  # a tethered variable would run on for ever
                is_far = np.bool_(turn == 0)
            if has_converged and is_closed and (not is_far or turn == PASSES - 1):
                return self._judged(x, readings)
            earlier = x if has_converged and is_closed and not has_run else earlier
            if turn > 0 and not is_far:
                break
        # Where two roots meet a scale is infinite, and a pass in that scale gets lost.
        return Found(x) if earlier is None else self._judged(earlier, readings)

    def _judged(self, x: Array, readings: Readings) -> Found:
        """Score a solution. One that stops a metered flow to excuse a wild assay is none."""
        y, sigma = readings
        at_zero = np.abs(x) < STILL * sigma
        dodges = dodged(self.constraints, x, sigma, at_zero)
        stopped = at_zero & (y > RUNNING * sigma) & (self._limits[1] > 0)
        if (abs(self.constraints.jacobian(x)) @ stopped)[dodges].any():
            return Found(x)
        unmetered = dodged(self.constraints, x, sigma).sum() if dodges.any() else 0
        return Found(x, self._programme.cost(x, readings), int(unmetered))

    def _scales(self, x: Array, readings: Readings) -> Scales:
        return scales_at(x, self.constraints.jacobian(x), readings.sigma)


def _distinct(points: Iterable[Array]) -> list[Array]:
    return list({x.tobytes(): x for x in points}.values())
