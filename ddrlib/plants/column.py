"""The benzene/toluene distillation column of Bai (2006), and its steady state."""

from __future__ import annotations

import functools

import numpy as np
import scipy

from ddrlib.checks import Array, positive, whole
from ddrlib.models.export import StateEquations
from ddrlib.models.plant import Plant, Simulator
from ddrlib.numerics.compiling import Job
from ddrlib.plants import column_balances as c

# Chapter II, Table II.
FEED, DISTILLATE, LEVELS = 100.0, 29.9, (0.5, 0.7)
TEMPERATURES, PRESSURES = (84.2, 117.4), (111.2, 125.6)

# Beyond these, the trays' flows grow too quick for the integrator's step.
RANGES = {
    "benzene_latent_heat": (25, 40),
    "toluene_latent_heat": (25, 40),
    "orifice": (0.5, 1),
    "aeration": (0.5, 1),
    "pressure_lag": (1, 60),
    "feed_tray": (6, 16),
}


def column(
    *,
    benzene_latent_heat: float = 29.6,
    toluene_latent_heat: float = 33.9,
    orifice: float = 0.75,
    aeration: float = 0.6,
    pressure_lag: float = 2.0,
    feed_tray: int = 11,
) -> Plant:
    """Build the rigorous benzene/toluene column (Bai 2006, chapter II, section 3.1).

    It has 21 ideal sieve trays, a total condenser with a drum, and a base with a reboiler. Each
    stage has mass, benzene and heat balances, Antoine equilibrium and a Francis weir. Time is in
    minutes.

    ======================  =======  ===================================================
    ``H_D``, ``H_B``        m        outputs: levels in the drum and the base
    ``T_D``, ``T_B``        deg C    temperatures on the top tray and in the base
    ``P_D``, ``P_B``        kPa      pressures there
    ``x_D``, ``x_B``        mol/mol  benzene in the distillate and the bottoms
    ``D``, ``R``, ``B``     kmol/h   inputs: distillate, reflux and bottoms
    ``Q``                   MJ/h     reboiler duty
    ``F``, ``z``            kmol/h   feed, and its mole fraction of benzene
    ======================  =======  ===================================================

    Parameters
    ----------
    benzene_latent_heat, toluene_latent_heat : float
        In MJ/kmol at 100 deg C, from 25 to 40. Like the other arguments, these are not in the
        thesis, and their defaults are assumptions.
    orifice : float
        The discharge coefficient of the trays' holes, from 0.5 to 1. A larger one makes the
        pressure drop depend less on the vapour flow.
    aeration : float
        The liquid on a tray, as a share of the height up to the crest over the weir; 0.5 to 1.
    pressure_lag : float
        In min, from 1 to 60. The pressures follow the trays' resistance with this time constant.
    feed_tray : int
        Counted from the top, from 6 to 16.

    Returns
    -------
    Plant

    Notes
    -----
    The thesis does not print the feed's composition, the reflux, the duty or the trays' resistance.
    These four are fitted to Table II's temperatures, distillate flow and bottom pressure.

    Further assumptions: the feed is saturated liquid; the top pressure is constant; outflows and
    boil-up fade out as a vessel runs dry. The integrator is Euler's at 1 s.
    """
    given = locals()
    for name, (low, high) in RANGES.items():
        if not low <= positive(given[name], name) <= high:
            raise ValueError(f"{name} must lie from {low} to {high}, not {given[name]}")
    assumed = c.Design(
        feed_tray=whole(feed_tray, "feed_tray"),
        latent1=float(benzene_latent_heat),
        latent2=float(toluene_latent_heat),
        aeration=float(aeration),
        orifice=float(orifice),
        pressure_lag=float(pressure_lag) / 60,
    )
    return _Column(assumed)


