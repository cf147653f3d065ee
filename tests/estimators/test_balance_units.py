"""A change of unit or of origin in one variable changes nothing else in a steady-state balance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import ddrlib as ddr
from ddrlib.files.results import write_results
from ddrlib.numerics.projection import Projection
from ddrlib.numerics.record import Record

pytestmark = pytest.mark.filterwarnings("ignore:.*failed:RuntimeWarning")
UNITS = [1e-9, 1.0, 1e9]
NAMES = [f"f{j + 1}" for j in range(10)]


def flowsheet(seed):
    """Return balances, sigmas, readings with NaN where there is no meter, and other units."""
    rng, A = np.random.default_rng(seed), np.zeros((6, len(NAMES)))
    for column in A.T:
        column[rng.choice(6, 2, replace=False)] = 1, -1
    y = np.where(rng.random(len(NAMES)) < 0.7, rng.uniform(-10, 70, len(NAMES)), np.nan)
    return A[1:], rng.uniform(0.5, 3, len(NAMES)), y, rng.choice(UNITS, 10), rng.choice(UNITS, 5)


def estimator(A, sigma, y, lower=-np.inf, upper=np.inf):
    read = ~np.isnan(y)
    network = ddr.Network.from_matrix(A)
    names = np.array(network.streams)
    bounds = dict(zip(names, np.c_[lower + 0 * sigma, upper + 0 * sigma], strict=True))
    steady = ddr.SteadyState(network, pd.Series(sigma[read], names[read]), bounds=bounds)
    return steady, pd.Series(y[read], names[read])


def reconcile(*problem):
    steady, sample = estimator(*problem)
    result = steady.run(sample.to_frame().T)
    return result.estimate.to_numpy()[0], result.sd.to_numpy()[0]


@pytest.mark.parametrize("seed", range(25))
def test_bounds_in_mixed_units(seed):
    A, sigma, y, unit, weight = flowsheet(seed)
    estimate, sd = reconcile(A, sigma, y, 0, 40)
    found = reconcile(weight[:, None] * A / unit, sigma * unit, y * unit, 0, 40 * unit)
    assert not np.isnan(estimate[~np.isnan(y)]).any()
    assert_allclose(found[0] / unit, estimate, atol=1e-5)
    assert_allclose(found[1] / unit, sd, atol=1e-6)


def test_bounds_with_a_large_offset():
    offset = np.array([1e9, 1e9, 0.0])
    y, upper = offset + np.array([10, 5, 7]), offset + np.array([np.inf, 4, np.inf])
    estimate, _ = reconcile(np.array([[1, -1, -1]]), np.ones(3), y, -np.inf, upper)
    assert_allclose(estimate - offset, [10.5, 4, 6.5], atol=1e-4)


@pytest.mark.parametrize("unit", UNITS)
def test_a_contradiction_fails_beside_a_network_of_any_size(unit):
    A, unit = np.kron(np.eye(2), [1, -1, -1]), np.repeat([unit, 1e9], 3)
    y = np.tile([10.0, 5, 7], 2) * unit
    assert np.isnan(reconcile(A, np.repeat([0, 1], 3) * unit, y)[0]).all()
    upper = np.array([np.inf, 1, 1, np.inf, np.inf, np.inf]) * unit
    assert np.isnan(reconcile(A, np.array([0, 1, 1, 1, 1, 1]) * unit, y, 0, upper)[0]).all()


@pytest.mark.parametrize("seed", range(10))
def test_gross_errors_in_mixed_units(seed):
    A, sigma, y, unit, weight = flowsheet(seed)
    plain = ddr.gross_errors(*estimator(A, sigma, y))
    found = ddr.gross_errors(*estimator(weight[:, None] * A / unit, sigma * unit, y * unit))
    assert (found.redundancy, found.suspects) == (plain.redundancy, plain.suspects)
    assert_allclose(found.statistic, plain.statistic)
    assert_allclose(found.glr["statistic"].sort_index(), plain.glr["statistic"].sort_index())


def test_a_sum_stays_unobservable_when_a_far_larger_unknown_cancels_in_it():
    A = sparse.csr_array([[1.0, -1.0, 0.0]])
    projection = Projection(A, np.zeros(3, bool), sparse.csr_array((3, 3)))
    variance = projection.variance(sparse.csr_array([[1e9, -1e9, 1e-9], [1e9, -1e9, 0.0]]))
    assert_allclose(variance, [np.nan, 0.0])


def test_a_covariance_in_mixed_units():
    unit, network = np.array(UNITS), ddr.Network.from_matrix([1 / np.array(UNITS) * [1, -1, -1]])
    V, y, a = np.eye(3) + 0.5, np.array([10.0, 5, 7]), np.array([1, -1, -1])
    covariance = pd.DataFrame(V * np.outer(unit, unit), NAMES[:3], NAMES[:3])
    data = pd.DataFrame([y * unit], columns=NAMES[:3])
    found = ddr.SteadyState(network, covariance=covariance).run(data).estimate / unit
    assert_allclose(found, [y - V @ a * (a @ y) / (a @ V @ a)])
    covariance.iloc[0, 1] = covariance.iloc[1, 0] = 2e-9
    with pytest.raises(ValueError, match="positive definite"):
        ddr.SteadyState(network, covariance=covariance)


def test_written_results_keep_the_digits_behind_an_offset(tmp_path):
    record = Record.blank(np.zeros(1), 2)
    record.estimate[0], record.sd[0] = [1e9 + 1 / 3, 1 / 3], 0.1
    write_results(tmp_path / "out.csv", pd.Index([0.0]), ["a", "b"], record)
    cells = (tmp_path / "out.csv").read_text().splitlines()[1].split(",")
    assert (float(cells[1]), float(cells[4])) == (1000000000.3333, 0.3333333333)


EQUATIONS = {
    "product": lambda a, b, c, z: (a * b - z, z - c),
    "square": lambda a, b, c, z: (a + b - z**2, z * a - c),
    "exponential": lambda a, b, c, z: (np.exp(a / 2) - z, z * b - c),
    "logarithm": lambda a, b, c, z: (np.log(z) - a / 2, z * b - c),
}


def nonlinear(name, unit, offset, guess):
    def equalities(v):
        return EQUATIONS[name](*(np.array([v[key] for key in "abcz"]) - offset) / unit)

    sigma = dict(zip("abc", 0.1 * unit, strict=False))
    steady = ddr.SteadyState(None, sigma, equalities=equalities, initial={"z": guess})
    result = steady.run(pd.DataFrame([([2.0, 3.0, 6.5, 0] * unit + offset)[:3]], columns=[*"abc"]))
    return np.r_[(result.estimate.iloc[0] - offset) / unit, result.sd.iloc[0] / unit]


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("variable", [0, 3])
@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e5), (1, 1e9)])
def test_a_nonlinear_solution_is_right_or_missing(name, variable, unit, offset):
    units, offsets = np.ones(4), np.zeros(4)
    expected = nonlinear(name, units, offsets, 1.0)
    units[variable], offsets[variable] = unit, offset
    for guess in (1.0, units[3] + offsets[3]):
        found = nonlinear(name, units, offsets, guess)
        other_root = name == "square" and found[3] < 0
        if not (other_root or (np.isnan(found).all() and (offset or guess == 1.0))):
            assert_allclose(found, expected, atol=1e-3)
