"""Nonlinear dynamic data reconciliation over a moving window."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ddrlib._checks import bound_arrays, by_name, check_known, name_list, whole
from ddrlib.estimators._base import Estimator
from ddrlib.estimators._result import Record
from ddrlib.estimators._shooting import Layout
from ddrlib.estimators._window_fit import Memory, Settings, reconcile_windows
from ddrlib.models._ode import OdeModel
from ddrlib.models._transfer import TransferModel


class NDDR(Estimator):
    r"""Moving-window weighted least squares under a dynamic model.

    At each sample, NDDR finds the model trajectory that minimises

    .. math:: \frac12 \sum_k \sum_i \left(\frac{\hat y_i(t_k) - y_i(t_k)}{\sigma_i}\right)^2

    over the last `window` samples, within the model's constraints, and reports its newest point
    (Tian et al. 2006, eqs. 1-2). Noisy inputs and estimated parameters are constant in a window.

    Parameters
    ----------
    model : OdeModel or TransferModel
    sigma : mapping of str to float
        The standard deviation of each measured variable, in its own unit. An input without one is
        known exactly. Any other variable without one is estimated.
    window : int
        How many samples a window holds, the newest included.
    estimate : sequence of str, optional
        Parameters to estimate, starting from the model's values.
    initial : mapping of str to float, optional
        First guesses for variables without a reading. The default is 1, within the bounds.
    arrival_cost : bool or mapping of str to float
        Whether samples that have left the window still count, through a Kalman-style prior on its
        start. A mapping lets them fade: it gives the standard deviation by which a state, noisy
        input or parameter (or an output of a `TransferModel`) may drift in one unit of time.

    Notes
    -----
    The solver is Gauss-Newton with single shooting, which suits a window over which the model is
    not strongly unstable. Bounds and inequalities hold at every sample of the window. Equalities
    that define no algebraic variable are imposed at the newest. Standard deviations come from the
    linearised problem, and ignore active bounds.

    Examples
    --------
    >>> import pandas as pd
    >>> tank = OdeModel(lambda x, u, p: (u[0],), states=["level"], inputs=["feed"])
    >>> data = pd.DataFrame({"level": [0.1, 0.8, 2.4], "feed": 1.0})
    >>> NDDR(tank, sigma={"level": 0.2}, window=3).run(data).estimate["level"].round(2).tolist()
    [0.1, 0.95, 2.1]
    """

    _kernel = staticmethod(reconcile_windows)

    def __init__(
        self,
        model: OdeModel | TransferModel,
        sigma: Mapping[str, float],
        window: int = 10,
        *,
        estimate: Sequence[str] = (),
        initial: Mapping[str, float] | None = None,
        arrival_cost: bool | Mapping[str, float] = False,
    ) -> None:
        if isinstance(model, OdeModel):
            variables, parameters, states = model._variables, model.parameters, model.states
        elif isinstance(model, TransferModel):
            variables, parameters, states = [*model.outputs, *model.inputs], {}, model.outputs
        else:
            raise TypeError(f"NDDR needs an OdeModel or a TransferModel, not {model!r}")
        self._model = model
        self._sigma = by_name(sigma, variables)
        if not self._sigma:
            raise ValueError("sigma is empty, so nothing is measured")
        self._window = whole(window, "window", least=1 if arrival_cost is False else 2)
        estimate = name_list(estimate, "estimate")
        check_known(estimate, parameters, "parameter")
        self._initial = {} if initial is None else dict(initial)
        check_known(self._initial, variables, "name in initial")
        self._noisy_inputs = [name for name in model.inputs if name in self._sigma]
        self._arrival_cost = arrival_cost is not False
        drift = {} if isinstance(arrival_cost, bool) else arrival_cost
        drifting = [*states, *self._noisy_inputs, *estimate]
        self._drift = by_name(drift, drifting, "arrival_cost", or_zero=True)
        reads = [name for name in variables if name in self._sigma or name in model.inputs]
        known = [name for name in model.inputs if name not in self._sigma]
        super().__init__(variables, reads, estimate, known)

    def _configure(self) -> Settings:
        model, dynamics = self._model, self._model._dynamics()
        names = [*self._variables, *self._parameters]
        if isinstance(model, OdeModel):
            hidden, states = [], list(model.states)
            guess = model.algebraic | model.parameters | self._initial
            bounds = {name: pair for name, pair in model.bounds.items() if name in names}
            estimated = [list(model.parameters).index(name) for name in self._parameters]
            slots = [(name, 0.0) for name in model.inputs]
        else:
            # A channel's states have no names; they take their scale from its output.
            hidden = states = [y for (y, _), c in model._channels.items() for _ in c.b]
            guess, bounds, estimated = model.operating_point | self._initial, {}, []
            slots = [(u, channel.delay) for (_, u), channel in model._channels.items()]

        lower, upper = bound_arrays(
            {k: v for k, v in bounds.items() if k not in self._passed}, names
        )
        n_hidden, n_g, n_h = len(hidden), dynamics.n_inequalities, dynamics.n_equalities
        named_unknowns = [*self._noisy_inputs, *self._parameters]
        unknowns = [*range(len(states)), *(n_hidden + names.index(n) for n in named_unknowns)]
        position = {name: len(states) + j for j, name in enumerate(self._noisy_inputs)}
        layout = Layout(
            model=dynamics,
            p=model._parameter_vector(),
            hidden=n_hidden,
            n_inputs=len(model.inputs),
            unknowns=np.array(unknowns, np.int64),
            estimated=np.array(estimated, np.int64),
            sigma=np.r_[
                [self._sigma.get(n, np.inf) for n in hidden + names], [np.inf] * (n_g + n_h)
            ],
            lower=np.r_[[-np.inf] * n_hidden, lower, [0.0] * n_g, [-np.inf] * n_h],
            upper=np.r_[[np.inf] * n_hidden, upper, [np.inf] * (n_g + n_h)],
            guess=np.r_[[0.0] * n_hidden, [float(guess.get(name, 1.0)) for name in names]],
            source=np.array([model.inputs.index(name) for name, _ in slots], np.int64),
            delay=np.array([delay for _, delay in slots], float),
            unknown_of=np.array([position.get(name, -1) for name, _ in slots], np.int64),
        )
        drift = np.array([self._drift.get(name, 0.0) for name in states + named_unknowns], float)
        return Settings(layout, self._window, self._arrival_cost, drift)

    def _start(self) -> Memory:
        layout = self._settings.layout
        n, z = len(layout.unknowns), np.zeros(layout.model.n_algebraic)
        return Memory(np.zeros(1, np.int64), np.full(n, np.nan), z, np.zeros(n), np.zeros((n, n)))

    def _lookback(self, record: Record) -> int:
        start = record.t[max(len(record.t) - self._window, 0)]
        oldest = np.searchsorted(record.t, start - self._settings.layout.delay.max(initial=0.0))
        return len(record.t) - int(oldest) + 1
