import contextlib
import dataclasses

import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddrlib as ddr
from ddrlib.workflow.prepare import prepare

# Format 1, as released. It must open in every later version.
BALANCES = """\
format = 1
time_unit = "h"
[sigma]
F1 = 0.5
F2 = "2%"
PT4.Level = "auto"
[nodes.tank1]
in = ["F1"]
out = ["F2", "F3"]
holdup = "PT4.Level"
area = 1017.9
"""
# Format 2, likewise.
DESCRIBED = """\
format = 2
[tags]
F1 = { column = "FI-101.PV", unit = "t/h" }
PT4.Level = { unit = "m", deadband = 0.05 }
[sigma]
F1 = 0.5
F2 = { percent = 2, floor = 0.1 }
PT4.Level = { percent = 1 }
[bounds]
F1 = [0, inf]
PT4.Level = [-inf, 4.5]
[nodes.tank1]
in = ["F1"]
out = ["F2", "F3"]
holdup = "PT4.Level"
"""
TRANSFER = """\
[sigma]
T1 = 0.1
[operating_point]
T1 = 21.0
[[transfer]]
input = "Q1"
output = "T1"
num = [0.7]
den = [150.0, 1.0]
delay = 15.0
"""
NONLINEAR = """\
format = 2
components = ["Cu"]
[tags]
recovery = { unit = "%" }
[sigma]
F = 1
C = "2%"
F_Cu = 0.1
TI.out = 0.5
"TI-1 in" = 0.5
[bounds]
UA = [0, inf]
[nodes.cell]
in = ["F"]
out = ["C", "T"]
[constants]
cp = 4.19
air.T = 20
[parameters]
UA = 3
[equations]
heat = "F * cp * (TI.out - 'TI-1  in') = Q"
duty = "Q = UA * (air.T - TI.out)"
[derived]
recovery = "100 * C * C_Cu / (F * F_Cu)"
[[correlation]]
between = ["F", "C"]
rho = 0.2
"""
RATES = """\
[Sigma]
PT4.Level = 0.01
feed = 0
[Parameters]
valve = 0.1
[Rates]
PT4.Level = "feed - valve * sqrt(PT4.Level)"
"""
SPLITTER = '[sigma]\nF = 1\na = 1\n[nodes.n]\nin = ["F"]\nout = ["a", "b"]\n'


def correlation(first, second, rho):
    return f'[[correlation]]\nbetween = ["{first}", "{second}"]\nrho = {rho}\n'


