"""Rates and equations as an `OdeModel`, against answers worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr
from ddrlib.models.equations import Equations

T = np.linspace(0, 4, 9)
SPLIT = {
    "s": {"in": ["F"], "out": ["a", "b"]},
    "t": {"in": ["a"], "out": ["c"], "holdup": "L", "area": 2},
}


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")


def test_a_tank_drains_as_torricelli_says_and_stays_empty():
    tank = Equations(
        {"valve": "k * sqrt(h) = out"},
        rates={"h": "-out"},
        parameters={"k": 9},
        derived={"V": "3*h"},
    )
    run = tank.simulate(pd.DataFrame(index=T), {"h": 1.0}, parameters={"k": 0.6})
    root = np.maximum(1 - 0.3 * T, 0)
    np.testing.assert_allclose(
        run[["h", "out", "V"]].T, [root**2, 0.6 * root, 3 * root**2], atol=1e-6
    )


def test_a_stirred_tank_washes_out():
    stirred = {"stirred": "c_Cu = L_Cu", "a": "a_Cu = F_Cu", "b": "b_Cu = F_Cu"}
    model = Equations(stirred, network=ddr.Network(SPLIT), components=["Cu"])
    # With equal assays, the splitter's balance of copper repeats its total, and determines nothing.
    run = model.simulate(pd.DataFrame({"F": 5, "b": 2, "c": 3, "F_Cu": 4}, T), {"L": 3, "L_Cu": 1})
    np.testing.assert_allclose(run["c_Cu"], 4 - 3 * np.exp(-T / 2), rtol=1e-7)
    np.testing.assert_allclose(run[["a", "L"]], 3)


def test_equations_that_cannot_be_rearranged_are_solved_together():
    equations = {"sum": "p + q = 3 * x", "product": "p**3 = 8 * q**3", "again": "2*p = 6*x - 2*q"}
    run = Equations(equations, rates={"x": "-q"}).simulate(pd.DataFrame(index=T), {"x": 1})
    np.testing.assert_allclose(run[["x", "p"]], np.exp(-T)[:, None] * [1, 2], rtol=1e-6)


@pytest.mark.parametrize("given", ["Q", "F", "T1", "T2"])
def test_an_equation_is_solved_for_whichever_variable_is_not_given(given):
    values = {"Q": -6.0, "F": 2.0, "T1": 1.0, "T2": 7.0}
    model = Equations({"heat": "-(F * (T2 - T1)) / 2 - Q = 0"}, rates={"x": "Q"})
    run = model.simulate(pd.DataFrame(values, T).drop(columns=given), {"x": 0})
    np.testing.assert_allclose(run[given], values[given])


def test_an_equation_of_states_constrains_the_estimates():
    model = Equations({"sum": "A + B = 1"}, rates={"A": "0", "B": "0"}).ode_model()
    result = ddr.NDDR(model, {"A": 1, "B": 1}).run(pd.DataFrame({"A": [0.5], "B": 0.7}))
    assert result.latest == pytest.approx({"A": 0.4, "B": 0.6})


def test_what_cannot_be_integrated_is_refused():
    with pytest.raises(ValueError, match="the equation 'two' contradicts the others"):
        Equations({"one": "q = x + 1", "two": "q = x + 2"}, rates={"x": "q"}).ode_model()
    with pytest.raises(ValueError, match="no rates"):
        Equations({"one": "q = 1"}).ode_model()
    with pytest.raises(ValueError, match=r"lacks a column.*'feed'"):
        Equations(rates={"x": "feed"}).simulate(pd.DataFrame(index=T), {"x": 0})
