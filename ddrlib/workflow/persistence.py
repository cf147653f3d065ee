"""How long the meters' errors last, from the spectra of the balances' residuals.

A residual holds no true flow, so all that persists in it is error. A meter's noise is taken as
white plus first-order autoregressive, and is fitted by Whittle's likelihood.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from ddrlib.checks import Array, Mask
from ddrlib.workflow.bridges import Bridged

LEAST = 50  # residuals to judge by
BANDS = 40  # of frequency
SHARES = np.array([0.003, 0.01, 0.03, 0.06, 0.12, 0.25, 0.4, 0.6, 0.8, 1.0])
# What a fit must gain in log-likelihood to depart from white noise, and from the stated sigma.
TO_PERSIST, TO_RESCALE = 4.5, 3.0


class Persistence(NamedTuple):
    """Noise of `scale` times the stated variance, of which a `share` fades over `rows`."""

    scale: float = 1.0
    share: float = 0.0
    rows: float = 1.0

    def factor(self, count: Any) -> Any:
        """Return the variance of a sum of so many readings, over that of white, stated noise."""
        phi, n = np.exp(-1 / self.rows), np.maximum(count, 1.0)
        lasting = (1 + phi) / (1 - phi) - 2 * phi * (1 - phi**n) / (n * (1 - phi) ** 2)
        return np.maximum(self.scale * (1 + self.share * (lasting - 1)), 1.0)

    def borne_by(self, part: float) -> Persistence:
        """Return the noise of a `part` of a balance's variance, if the rest is white as stated."""
        if not self.share:
            return self._replace(scale=1 + max(self.scale - 1, 0.0) / part)
        lasting = self.scale * self.share / part
        white = max(self.scale * (1 - self.share) - (1 - part), 0.0) / part
        return Persistence(white + lasting, lasting / (white + lasting), self.rows)


class Fit(NamedTuple):
    """The noise in one balance, and the part of its variance that each flow or stock has."""

    of_flows: Persistence
    of_stocks: Persistence
    flows: dict[int, float]
    stocks: dict[int, float]
    cleared: list[int]  # the flows whose noise would have shown, if it were not white as stated


class Residual(NamedTuple):
    """A balance's residuals, and the variance that each flow and each stock should give one."""

    values: Array  # zero where there is none
    known: Mask
    flows: dict[int, float]
    stocks: dict[int, float]  # of one reading; a residual has the difference of two
    rows: float  # from one to the next
    is_auto: bool  # a sigma came from the scatter, which misses what persists


