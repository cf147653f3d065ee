import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr

NODES = {
    "tank": {"in": ["F1"], "out": ["F2"], "holdup": "L", "area": 10.0},
    "split": {"in": "F2", "out": ["F3", "F4"]},
}


def test_imbalance_by_hand():
    data = pd.DataFrame({"F1": 9.0, "F2": 3.0, "F3": 1.0, "F4": 1.5, "L": [0.0, 1.0]}, [0.0, 2.0])
    np.testing.assert_allclose(ddr.Network(NODES).imbalance(data), [[1, 0.5], [np.nan, 0.5]])
    np.testing.assert_allclose(ddr.Network(NODES).without_holdups().imbalance(data)["tank"], 6)


def test_a_matrix_gives_the_same_network():
    named = ddr.Network(NODES)
    network = ddr.Network.from_matrix([[1, -1, 0, 0], [0, 1, -1, -1]], holdups={"n1": "L"})
    assert (network.matrix != named.matrix).nnz == 0
    assert network.streams == ("f1", "f2", "f3", "f4") and network.holdups == ("L",)


@pytest.mark.parametrize(
    ("node", "message"),
    [
        ({"inn": ["a"]}, "Did you mean 'in'"),
        ({}, "has no streams"),
        ({"in": ["a"], "out": ["a"]}, "'a' appears 2 times in node 'n'"),
        ({"in": ["a"], "area": 2}, "no holdup"),
        ({"in": ["a"], "holdup": "L", "area": -2}, "area of node 'n'"),
        ({"in": ["a"], "holdup": "a"}, "'a' appears 2 times"),
    ],
)
def test_a_bad_node_is_refused_by_name(node, message):
    with pytest.raises(ValueError, match=message):
        ddr.Network({"n": node})
