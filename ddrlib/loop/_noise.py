"""Synthetic measurement noise."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ddrlib._checks import Seed, by_name, column_values


def add_noise(true: pd.DataFrame, sigma: Mapping[str, float], seed: Seed) -> pd.DataFrame:
    """Turn true values into synthetic readings by adding white Gaussian noise.

    Parameters
    ----------
    true : DataFrame
        The true values.
    sigma : mapping of str to float
        The noise's standard deviation for each measured column, in that column's unit. Other
        columns stay exact.
    seed : int or numpy.random.Generator

    Returns
    -------
    DataFrame
        A copy of `true` with the noise added.
    """
    sigma = by_name(sigma, true.columns, or_zero=True)
    noise = np.random.default_rng(seed).standard_normal((len(true), len(sigma)))
    raw = true.copy()
    raw[list(sigma)] = column_values(true, list(sigma)) + noise * list(sigma.values())
    return raw