def persistence(
    balances: Array,
    faulty: Iterable[Mask],
    flows: Mapping[int, Bridged],
    stocks: Mapping[int, Bridged],
) -> dict[int, Persistence]:
    """Return each meter's noise by its column in `balances`, or nothing if none can be judged.

    `faulty` marks each balance's rows that an event touches. A meter is judged by the balance in
    which it weighs most, unless another clears it. One that is in none is taken to persist as the
    median meter does.
    """
    residuals = (_residual(*pair, flows, stocks) for pair in zip(balances, faulty, strict=True))
    fits = [_fit(residual) for residual in residuals if residual is not None]
    cleared = {j for fit in fits for j in fit.cleared}
    found: dict[int, Persistence] = {}
    weighs: dict[int, float] = {}
    for fit in fits:
        suspects = {j: part for j, part in fit.flows.items() if j not in cleared}
        if not suspects:  # the balances disagree, so the one that shows persistence counts
            suspects = {} if fit.cleared else fit.flows
        of_flows = fit.of_flows.borne_by(sum(suspects.values()) or 1.0)
        for parts, noise in ((suspects, of_flows), (fit.stocks, fit.of_stocks)):
            for j, part in parts.items():
                # A tank's level hides much of the flows' noise, so any other balance comes first.
                weight = part + (not fit.stocks)
                if weight > weighs.get(j, 0.0):
                    found[j], weighs[j] = noise, weight
    found = dict.fromkeys(cleared, Persistence()) | found
    shapes = [fit._replace(scale=1.0) for j, fit in found.items() if j in flows]
    if not shapes:
        return found
    median = sorted(shapes, key=lambda fit: fit.factor(1e9))[len(shapes) // 2]
    return dict.fromkeys(flows, median) | found


def _residual(
    balance: Array, excluded: Mask, flows: Mapping[int, Bridged], stocks: Mapping[int, Bridged]
) -> Residual | None:
    """Return a balance's residuals, row by row or else from one reading of stock to the next."""
    flows = {j: flow for j, flow in flows.items() if balance[j]}
    stocks = {j: stock for j, stock in stocks.items() if balance[j]}
    if not flows:
        return None
    clock = next(iter(flows.values())).clock
    read = np.logical_and.reduce([meter.read for meter in (stocks or flows).values()])
    rows = np.flatnonzero(read if stocks else read & ~excluded)
    if len(rows) <= LEAST:
        return None
    net = sum(balance[j] * flow.values for j, flow in flows.items())
    if stocks:
        for flow in flows.values():
            gaps = flow.gaps
            is_open = gaps.is_long | gaps.is_held | (gaps.movement > flow.meter.typical**2)
            excluded = excluded | (flow.by_row(is_open) > 0)
        edges = clock.t[rows]
        values = clock.integral(net, edges)
        values += sum(balance[j] * np.diff(stock.values[rows]) for j, stock in stocks.items())
        known = (np.diff(np.r_[0, np.cumsum(excluded)][rows]) == 0) & ~excluded[rows[1:]]
        variances = {
            j: clock.integral(flow.variance * clock.dt, edges)
            + flow.between(flow.gaps.leverage, edges)
            for j, flow in flows.items()
        }
    else:
        values, known = np.asarray(net)[rows], np.ones(len(rows), bool)
        variances = {j: flow.variance[rows] for j, flow in flows.items()}
    if known.sum() < LEAST:
        return None
    values = np.where(known, values - values[known].mean(), 0.0)
    of_flows = {j: balance[j] ** 2 * float(v[known].mean()) for j, v in variances.items()}
    of_stocks = {j: balance[j] ** 2 * float(s.variance[rows].mean()) for j, s in stocks.items()}
    of_flows, of_stocks = ({j: v for j, v in each.items() if v} for each in (of_flows, of_stocks))
    if not of_flows or values.var() < 1e-12 * sum(of_flows.values()):
        return None
    spacing = float(np.mean(np.minimum(np.diff(rows), 5 * np.median(np.diff(rows)))))
    is_auto = any(each.meter.estimated for each in (*flows.values(), *stocks.values()))
    return Residual(values, known, of_flows, of_stocks, spacing, is_auto)


def _fit(residual: Residual) -> Fit:
    """Return the likeliest noise of a balance's flows, and that of its stocks."""
    n, taper = fft.next_fast_len(len(residual.values), True), residual.known.astype(float)
    if residual.stocks:
        # A break in the series leaves a reading of the stock that no neighbour cancels. Fade it.
        to_break = ndimage.distance_transform_cdt(np.pad(residual.known, 1))[1:-1]
        taper = np.minimum(to_break / (n / 30), 1.0)
    leak = np.sum(np.diff(taper, prepend=0.0, append=0.0) ** 2) / (taper @ taper)
    power = np.abs(fft.rfft(taper * residual.values, n)[1:]) ** 2 / (taper @ taper)
    starts = np.geomspace(1, len(power), BANDS).astype(int) - 1
    starts = np.union1d(starts, np.linspace(0, len(power) - 1, BANDS // 2).astype(int))
    counts = np.diff(starts, append=len(power))
    power = np.add.reduceat(power, starts) / counts
    cosine = np.cos(2 * np.pi * (starts + (counts + 1) / 2) / n)

    # The candidates' axes: time, share, the stocks' variance relative to the flows', frequency.
    times = np.geomspace(0.4, n / 10, 32)
    shares = np.r_[0.0, SHARES]
    phi, share = np.exp(-1 / times)[:, None, None, None], shares[:, None, None]
    shape = 1 - share + share * (1 - phi**2) / (1 - 2 * phi * cosine + phi**2)
    ratios = np.geomspace(0.01, 100, 61) if residual.stocks else np.ones(1)
    to_rescale = TO_RESCALE * ~(residual.is_auto & (shares > 0))[:, None]
    stock = sum(residual.stocks.values()) * ratios[:, None]
    best = np.inf, Persistence(), Persistence()
    for stocks_persist in (False, True) if residual.stocks else (False,):
        spectrum = sum(residual.flows.values()) * shape + stock * leak
        spectrum = spectrum + stock * (2 - leak) * (1 - cosine) * (shape if stocks_persist else 1)
        scale = (power / spectrum) @ counts / counts.sum()
        rescaled = np.abs(np.log([scale, scale * ratios])) > 0.2
        cost = np.log(spectrum) @ counts + counts.sum() * np.log(scale)
        cost += TO_PERSIST * (shares > 0)[:, None] + to_rescale * rescaled.sum(axis=0)
        if residual.is_auto and not stocks_persist:
            # Without a stated sigma, a stock's lasting noise looks like the flows' white noise.
            cost += TO_RESCALE * (shares > 0)[:, None]
        i, j, k = np.unravel_index(cost.argmin(), cost.shape)
        if cost[i, j, k] < best[0]:
            scales = np.where(rescaled[:, i, j, k], scale[i, j, k] * np.r_[1, ratios[k]], 1.0)
            if shares[j]:  # the three were fitted together
                scales[0] = scale[i, j, k]
            flows = Persistence(scales[0], shares[j], float(times[i] * residual.rows))
            stocks = flows._replace(scale=scales[1], share=shares[j] * stocks_persist)
            best = cost[i, j, k], flows, stocks
    _, flows, stocks = best
    of_flows, of_stocks = sum(residual.flows.values()), sum(residual.stocks.values())
    parts = {j: variance / of_flows for j, variance in residual.flows.items()}
    is_clear = flows.factor(n) == 1 and of_stocks < 100 * of_flows
    cleared = [j for j, part in parts.items() if is_clear and part > 0.2]
    return Fit(
        flows, stocks, parts, {j: v / of_stocks for j, v in residual.stocks.items()}, cleared
    )
