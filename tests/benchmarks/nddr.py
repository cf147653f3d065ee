"""NDDR beside other moving-horizon estimators: Tian's reactor, 30 tanks, and stiff kinetics."""

import itertools
import warnings

import control
import numpy as np
import pandas as pd
from control import optimal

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


def python_control_estimator(raw):
    """python-control's estimator, which wants a discrete model: RK4 in four sub-steps."""

    def update(t, x, u, params):
        y, h = np.array(x[:2]), DT / 4
        for _ in range(4):
            k1 = as_array(y, x[2:], None)
            k2 = as_array(y + h / 2 * k1, x[2:], None)
            k3 = as_array(y + h / 2 * k2, x[2:], None)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + as_array(y + h * k3, x[2:], None))
        return np.r_[y, x[2:]]

    # It needs a disturbance input; ours has no effect, so it stays at zero.
    system = control.nlsys(update, lambda t, x, u, params: x, inputs=1, outputs=4, states=4, dt=DT)
    cost = optimal.gaussian_likelihood_cost(system, np.eye(1), np.eye(4))
    problem = optimal.OptimalEstimationProblem(
        system,
        np.arange(WINDOW) * DT,
        cost,
        disturbance_indices=[0],
        minimize_options={"ftol": 1e-9},
    )

    def run():
        estimates, guess = [], raw.iloc[:WINDOW].to_numpy().T
        for k in range(WINDOW, len(raw) + 1):
            y, none = raw.iloc[k - WINDOW : k].to_numpy().T, np.zeros((0, WINDOW))
            found = problem.compute_estimate(
                y, none, initial_guess=(guess, np.zeros((1, WINDOW))), print_summary=False
            )
            guess = found.states
            estimates.append(guess[:, -1])
        return np.array(estimates)

    return run


def gekko_estimator(raw):
    """GEKKO's moving-horizon mode, solved on this machine."""
    from gekko import GEKKO

    def run():
        m, estimates = GEKKO(remote=False), []
        m.time = np.arange(WINDOW + 1) * DT  # GEKKO leaves the first point out of the objective
        A, T, A0, T0 = x = [m.Var(value, fixed_initial=False) for value in raw.iloc[0]]
        data, weight = [m.Param(np.zeros(WINDOW + 1)) for _ in x], m.Param([0] + [1] * WINDOW)
        rate = m.Intermediate(7.86e12 * m.exp(-140.9 / T) * A)
        m.Equations([A0.dt() == 0, T0.dt() == 0, A.dt() == 0.01 * (A0 - A) - rate])
        m.Equation(T.dt() == 0.01 * (T0 - T) + 0.27 * rate - 0.005 * (T - 3.4))
        m.Minimize(weight * sum((v - y) ** 2 for v, y in zip(x, data, strict=True)) / 0.05**2)
        m.options.IMODE, m.options.NODES, m.options.TIME_SHIFT = 5, 2, 0
        for k in range(WINDOW, len(raw) + 1):
            for parameter, name in zip(data, SIGMA, strict=True):
                parameter.value = np.r_[0.0, raw[name].iloc[k - WINDOW : k]]
            m.solve(disp=False)
            estimates.append([v.value[-1] for v in x])
        m.cleanup()
        return np.array(estimates)

    return run


def tanks(x, u, p):
    rates, inflow = np.empty(len(x)), u[0]
    for i in range(len(x)):
        outflow = 0.5 * np.sqrt(x[i])
        rates[i] = inflow - outflow
        inflow = outflow
    return rates


def tanks_in_casadi(x, u):
    flows = [u[0], *(0.5 * level**0.5 for level in x)]
    return [inflow - outflow for inflow, outflow in itertools.pairwise(flows)]


def robertson(x, u, p=None):
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return back - slow, slow - back - fast, fast


def do_mpc_for(ours, rates, sigma, window, raw, start):
    """Any model of ours in do-mpc, with known inputs and no arrival cost."""
    warnings.filterwarnings("ignore", module="do_mpc|casadi")
    import do_mpc

    model = do_mpc.model.Model("continuous")
    x = [model.set_variable("_x", name) for name in ours.states]
    u = [model.set_variable("_u", name) for name in ours.inputs]
    for name, rate in zip(ours.states, rates(x, u), strict=True):
        model.set_rhs(name, rate)
    for name in sigma:
        model.set_meas(f"{name}_read", model.x[name], meas_noise=True)
    for name in ours.inputs:
        model.set_meas(f"{name}_read", model.u[name], meas_noise=False)
    model.setup()
    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step = window, raw.index[1] - raw.index[0]
    mhe.settings.meas_from_data = True
    mhe.settings.supress_ipopt_output()
    weights = np.diag(1 / np.array(list(sigma.values())) ** 2)
    mhe.set_default_objective(np.zeros((len(x), len(x))), weights)
    for name, (lower, upper) in ours.bounds.items():
        mhe.bounds["lower", "_x", name], mhe.bounds["upper", "_x", name] = lower, upper
    mhe.setup()
    # It takes each reading with the inputs that led up to it.
    rows = raw[list(sigma)].join(raw[list(ours.inputs)].shift().bfill()).to_numpy()

    def run():
        mhe.reset_history()
        mhe.x0 = np.array(list(start.values()))
        mhe.set_initial_guess()
        return np.array([mhe.make_step(y[:, None]).ravel() for y in rows])

    return run


