"""Carrying each value that was logged on change forward to the next one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ddrlib.checks import Array, Indices, Mask
from ddrlib.files.model_file import ModelFile
from ddrlib.models.signals import live, size
from ddrlib.workflow.on_change import SURE, Changes, changes_of

STEP = 2.5  # deadbands; so large a change is a step in the plant
NAMED = 12  # tags in a note


def hold_values(
    t: Array,
    values: Array,
    file: ModelFile,
    tags: Sequence[str],
    breaks: Mapping[str, Indices],
    notes: list[str],
) -> tuple[Mask | None, dict[str, float]]:
    """Fill the empty cells of those `tags` that were logged on change.

    `breaks` has the rows at which a tag's reading went bad. Return the values that only repeat an
    earlier one, and each of those tags' deadband.
    """
    position = {tag: j for j, tag in enumerate(file.tags)}
    columns = {tag: values[:, position[tag]] for tag in tags}
    changes = {tag: changes_of(t, y) for tag, y in columns.items() if file.deadbands.get(tag) != 0}
    deadbands = _deadbands(t, columns, {tag: c for tag, c in changes.items() if c}, file)
    if not deadbands:
        if len(changes) > 1 and all(map(_may_be_sparse, changes.values())):
            notes.append(
                "many cells are empty. If the values were logged only on change, there are too "
                "few to tell; give each tag's deadband in [tags]"
            )
        return None, {}

    held = np.zeros(values.shape, bool, order="F")
    logged = {tag: np.flatnonzero(np.isfinite(columns[tag])) for tag in deadbands}
    scan = _scan([t[rows] for rows in logged.values()])
    steps = _step_rows(
        t, [_steps(columns[tag], logged[tag], deadbands[tag]) for tag in logged], scan
    )
    for tag, rows in logged.items():
        y, found = columns[tag], changes.get(tag)
        is_held = held[:, position[tag]]
        is_held[rows[1:]] = y[rows[1:]] == y[rows[:-1]]
        if found and found.repeats and _is_complete(t, rows):
            continue  # there, an empty cell is a missing reading
        source = np.full(len(y), -1)
        source[rows] = rows
        broken = breaks.get(tag, rows[:0])
        source[broken] = broken
        source = np.maximum.accumulate(source)
        # A reading that is overdue means an outage.
        source[t - t[source] > 1.5 * (found.heartbeat if found else np.inf)] = -1
        # The tags of one scan are stamped one after the other, yet they saw the same plant.
        for row in _steps(y, rows, deadbands[tag]):
            first = steps[np.searchsorted(steps, row, "right") - 1]
            if source[row - 1] < first:
                source[first:row] = row
        if t[rows[0]] - t[0] < scan and not (broken < rows[0]).any():
            source[: rows[0]] = rows[0]
        filled = np.isnan(y) & (source >= 0)
        y[filled] = y[source[filled]]
        is_held |= filled & np.isfinite(y)

    listed = ", ".join(f"{tag} {size:.2g}" for tag, size in list(deadbands.items())[:NAMED])
    more = f" and {len(deadbands) - NAMED} more" if len(deadbands) > NAMED else ""
    notes.append(
        "logged only on change, so each value is held until the next, and the deadband's error is "
        f"added to the sigma. Deadbands ([tags] can give others): {listed}{more}"
    )
    return held, deadbands


def _may_be_sparse(c: Changes | None) -> bool:
    return c is not None and c.is_possible and not c.repeats and np.isinf(c.heartbeat)


def _deadbands(
    t: Array, columns: Mapping[str, Array], changes: Mapping[str, Changes], file: ModelFile
) -> dict[str, float]:
    """Return the deadband of each tag that has one, by the file, its changes or its company."""
    known = {tag: size for tag, size in file.deadbands.items() if size and tag in columns}
    # In a short record, several tags may be sure together though none is alone.
    together = sum(c.evidence - 1.5 for c in changes.values()) > SURE
    for tag, c in changes.items():
        if c.evidence > SURE or (together and c.evidence > 3):
            known.setdefault(tag, c.deadband)
    sure = [changes[tag] for tag in known if tag in changes]
    if not sure:
        return known

    scales = {tag: _scale(file, tag, columns[tag]) for tag in {*known, *changes}}
    ratios = [known[tag] / scales[tag][1] for tag in known]
    in_sigmas = [known[tag] / scales[tag][0] for tag in known if scales[tag][0]]
    scan = _scan([t[np.isfinite(columns[tag])] for tag in known])
    for tag, c in changes.items():
        sigma, level = scales[tag]
        usual = sigma * np.median(in_sigmas) if sigma and in_sigmas else level * np.median(ratios)
        # An export begins with each tag's standing value, which a sample taken by hand lacks.
        at_start = t[np.isfinite(columns[tag]).argmax()] - t[0] <= scan
        if tag not in known and at_start and _is_quiet(c, columns[tag], sure, float(usual)):
            known[tag] = float(
                c.sizes.min() if 0 < c.sizes.min(initial=np.inf) < 3 * usual else usual
            )
    return {tag: known[tag] for tag in columns if tag in known}


def _is_quiet(c: Changes, y: Array, company: Sequence[Changes], usual: float) -> bool:
    """Return whether a tag with too few changes to tell is logged as the others are."""
    if not c.is_possible or c.sizes.min(initial=np.inf) < usual / 3:
        return False
    if c.repeats and not any(other.repeats for other in company):
        return False
    if np.isinf(c.heartbeat) or np.nanmin(y) == np.nanmax(y):
        return True
    # New values at even times are a slow meter's, unless the others have the same heartbeat.
    return any(abs(other.heartbeat - c.heartbeat) < 0.02 * c.heartbeat for other in company)


def _scale(file: ModelFile, tag: str, y: Array) -> tuple[float, float]:
    """Return a tag's sigma if that is a number, or else zero; and the size of its readings."""
    sigma = file.sigma[tag]
    return sigma if isinstance(sigma, float) else 0.0, size(y[live(y)]) or 1.0


def _scan(times: Sequence[Array]) -> float:
    """Return how often the historian looked at these tags, going by their shortest waits."""
    waits = [np.quantile(np.diff(t), 0.05, method="lower") for t in times if len(t) > 1]
    return float(min(waits, default=0.0))


def _is_complete(t: Array, rows: Indices) -> bool:
    """Return whether a tag's readings fill most rows."""
    return len(rows) > len(t) / 2


def _steps(y: Array, rows: Indices, deadband: float) -> Indices:
    """Return those of the logged `rows` at which a tag has stepped."""
    return rows[1:][np.abs(np.diff(y[rows])) > STEP * deadband]


def _step_rows(t: Array, steps: Sequence[Indices], scan: float) -> Indices:
    """Return the first row of each scan in which some tag has stepped."""
    firsts: list[int] = []
    for row in np.unique(np.concatenate(steps)).tolist():
        if not firsts or t[row] - t[firsts[-1]] >= 0.99 * scan:
            firsts.append(row)
    return np.array(firsts, int)
