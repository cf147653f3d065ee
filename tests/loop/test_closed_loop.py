import pickle

import control
import numpy as np
import pandas as pd
import pytest

import ddrlib as ddr

TANK, B = ddr.plants.cylindrical_tank(), 1 / 60 / (np.pi / 4)
LEVEL = ddr.PI("H", "F_o", -3.0, 12.0)
LOOP = ddr.ClosedLoop(
    TANK,
    [LEVEL],
    1.0,
    200,
    setpoints={"H": {20: 0.8}},
    disturbances={"F_i": {100: 2.2}},
    sigma={"H": 0.02, "F_i": 0.03},
)
BALANCE = ddr.LinearPredictor("H", {"H": [1], "F_i": [B], "F_o": [-B]})


def test_the_loop_and_its_costs_agree_with_python_control():
    run, z = LOOP.run(seed=3), control.tf("z")
    pi, tank = -3.0 * (1 + z / (z - 1) / 12), B / (z - 1)

    def response(system, signal):
        return control.forced_response(system, inputs=np.asarray(signal)).outputs

    target = run.setpoint["H"] - 0.6 - (run.raw - run.true)["H"]
    feed = run.true["F_i"] - 1.8
    H = (
        0.6
        + response(control.feedback(-tank * pi), target)
        + response(control.feedback(tank, -pi), feed)
    )
    np.testing.assert_allclose(run.true["H"], H, atol=1e-9)
    ise, isdu = (
        ((run.setpoint["H"] - H) ** 2).sum(),
        (np.diff(run.true["F_o"], prepend=1.8) ** 2).sum(),
    )
    assert (run.ise["H"], run.isdu["H"]) == pytest.approx((ise, isdu))
    assert run.cost(0.3, {"H": 0.7}) == pytest.approx(0.3 * ise + 0.7 * isdu)
    assert run.cost(1, 0, on="estimate") == pytest.approx(
        ((run.setpoint - run.raw)["H"] ** 2).sum()
    )
    assert run.mse["H"] == pytest.approx(((run.raw - run.true)["H"] ** 2).mean() / 0.02**2)


def test_perfect_feedforward_holds_the_level_and_costs_no_moves():
    ahead = ddr.PI("H", "F_o", -3.0, 12.0, feedforward={"F_i": [1.0]})
    run = LOOP.replace(controllers=[ahead], setpoints=None, sigma=None).run()
    assert run.cost(1, 1) < 1e-20 and run.true["F_o"].iloc[-1] == pytest.approx(2.2)


def test_limits_hold_and_a_wound_up_controller_overshoots_more():
    def run(anti_windup):
        pi = ddr.PI("H", "F_o", -3.0, 12.0, limits=(1.6, None), anti_windup=anti_windup)
        return LOOP.replace(controllers=[pi], disturbances=None, sigma=None).run().true

    assert run(True)["F_o"].min() == run(False)["F_o"].min() == 1.6
    assert run(False)["H"].max() > run(True)["H"].max() + 0.02


@pytest.mark.parametrize(
    "make",
    [
        lambda: ddr.EWMA({"H": 0.3}),
        lambda: ddr.MovingAverage({"H": 4}),
        lambda: ddr.PredictorCorrector(BALANCE, {"H": 0.02}, {"H": 0.005}),
        lambda: ddr.Kalman(BALANCE, {"H": 0.02}, {"H": 0.001}),
        lambda: ddr.NDDR(TANK.model, {"H": 0.02}),
    ],
    ids=["EWMA", "MovingAverage", "PredictorCorrector", "Kalman", "NDDR"],
)
def test_an_estimator_gives_the_same_numbers_in_the_loop_and_on_its_record(make):
    run = LOOP.run(make(), seed=1)
    np.testing.assert_allclose(
        run.reconciliation.estimate, make().run(run.raw).estimate, rtol=1e-12
    )
    assert run.isdu["H"] < LOOP.run(seed=1).isdu["H"]


