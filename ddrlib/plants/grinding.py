"""The AG/SAG grinding circuit of Bai (2006), Annex B, and its calibration from a step test."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ddrlib.checks import Array, check_known, column_values, name_list, positive
from ddrlib.models.export import StateEquations
from ddrlib.models.plant import Plant, Simulator, simulator_of
from ddrlib.numerics.compiling import Job
from ddrlib.plants import grinding_balances as c

INPUTS = ("fresh_ore", "fresh_water", "diluting_water", "setpoint", "friability")
MAY_BE_ZERO = ("diluting_water", "entrainment", "discharge_lag", "recycle_lag")
SETTINGS = ("grate", "discharge_rate", "gain", "integral_time")
GAIN, TIME_CONSTANT = "static gain", "time constant"


@dataclasses.dataclass(eq=False, repr=False, frozen=True)
class GrindingCircuit(Plant):
    """A mill, a sump under PI level control and a hydrocyclone with recycle (Bai 2006, Annex B).

    It is a `Plant` at its steady state, for any number of size and density classes. Each size
    breaks into the next finer one only (eqs. 2-4). Time is in minutes, rates are per hour.

    The inputs are ``fresh_ore``, ``fresh_water``, ``diluting_water``, ``setpoint`` and
    ``friability``, a factor on all breakage constants that is nominally 1. The outputs are
    ``level`` (m), ``pump`` (m3/h) and, for each place, ``PLACE_ore``, ``PLACE_water`` and
    ``PLACE_i_j`` for size class i and density class j, counted from 1. The places are the hold-ups
    ``mill``, ``sump`` and ``transit`` (both pipes), in t, and the streams ``discharge``,
    ``pumped``, ``underflow`` and ``product``, in t/h.

    Parameters
    ----------
    sizes : array of shape (N,)
        Particle sizes in mm, coarsest first.
    feed : array of shape (N, M)
        The fresh ore's mass fractions, which add up to 1, with a column for each density class.
    breakage : array of shape (N - 1, M)
        Breakage constants in 1/h. The finest class does not break.
    density : float or array of shape (M,)
        Of the ore, in t/m3.
    cyclone : array of shape (M, 4)
        The slope and intercept of eq. 17's a, and then of its b, as lines in the water fraction
        of the cyclone's feed. By default eqs. 21-22, for two density classes.
    discharge_rate, free_size, grate : float
        Water and particles up to `free_size` (mm) leave the mill at `discharge_rate` (1/h). The
        rate falls linearly in log size, to zero at `grate` (mm).
    fresh_ore, fresh_water, diluting_water : float
        Nominal flows in t/h. Fresh water goes to the mill, diluting water to the sump.
    sump_diameter, setpoint : float
        The sump's diameter and nominal level, in m.
    gain, integral_time : float
        Of the level controller (eq. 15), in m3/h per m and in minutes.
    entrainment : float
        Tonnes of water per tonne of ore in the underflow (eq. 19).
    discharge_lag, recycle_lag : float
        Transport lags in minutes, rounded to whole seconds.

    Notes
    -----
    The defaults are the thesis', except the controller's, which it does not print. The integrator
    is Euler's at 1 s, as there. The pump cannot run backwards, and the sump never overflows.

    Examples
    --------
    >>> circuit = GrindingCircuit([30, 1], [[0.5, 0.5], [0, 0]], [[10, 10]], density=2.7)
    >>> circuit.by_class("mill").loc[30].round(6).tolist()  # 250 t/h, broken at 10 per hour
    [25.0, 25.0]
    """

    sizes: Any
    feed: Any
    breakage: Any
    _: dataclasses.KW_ONLY
    density: Any
    cyclone: Any = ((18.75, -2.6765, -0.64, 0.0571), (18.664, -2.6352, -0.9854, 0.008))
    discharge_rate: float = 20.0
    free_size: float = 1.0
    grate: float = 10.0
    fresh_ore: float = 500.0
    fresh_water: float = 240.0
    diluting_water: float = 120.0
    sump_diameter: float = 6.0
    setpoint: float = 4.0
    gain: float = 200.0
    integral_time: float = 10.0
    entrainment: float = 0.05
    discharge_lag: float = 0.5
    recycle_lag: float = 2.0

    def __post_init__(self) -> None:
        own = vars(self)  # frozen to its users, since the steady state is cached
        for name in [field.name for field in dataclasses.fields(self) if field.type == "float"]:
            own[name] = positive(own[name], name, or_zero=name in MAY_BE_ZERO)
        if np.ndim(self.feed) != 2:
            raise ValueError("feed needs a row for each size and a column for each density class")
        n, m = np.size(self.sizes), np.shape(self.feed)[1]
        own["density"] = [self.density] * m if np.ndim(self.density) == 0 else self.density
        shapes = {"sizes": (n,), "feed": (n, m), "breakage": (n - 1, m), "density": (m,)}
        for name, shape in {**shapes, "cyclone": (m, 4)}.items():
            own[name] = _array(own[name], shape, name)
        for name in ["sizes", "breakage", "density"]:
            if (own[name] <= 0).any():
                raise ValueError(f"{name} must be positive")
        if (np.diff(self.sizes) >= 0).any():
            raise ValueError("sizes must run from the coarsest to the finest")
        if (self.feed < 0).any() or abs(self.feed.sum() - 1) > 1e-6:
            raise ValueError(f"feed must be fractions that add up to 1; sum: {self.feed.sum():g}")
        if self.grate <= max(self.free_size, self.sizes[-1]):
            raise ValueError("grate must be larger than free_size and than the finest size")
        if self.breakage.max(initial=0) + self.discharge_rate > 1 / c.DT:
            raise ValueError("breakage and discharge_rate are too fast for steps of one second")
        parts = ["ore", "water", *(f"{i + 1}_{j + 1}" for i, j in np.ndindex(n, m))]
        outputs = ("level", "pump", *(f"{place}_{part}" for place in c.PLACES for part in parts))
        own.update(outputs=outputs, inputs=INPUTS)

    def replace(self, **changes: Any) -> GrindingCircuit:
        """Return a circuit with some parameters changed, at its own steady state."""
        check_known(changes, [field.name for field in dataclasses.fields(self)], "parameter")
        return dataclasses.replace(self, **changes)

    def by_class(self, place: str) -> pd.DataFrame:
        """Return a place's steady ore, in t or t/h, by size (rows) and density class (columns)."""
        check_known([place], c.PLACES, "place")
        first = self.outputs.index(f"{place}_1_1")
        ore = self._nominal[first : first + self.feed.size].reshape(self.feed.shape)
        classes = pd.RangeIndex(1, ore.shape[1] + 1, name="density class")
        return pd.DataFrame(ore, pd.Index(self.sizes, name="size, mm"), classes, copy=True)

    def discharge(self, sizes: ArrayLike) -> Array:
        """Return the mill's discharge rate function (eq. 10), in 1/h, at sizes in mm."""
        passing = np.log(self.grate / np.asarray(sizes)) / np.log(self.grate / self.free_size)
        return np.asarray(self.discharge_rate * np.clip(passing, 0, 1))

    def step_test(self, step: float) -> pd.DataFrame:
        """Describe how the mill's hold-up of each size answers a step in fresh ore.

        Parameters
        ----------
        step : float
            The change in fresh ore, t/h.

        Returns
        -------
        DataFrame
            By size: the "static gain" in h (t per t/h), and the "time constant" in minutes, which
            is the time to 63.2 % of the change. It is NaN for a size that does not respond.
        """
        if not (step != 0 and self.fresh_ore + step > 0):
            raise ValueError(f"step must not be zero, and must leave some fresh ore: {step}")
        after, mill = self.replace(fresh_ore=self.fresh_ore + step), self.by_class("mill")
        start = mill.to_numpy().sum(axis=1)
        change = after.by_class("mill").to_numpy().sum(axis=1) - start
        times, waiting = np.full(len(start), np.nan), change != 0
        job, u = self._simulator.job, simulator_of(after).nominal_inputs
        state, y = self._simulator.start(), np.empty(len(self.outputs))
        held = state.places[c.MILL, :-1].reshape(self.feed.shape)
        t, before, mark = 0.0, np.zeros(len(start)), 1 - np.exp(-1)
        while waiting.any() and t < 1e4:
            span = (1 + int(2 * t)) / 60  # whole seconds, some 3 % of the time so far
            job(state, u, span, y)
            done = (held.sum(axis=1) - start) / np.where(change == 0, 1, change)
            if (crossed := waiting & (done >= mark)).any():
                times[crossed] = t + span * (mark - before[crossed]) / (done - before)[crossed]
            t, before, waiting = t + span, done, waiting & ~crossed
        return pd.DataFrame({GAIN: change / step, TIME_CONSTANT: times}, mill.index)

    def calibrate(
        self,
        measured: pd.DataFrame,
        step: float,
        *,
        also: tuple[str, ...] | list[str] = (),
        gain_error: float = 0.0005,
        time_error: float = 0.02,
    ) -> GrindingCircuit:
        """Fit the feed's size distribution and the breakage constants to a step test.

        Each size's feed and breakage are scaled as a whole, so the density classes keep their
        ratios within a size. A step test cannot fix all of them: a weak pull (a factor of ten
        costs as much as one error) holds the rest near this circuit's values.

        Parameters
        ----------
        measured : DataFrame
            As from `step_test`, a row for each size in order. NaN is a number not measured.
        step : float
            The test's change in fresh ore, t/h.
        also : sequence of str, optional
            More to fit, from "grate", "discharge_rate", "gain" and "integral_time".
        gain_error, time_error : float
            How far the static gains (in h) and time constants (as a fraction) may be off.

        Returns
        -------
        GrindingCircuit
            A local best fit. Compare its `step_test` with `measured` before you trust it.
        """
        names, n = name_list(also, "also"), len(self.sizes)
        check_known(names, SETTINGS, "parameter in also")
        gains, times = column_values(measured, [GAIN, TIME_CONSTANT]).T
        if len(gains) != n:
            raise ValueError(f"measured needs a row for each of {n} sizes, not {len(gains)}")
        if (times <= 0).any():
            raise ValueError("the measured time constants must be positive")
        known = np.isfinite(np.r_[gains, times])
        if not known.any():
            raise ValueError("measured holds no numbers")
        errors = positive(gain_error, "gain_error"), positive(time_error, "time_error")

        def build(w: Array) -> GrindingCircuit:
            shares, rates, factors = np.split(np.exp(w), [n, 2 * n - 1])
            feed = self.feed * shares[:, None]
            floors = {"grate": max(self.free_size, self.sizes[-1])}
            settings = {
                name: floors.get(name, 0) + (getattr(self, name) - floors.get(name, 0)) * factor
                for name, factor in zip(names, factors, strict=True)
            }
            breakage = np.minimum(self.breakage * rates[:, None], 0.5 / c.DT)
            return self.replace(feed=feed / feed.sum(), breakage=breakage, **settings)

        def residual(w: Array) -> Array:
            ours = build(w).step_test(step).to_numpy().T
            misses = np.r_[(ours[0] - gains) / errors[0], np.log(ours[1] / times) / errors[1]]
            return np.concatenate([misses[known], w / np.log(10)])

        start = np.zeros(2 * n - 1 + len(names))
        if not np.isfinite(residual(start)).all():
            raise ValueError("a measured size does not respond in this circuit: give it some feed")
        fit = scipy.optimize.least_squares(residual, start, bounds=(-6, 6), ftol=1e-6, max_nfev=200)
        if not fit.success:
            raise RuntimeError(f"the calibration did not converge: {fit.message}")
        return build(fit.x)

    def _state_equations(self) -> StateEquations:
        """Return one step of the integrator, for `to_control`. It keeps the pipes' lags exact."""
        job, nominal, _ = self._simulator
        parts = [*(f"{i + 1}_{j + 1}" for i, j in np.ndindex(self.feed.shape)), "water"]
        places = [*c.PLACES[: c.DISCHARGE]]
        for pipe in ("to_sump", "to_mill"):  # by the seconds until it arrives
            places += [f"{pipe}_{k}s" for k in range(1, len(getattr(nominal, pipe)))]
        names = [*(f"{place}_{part}" for place in places for part in parts), "pump", "last_error"]

        def flat(state: c.State, steps: int) -> Array:
            pipes = [np.roll(pipe, -steps, axis=0)[1:] for pipe in (state.to_sump, state.to_mill)]
            rows = np.vstack([state.places[: c.DISCHARGE], *pipes])
            return np.append(rows, state.scalars[[c.PUMP, c.ERROR]])

        def run(x: Array, u: Array, steps: int) -> tuple[Array, Array]:
            state, y = self._simulator.start(), np.empty(len(self.outputs))
            edges = [c.DISCHARGE, c.DISCHARGE + len(state.to_sump) - 1]
            held = np.split(x[:-2].reshape(-1, len(parts)), edges)
            state.places[: c.DISCHARGE], state.to_sump[1:], state.to_mill[1:] = held
            state.scalars[[c.PUMP, c.ERROR]] = x[-2:]
            job(state, u, steps * 60 * c.DT, y)
            return flat(state, steps), y

        return StateEquations(
            nominal=dict(zip(names, flat(nominal, 0), strict=True)),
            update=lambda x, u: run(x, u, 1)[0],
            output=lambda x, u: run(x, u, 0)[1],
            dt=60 * c.DT,
        )

    @functools.cached_property
    def _simulator(self) -> Simulator:  # type: ignore[override]
        (n, m), log_size = self.feed.shape, np.log10(self.sizes)[:, None]
        a1, a0, b1, b0 = self.cyclone.T
        design = c.Design(
            feed=np.append(self.feed / self.feed.sum(), 0.0),
            k=np.append(self.breakage, np.zeros(m + 1)),
            d=np.append(np.repeat(self.discharge(self.sizes), m), self.discharge_rate),
            volume=np.append(np.tile(1 / self.density, n), 1.0),
            slope=np.append(a1 * log_size + b1, 0.0),
            offset=np.append(a0 * log_size + b0, 0.0),
            densities=m,
            entrainment=self.entrainment,
            area=np.pi * self.sump_diameter**2 / 4,
            gain=self.gain,
            integral_time=self.integral_time / 60,
        )
        u0 = np.array([self.fresh_ore, self.fresh_water, self.diluting_water, self.setpoint, 1.0])
        lags = round(60 * self.discharge_lag), round(60 * self.recycle_lag)
        return Simulator(Job(c.step_circuit, design), c.steady_state(design, u0, lags), u0)


def _array(values: ArrayLike, shape: tuple[int, ...], what: str) -> Array:
    array = np.array(values, float)
    if array.shape != shape:
        raise ValueError(f"{what} must have the shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite")
    array.flags.writeable = False
    return array
