"""Correlations between the errors of meters, read from a model file and checked."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy

from ddrlib.checks import check_known
from ddrlib.files.model_entries import entries, name_of, number

Correlations: TypeAlias = Mapping[tuple[str, str], float]


def read_correlations(tables: Any) -> dict[tuple[str, str], Any]:
    """Return the coefficient for each pair of tags in the [[correlation]] tables."""
    found: dict[tuple[str, str], Any] = {}
    for count, table in enumerate(tables if isinstance(tables, list) else [tables], start=1):
        place = f"[[correlation]] number {count}"
        if not (given := entries(table, place, ["between", "rho"])):
            continue
        for key in ("between", "rho"):
            if key not in given:
                raise ValueError(f"{place} lacks the key {key!r}")
        if not isinstance(given["between"], list) or len(given["between"]) != 2:
            raise ValueError(f'{place} must be between two tags, such as ["F1", "F2"]')
        first, second = (name_of(tag, f"{place} between") for tag in given["between"])
        if (first, second) in found or (second, first) in found:
            raise ValueError(f"{place} repeats {first} and {second}")
        found[first, second] = given["rho"]
    return found


def checked_correlations(given: Any, measured: Collection[str]) -> Correlations:
    """Return correlations that a set of measured errors could really have."""
    if not isinstance(given, Mapping):
        raise ValueError("correlations must map pairs of tags to numbers, as {('F1', 'F2'): 0.2}")
    found: dict[tuple[str, str], float] = {}
    for pair, rho in given.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError(f"a correlation is between a pair of tags, not {pair!r}")
        first, second = pair
        place = f"[[correlation]] between {first} and {second}"
        if first not in measured or second not in measured:
            check_known(pair, measured, "tag in [[correlation]], which [sigma] does not list:")
        if first == second:
            raise ValueError(f"{place} needs two different tags")
        if (second, first) in found:
            raise ValueError(f"{place} is given twice")
        found[first, second] = number(rho, f"{place}: rho")
        if not abs(found[first, second]) < 1:
            raise ValueError(f"{place}: rho must be above -1 and below 1, not {rho!r}")
    if found:
        _check_possible(found)
    return found


def _check_possible(correlations: Correlations) -> None:
    """Raise unless each group of linked meters has a positive definite matrix."""
    tags = list(dict.fromkeys(tag for pair in correlations for tag in pair))
    position = {tag: i for i, tag in enumerate(tags)}
    rows, columns = ([position[pair[side]] for pair in correlations] for side in (0, 1))
    half = scipy.sparse.csc_array((list(correlations.values()), (rows, columns)), (len(tags),) * 2)
    matrix = (half + half.T + scipy.sparse.eye_array(len(tags))).tocsc()
    if _is_positive_definite(matrix):
        return
    count, groups = scipy.sparse.csgraph.connected_components(matrix)
    for group in range(count):
        members = np.flatnonzero(groups == group)
        if not _is_positive_definite(matrix[members][:, members].tocsc()):
            names = ", ".join(tags[i] for i in members[:10]) + (
                ", ..." if members[10:].size else ""
            )
            raise ValueError(
                f"the [[correlation]] tables of {names} contradict each other: their matrix is not "
                "positive definite (a pair that is not listed has rho = 0)"
            )


def _is_positive_definite(matrix: Any) -> bool:
    """Eliminate along the diagonal, as Cholesky does, and see that each pivot is positive."""
    try:
        factors = scipy.sparse.linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return False
    return bool((factors.perm_r == factors.perm_c).all() and factors.U.diagonal().min() > 1e-12)