class Smoother:
    level = None

    def step(self, t, sample):
        self.level = sample["H"] if self.level is None else 0.7 * self.level + 0.3 * sample["H"]
        return {"H": self.level}


def test_a_plain_python_filter_runs_in_the_same_loop_and_starts_afresh():
    own, expected = Smoother(), LOOP.run(ddr.EWMA({"H": 0.3}), seed=2).true
    for _ in range(2):
        np.testing.assert_allclose(LOOP.run(own, seed=2).true, expected)
    pd.testing.assert_frame_equal(
        LOOP.run(lambda t, sample: {}, seed=2).true, LOOP.run(seed=2).true
    )
    with pytest.raises(ValueError, match="Did you mean 'H'"):
        LOOP.run(lambda t, sample: {"h": 1.0})


def test_replicates_do_not_depend_on_the_workers():
    def experiment(seed):
        return LOOP.run(ddr.EWMA({"H": 0.3}), seed=seed).cost(1, 1)

    serial = ddr.replicate(experiment, 0, 6, jobs=1)
    assert len(set(serial)) == 6
    assert serial == ddr.replicate(experiment, 0, 6, jobs=3)
    assert serial == ddr.replicate(experiment, 0, 6, jobs=2, processes=True)
    assert pickle.loads(pickle.dumps(LOOP)).run(seed=1).cost(1, 1) == LOOP.run(seed=1).cost(1, 1)


def test_tuning_does_as_well_as_a_fine_grid():
    def cost(s):
        return LOOP.retuned({"H": s["gain"]}, {"H": s["time"]}).run(seed=0).cost(1, 0.1)

    best = ddr.tune(cost, {"gain": -1.0, "time": 30.0}, {"gain": (-20, -0.1), "time": (5, 100)})
    grid = [
        {"gain": g, "time": t} for g in -np.geomspace(0.5, 10, 25) for t in np.geomspace(5, 100, 15)
    ]
    assert best.cost == cost(best.values) <= min(map(cost, grid)) * (1 + 1e-4)
    assert best.evaluations < len(grid)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controllers": [ddr.PI("h", "F_o", 1, 1)]}, "unknown controlled variable 'h'"),
        ({"controllers": [LEVEL, LEVEL]}, "appears 2 times"),
        ({"disturbances": {"F_o": {1: 2}}}, "unknown disturbance 'F_o'"),
        ({"setpoints": {"H": 0.7}}, "must map times to values"),
        ({"dt": 0}, "dt must be positive"),
        ({"bias": {"F_o": 1}}, "needs a sigma"),
    ],
)
def test_a_bad_loop_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        LOOP.replace(**changes)


def test_a_seed_gives_the_same_noise_whatever_ran_before():
    def noise(loop, seed):
        run = loop.run(seed=seed)
        return (run.raw - run.true)[["H", "F_i"]].to_numpy()

    retuned, rng = LOOP.retuned({"H": -2.0}), np.random.default_rng(1)
    for loop, seed in [(LOOP, 1), (retuned, 1), (retuned, 2), (LOOP, 1), (LOOP, rng)]:
        draws = np.random.default_rng(1 if seed is rng else seed).standard_normal((201, 2))
        np.testing.assert_allclose(noise(loop, seed), draws * [0.02, 0.03], atol=1e-12)
    assert not np.allclose(noise(LOOP, rng), noise(LOOP, rng))  # a generator moves on
    assert not noise(LOOP.replace(sigma=None), 1).any()


def test_steps_act_from_their_time_in_any_order():
    steps = {7.5: 2.0, -3: 1.7, 0.3 * 10: 1.9, 999: 5.0}
    feed = LOOP.replace(disturbances={"F_i": steps}, duration=9).run().true["F_i"]
    assert feed.tolist() == [1.7] * 3 + [1.9] * 5 + [2.0] * 2
    assert (LOOP.replace(disturbances={"F_i": {}}).run().true["F_i"] == 1.8).all()
