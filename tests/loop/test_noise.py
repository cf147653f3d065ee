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
