"""Holding a method's estimates within the model file's bounds, with the balances still closed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from ddrlib.checks import Array, Indices, Mask, bound_arrays, warn_user
from ddrlib.estimators.solution import FAR
from ddrlib.estimators.steady_state import alike_rows
from ddrlib.files.model_file import ModelFile
from ddrlib.models.network import Network
from ddrlib.numerics.bounded_rows import bound_rows
from ddrlib.numerics.compiling import BLOCK
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.record import PUSHED, Flag, Record
from ddrlib.workflow.meters import Meter
from ddrlib.workflow.rows import nodes_without_tanks


def hold_bounds(
    record: Record,
    tags: Sequence[str],
    file: ModelFile,
    meters: Mapping[str, Meter],
    method: str,
    notes: list[str],
) -> Mask:
    """Move each row of estimates by the least that meets the bounds. Return which ones moved.

    The residuals stay those without bounds, since the test of misfit knows how those scatter.
    """
    mover = _Mover(record, tags, file, meters, method)
    mover.run()
    has_tanks = isinstance(file.model, Network) and bool(file.model.holdups)
    if method == "integral" and has_tanks and mover.moved.any():
        raise ValueError(
            f"the method 'integral' takes {tags[int(mover.moved.any(axis=0).argmax())]} out of its "
            "[bounds], and cannot hold it within them while the tanks balance; use --method kalman"
        )
    if unused := [tag for tag in file.bounds if tag not in tags]:
        notes.append(f"{method} gives no estimate to hold within [bounds] of {', '.join(unused)}")
    if far := [f"{tag} in {n} rows" for tag, n in zip(tags, mover.far, strict=True) if n]:
        notes.append(
            f"the readings contradict [bounds] by over {FAR:g} standard deviations, so check the "
            f"bounds and the meters: {', '.join(far)}"
        )
    if mover.failures:
        text = f"no flows within [bounds] close the balances in {mover.failures} rows"
        notes.append(f"{text}, which are flagged 'failed'")
        warn_user(notes[-1])
    return mover.moved


def flag_moved(record: Record, moved: Mask) -> None:
    """Flag the estimates that bounds have moved, unless their flag tells of a fault."""
    for flags, rows in zip(record.flags.T, moved.T, strict=True):
        flags[rows & np.isin(flags, [Flag.NONE, Flag.MISSING, Flag.HELD])] = Flag.BOUND


class _Mover:
    """Bounds a record in place, and counts the estimates that were far out, and the failures."""

    def __init__(
        self,
        record: Record,
        tags: Sequence[str],
        file: ModelFile,
        meters: Mapping[str, Meter],
        method: str,
    ) -> None:
        self._record, self._tags, self._meters, self._method = record, list(tags), meters, method
        self._limits = bound_arrays({t: b for t, b in file.bounds.items() if t in tags}, tags)
        self._A = _balances(file, method, len(tags))
        self.moved = np.zeros(record.flags.shape, bool, order="F")
        self.far = np.zeros(len(tags), int)
        self.failures = 0

    def run(self) -> None:
        """Move the estimates. The record must hold just the readings that the method used."""
        for first in range(0, len(self._record.t), BLOCK):
            block = self._record.take(slice(first, first + BLOCK))
            lower, upper = self._limits
            outside = np.fmax(lower - block.estimate, block.estimate - upper)
            self.far += (outside > FAR * block.sd).sum(axis=0)
            # A stream without an estimate passes its bounds on to those that it is a part of.
            unseen = (block.flags == Flag.UNOBSERVABLE) & (np.isfinite(lower) | np.isfinite(upper))
            failed = (block.flags == Flag.FAILED).any(axis=1)
            if self._A is None:
                self.moved[first : first + BLOCK] = outside > 0
                np.clip(block.estimate, lower, upper, out=block.estimate)
            elif (rows := np.flatnonzero(((outside > 0) | unseen).any(axis=1) & ~failed)).size:
                variances = self._variances(block.take(rows))
                for alike in alike_rows(np.hstack([np.isnan(variances), variances == 0])):
                    self._move(self._A, first + rows[alike], variances[alike])

    def _variances(self, rows: Record) -> Array:
        """Return how freely each variable may move; NaN if it merely follows the others.

        Row by row, the readings' own variances make the result the least-squares one. The other
        methods keep no covariances, so their estimates' variances stand in.
        """
        row_by_row = self._method == "steady-state"
        variances = np.full(rows.sd.shape, np.nan) if row_by_row else rows.sd**2
        for j, tag in enumerate(self._tags):
            if tag in self._meters and (row_by_row or not self._meters[tag].typical):
                y = rows.readings[:, j]
                variances[:, j] = np.where(
                    np.isnan(y), variances[:, j], self._meters[tag].sd(y) ** 2
                )
        return variances

    def _move(self, A: sparse.csr_array, rows: Indices, variances: Array) -> None:
        """Bound rows in which the same variables are exact, and the same are unknown."""
        record, (lower, upper) = self._record, self._limits
        read, variances = ~np.isnan(variances[0]), np.nan_to_num(variances)
        projection = Projection(A, read, sparse.diags_array(variances[0], format="csr"))
        before, sd = record.estimate[rows], record.sd[rows]
        x = np.where(np.isnan(before), (projection.recover @ np.nan_to_num(before).T).T, before)
        broken = ((x < lower) | (x > upper)).any(axis=1)
        x[broken] = bound_rows(A, projection, x[broken], variances[broken], self._limits)

        push = np.abs(x - before)
        touched = (before < lower) | (before > upper) | (x == lower) | (x == upper)
        self.moved[rows] = (push > PUSHED * sd + 1e-12 * np.abs(before)) | (touched & (push > 0))
        record.estimate[rows] = np.where(np.isnan(before), np.nan, x)
        failed = rows[np.isnan(x).any(axis=1)]
        record.sd[failed], record.flags[failed] = np.nan, Flag.FAILED
        self.failures += len(failed)


def _balances(file: ModelFile, method: str, columns: int) -> sparse.csr_array | None:
    """Return the balances that each row of a method's estimates closes, if there are any."""
    network = file.model
    if not isinstance(network, Network) or method in ("ewma", "moving-average"):
        return None
    if method == "averaging":  # after the streams, it has each hold-up's rate of change
        return sparse.csr_array(sparse.hstack([network.matrix, -network.accumulation]))
    A = nodes_without_tanks(network)
    A.resize((A.shape[0], columns))
    return A if A.shape[0] else None