def beside_do_mpc(label, model, rates, sigma, window, inputs, start):
    true = model.simulate(inputs, start)
    raw, states = ddr.add_noise(true, sigma, 0), list(model.states)
    nddr = ddr.NDDR(model, sigma, window, initial={y: start[y] for y in states if y not in sigma})
    peer = do_mpc_for(model, rates, sigma, window, raw, start)
    theirs, expected = best_time(peer, repeats=2)
    ours, found = best_time(lambda: nddr.run(raw).estimate, repeats=20)
    gaps = (found[states] - expected)[list(sigma)].abs() / pd.Series(sigma)
    gap = gaps.iloc[2 * window :].max(axis=None)  # do-mpc pads its first windows
    assert gap < 0.2, (label, gap)
    show(f"do-mpc, {label}", f"{theirs / len(raw) * 1e3:8.3f} ms a sample")
    show(
        f"NDDR.run, {label}",
        f"{ours / len(raw) * 1e3:8.3f} ms a sample, {theirs / ours:4.0f} times do-mpc; "
        f"largest difference {gap:.3f} sigmas",
    )


def many_tanks():
    levels, t = [f"h{i}" for i in range(30)], np.arange(100.0)
    feed = pd.DataFrame({"feed": np.where(t < 20, 1.0, 1.2)}, t)
    model, sigma = ddr.OdeModel(tanks, levels, ["feed"]), dict.fromkeys(levels, 0.05)
    beside_do_mpc("30 tanks", model, tanks_in_casadi, sigma, 15, feed, dict.fromkeys(levels, 4.0))


def stiff_kinetics():
    start, times = {"A": 1.0, "B": 0.0, "C": 0.0}, pd.DataFrame(index=np.arange(101) * 10.0)
    # do-mpc's window starts a sample before its first reading, by which B has settled. The bound
    # keeps our first B as small, so that the two solve the same problem.
    bounds = {"A": (0, 1), "B": (0, 1e-4), "C": (0, 1)}
    model = ddr.OdeModel(robertson, list(start), bounds=bounds)
    beside_do_mpc("Robertson", model, robertson, {"A": 0.02, "C": 0.02}, 10, times, start)


def main():
    reactor()
    many_tanks()
    stiff_kinetics()


def reactor():
    raw, fastest = readings(), np.inf
    expected = ddr.NDDR(build(as_tuple), SIGMA, WINDOW).run(raw).estimate.to_numpy()
    # The two slow peers get the twelve windows around the step only.
    peers = [
        ("do-mpc", do_mpc_estimator, slice(0, None), WINDOW),
        ("python-control", python_control_estimator, slice(19, 40), 0),
        ("GEKKO", gekko_estimator, slice(19, 40), 0),
    ]
    for name, make, rows, skip in peers:
        seconds, found = best_time(make(raw.iloc[rows]), repeats=3 if name == "do-mpc" else 1)
        gap = np.abs(found - expected[rows][-len(found) :])[skip:].max()
        assert gap < 0.01, (name, gap)
        fastest = min(fastest, seconds / len(found))
        show(name, f"{seconds / len(found) * 1e3:8.3f} ms a sample; largest difference {gap:.4f}")

    samples = list(zip(raw.index, raw.to_dict("records"), strict=True))
    for rhs in (as_tuple, as_array):
        nddr = ddr.NDDR(build(rhs), SIGMA, WINDOW)

        def live(nddr=nddr):
            nddr.reset()
            return [list(nddr.step(t, sample).latest.values()) for t, sample in samples]

        for name, use in [("run", lambda nddr=nddr: nddr.run(raw).estimate), ("step", live)]:
            seconds, found = best_time(use, repeats=50)
            np.testing.assert_allclose(found, expected, atol=1e-6)
            each = seconds / len(raw)
            show(
                f"NDDR.{name}, model {rhs.__name__}",
                f"{each * 1e3:8.3f} ms a sample, {fastest / each:4.0f} times the fastest peer",
            )
