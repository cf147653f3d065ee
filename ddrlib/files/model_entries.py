"""The entries of a model file's tables, checked, with errors that name their place."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from ddrlib.checks import check_known, positive
from ddrlib.files.cells import label

Sigma: TypeAlias = float | str | Mapping[str, float]
SIGMA_KEYS = ("percent", "floor")


def entries(table: Any, place: str, keys: Sequence[str] | None = None) -> dict[str, Any]:
    """Return a table. If its `keys` are given, it may have no others, in any letter case."""
    if not isinstance(table, Mapping):
        raise ValueError(f"{place} must be a table of key = value lines, not {table!r}")
    if keys is None:
        return dict(table)
    check_known([str(key).casefold() for key in table], keys, f"key in {place}:")
    return {key.casefold(): value for key, value in table.items()}


def by_tag(
    table: Any, place: str, tags: Collection[str] = (), keys: Sequence[str] = ()
) -> Iterator[tuple[str, Any]]:
    """Yield a table's entries, each of which may be a table of its own, with these `keys`.

    TOML takes an unquoted tag with a dot for nested tables, so ``F.percent = 2`` is the same to it
    as ``F = { percent = 2 }``. The model's `tags` tell which is meant.
    """
    beginnings = {*tags, *(tag[:i] for tag in tags for i, sign in enumerate(tag) if sign == ".")}

    def flattened(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in table.items():
            name = label(prefix + key)
            if not isinstance(value, dict) or (name in tags and not value and keys):
                yield name, value
                continue
            longer = {k: v for k, v in value.items() if label(f"{prefix}{key}.{k}") in beginnings}
            own = {k: v for k, v in value.items() if k not in longer}
            if own and keys and (name in tags or any(k.casefold() in keys for k in own)):
                yield name, own
            else:
                longer = value
            yield from flattened(longer, f"{prefix}{key}.")

    return flattened(entries(table, place), "")


def by_name(table: Any, place: str) -> dict[str, Any]:
    """Return a table whose keys define names, which may have dots in them."""
    found: dict[str, Any] = {}
    for name, value in by_tag(table, place):
        if name in found:
            raise ValueError(f"{place} has {name} twice")
        found[name] = value
    return found


def name_of(value: Any, place: str, what: str = "a tag's name") -> str:
    """Return a name, tidied as those of a data file are."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not label(value):
        raise ValueError(f"{place} must hold {what} in quotes, not {value!r}")
    return label(value)


def number(value: Any, place: str) -> float:
    """Return a finite number."""
    try:
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{place} must be a number, not {value!r}")


def amount(value: Any, place: str) -> float:
    """Return a finite number of at least zero."""
    return positive(number(value, place), place, or_zero=True)


def sigma_of(tag: str, value: Any) -> Sigma:
    """Return a meter's sigma: a number, "auto", a share like "2%", or a share with a floor."""
    if isinstance(value, Mapping):
        place = f"[sigma] {tag}"
        table = entries(value, place, SIGMA_KEYS)
        if "percent" not in table:
            raise ValueError(f"{place} lacks 'percent', as in {{ percent = 2, floor = 0.1 }}")
        percent = positive(str(table["percent"]).strip().removesuffix("%"), f"{place} percent")
        if "floor" not in table:
            return f"{percent:g}%"
        return {"percent": percent, "floor": amount(table["floor"], f"{place} floor")}
    text = str(value).strip().casefold()
    try:
        if text == "auto":
            return text
        if text.endswith("%"):
            return f"{positive(text[:-1], tag):g}%"
        return positive(text, tag, or_zero=True)
    except ValueError:
        raise ValueError(
            f'[sigma] {tag} must be a number of at least 0, a share like "2%", or "auto", not '
            f"{value!r}"
        ) from None


def limits_of(tag: str, pair: Any) -> tuple[float, float]:
    """Return a variable's lower and upper bound, infinite where it has none."""
    try:
        lower, upper = [] if isinstance(pair, str | Mapping) else pair
        if isinstance(lower, bool) or isinstance(upper, bool):
            raise TypeError
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"[bounds] {tag} must be two numbers, such as [0, inf], not {pair!r}"
        ) from None
    if not lower < upper:
        raise ValueError(f"[bounds] {tag} must have its lower bound below its upper, not {pair!r}")
    return lower, upper
