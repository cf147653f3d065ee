"""NDDR beside other moving-horizon estimators, on Tian's reactor with a window of 10."""

import warnings

import numpy as np
import pandas as pd

import ddrlib as ddr
from tests.benchmarks._timing import best_time, show

WINDOW, DT = 10, 2.5
SIGMA = dict.fromkeys(["A", "T", "A0", "T0"], 0.05)


def as_tuple(x, u, p):
    rate = 7.86e12 * np.exp(-140.9 / x[1]) * x[0]
    dA = 0.01 * (u[0] - x[0]) - rate
    dT = 0.01 * (u[1] - x[1]) + 0.27 * rate - 0.005 * (x[1] - 3.4)
    return dA, dT


def as_array(x, u, p):
    A, T = x
    A0, T0 = u
    rate = 7.86e12 * np.exp(-140.9 / T) * A
    return np.array([0.01 * (A0 - A) - rate, 0.01 * (T0 - T) + 0.27 * rate - 0.005 * (T - 3.4)])


def build(rhs):
    return ddr.OdeModel(rhs, ["A", "T"], ["A0", "T0"], bounds={"A": (0, None)})


def readings():
    t = np.arange(101) * DT
    feed = pd.DataFrame({"A0": np.where(t < 75, 6.5, 7.5), "T0": 3.5}, index=t)
    return ddr.add_noise(build(as_tuple).simulate(feed, {"A": 0.15247, "T": 4.60922}), SIGMA, 0)


def do_mpc_estimator(raw):
    """The same problem in do-mpc: the feed as constant states, and no arrival cost."""
    warnings.filterwarnings("ignore", module="do_mpc|casadi")
    import casadi
    import do_mpc

    model = do_mpc.model.Model("continuous")
    A, T, A0, T0 = (model.set_variable("_x", name) for name in SIGMA)
    rate = 7.86e12 * casadi.exp(-140.9 / T) * A
    dT = 0.01 * (T0 - T) + 0.27 * rate - 0.005 * (T - 3.4)
    for name, rhs in zip(SIGMA, [0.01 * (A0 - A) - rate, dT, 0 * A0, 0 * T0], strict=True):
        model.set_rhs(name, rhs)
        model.set_meas(f"{name}_read", model.x[name], meas_noise=True)
    model.setup()
    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = WINDOW, DT, True
    mhe.settings.supress_ipopt_output()
    mhe.set_default_objective(np.zeros((4, 4)), np.eye(4) / 0.05**2)
    mhe.bounds["lower", "_x", "A"] = 0.0
    mhe.setup()

    def run():
        mhe.reset_history()
        mhe.x0 = raw.iloc[0].to_numpy()
        mhe.set_initial_guess()
        return np.array([mhe.make_step(y[:, None]).ravel() for y in raw.to_numpy()])

    return run


def main():
    raw = readings()
    peer, expected = best_time(do_mpc_estimator(raw), repeats=3)
    show("do-mpc", f"{peer / len(raw) * 1e3:8.3f} ms a sample")
    for rhs in (as_tuple, as_array):
        nddr = ddr.NDDR(build(rhs), SIGMA, WINDOW)
        ours, estimate = best_time(lambda nddr=nddr: nddr.run(raw).estimate, repeats=30)
        gap = np.abs(estimate.to_numpy() - expected)[WINDOW:].max()
        assert gap < 0.01, gap
        show(
            f"NDDR.run, model {rhs.__name__}",
            f"{ours / len(raw) * 1e3:8.3f} ms a sample, {peer / ours:4.0f} times; "
            f"largest difference {gap:.4f}",
        )
