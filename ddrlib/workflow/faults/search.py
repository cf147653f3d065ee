"""The likelihood-ratio test over a fault's place, shape, onset and end, with serial compensation.

The likeliest fault is added to the model, the sizes of all faults are fitted again, and the search
goes on in what is left. A fault must pay for itself: its likelihood ratio must exceed a price that
grows with the number of faults that could have been picked instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ddrlib.checks import Array, Indices
from ddrlib.workflow.faults.evidence import Evidence

ALPHA = 0.05  # the chance of a false alarm from faults that last the whole record
# The price of an onset or an end is this plus the logarithm of the number of blocks, at which
# white noise adds under 1 % to the false alarms.
EDGE = 4.5
SHAPES = {"constant": 0.0, "ramp": 3.0, "share": 5.0}  # and their prices: the simplest wins a tie
MOST = 24  # faults in one record
# Many faults are more likely a rough model, so each one after the first few is dearer.
FEW, DEARER = 4, 1.15
STEPS = np.unique(np.r_[1:9, np.round(8 * 1.5 ** np.arange(20))]).astype(int)  # to move an edge by


class Fault(NamedTuple):
    """An offset at one place, from row `first` to just before row `last`.

    It is "constant", a "ramp" from zero, or a "share" of the flow.
    """

    place: int
    shape: str
    first: int
    last: int


class Fit(NamedTuple):
    """Some faults, fitted to the record together."""

    faults: tuple[Fault, ...]
    sizes: Array
    covariance: Array
    responses: list[Array]  # by fault, the scores that it causes
    scores: Array  # what is left of the record's


class Search:
    """Finds the faults that best explain some `evidence`."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.places = evidence, evidence.places
        self.edges = evidence.blocks.edges
        self._entry_price = float(special.chdtri(1, ALPHA / self.places.open.sum()))
        self._edge_price = np.log(len(self.edges)) + EDGE
        self._responses: dict[Fault, Array] = {}
        self._information: dict[Fault, float] = {}
        # What a fault can be a share of: a flow, a hold-up's change, or a node's throughput.
        self._flows, streams = evidence.estimate.copy(), evidence.estimate[:, self.places.is_stream]
        self._flows[:, self.places.is_leak] = (
            np.abs(streams) @ abs(self.places.network.matrix).T / 2
        )
        # Where a meter reads nothing, or never moves, its estimate follows the imbalance alone,
        # and a share of that would fit any.
        y = evidence.blocks.y
        is_idle = (np.abs(y) < 2 * self.places.sigma) | (
            y.std(axis=0) < self._flows.std(axis=0) / 2
        )
        self._flows[is_idle & self.places.is_stream] = 0.0
        # Real levels foam and slosh, so a step in one must be large to count.
        moves = np.ptp(evidence.blocks.y, axis=0)
        self._least = np.maximum(3 * self.places.sigma, 0.03 * moves) * self.places.is_holdup

    def run(self, faults: Sequence[Fault] = (), most: int = MOST) -> Fit:
        """Improve on these faults, and add others until none pays."""
        found = self._reconsider(list(faults), range(len(faults)))
        for _ in range(2 * most):
            if len(found) >= most:
                break
            fit = self.fit(found)
            profit, fault = self._best(fit, self._proposals(fit))
            if fault is None or profit <= 0:
                break
            found.append(fault)
            # An earlier pick may have been a compromise between this fault and another.
            covariance = self.fit(found).covariance
            sd = np.sqrt(covariance.diagonal())
            linked = np.flatnonzero(np.abs(covariance[-1]) > 0.1 * sd * sd[-1]).tolist()
            if len(linked) > 1:
                found = self._reconsider(found, linked[-4:])
        return self.fit(found)

    def sharpen(self, faults: Sequence[Fault]) -> Fit:
        """Only move the edges of these faults."""
        found = list(faults)
        for i, fault in enumerate(found):
            if (fault.first, fault.last) != (0, self.edges[-1]):
                found[i] = self._move_edges(self.fit(found[:i] + found[i + 1 :]), fault)[1]
        return self.fit(found)

    def prune(self, fit: Fit) -> Fit:
        """Drop the faults that no longer pay."""
        for fault in reversed(fit.faults):
            without = self.fit([other for other in fit.faults if other != fault])
            if self._profits(without, [fault])[0] <= 0:
                fit = self.sharpen(without.faults)
                return self.prune(fit)
        return fit

    def fit(self, faults: Sequence[Fault]) -> Fit:
        """Fit the sizes of these faults by least squares."""
        profiles = [self.profile(fault) for fault in faults]
        if len(self._responses) > 2 * MOST:
            self._responses.clear()
        for fault, profile in zip(faults, profiles, strict=True):
            if fault not in self._responses:
                self._responses[fault] = self.evidence.response(fault.place, profile)
        responses, scores = [self._responses[fault] for fault in faults], self.evidence.scores
        information, score = np.zeros((len(faults), len(faults))), np.zeros(len(faults))
        for i, (fault, profile) in enumerate(zip(faults, profiles, strict=True)):
            information[i] = [profile @ response[:, fault.place] for response in responses]
            score[i] = profile @ scores[:, fault.place]
        scale = np.outer(*[np.sqrt(information.diagonal().clip(1e-300))] * 2)
        covariance = np.linalg.pinv(information / scale) / scale
        sizes = covariance @ score
        for size, response in zip(sizes, responses, strict=True):
            scores = scores - size * response
        return Fit(tuple(faults), sizes, covariance, responses, scores)

    def profile(self, fault: Fault) -> Array:
        """Return the offset in each block, for a fault of unit size."""
        blocks, (a, b) = self.evidence.blocks, np.searchsorted(self.edges, fault[2:])
        profile = np.zeros(len(blocks.y))
        if fault.shape == "constant":
            profile[a:b] = 1.0
        elif fault.shape == "ramp":
            t = blocks.start if self.places.is_holdup[fault.place] else blocks.middle
            since = t[a:b] - blocks.start[a]
            profile[a:b] = since / (since[-1] or 1.0)
        else:
            x = self._flows[a:b, fault.place]
            profile[a:b] = x - x[0] if self.places.is_holdup[fault.place] else x
        return profile

    def test(self, fit: Fit, candidates: Sequence[Fault]) -> tuple[Array, Array]:
        """Return the likelihood ratios and sizes of faults in one place, each added to a fit."""
        place = candidates[0].place
        profiles = np.array([self.profile(fault) for fault in candidates]).T
        score = fit.scores[:, place] @ profiles
        new = [k for k, fault in enumerate(candidates) if fault not in self._information]
        if new:
            found = self.evidence.information(place, profiles[:, new])
            self._information.update(zip([candidates[k] for k in new], found, strict=True))
        alone = information = np.array([self._information[fault] for fault in candidates])
        if fit.faults:  # the part that those could explain as well tells nothing
            shared = np.array([response[:, place] for response in fit.responses]) @ profiles
            information = alone - np.einsum("ik,ik->k", shared, fit.covariance @ shared)
        is_new = (information > 1e-4 * alone) & (alone > 0)
        sizes = np.divide(score, information, out=np.zeros(len(score)), where=is_new)
        matters = np.abs(sizes) * np.abs(profiles).max(axis=0) >= self._least[place]
        return score * sizes * matters, sizes

    def price(self, fault: Fault, others: Sequence[Fault]) -> float:
        """Return the likelihood ratio that a fault must exceed."""
        paid = {0, self.edges[-1]}
        paid.update(edge for other in others if other.place == fault.place for edge in other[2:])
        edges = len({fault.first, fault.last} - paid)
        price = self._entry_price + edges * self._edge_price + SHAPES[fault.shape]
        if self.places.is_leak[fault.place]:
            price += 1.0  # where they look the same, a meter is blamed first
        elif self.places.is_holdup[fault.place] and fault.shape == "ramp":
            price += 2.0  # and a drifting level last
        elif self.places.is_holdup[fault.place]:
            # These are judged by the noise from row to row, which is seldom as white as assumed.
            price = 2 * price + (0.1 * len(self.edges) if fault.shape == "share" else 0.0)
        return float(price * DEARER ** max(len(others) + 1 - FEW, 0))

    def rivals(self, fit: Fit, first: int, last: int, count: int) -> list[Fault]:
        """Return the faults over these rows in the most likely places, and in the hold-ups."""
        a, b = np.searchsorted(self.edges, (first, last))
        density = self.evidence.density[a:b].sum(axis=0)
        for i, response in enumerate(fit.responses):  # roughly, what other faults leave of it
            density = density - response[a:b].sum(axis=0) ** 2 * fit.covariance[i, i] / 2
        ratios = _ratios(fit.scores[a:b].sum(axis=0), np.abs(density)) * self.places.open
        likely = np.argsort(-ratios, kind="stable")[:count]
        holdups = np.flatnonzero(self.places.is_holdup & self.places.open)
        return [
            Fault(int(place), shape, first, last)
            for place in [*likely[ratios[likely] > 0], *holdups]
            for shape in SHAPES
        ]

    def _proposals(self, fit: Fit) -> list[Fault]:
        """Return faults to start from: where the scores add up most, and where a level steps."""
        first, last, ratio = self._strongest_rows(fit.scores)
        spans = {(0, int(self.edges[-1]))}
        if ratio > self._entry_price + self._edge_price / 2:
            spans.add((first, last))
        proposals = [fault for span in spans for fault in self.rivals(fit, *span, count=8)]
        return [*proposals, *self._level_steps(fit.scores)]

    def _strongest_rows(self, scores: Array) -> tuple[int, int, float]:
        """Scan overlapping stretches of every length, in steps of a quarter of that length."""
        n, zeros = len(scores), np.zeros((1, scores.shape[1]))
        sums = np.vstack([zeros, scores.cumsum(axis=0)])
        weights = np.vstack([zeros, self.evidence.density.cumsum(axis=0)])
        best = 0, int(self.edges[-1]), 0.0
        for length in 2 ** np.arange(int(np.log2(n)) + 1):
            a = np.r_[0 : n - length : max(length // 4, 1), n - length]
            weight = weights[a + length] - weights[a]
            ratios = _ratios(sums[a + length] - sums[a], weight * (weight > 1e-9 * weights[-1]))
            k = int(ratios.max(axis=1).argmax())
            if ratios[k].max() > best[2]:
                best = int(self.edges[a[k]]), int(self.edges[a[k] + length]), ratios[k].max()
        return best

    def _level_steps(self, scores: Array) -> Iterator[Fault]:
        for place in np.flatnonzero(self.places.is_holdup & self.places.open).tolist():
            steps = scores[::-1, place].cumsum()[::-1][1:]  # the scores of steps that last
            if len(steps):
                up, down = self.edges[1 + steps.argmax()], self.edges[1 + steps.argmin()]
                first, second = sorted((int(up), int(down)))
                yield Fault(place, "constant", first, int(self.edges[-1]))
                yield Fault(place, "constant", second, int(self.edges[-1]))
                if first < second:
                    yield Fault(place, "constant", first, second)

    def _best(self, fit: Fit, proposals: Sequence[Fault]) -> tuple[float, Fault | None]:
        """Move the edges of the most promising proposals, and return the best with its profit."""
        profits: dict[Fault, float] = {}
        for place in dict.fromkeys(fault.place for fault in proposals):
            here = [fault for fault in proposals if fault.place == place]
            profits.update(zip(here, self._profits(fit, here), strict=True))
        ranked = sorted(profits, key=lambda fault: -round(profits[fault], 6))
        if not ranked or profits[ranked[0]] < -1.2 * self._edge_price:
            return 0.0, None
        tried = dict.fromkeys(ranked[:2])
        for shape in SHAPES:  # each suits other edges, so each gets its chance
            tried.update(dict.fromkeys([fault for fault in ranked if fault.shape == shape][:1]))
        top = profits[ranked[0]]
        tried = {fault: None for fault in tried if profits[fault] > min(top / 2, top - 30)}
        return max((self._move_edges(fit, fault) for fault in tried), key=lambda x: round(x[0], 6))

    def _profits(self, fit: Fit, candidates: Sequence[Fault]) -> Array:
        prices = np.array([self.price(fault, fit.faults) for fault in candidates])
        ratios, sizes = self.test(fit, candidates)
        for i, fault in enumerate(candidates):
            if self.places.is_leak[fault.place] and fault.shape == "share" and sizes[i] < 0:
                prices[i] = np.inf  # a pipe may lose a share of its flow, but it gains none
            # Only a level's changes show, so it is taken to have been right at first.
            if self.places.is_holdup[fault.place] and fault[1:3] == ("constant", 0):
                prices[i] = np.inf
        return ratios - prices

    def _move_edges(self, fit: Fit, fault: Fault) -> tuple[float, Fault]:
        """Move the onset and the end in turn, until neither has a better row."""
        profit, settled = -np.inf, 0
        for turn in range(16):
            if turn % 2:
                rows = self._rows_near(fault.last, fault.place, fit)
                moved = [fault._replace(last=row) for row in rows[rows > fault.first].tolist()]
            else:
                rows = self._rows_near(fault.first, fault.place, fit)
                moved = [fault._replace(first=row) for row in rows[rows < fault.last].tolist()]
            profits = self._profits(fit, moved)
            best = moved[int(profits.argmax())]
            if profits[moved.index(fault)] >= profits.max():
                best = fault
            profit, settled, fault = float(profits.max()), (settled + 1) * (best == fault), best
            if settled == 2:
                break
        return profit, fault

    def _rows_near(self, row: int, place: int, fit: Fit) -> Indices:
        near = np.searchsorted(self.edges, row) + np.r_[0, STEPS, -STEPS]
        others = [edge for fault in fit.faults if fault.place == place for edge in fault[2:]]
        return np.unique(np.r_[self.edges[near.clip(0, len(self.edges) - 1)], others]).astype(int)

    def _reconsider(self, faults: list[Fault], which: Sequence[int]) -> list[Fault]:
        """Take out each of some faults in turn, and put the best one in its place, or none."""
        slots: list[Fault | None] = list(faults)
        for _ in range(2):
            before = list(slots)
            for i in which:
                if (old := slots[i]) is not None:
                    slots[i] = None
                    fit = self.fit([fault for fault in slots if fault])
                    rivals = self.rivals(fit, old.first, old.last, count=8)
                    profit, new = self._best(fit, [old, *rivals])
                    slots[i] = new if profit > 0 else None
            if slots == before or len(which) == 1:
                break
        return [fault for fault in slots if fault]


def _ratios(score: Array, information: Array) -> Array:
    return np.divide(score**2, information, out=np.zeros_like(score), where=information > 0)
