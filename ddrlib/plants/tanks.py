"""The storage tanks of Bai (2006), chapters III and VI."""

from __future__ import annotations

import numpy as np

from ddrlib.checks import Array, positive
from ddrlib.models.ode import OdeModel
from ddrlib.models.plant import Plant, Simulator
from ddrlib.numerics.compiling import Job, compilable, kernel


@compilable
def _cylinder(x: Array, u: Array, p: Array) -> tuple[float]:
    return ((u[0] - u[1]) / 60 / p[0],)


@compilable
def _sphere(x: Array, u: Array, p: Array) -> tuple[float]:
    area = np.pi * x[0] * (2 * p[0] - x[0])
    return ((u[0] - u[1]) / 60 / area if area > 0 else np.nan,)


class _Cylinder(Plant):
    """The level's rate does not depend on the level, so one step of Euler's method is exact."""

    def __init__(self, area: float, level: float, flow: float) -> None:
        model = OdeModel(_cylinder, ["H"], ["F_i", "F_o"], {"area": area})
        super().__init__(model, {"H": level, "F_i": flow, "F_o": flow})
        job = Job(_step_cylinder, np.array([area]))
        self._simulator = Simulator(job, np.array([level], float), np.array([flow, flow], float))


@kernel(compile_time=1)
def _step_cylinder(p: Array, x: Array, u: Array, minutes: float, y: Array) -> None:
    x[0] += minutes * _cylinder(x, u, p)[0]
    y[0] = x[0]


def cylindrical_tank(diameter: float = 1.0, level: float = 0.6, flow: float = 1.8) -> Plant:
    """Build the upright storage tank (Bai 2006, chapter III, section 3.1; chapter VI, eq. 3).

    Its output is the level ``H`` in m. Its inputs are the feed ``F_i`` and the outlet flow ``F_o``
    in m3/h. Time is in minutes. As in the thesis, the model has neither a floor nor a rim.

    Parameters
    ----------
    diameter : float
        In m.
    level, flow : float
        The nominal point, in m and m3/h.

    Returns
    -------
    Plant
        Its ``model`` has the parameter ``area``, in m2.
    """
    area = np.pi * positive(diameter, "diameter") ** 2 / 4
    return _Cylinder(area, level, flow)


def spherical_tank(radius: float = 5.0, level: float = 5.0, flow: float = 60.0) -> Plant:
    """Build the spherical storage tank (Bai 2006, chapter VI, eq. 5).

    Variables and units are those of `cylindrical_tank`. Running it empty or full is an error.

    Parameters
    ----------
    radius : float
        In m.
    level, flow : float
        The nominal point, in m and m3/h. The thesis prints no level; half full is our assumption.

    Returns
    -------
    Plant
        Its ``model`` has the parameter ``radius``.
    """
    if not 0 < level < 2 * positive(radius, "radius"):
        raise ValueError(f"the level must lie inside the sphere, between 0 and {2 * radius} m")
    model = OdeModel(_sphere, ["H"], ["F_i", "F_o"], {"radius": radius})
    return Plant(model, {"H": level, "F_i": flow, "F_o": flow})
