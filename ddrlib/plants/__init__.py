"""Simulators that stand in for the papers' processes."""

from ddrlib.plants._column import column
from ddrlib.plants._column_predictors import column_predictors
from ddrlib.plants._cstr import cstr
from ddrlib.plants._fccu import fccu
from ddrlib.plants._grinding import GrindingCircuit
from ddrlib.plants._tanks import cylindrical_tank, spherical_tank

__all__ = [
    "GrindingCircuit",
    "column",
    "column_predictors",
    "cstr",
    "cylindrical_tank",
    "fccu",
    "spherical_tank",
]
