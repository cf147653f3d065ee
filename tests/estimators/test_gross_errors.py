import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ddrlib as ddr

BYPASS = ddr.Network(
    {
        "split": {"in": ["F1"], "out": ["F2", "F3"]},
        "heater": {"in": ["F2"], "out": ["F4"]},
        "valve": {"in": ["F3"], "out": ["F5"]},
        "mix": {"in": ["F4", "F5"], "out": ["F6"]},
    }
)
TRUE = pd.Series([100.0, 64, 36, 64, 36, 100], BYPASS.streams)
STEADY = ddr.SteadyState(BYPASS, dict.fromkeys(BYPASS.streams, 1.0))
TRIALS = 400


def monte_carlo(flows):
    noise = np.random.default_rng(0).normal(size=(TRIALS, 6))
    return [ddr.gross_errors(STEADY, flows + row, alpha=0.1) for row in noise]


def within_chance(rate, expected):
    return abs(rate - expected) < 3 * np.sqrt(expected * (1 - expected) / TRIALS)


def test_false_alarm_rates():
    runs = monte_carlo(TRUE)
    assert within_chance(np.mean([run.detected for run in runs]), 0.1)
    for table in ("measurement_test", "nodal_test", "glr"):
        rate = np.mean([getattr(run, table)["suspect"].any() for run in runs])
        assert 0.03 < rate < 0.1 or within_chance(rate, 0.1), table  # Sidak errs on the quiet side


def test_power_is_that_of_the_theory():
    runs = monte_carlo(TRUE + 4.0 * (TRUE.index == "F2"))
    shift = 4.0 * np.sqrt(2 / 3)  # the adjustment takes two thirds of each meter's variance
    assert within_chance(
        np.mean([r.detected for r in runs]), stats.ncx2.sf(runs[0].limit, 4, shift**2)
    )
    power = stats.norm.sf(runs[0].measurement_test.loc["F2", "limit"] - shift)
    assert within_chance(np.mean([r.measurement_test.loc["F2", "suspect"] for r in runs]), power)
    exact = ddr.gross_errors(STEADY, TRUE + 4.0 * (TRUE.index == "F2")).glr.loc[("bias", "F2"), :]
    assert (exact["size"], exact["statistic"]) == pytest.approx((4, shift**2))
    assert np.mean([r.suspects[0] == ("F2",) for r in runs if r.suspects]) > 0.85


def test_a_leak_is_placed_and_sized():
    tests = ddr.gross_errors(STEADY, TRUE - 9.0 * TRUE.index.isin(["F4", "F6"]))
    assert tests.glr.index[0] == ("leak", "heater")
    assert tests.glr["size"].iloc[0] == pytest.approx(9)
    np.testing.assert_allclose(tests.nodal_test["statistic"], [0, 9 / 2**0.5, 0, 0], atol=1e-12)


def test_serial_elimination_finds_two_biases():
    tests = ddr.gross_errors(STEADY, TRUE + np.array([20, 0, 0, 0, -9, 0]))
    assert tests.suspects == [("F1",), ("F5",)]


def test_meters_that_cannot_be_told_apart_form_a_group_and_joined_nodes_one_test():
    steady = ddr.SteadyState(BYPASS, dict.fromkeys(["F1", "F2", "F3", "F6"], 1.0))
    tests = ddr.gross_errors(steady, TRUE + 12.0 * (TRUE.index == "F3"))
    assert tests.suspects == [("F2", "F3")]
    assert list(tests.nodal_test.index) == ["split", "heater + valve + mix"]


def test_without_redundancy_nothing_can_be_tested():
    tests = ddr.gross_errors(ddr.SteadyState(BYPASS, {"F1": 1.0}), {"F1": 1e6})
    assert (tests.detected, tests.redundancy, tests.suspects, len(tests.glr)) == (False, 0, [], 0)


def test_linear_constraints_given_as_functions_test_alike():
    def balances(v):
        return BYPASS.matrix @ [v[name] for name in BYPASS.streams]

    sample = TRUE + np.array([0.3, 7, -1, 0, 0.5, 1])
    expected = ddr.gross_errors(STEADY, sample)
    tests = ddr.gross_errors(ddr.SteadyState(None, TRUE * 0 + 1, equalities=balances), sample)
    assert tests.statistic == pytest.approx(expected.statistic) and tests.suspects == [("F2",)]
