"""A 5,000-stream network with standard deviations, beside the dense textbook formula."""

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.benchmarks._timing import best_time, show


def flowsheet(streams):
    """Synthetic: units in a chain, with bypasses and recycles that span up to 50 of them."""
    rng, m = np.random.default_rng(0), streams // 2
    sources = np.r_[np.arange(-1, m), rng.integers(0, m, streams - m - 1)]
    hops = np.r_[
        np.ones(m + 1, int),
        rng.integers(1, 51, streams - m - 1) * rng.choice([-1, 1], streams - m - 1),
    ]
    nodes = {f"n{i}": {"in": [], "out": []} for i in range(m)}
    for j, (source, target) in enumerate(zip(sources, sources + hops, strict=True)):
        for node, side in ((source, "out"), (target, "in")):
            if 0 <= node < m:
                nodes[f"n{node}"][side].append(f"f{j}")
    network = ddr.Network(nodes)
    sigma = pd.Series(rng.uniform(0.5, 2, streams), network.streams)
    return network, sigma, pd.DataFrame([rng.normal(100, 5, streams)], columns=network.streams)


def textbook(A, variance, y):
    """Bai's eq. 3 on dense arrays, using that V is diagonal and that only variances are wanted."""
    AV = A * variance
    gain = np.linalg.solve(AV @ A.T, AV)
    return y - gain.T @ (A @ y), np.sqrt(variance - np.einsum("ij,ij->j", AV, gain))


def reconcile(network, sigma, data):
    result = ddr.SteadyState(network, sigma).run(data)
    return result.estimate.iloc[0], result.sd.iloc[0]


def main():
    network, sigma, data = flowsheet(5000)
    A, variance, y = network.matrix.toarray(), sigma.to_numpy() ** 2, data.to_numpy()[0]
    dense, expected = best_time(lambda: textbook(A, variance, y), repeats=2)
    ours, found = best_time(lambda: reconcile(network, sigma, data))
    np.testing.assert_allclose(found, expected, atol=1e-7)
    show("dense formula", f"{dense:7.3f} s")
    show("SteadyState, built and run", f"{ours:7.3f} s, {dense / ours:.0f} times")