def with_sigma(line):
    return NONLINEAR.replace("[sigma]", f"[sigma]\n{line}")


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_text(text, encoding)
        return ddr.load_model(tmp_path / "model.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_balances_of_format_1_load_and_survive_saving(load, tmp_path, encoding):
    load(BALANCES, encoding).save(tmp_path / "again.toml")
    file = ddr.load_model(tmp_path / "again.toml")
    assert (file.sigma, file.time_unit) == ({"F1": 0.5, "F2": "2%", "PT4.Level": "auto"}, "h")
    np.testing.assert_array_equal(file.model.matrix.toarray(), [[1, -1, -1]])
    assert file.model.accumulation.toarray() == 1017.9


def test_transfer_functions_of_format_1_load_and_survive_saving(load, tmp_path):
    load(TRANSFER).save(tmp_path / "again.toml")
    model = ddr.load_model(tmp_path / "again.toml").model
    system, delay = model.channels["T1", "Q1"]
    assert (system.dcgain(), system.poles()[0], delay) == pytest.approx((0.7, -1 / 150, 15))
    assert model.operating_point == {"T1": 21.0, "Q1": 0.0}


def test_format_2_loads_and_survives_saving(load, tmp_path):
    load(DESCRIBED).save(tmp_path / "again.toml")
    file = ddr.load_model(tmp_path / "again.toml")
    assert file.sigma == {"F1": 0.5, "F2": {"percent": 2, "floor": 0.1}, "PT4.Level": "1%"}
    assert file.bounds == {"F1": (0, np.inf), "PT4.Level": (-np.inf, 4.5)}
    assert (file.columns, file.deadbands) == ({"F1": "FI-101.PV"}, {"PT4.Level": 0.05})
    assert file.units == {"F1": "t/h", "PT4.Level": "m"}


@pytest.mark.parametrize(
    ("content", "version"),
    [
        ({}, 1),
        ({"sigma": {"F1": {"percent": 2}}}, 1),
        ({"sigma": {"F1": {"percent": 2, "floor": 1}}}, 2),
        ({"bounds": {"F1": (0, None)}}, 2),
        ({"units": {"F1": "t/h"}}, 2),
    ],
)
def test_a_file_is_saved_in_the_lowest_format_that_holds_it(load, tmp_path, content, version):
    dataclasses.replace(load(BALANCES), **content).save(tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text().startswith(f"format = {version}\n")


def test_equations_load_and_survive_saving(load, tmp_path):
    load(NONLINEAR).save(tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text().startswith("format = 2\n")
    file = ddr.load_model(tmp_path / "again.toml")
    assert file.tags == [
        *["F", "C", "T", "F_Cu", "C_Cu", "T_Cu", "TI.out", "TI-1 in", "Q"],
        *["UA", "recovery"],
    ]
    assert (file.correlations, file.bounds) == ({("F", "C"): 0.2}, {"UA": (0, np.inf)})
    assert file.model.parameters == {"UA": 3}
    scope = file.model.scope(dict(zip(file.tags, range(1, 11), strict=False)))
    misses = {name: balance.evaluate(scope) for name, balance in file.model.balances.items()}
    assert misses == pytest.approx({"cell": -4, "cell (Cu)": -24, "heat": -13.19, "duty": -121})
    assert scope["recovery"] == 250


def test_rates_load_and_survive_saving(load, tmp_path):
    load(RATES).save(tmp_path / "again.toml")
    model = ddr.load_model(tmp_path / "again.toml").model
    assert (model.states, model.inputs, model.network) == (("PT4.Level",), ("feed",), None)


def test_a_correlation_alone_makes_equations_of_a_network(load):
    network = load(SPLITTER).model
    in_python = ddr.ModelFile(network, {"F": 1, "a": 1}, correlations={("F", "a"): -0.5})
    for file in in_python, load(SPLITTER + correlation("F", "a", -0.5)):
        assert file.model.network.streams == network.streams
        assert file.correlations == {("F", "a"): -0.5}


def test_empty_sections_change_nothing(load):
    empty = "[equations]\n[rates]\n[derived]\n[constants]\n[parameters]\n[[correlation]]\n"
    assert isinstance(load(f"components = []\n{SPLITTER}{empty}").model, ddr.Network)
    assert isinstance(load(TRANSFER + empty).model, ddr.TransferModel)


def test_correlations_are_accepted_just_when_their_eigenvalues_are_positive():
    rng, tags = np.random.default_rng(0), list("abcde")
    network, outcomes = ddr.Network({"n": {"in": tags}}), set()
    for _ in range(60):
        half = np.triu(rng.uniform(-0.9, 0.9, (5, 5)) * (rng.random((5, 5)) < 0.5), 1)
        pairs = {(tags[i], tags[j]): half[i, j] for i, j in np.argwhere(half)}
        is_possible = np.linalg.eigvalsh(np.eye(5) + half + half.T).min() > 0
        outcomes.add(is_possible)
        with contextlib.nullcontext() if is_possible else pytest.raises(ValueError, match="contra"):
            ddr.ModelFile(network, dict.fromkeys(tags, 1), correlations=pairs)
    assert outcomes == {True, False}


@pytest.mark.parametrize("other", ["b", "V1"])
def test_an_unquoted_tag_may_end_like_a_key(load, other):
    nodes = f'[nodes.n]\nin = ["V1.percent"]\nout = ["V1.floor", "{other}"]'
    file = load(f"[sigma]\nV1.percent = 2\nV1.floor = 0.1\n{nodes}")
    assert file.sigma == {"V1.percent": 2, "V1.floor": 0.1}


def test_awkward_names_survive_saving(tmp_path):
    name = 'T "hot" \\ °C [a.b]\x7f'
    ddr.ModelFile(ddr.TransferModel({(name, "u"): control.tf(1, [1, 1])}), {name: 1}).save(
        tmp_path / "m.toml"
    )
    assert ddr.load_model(tmp_path / "m.toml").sigma == {name: 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BALANCES.replace("format = 1", "format = 3\nnew = 1"), "has format 3"),
        (BALANCES.replace("holdup", "holdpu"), r"\[nodes.tank1\].*Did you mean 'holdup'"),
        (BALANCES.replace("F1 = ", "F11 = "), r"\[sigma\].*Did you mean 'F1'"),
        (BALANCES.replace("0.5", "-0.5"), r"\[sigma\] F1 must be"),
        (BALANCES.replace('"2%"', "2%"), r"line 5.*needs quotes"),
        (BALANCES.replace('"h"', '"fortnights"'), "unknown time_unit"),
        (BALANCES.replace('"h"', "[1]"), "unknown time_unit"),
        (BALANCES.replace('["F1"]', "[true]"), "in must hold a tag's name"),
        (BALANCES + TRANSFER[TRANSFER.index("[[") :], "not both"),
        (TRANSFER + "[derived]\nrise = 'T1 - 21'", "'derived' cannot be used beside"),
        ("[sigma]\na = 1\n[derived]\nb = 'a'", r"needs \[nodes.NAME\] tables, \[equations"),
        (with_sigma("cp = 1"), r"\[sigma\] cp is a constant"),
        (with_sigma("UA = 1"), r"\[sigma\] UA is a parameter"),
        (with_sigma("recovery = 1"), r"\[sigma\] recovery is in \[derived"),
        (with_sigma("components = ['Zn']"), r"top of the file, not under \[sigma"),
        (NONLINEAR.replace("UA = [", "recovery = ["), r"\[bounds\] recovery.*under \[equations"),
        (NONLINEAR.replace("* cp *", "* cp "), r"\[equations\] heat, character 5"),
        (NONLINEAR + "[Equations]\nmore = 'Q = 1'", "'equations' appears 2 times"),
        (NONLINEAR.replace("duty =", "a.b = 'Q = 1'\n'a.b' ="), "has a.b twice"),
        (NONLINEAR.replace("duty =", "odd = 'cp = 4'\nduty ="), "odd has no variable"),
        (NONLINEAR.replace('["Cu"]', "[true]"), "components must hold each component's name"),
        (NONLINEAR.replace("4.19", "'hot'"), r"\[constants\] cp must be a number"),
        (NONLINEAR.replace("rho = 0.2", "rho = 1"), "F and C: rho must be above -1 and below 1"),
        (NONLINEAR.replace("rho = 0.2", ""), "number 1 lacks the key 'rho'"),
        (NONLINEAR + correlation("C", "F", 0.1), "number 2 repeats C and F"),
        (NONLINEAR + correlation("C", "C", 0.1), "two different tags"),
        (NONLINEAR + correlation("C", "T", 0.1), r"\[sigma\] does not list: 'T'"),
        (
            NONLINEAR + correlation("F", "F_Cu", 0.8) + correlation("C", "F_Cu", -0.8),
            "F, C, F_Cu contradict each other",
        ),
        (BALANCES + correlation("F1", "F2", 0.1), "needs a steady model"),
        (BALANCES + "[rates]\nPT4.Level = 'F1'", "PT4.Level already has a rate"),
        pytest.param("a = " + "[" * 5000 + "]" * 5000, "nested too deeply", id="deep"),
        (DESCRIBED.replace("floor", "flor"), r"\[sigma\] F2.*Did you mean 'floor'"),
        (DESCRIBED.replace("F2 = ", "F22 = "), r"\[sigma\].*'F22'. Did you mean 'F2'"),
        (DESCRIBED.replace("percent = 2, ", ""), "F2 lacks 'percent'"),
        (DESCRIBED.replace("0.1 }", "-0.1 }"), "F2 floor must be zero or positive"),
        (DESCRIBED.replace("[0, inf]", "[5, 0]"), "lower bound below its upper"),
        (DESCRIBED.replace("[0, inf]", "[0, nan]"), "lower bound below its upper"),
        (DESCRIBED.replace("[0, inf]", "0"), r"\[bounds\] F1 must be two numbers"),
        (DESCRIBED.replace("F1 = [", "F11 = ["), r"\[bounds\].*Did you mean 'F1'"),
        (DESCRIBED.replace("column", "colunm"), r"\[tags\] F1.*Did you mean 'column'"),
        (DESCRIBED.replace("F1 = {", "F11 = {"), r"\[tags\].*Did you mean 'F1'"),
        (DESCRIBED.replace("0.05", "'3%'"), "deadband must be a number"),
        (TRANSFER.replace("num = [0.7]\n", ""), "number 1 lacks the key 'num'"),
        (TRANSFER.replace("150.0, 1.0", "0.0"), "den that is not zero"),
        (TRANSFER.replace("15.0", "nan"), "delay must be a number"),
        (TRANSFER + TRANSFER[TRANSFER.index("[[") :], "number 2 repeats Q1 to T1"),
    ],
)
def test_a_bad_model_gets_its_place_and_a_suggestion(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    "text",
    [
        "time,FI-101.PV,F2 (kg/s),PT4.Level\n0,5,3,1\n1,5,3,1\n",
        "time,FI-101.PV,F2,PT4.Level\ns,t/h,[kg/s],m\n0,5,3,1\n1,5,3,1\n",
        "time,FI-101.PV,F2,PT4.Level\n0,5,3 kg/s,1\n1,5,3 kg/s,1\n",
        "time,tag,value,unit\n"
        + "".join(f"{t},FI-101.PV,5,t/h\n{t},F2,3,kg/s\n{t},PT4.Level,1,m\n" for t in (0, 1)),
    ],
)
def test_tags_find_their_columns_and_units(load, tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    readings = prepare(ddr.read_table(tmp_path / "data.csv"), load(DESCRIBED), None)
    assert readings.table["F1"].tolist() == [5, 5]
    assert readings.units == {"F1": "t/h", "F2": "kg/s", "PT4.Level": "m"}


VALUES = [
    "true",
    "[]",
    "{}",
    "[[]]",
    "nan",
    "-1",
    '""',
    '"cp"',
    '"Q = UA"',
    '["F", 1]',
    "{ a = 1 }",
]
KEYS = ["F", "cp", "UA", "recovery", '""', "a.b", '"a\\nb"', "components", "rho", "time_unit"]
TITLES = ["[rates]", "[derived]", "[constants]", "[correlation]", "[[equations]]", "[nodes.x]", ""]
LINES = st.sampled_from([*TITLES, *(f"{key} = {value}" for key in KEYS for value in VALUES)])


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 25), st.integers(0, 1), LINES), min_size=1, max_size=3))
def test_a_damaged_file_gets_one_line_or_survives_saving(tmp_path_factory, changes):
    lines, path = NONLINEAR.splitlines(), tmp_path_factory.getbasetemp() / "damaged.toml"
    for at, replaced, line in changes:
        lines[at : at + replaced] = [line]
    path.write_text("\n".join(lines))
    try:
        file, fault = ddr.load_model(path), None
    except ValueError as error:
        fault = str(error)
    if fault:
        assert len(fault.splitlines()) == 1
    else:
        file.save(path)
        assert sorted(ddr.load_model(path).tags) == sorted(file.tags)


def test_the_unmeasured_variables_are_listed_so_that_a_misspelling_shows(load):
    text = NONLINEAR.replace("* cp *", "* cpp *").replace("air.T - TI.out", "air.T - ti.out")
    file = load(text)
    data = pd.DataFrame(1.0, [0], [*file.sigma, "recovery"])
    assert prepare(data, file, None).notes == [
        "in the data but not in [sigma], so taken as unmeasured: ti.out",
        "without a sigma or a value, so unmeasured: cpp (did you mean cp?), "
        "ti.out (did you mean TI.out?), Q, C_Cu, T_Cu",
    ]


def test_a_table_that_was_read_can_be_edited(tmp_path):
    (tmp_path / "data.csv").write_text("time,F1\n0,5.5\n1,6.5\n")
    table = ddr.read_table(tmp_path / "data.csv")
    table.iloc[0] = 0.0
    assert table["F1"].tolist() == [0, 6.5]
