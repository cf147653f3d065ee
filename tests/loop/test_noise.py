import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr


def test_noise_has_its_sigma_and_leaves_other_columns_exact():
    true = pd.DataFrame({"a": np.zeros(20_000), "b": 1})
    raw = ddr.add_noise(true, {"a": 2.0}, 0)
    assert raw["a"].std() == pytest.approx(2, rel=0.02)
    assert (raw["b"] == 1).all() and (true["a"] == 0).all()


def test_the_first_replicates_do_not_depend_on_their_number():
    few, many = ([rng.random() for rng in ddr.generators(3, n)] for n in (2, 5))
    assert few == many[:2] and len(set(many)) == 5


def test_error_table_by_hand():
    true = pd.DataFrame({"a": [0.0, 0.0], "exact": 1.0})
    table = ddr.error_table(true, true.assign(a=[4, -4]), true.assign(a=[2, 0]))
    assert list(table.index) == ["a"]
    np.testing.assert_allclose(table.loc["a"], [0, 32**0.5, -1, 2**0.5, 75])


def test_autocorrelated_biased_and_correlated_noise():
    true = pd.DataFrame(0.0, range(50_000), ["a", "b", "c"])
    V = pd.DataFrame([[1.0, -1.2], [-1.2, 4.0]], ["b", "c"], ["b", "c"])
    raw = ddr.add_noise(true, {"a": 2}, 0, autocorrelation={"a": 0.8}, bias={"b": 5}, covariance=V)
    assert raw["a"].autocorr() == pytest.approx(0.8, abs=0.01)
    assert raw["a"].var() == pytest.approx(4 / (1 - 0.8**2), rel=0.04)
    assert raw["b"].mean() == pytest.approx(5, abs=0.02)
    np.testing.assert_allclose(raw[["b", "c"]].cov(), V, rtol=0.03)
