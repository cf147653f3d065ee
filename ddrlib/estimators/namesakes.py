"""First guesses for the variables without a reading, from the readings of the others."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ddrlib.checks import Array

# What two names have in common, the most telling first: an ending such as _Cu, the letters before a
# number or an underscore, and the first letter.
KINDS = (r".*_(?!in$|out$)(\D\w*)$", r"([^\d_]+)[\d_]", r"(.)")


def first_guesses(names: Sequence[str], y: Array, given: Array) -> Iterator[Array]:
    """Yield starts for a search, the most promising first. `given` is NaN where it has none."""
    readings = np.abs(y[np.isfinite(y) & (y != 0)])
    sizes = np.quantile(readings, [0.5, 1, 0]).tolist() if len(readings) else []
    like_namesakes = _like_namesakes(names, y, KINDS)
    yield np.where(np.isnan(given), like_namesakes, given)
    yield like_namesakes  # a given guess may be a poor one too
    yield np.where(np.isnan(given), _like_namesakes(names, y, KINDS[-1:]), given)
    for size in (1.0, *sizes, -1.0):
        yield np.where(np.isnan(given), size, given)


def _like_namesakes(names: Sequence[str], y: Array, likenesses: Sequence[str]) -> Array:
    """Guess that ``TA7`` reads like ``TA5``, or else like ``TB1``, and ``F2_Cu`` like ``F1_Cu``.

    Where an equation has two roots, this favours the one among the other readings of its kind.
    """
    guess = np.full(len(y), np.nan)
    for likeness in likenesses:
        kinds = [found[1] if (found := re.match(likeness, str(name))) else None for name in names]
        medians = pd.Series(y).groupby(pd.Series(kinds, dtype=object)).transform("median")
        guess = np.where(np.isnan(guess), medians.to_numpy(float), guess)
    return np.where(np.isnan(guess) | (guess == 0), 1.0, guess)
