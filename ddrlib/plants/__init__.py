"""Simulators that stand in for the papers' processes."""

from ddrlib.plants._cstr import cstr
from ddrlib.plants._fccu import fccu

__all__ = [
    "cstr",
    "fccu",
]
