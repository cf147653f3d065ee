"""Bugs to plant, each with the part of `make test` that must catch it, and what that must say."""

from typing import NamedTuple


class Bug(NamedTuple):
    name: str
    path: str
    old: str  # stands exactly once in the file
    new: str
    test: str
    complaint: str


START = "notebooks/00_start_here.ipynb"
TIAN = "notebooks/01_tian_fccu_nddr.ipynb"
BAGAJEWICZ = "notebooks/02_bagajewicz_steady_vs_integral.ipynb"
KALMAN = "notebooks/06_bai4_kalman.ipynb"
TANKS = "notebooks/08_bai6_aann_tanks.ipynb"
GRINDING = "notebooks/11_bai_annex_b_grinding.ipynb"
CONSTANTS = "tests/plants/test_published.py"

BUGS = [
    # Plants
    Bug(
        "the cracker's g21 has a dead time of 17, not 27",
        "ddrlib/plants/fccu.py",
        old="27.0)",
        new="17.0)",
        test=TIAN,
        complaint="the curve has moved",
    ),
    Bug(
        "the column's weir is 57 mm high, not 51",
        "ddrlib/plants/column_balances.py",
        old="0.681, 0.051",
        new="0.681, 0.057",
        test=CONSTANTS,
        complaint="weir height",
    ),
    Bug(
        "the column's assumed pressure lag is 110 s, not 120",
        "ddrlib/plants/column.py",
        old="pressure_lag: float = 2.0",
        new="pressure_lag: float = 110 / 60",
        test=KALMAN,
        complaint="the curve has moved",
    ),
    # Estimators and plots
    Bug(
        "NDDR's window is one sample too short",
        "ddrlib/estimators/nddr.py",
        old="min(memory.samples[0] + 1, nddr.window)",
        new="min(memory.samples[0] + 1, nddr.window - 1)",
        test=START,
        complaint="the curve has moved",
    ),
    Bug(
        "the Kalman filter reports its variance as its standard deviation",
        "ddrlib/estimators/kalman_filter.py",
        old="variance[j] + added, not",
        new="(variance[j] + added) ** 2, not",
        test=KALMAN,
        complaint="3.66 is now",
    ),
    Bug(
        "the integral method's standard deviations are 5 % too small",
        "ddrlib/estimators/integral.py",
        old="self.sd = np.sqrt(",
        new="self.sd = 0.95 * np.sqrt(",
        test=BAGAJEWICZ,
        complaint="band 1: the curve has moved",
    ),
    Bug(
        "the band is drawn at one standard deviation, not two",
        "ddrlib/plots/series.py",
        old="sign * 2 * sd",
        new="sign * 1 * sd",
        test=START,
        complaint="band 1: the curve has moved",
    ),
    # Notebooks
    Bug(
        "the reconciled feed is scored against the wrong sample",
        TANKS,
        old='true[\\"F_i\\"].shift()',
        new='true[\\"F_i\\"].shift(2)',
        test=TANKS,
        complaint="the curve has moved",
    ),
    Bug(
        "a figure shows another noise sequence's readings",
        BAGAJEWICZ,
        old="raw=plant_readings[0]",
        new="raw=plant_readings[1]",
        test=BAGAJEWICZ,
        complaint="(flow $f_3$), line 1: the curve has moved",
    ),
    Bug(
        "a finding that fails is given an easier test",
        GRINDING,
        old="fines.between(0.9, 1.1)",
        new="fines.between(0.8, 1.2)",
        test=GRINDING,
        complaint="**Holds**",
    ),
    Bug(
        "a table loses its grade of evidence, and passes for independent",
        "data/published/bagajewicz/scoring.toml",
        old='in_view."*" = "On synthetic series; the flowsheet',
        new='notes."*" = "On synthetic series; the flowsheet',
        test=BAGAJEWICZ,
        complaint="the evidence was 'in view', and is now 'independent'",
    ),
    # Printed values
    Bug(
        "a typo in a printed value that differs from ours anyway",
        "data/published/bai6/text.csv",
        old="9.72e-4",
        new="9.27e-4",
        test=TANKS,
        complaint="the printed value was 9.72e-4",
    ),
    Bug(
        "a typo in the last digit of a value for which there are no data",
        "data/published/tian/table03.csv",
        old="2.8875",
        new="2.8876",
        test=TIAN,
        complaint="the printed value was 2.8875",
    ),
    Bug(
        "a typo in the last digit of a printed input that nothing uses",
        "data/published/bai4/table01.csv",
        old="117.4",
        new="117.5",
        test=KALMAN,
        complaint="data/published/bai4 has changed",
    ),
]
