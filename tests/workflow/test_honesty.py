"""`reconcile` in any units, and what its summary says of a wrong model or wrong sigmas."""

import control
import numpy as np
import pytest

import ddrlib as ddr
from tests.workflow.test_reconcile import HEATER, PIPES, SPLIT, simulated

METHODS = [
    ("pipes", "steady-state"),
    ("pipes", "kalman"),
    ("tank", "kalman"),
    ("heater", "kalman"),
]


def heater(gain=2.0, tick=1.0, rest=20.0):
    channel = control.tf([gain], [30 * tick, 1]), 4.5 * tick
    return ddr.TransferModel({("T", "Q"): channel}, {"T": rest})


@pytest.mark.parametrize("method", ["nddr", "kalman"])
def test_a_gain_that_is_5_percent_off_is_reported(method):
    inputs = 10 * simulated("heater", 0)[1][["Q"]]
    data = ddr.add_noise(HEATER.simulate(inputs), {"T": 0.5}, seed=0)
    right, wrong = (
        ddr.reconcile(data, ddr.ModelFile(heater(gain), {"T": 0.5}), method=method).summary()
        for gain in (2.0, 1.9)
    )
    assert "The readings agree" in right and "contradict" not in right
    assert "contradict" in wrong and "agree" not in wrong
    assert ("unknown" in wrong) == (method == "nddr")  # in place of the noise removed


@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_sigmas_that_are_too_small_are_reported(kind, method):
    file, _, raw = simulated(kind, 0)
    small = ddr.ModelFile(file.model, {tag: sd / 2 for tag, sd in file.sigma.items()})
    assert "contradict" in ddr.reconcile(raw, small, method=method).summary()
    if kind != "heater":  # its readings do hold a disturbance
        assert "The readings agree" in ddr.reconcile(raw, file, method=method).summary()


@pytest.mark.parametrize(
    ("flow", "other", "offset", "tick"),
    [
        (1e9, 1, 0, 1),
        (1e-9, 1, 0, 1),
        (1, 1e9, 0, 1),
        (1, 1e-9, 0, 1),
        (1, 1, 1e7, 1),
        (1, 1, 0, 1e9),
        (1, 1, 0, 1e-9),
    ],
)
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("kind", ["pipes", "tank", "heater"])
def test_units_change_nothing(kind, smooth, flow, other, offset, tick):
    file, _, raw = simulated(kind, 0, n=300)
    tank = {"in": ["F1"], "out": ["F2"], "holdup": "L", "area": 50.0 * flow * tick / other}
    model = {
        "pipes": PIPES,
        "tank": ddr.Network({"tank": tank, **SPLIT}),
        "heater": heater(2 * other / flow, tick, other * (20 + offset)),
    }[kind]
    scale = raw.iloc[0] * 0 + [other if tag in "LT" else flow for tag in raw]
    shift = raw.iloc[0] * 0 + [offset * (tag in "LT") for tag in raw]
    sigma = {tag: sd * scale[tag] for tag, sd in file.sigma.items()}
    data = ((raw + shift) * scale).set_axis(raw.index * tick)
    expected = ddr.reconcile(raw, file, smooth=smooth)
    found = ddr.reconcile(data, ddr.ModelFile(model, sigma), smooth=smooth)
    tags = expected.sd.columns
    error = (found.estimate / scale - shift)[tags].to_numpy() - expected.estimate
    assert (error / expected.sd).abs().max(skipna=False).max(skipna=False) < 0.05
    np.testing.assert_allclose((found.sd / scale)[tags], expected.sd, 0.02)
