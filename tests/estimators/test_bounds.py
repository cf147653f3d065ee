"""An estimate that sits on a bound, or that a bound has moved, is flagged."""

import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr

NODES = {"split": {"in": ["F"], "out": ["a", "b"]}, "pipe": {"in": ["c"], "out": ["d"]}}
FLOWS = pd.DataFrame({"F": [10.0, 10.0], "a": [11.0, 6.0], "b": [-1.0, 4.0], "c": 3.0, "d": 3.2})
SIGMA = dict.fromkeys(FLOWS, 0.5)


def tank(x, u, p):
    return u[0] - p[0] * x[0]


ADAPTING = {
    "NDDR": lambda model: ddr.NDDR(model, {"h": 0.3}, 20, estimate=["k"]),
    "EKF": lambda model: ddr.ExtendedKalman(model, {"h": 0.3}, {}, estimate=["k"]),
    "Incremental": lambda model: ddr.Incremental(model, {"h": 0.3}, estimate=["k"]),
}


@pytest.mark.parametrize("name", ADAPTING)
def test_a_parameter_on_its_bound_flags_itself_and_the_state(name):
    feed = pd.DataFrame({"q": [1.0] * 20 + [2.0] * 40})
    true = ddr.OdeModel(tank, ["h"], ["q"], {"k": 0.1}).simulate(feed, {"h": 10.0})
    data = ddr.add_noise(true, {"h": 0.3}, seed=1)
    tight, loose = (
        ADAPTING[name](ddr.OdeModel(tank, ["h"], ["q"], {"k": 0.13}, {"k": (least, 1)})).run(data)
        for least in (0.12, 0.01)
    )
    assert (tight.parameter_flags["k"][20:] == "bound").mean() > 0.9
    assert (tight.flags["h"][20:] == "bound").mean() > 0.9
    assert (tight.flags["q"] == "").all()
    assert " bound, of 60 samples" in tight.summary()
    assert (loose.flags[5:] == "").all().all() and (loose.parameter_flags[5:] == "").all().all()


@pytest.mark.parametrize(
    "estimator",
    [
        ddr.SteadyState(ddr.Network(NODES), SIGMA, bounds={"b": (0, None), "d": (0, 9)}),
        ddr.SteadyState(ddr.Network(NODES), SIGMA, inequalities=lambda x: x["F"] - x["a"]),
        ddr.QuasiSteady(
            lambda x, u, p: (x[0] - x[1] - x[2], x[3] - x[4]),
            FLOWS.iloc[1],
            SIGMA,
            [1e-4, 1e-4],
            bounds={"b": (0, None)},
        ),
    ],
)
def test_only_the_streams_that_a_bound_moves_are_flagged(estimator):
    result = estimator.run(FLOWS)
    np.testing.assert_allclose(result.estimate.loc[0, ["F", "a", "b"]], [10.5, 10.5, 0], atol=1e-3)
    assert result.flags.to_numpy().tolist() == [["bound"] * 3 + [""] * 2, [""] * 5]