class _Column(Plant):
    def __init__(self, assumed: c.Design) -> None:
        state, u0, design = _steady_state(assumed)
        self.outputs = ("H_D", "T_D", "H_B", "T_B", "P_D", "P_B", "x_D", "x_B")
        self.inputs = ("D", "R", "B", "Q", "F", "z")
        self._simulator = Simulator(Job(c.step_column, design), state, u0)

    def _state_equations(self) -> StateEquations:
        """Return the balances as differential equations, for `to_control`."""
        job, nominal, _ = self._simulator
        converge, stages = Job(c.converge, job.settings), np.arange(c.BASE + 1)
        # Hold-ups, benzene fractions and pressures. That of the drum and the top tray is constant.
        rows = [("M", c.M, stages), ("x", c.X, stages), ("P", c.P, stages[2:])]
        names = [f"{letter}_{n}" for letter, _, numbers in rows for n in numbers]
        where = np.concatenate([row + numbers for _, row, numbers in rows])

        def full_state(x: Array, u: Array) -> Array:
            s = nominal.copy()
            s[where] = x
            converge(s, u)
            return s

        def rates(x: Array, u: Array) -> Array:
            s = full_state(x, u)
            of_benzene = s[c.D_X + stages] / s[c.M + stages]
            return np.concatenate([s[c.D_M + stages], of_benzene, s[c.D_P + stages[2:]]]) / 60

        def outputs(x: Array, u: Array) -> Array:
            y = np.empty(len(self.outputs))
            job(full_state(x, u), u, 0.0, y)
            return y

        return StateEquations(dict(zip(names, nominal[where], strict=True)), rates, outputs)


def _build(x: Array, holdups: Array, pressures: Array, design: c.Design, u: Array) -> Array:
    """Return the full state for these profiles, with its temperatures and flows converged."""
    s = np.zeros(c.SIZE)
    for row, values in [(c.X, x), (c.M, holdups), (c.P, pressures)]:
        s[row : row + c.LANES] = np.append(values, values[-1])
    s[c.T : c.T + c.LANES] = 100.0
    Job(c.converge, design)(s, u)
    return s


def _feed_enthalpy(z: float, pressure: float, assumed: c.Design) -> tuple[float, float]:
    """Return the saturated feed's enthalpy as a line in its composition, which touches at `z`."""
    same = np.ones(c.BASE + 1)
    s = _build(z * same, same, pressure * same, assumed, np.zeros(6))
    return s[c.H_L] - s[c.H_X] * z, s[c.H_X]


@functools.cache
def _steady_state(assumed: c.Design) -> tuple[Array, Array, c.Design]:
    """Solve for the profiles, and for the four unprinted values, that give Table II."""
    stages = c.BASE + 1

    def unpack(w: Array) -> tuple[Array, Array, c.Design]:
        x, trays, below, (R, Q, z, drop) = np.split(w, np.cumsum([stages, c.TRAYS, c.TRAYS]))
        vessels = np.array(LEVELS) * c.SHELL_AREA / c.molar_volume(x[[0, -1]])
        pressures = np.r_[PRESSURES[0], PRESSURES[0], below]
        u = np.array([DISTILLATE, R, FEED - DISTILLATE, Q, FEED, z])
        enthalpy, slope = _feed_enthalpy(z, pressures[assumed.feed_tray], assumed)
        design = assumed._replace(feed_enthalpy=enthalpy, feed_slope=slope, resistance=drop)
        return _build(x, np.r_[vessels[0], trays, vessels[1]], pressures, design, u), u, design

    def residual(w: Array) -> Array:
        s = unpack(w)[0]
        printed = s[[c.T + 1, c.T + c.BASE, c.P + c.BASE]] - [*TEMPERATURES, PRESSURES[1]]
        # The base's mass balance follows from the others, since the products add up to the feed.
        balances = [s[c.D_X :][:stages], s[c.D_M :][: stages - 1], s[c.D_P + 2 :][: c.TRAYS]]
        return np.concatenate([*balances, printed])

    f = assumed.feed_tray
    knots = [0, f / 2, f, (f + c.BASE) / 2, c.BASE]
    profile = np.interp(range(stages), knots, [0.98, 0.5, 0.3, 0.2, 0.02])
    holdups = [0.43 * assumed.aeration] * c.TRAYS
    guess = np.r_[profile, holdups, np.linspace(*PRESSURES, c.BASE)[1:], 80, 3450, 0.3, 1]
    solution = scipy.optimize.least_squares(
        residual, guess, x_scale=guess, xtol=1e-14, ftol=None, gtol=None
    )
    if not np.abs(solution.fun).max() < 1e-7:
        raise RuntimeError("the column's steady state was not found")
    return unpack(solution.x)
