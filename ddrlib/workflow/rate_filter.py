"""The extended Kalman filter for a model with rates, set up from a record and its meters.

Its unknowns are the states, the inputs that are not exact, and the parameters. The first two drift
as random walks. For a state, that is the model's error. `rate_tuning.py` fits those drifts.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddrlib.checks import Array, Mask
from ddrlib.estimators.estimator import method_of
from ddrlib.estimators.extended_kalman import ExtendedKalman
from ddrlib.estimators.kalman_filter import JUMP
from ddrlib.estimators.method import Method
from ddrlib.files.model_file import ModelFile
from ddrlib.models.equations import Equations
from ddrlib.models.rate_model import RateModel
from ddrlib.numerics.compiling import Job
from ddrlib.numerics.record import Record
from ddrlib.numerics.shooting import Path, algebraic, pass_known_inputs, shoot
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.timed_filter import Intervals

MOST_UNKNOWNS = 150
NOMINAL = 1e-3  # of an exact variable's range, which stands in for its sigma as a scale
EXACT = 1e-3  # of such a scale, within which the filter keeps to an exact reading or a constraint
PINNED = 1e8  # the information that holds a parameter still
LOOSER = 10  # a pass starts with the parameters known so many times less well than the last ended


class Settings(NamedTuple):
    """What is fitted to the record."""

    drift: Array  # by unknown, its standard deviation in one unit of time
    parameters: Array
    information: Array  # on the parameters, in units of their widths
    pinned: Array  # a column for each direction in those units, in which the filter is not to move


class RateFilter:
    """Builds the filter for any `Settings`, and for any stretch of the record."""

    def __init__(
        self,
        equations: Equations,
        file: ModelFile,
        meters: Mapping[str, Meter],
        data: pd.DataFrame,
    ) -> None:
        exact = [tag for tag, meter in meters.items() if not meter.typical]
        roles = RateModel(equations, exact, meters.keys() - exact)
        first = {tag: float(data[tag].loc[data[tag].notna()].iloc[0]) for tag in meters}
        self.model = roles.for_filter(file.bounds, first, meters)
        self.meters, self.usual = meters, Intervals.of(data.index.to_numpy()[:100_000]).usual
        self.constraints = list(roles.constraints)
        self.unread = [name for name in roles.inputs if name not in meters]
        self.noisy = [name for name in self.model.inputs if name not in exact]
        self.unknowns = [*self.model.states, *self.noisy, *self.model.parameters]
        if len(self.unknowns) > MOST_UNKNOWNS:
            raise ValueError(
                f"the filter takes up to {MOST_UNKNOWNS} states, inputs and parameters, and the "
                f"model has {len(self.unknowns)}; split it"
            )
        #: The exact variables that the model has to be held to, as it does not take them as given.
        self.held = [tag for tag in exact if tag not in self.model.inputs]
        self.sigma = {tag: meter.typical for tag, meter in meters.items() if meter.typical}
        self.sigma |= {tag: NOMINAL * _range(data[tag].to_numpy()) for tag in self.held}
        if not self.sigma:
            raise ValueError(
                "only exact inputs have readings, so there is nothing to reconcile; measure a "
                "state, or use `Equations.simulate`"
            )
        self.of_parameters = slice(len(self.unknowns) - len(self.model.parameters), None)
        self._adapted: dict[float, Method] = {}

        plain = self._adapt(data)
        self.columns = plain.columns
        #: By unknown, a change that matters; and by column, how it depends on the unknowns.
        self.sizes, self.slopes = self._sizes_and_slopes(plain, data)
        first_sd = np.sqrt(plain.job.settings.start.P.diagonal())
        self.widths = np.where(first_sd > 0, first_sd, self.sizes)[self.of_parameters]
        self.lower, self.upper = (
            limits[plain.job.settings.layout.unknowns][self.of_parameters]
            for limits in (plain.job.settings.layout.lower, plain.job.settings.layout.upper)
        )
        for name in self.constraints:
            effects = np.abs(self.slopes[self.columns.position[name]]) * self.sizes
            self.sigma[name] = float(effects[effects > 0].min()) if (effects > 0).any() else 1.0
        if self.constraints:
            self._adapted.clear()

    def table(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return the readings, with those of the constraints."""
        return data.assign(**dict.fromkeys(self.constraints, 0.0)) if self.constraints else data

    def first_settings(self) -> Settings:
        """Return the settings before any fit: no drift, and the parameters' first guesses."""
        n = len(self.model.parameters)
        guesses = np.array(list(self.model.parameters.values()))
        return Settings(np.zeros(len(self.unknowns)), guesses, np.zeros((n, n)), np.zeros((n, 0)))

    def move_guesses(self, parameters: Array) -> None:
        """Take these values for the guesses of the parameters, and so of unmeasured states."""
        self.model.parameters = dict(zip(self.model.parameters, parameters.tolist(), strict=True))
        self._adapted.clear()

    def method(
        self,
        settings: Settings,
        data: pd.DataFrame,
        *,
        jumps: bool = True,
        exactness: float = EXACT,
    ) -> Method:
        """Return the filter for a record that starts as `data` does."""
        method = self._adapt(data)
        ekf, rest = method.job.settings, self.of_parameters
        guess, P = ekf.start.guess.copy(), ekf.start.P.copy()
        guess[rest] = settings.parameters
        moves = P.diagonal()[rest] > 0  # the filter itself holds one still on each of its ridges
        P[rest, rest] = self.prior(settings) * np.outer(moves, moves)

        V, share, jump = ekf.meters.V.copy(), ekf.meters.share.copy(), ekf.meters.jump.copy()
        for name in self.sigma:
            j = self.columns.position[name]
            if name in self.held or name in self.constraints:
                V[j] *= exactness**2
            else:
                V[j], share[j] = self.meters[name].fixed ** 2, self.meters[name].share
        jump[self.can_step] = JUMP if jumps else np.inf
        ekf = ekf._replace(
            S=np.diag(settings.drift**2),
            meters=ekf.meters._replace(V=V, share=share, jump=jump),
            start=ekf.start._replace(guess=guess, P=P),
        )
        return replace(method, job=Job(method.job.function, ekf), adapt=None)

    def prior(self, settings: Settings) -> Array:
        """Return the covariance of the parameters at the start of a pass."""
        information = np.eye(len(self.widths)) + settings.information / LOOSER**2
        information += PINNED * settings.pinned @ settings.pinned.T
        return np.linalg.inv(information) * np.outer(self.widths, self.widths)

    @property
    def can_step(self) -> Mask:
        """By column, whether it is a noisy input, or follows one at once."""
        noisy = np.isin(self.unknowns, self.noisy)
        return np.asarray((np.abs(self.slopes[:, noisy]) > 0).any(axis=1))

    def _adapt(self, data: pd.DataFrame) -> Method:
        """Return the plain filter, with first guesses from the first rows of `data`."""
        if (start := float(data.index[0])) not in self._adapted:
            estimate = list(self.model.parameters)
            method = method_of(ExtendedKalman(self.model, self.sigma, {}, estimate=estimate))
            record = method.record(self.table(data.iloc[:100_000]))[0]
            if method.adapt and (k := method.columns.first_complete_row(record)) is not None:
                method = method.adapt(record, k)
            self._adapted[start] = method
        return self._adapted[start]

    def _sizes_and_slopes(self, method: Method, data: pd.DataFrame) -> tuple[Array, Array]:
        """Take the slopes at the readings of a few rows, and keep the median of each."""
        layout, columns = method.job.settings.layout, len(self.columns.position)
        sample = self.table(data.iloc[:: len(data) // 1000 + 1]).ffill().bfill()
        record: Record = method.record(sample.iloc[:: len(sample) // 9 + 1])[0]
        n, slopes = len(self.unknowns), []
        for k, row in enumerate(record.readings):
            w = np.where(np.isnan(row), layout.guess[:columns], row)[layout.unknowns]
            w = np.clip(w, layout.lower[layout.unknowns], layout.upper[layout.unknowns])
            now = Path(np.empty((1, len(layout.sigma))), np.empty((1, len(layout.sigma), n)))
            with np.errstate(all="ignore"):
                pass_known_inputs(layout, record, k)
                if shoot(layout, record, k, w, algebraic(layout, layout.guess), now):
                    slopes.append(now.slopes[0, :columns])
        typical = np.median(slopes, axis=0) if slopes else np.eye(columns)[:, layout.unknowns]
        return layout.size[layout.unknowns], typical


def _range(y: Array) -> float:
    """Return how far some readings move, or else how large they are."""
    return float(np.nanmax(y) - np.nanmin(y) or np.nanmax(np.abs(y)) or 1.0)
