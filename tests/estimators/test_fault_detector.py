import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import ddrlib as ddr

SIGMA = dict.fromkeys("abc", 0.1)


def readings(seed, count=10000):
    flow = np.random.default_rng(seed + 100).uniform(1, 3, count)
    return ddr.add_noise(pd.DataFrame(dict.fromkeys(SIGMA, flow)), SIGMA, seed)


@pytest.fixture(scope="module")
def network():
    return ddr.AANN.train(readings(0, 600), SIGMA, hidden=(3, 2, 3), rounds=1)


def test_false_alarms_come_at_the_stated_rate(network):
    detector = ddr.FaultDetector(network, readings(1), 0.05)
    assert detector.run(readings(2))["alarm"].mean() == pytest.approx(0.05, abs=0.012)
    # Three meters on one flow leave two degrees of freedom, and the network's error a third.
    assert chi2.isf(0.05, 2) < detector.threshold < chi2.isf(0.05, 4)


@pytest.mark.parametrize("meter", SIGMA)
def test_names_the_biased_meter(network, meter):
    data = readings(3, 500)
    data[meter] -= 0.4
    found = ddr.FaultDetector(network, readings(1), window=5).run(data)
    assert (found["suspect"] == meter).mean() > 0.9


def test_refuses_too_short_a_record(network):
    with pytest.raises(ValueError, match="too few"):
        ddr.FaultDetector(network, readings(1, 50))
