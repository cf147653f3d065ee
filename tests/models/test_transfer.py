import control
import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr

WD = np.sqrt(1 - 0.3**2) / 2
STEP_RESPONSES = {
    "lag": (control.tf([2], [5, 1]), lambda t: 2 * (1 - np.exp(-t / 5))),
    "integrator": (control.tf([0.3], [1, 0]), lambda t: 0.3 * t),
    "gain": (control.tf([4], [2]), lambda t: 2 + 0 * t),
    "lead-lag": (control.tf([8, 1], [4, 1]), lambda t: 1 + np.exp(-t / 4)),
    "inverse": (control.tf([-3, 1], [1, 2, 1]), lambda t: 1 - (1 + 4 * t) * np.exp(-t)),
    "underdamped": (
        control.tf([1], [4, 1.2, 1]),
        lambda t: 1 - np.exp(-0.15 * t) * (np.cos(WD * t) + 0.15 / WD * np.sin(WD * t)),
    ),
}


@pytest.mark.parametrize("delay", [0.0, 0.04, 0.3, 2.37])
@pytest.mark.parametrize("name", STEP_RESPONSES)
def test_step_responses_are_analytic_at_any_dead_time(name, delay):
    system, formula = STEP_RESPONSES[name]
    model = ddr.TransferModel({("y", "u"): (system, delay)})
    even = np.arange(120) * 0.1
    uneven = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 12, 50))]

    def exact(t):
        return np.where(t > delay - 1e-12, formula(t - delay), 0)

    for t in (even, uneven):
        y = model.simulate(pd.DataFrame({"u": 1.0}, index=t))["y"]
        np.testing.assert_allclose(y, exact(t), atol=1e-10)
    sampled = control.forced_response(model.discretize(0.1), even, np.ones(120)).outputs
    np.testing.assert_allclose(sampled, exact(even), atol=1e-10)


@pytest.mark.parametrize("dt", [1.0, 0.7, 30.0])
def test_the_sampled_mimo_model_equals_the_continuous_one(dt):
    fccu, t = ddr.plants.fccu(), np.arange(150) * dt
    u = pd.DataFrame(np.random.default_rng(1).normal(size=(150, 2)), t, list(fccu.inputs))
    sampled = fccu.discretize(dt)
    y = control.forced_response(sampled, t, u.to_numpy().T).outputs.T
    np.testing.assert_allclose(y, fccu.simulate(u)[sampled.output_labels], atol=1e-10)


def test_channels_add_around_the_operating_point():
    channels = {("y", "a"): control.tf([2], [1, 1]), ("y", "b"): (control.tf([-1], [2, 1]), 1.5)}
    model = ddr.TransferModel(channels, {"y": 10, "a": 1, "b": 5})
    y = model.simulate(pd.DataFrame({"a": 2.0, "b": 8.0}, index=[0.0, 100.0]))["y"]
    np.testing.assert_allclose(y, [10, 10 + 2 - 3])


def test_pade_approaches_the_exact_response():
    fccu, step = ddr.plants.fccu(), pd.DataFrame({"Tf": [1.0] * 90, "Ff": 0.0})
    errors = [
        (fccu.pade(n).simulate(step) - fccu.simulate(step)).abs().max().max() for n in (1, 4, 8)
    ]
    assert errors[0] > 2 * errors[1] > 4 * errors[2] > 0


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({}, "at least one"),
        ({("y", "u"): (control.tf([1], [1, 1]), -1)}, "dead time of channel"),
        ({("y", "u"): control.tf([1, 0], [1])}, "improper"),
        ({("y", "u"): control.tf([1], [1, 1], 0.1)}, "continuous time"),
        ({("y", "y"): control.tf([1], [1, 1])}, "'y' appears 2 times"),
    ],
)
def test_a_bad_channel_is_refused(channels, message):
    with pytest.raises(ValueError, match=message):
        ddr.TransferModel(channels)


def test_an_absurd_dead_time_is_refused_before_allocating():
    with pytest.raises(ValueError, match="check the time unit"):
        ddr.TransferModel({("y", "u"): (control.tf([1], [1, 1]), 1e9)}).discretize(1)
