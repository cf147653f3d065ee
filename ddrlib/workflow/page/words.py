"""Numbers and names, as the page prints them."""

from __future__ import annotations

import math
import unicodedata


def number(value: float, digits: int = 4, *, signed: bool = False) -> str:
    """Return a number to so many digits, and with all those before its point.

    >>> number(1234567.8), number(-0.012345, 3)
    ('1,234,568', '−0.0123')
    """
    if not math.isfinite(value):
        return ""
    if value == 0:
        return "0"
    power = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    sign = "+" if signed else ""
    if -5 < power < 12:
        text = f"{value:{sign},.{max(digits - 1 - power, 0)}f}"
    else:
        text = f"{value:{sign}.{digits - 1}e}"
    return text.replace("-", "−")


def to_place_of(value: float, uncertainty: float, *, signed: bool = False) -> str:
    """Return a number to the second digit of its uncertainty, or else to five digits.

    >>> to_place_of(1234.567, 0.52), to_place_of(-0.0004, 0.52), to_place_of(1234.567, 0.0)
    ('1,234.57', '0.00', '1,234.6')
    """
    if not (math.isfinite(value) and 1e-8 < uncertainty < 1e12 and abs(value) < 1e10 * uncertainty):
        return number(value, 5, signed=signed)
    decimals = max(1 - math.floor(math.log10(uncertainty)), 0)
    rounded = round(value, decimals) + 0.0
    return f"{rounded:{'+' if signed and rounded else ''},.{decimals}f}".replace("-", "−")


def percent(share: float) -> str:
    """Return a share, never rounded to all or to none."""
    if 0 < share < 0.01:
        return "under 1 %"
    return f"{math.floor(100 * share + 1e-9)} %"


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "1,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shortened(name: str, most: int = 22) -> str:
    """Cut the middle out of a long name, since a historian's tags differ at both ends."""
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-(most // 2) :]}"


def text_width(text: str) -> float:
    """Return about how wide a text is, in units of its font's size."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" or c in "MWmw@%…→" for c in text)
    capitals = sum(c.isupper() and c not in "MWI" for c in text)
    return 0.62 * len(text) + 0.4 * wide + 0.12 * capitals
