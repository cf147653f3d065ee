"""Repeating an experiment over independent noise sequences."""

from __future__ import annotations

import numpy as np

from ddrlib._checks import Seed, whole


def generators(seed: Seed, count: int) -> list[np.random.Generator]:
    """Make independent random generators, one for each replicate.

    Parameters
    ----------
    seed : int or numpy.random.Generator
    count : int
        How many. The first ones are the same whatever the count.

    Returns
    -------
    list of numpy.random.Generator
    """
    return np.random.default_rng(seed).spawn(whole(count, "the number of replicates"))
