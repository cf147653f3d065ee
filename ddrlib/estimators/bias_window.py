"""Constant meter biases, estimated with the true values over a moving window."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ddrlib.checks import Array, Mask, by_name, check_known, name_list, whole
from ddrlib.estimators.estimator import Estimator
from ddrlib.estimators.method import Columns, Method
from ddrlib.models.conversion import own_predictors
from ddrlib.models.linear_predictor import LinearPredictor, fixed_coefficients
from ddrlib.models.predictor import as_predictors, equation_of, spacing_of
from ddrlib.numerics.compiling import Job
from ddrlib.numerics.record import Flag, Record, least_squares_residuals

if TYPE_CHECKING:
    import control


class BiasWindow(Estimator):
    r"""Reconcile a window of readings, some of them biased (Bai 2006, chapter VIII, eq. 7).

    .. math:: \min_{\hat x, \hat\beta} \sum_{i=0}^{L}
        \|y_{t-i} - \hat\beta - \hat x_{t-i}\|^2_{V^{-1}}
        + \|f(\hat x_{t-i})\|^2_{\Omega^{-1}}

    The model's residual :math:`f` counts at each sample whose past lies inside the window. The
    biases are in `Result.parameters`, as "NAME bias". Where the model cannot reveal a bias, it and
    its variable are NaN, and the variable is flagged "unobservable".

    Parameters
    ----------
    model : LinearPredictor, a sequence of them, or a linear python-control system in discrete time
        With constant coefficients. A steady error in the model is taken for a bias.
    sigma : mapping of str to float
        The standard deviation of each meter. An output without one is unmeasured, and an input
        without one is known exactly.
    model_sigma : mapping of str to float
        The standard deviation of each output's equation, apart from the meters' noise.
    bias : sequence of str
        The meters under suspicion.
    window : int
        :math:`L`, so that :math:`L + 1` samples are used. Each new pattern of gaps costs a dense
        factorisation, which is slow beyond a hundred samples or so.

    Examples
    --------
    >>> import pandas as pd
    >>> tank = LinearPredictor("H", {"H": [1.0], "feed": [1.0]})
    >>> method = BiasWindow(tank, {"H": 0.1, "feed": 0.1}, {"H": 0.01}, ["feed"], window=3)
    >>> round(method.run(pd.DataFrame({"H": [0, 1, 2, 3], "feed": 1.5})).latest["feed bias"], 6)
    0.5
    """

    def __init__(
        self,
        model: LinearPredictor | Sequence[LinearPredictor] | control.LTI,
        sigma: Mapping[str, float],
        model_sigma: Mapping[str, float],
        bias: Sequence[str],
        window: int,
    ) -> None:
        parts, outputs, inputs = as_predictors(own_predictors(model))
        names = [*outputs, *inputs]
        sigma, model_sigma = by_name(sigma, names), by_name(model_sigma, outputs, "model_sigma")
        biased = name_list(bias, "bias")
        check_known(biased, sigma, "biased meter (it needs a sigma)")
        self._equations: list[tuple[Array, float]] = []
        for j, part in enumerate(parts):
            terms, (point, weights) = (
                equation_of(part).terms,
                fixed_coefficients(part, "a BiasWindow"),
            )
            if outputs[j] not in model_sigma:
                raise ValueError(f"{outputs[j]!r} needs a model_sigma")
            stencil = np.zeros((max(lag for _, lag in terms) + 1, len(names)))
            stencil[-1, j] = 1.0
            for (name, lag), weight in zip(terms, weights, strict=True):
                stencil[-1 - lag, names.index(name)] -= weight
            sd = model_sigma[outputs[j]]
            self._equations.append((stencil / sd, (point[0] - weights @ point) / sd))
        self._window = whole(window, "window", max(len(s) for s, _ in self._equations) - 1)
        self._sigma = np.array([sigma.get(name, 0.0) for name in names])
        self._biased = [names.index(name) for name in biased]
        # What each meter should read: its variable, plus its bias.
        self._as_read = np.hstack([np.eye(len(names)), np.eye(len(names))[:, self._biased]])
        self._solutions: dict[bytes, tuple[Array, Array, Array, Array]] = {}
        known = [name for name in inputs if name not in sigma]
        reads = [name for name in names if name in sigma or name in known]
        columns = Columns(names, reads, [f"{name} bias" for name in biased], known)
        job = Job(BiasWindow._reconcile, self)
        self._method = Method(columns, job, (), self._window, spacing=spacing_of(parts))

    def _reconcile(self, _memory: tuple[()], record: Record, first: int, last: int) -> None:
        n = len(self._sigma)
        for k in range(first, last):
            y = record.readings[max(k - self._window, 0) : k + 1, :n]
            read = ~np.isnan(y)
            solution = self._solutions.get(read.tobytes())
            if solution is None:
                if len(self._solutions) > 2 * self._window + 64:
                    self._solutions.clear()
                solution = self._solutions[read.tobytes()] = self._solve(read)
            gain, offset, sd, as_read_sd = solution
            values = gain @ y[read] + offset
            record.estimate[k], record.sd[k] = np.where(np.isnan(sd), np.nan, values), sd
            as_read = self._as_read @ values
            record.residuals[k, :n] = least_squares_residuals(
                y[-1], as_read, as_read_sd, self._sigma**2
            )
            for j in self._method.columns.read_positions:
                if not read[-1, j]:
                    record.flags[k, j] = Flag.MISSING
            record.flags[k, np.isnan(sd)] = Flag.UNOBSERVABLE

    def _solve(self, read: Mask) -> tuple[Array, Array, Array, Array]:
        """Return the newest estimates as a gain on the readings and an offset, and their sd.

        The last result is the sd of what each meter should read.
        """
        (samples, n), where = read.shape, np.flatnonzero(read)
        size, sigma = read.size + len(self._biased), self._sigma[where % n]
        # The unknowns are the true values, sample by sample, and then the biases.
        meters = np.eye(size)[where]
        meters[:, read.size :] = (where % n)[:, None] == np.array(self._biased, int)
        weight = 1 / sigma[sigma > 0, None]
        rows, constants = [*(weight * meters[sigma > 0])], [0.0] * len(weight)
        for stencil, constant in self._equations:
            for start in range(samples - len(stencil) + 1):
                rows.append(np.zeros(size))
                rows[-1][start * n : start * n + stencil.size] = stencil.ravel()
                constants.append(constant)
        design, exact = np.reshape(rows, (-1, size)), np.where(sigma == 0, meters.T, 0.0)
        target = -design @ exact
        target[np.arange(len(weight)), np.flatnonzero(sigma)] = weight[:, 0]
        known = np.asarray(exact.any(axis=1))
        design[:, known] = 0.0

        scale = np.linalg.norm(design, axis=0)
        scale[scale == 0] = 1.0
        U, s, Vt = np.linalg.svd(design / scale, full_matrices=False)
        kept, newest = s > 1e-10, slice(read.size - n, None)
        basis = Vt[kept, newest].T
        root = basis / s[kept] / scale[newest, None]
        inverse = root @ U[:, kept].T
        hidden = ((basis**2).sum(axis=1) < 1 - 1e-11) & ~known[newest]
        return (
            inverse @ target + exact[newest],
            inverse @ np.array(constants),
            np.where(hidden, np.nan, np.linalg.norm(root, axis=1)),
            np.linalg.norm(self._as_read @ root, axis=1),
        )
