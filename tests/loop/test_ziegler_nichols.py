import control
import numpy as np
import pytest

from ddrlib import ziegler_nichols

s = control.tf("s")


def test_reaction_curve_of_a_lag_and_of_an_integrator():
    assert ziegler_nichols(-4 / (20 * s + 2), 3) == pytest.approx((-1.5, 10))
    assert ziegler_nichols(0.5 / s, 1, dt=1) == pytest.approx((1.2, 5))


def test_it_gives_the_bottom_temperature_gain_of_bai():
    gain, _ = ziegler_nichols(0.0031 / (126 * s + 1), 28, dt=30)
    assert round(gain, 1) == 850.7


@pytest.mark.parametrize(
    ("system", "delay", "ultimate", "frequency"),
    [
        (1 / (s + 1) ** 3, 0, 8, np.sqrt(3)),
        (-2 / s, 3, -np.pi / 12, np.pi / 6),
        (1 / (s * (s + 1) * (s + 2)), 0, 6, np.sqrt(2)),
        ((1 - s) / (s + 1) ** 2, 0, 2, np.sqrt(3)),
        (1 / (s + 1), 3 * np.pi / 4, np.sqrt(2), 1),
    ],
)
def test_ultimate_gain_against_analytic_values(system, delay, ultimate, frequency):
    expected = 0.45 * ultimate, 2 * np.pi / frequency / 1.2
    assert ziegler_nichols(system, delay, method="ultimate_gain") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (1 / (s + 1), {}, "needs a dead time"),
        (1 / (s + 1), {"dead_time": -1}, "dead_time must be"),
        (1 / (s + 1) ** 2, {"dead_time": 1}, "first-order lag or an integrator"),
        (1 / (s + 1) ** 2, {"method": "ultimate_gain"}, "never reaches"),
        (1 / (s - 1), {"dead_time": 1}, "stable"),
        (s / (s + 1), {"dead_time": 1}, "no steady-state gain"),
        (control.tf([1], [1, -0.5], 1), {}, "continuous time"),
        (1 / s, {"method": "ultimate"}, "Did you mean"),
    ],
)
def test_errors_name_the_cause(system, options, message):
    with pytest.raises(ValueError, match=message):
        ziegler_nichols(system, **options)
