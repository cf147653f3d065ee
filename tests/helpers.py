"""Checks that several test modules share."""

import numpy as np
import pandas as pd


def rms(error):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(error, dtype=float)))))


def assert_step_equals_run(estimator, data):
    whole = estimator.run(data)
    estimator.reset()
    rows = [
        estimator.step(t, sample)
        for t, sample in zip(data.index, data.to_dict("records"), strict=True)
    ]
    for table in ("estimate", "sd", "flags", "parameters"):
        stepped = pd.concat([getattr(row, table) for row in rows]).set_axis(data.index)
        pd.testing.assert_frame_equal(stepped, getattr(whole, table), check_exact=True)


def best_ewma_error(noisy, original):
    """The RMS error of the EWMA whose weight is best in hindsight."""
    weights = np.geomspace(0.005, 1, 80)
    return min(rms(noisy.ewm(alpha=a, adjust=False).mean() - original) for a in weights)
