"""The parser, against Python's own arithmetic, and against text that is meant to break it."""

import math
import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ddrlib.models.expressions import DEEPEST, FUNCTIONS, LONGEST, parse
from ddrlib.models.program import Program

VALUES = {"a": 1.7, "F_2": -0.4, "e": 3.0, "é": 0.25}
PYTHON = {name: getattr(math, name, None) for name in FUNCTIONS} | {
    "abs": abs,
    "min": min,
    "max": max,
}
SPACE = st.sampled_from(["", " ", "\t "])


def longer(formulas):
    """Join formulas without brackets too, so that precedence decides."""
    return st.one_of(
        st.tuples(formulas, SPACE, st.sampled_from(["+", "-", "*", "/", "**"]), SPACE, formulas),
        st.tuples(st.sampled_from("+-"), formulas),
        st.tuples(
            st.sampled_from(["", *list(FUNCTIONS)[:-2]]), st.just("("), formulas, st.just(")")
        ),
        st.tuples(
            st.sampled_from(["min(", "max("]), formulas, st.just(","), formulas, st.just(")")
        ),
    ).map("".join)


LEAVES = st.sampled_from([*VALUES, "2.", ".5", "1.0", "3e0", "1.5E-1", "1e+1"])
FORMULAS = st.recursive(LEAVES, longer, max_leaves=8)


def in_python(text):
    """Return Python's value of a formula that this test has made; None if it has no real one."""
    try:
        value = eval(text, {"__builtins__": {}}, PYTHON | VALUES)
    except (ArithmeticError, ValueError, TypeError):
        return None
    return value if isinstance(value, float) else None


@settings(max_examples=300)
@given(FORMULAS)
@example("-a**2.")
@example("2.**-a**2.")
@example("a/e/2.-e-a")
def test_a_formula_has_the_value_that_python_gives_it(text):
    formula, values = parse(text, "here"), {name: np.float64(x) for name, x in VALUES.items()}
    x = np.array(list(VALUES.values()))
    with np.errstate(all="ignore"):
        value = formula.evaluate(values)
        from_table = Program(list(VALUES), {}).function([formula])(x[:2], x[2:3], x[3:])[0]
    if (expected := in_python(text)) is not None and np.isfinite(value):
        assert (value, from_table) == pytest.approx((expected, expected), rel=1e-6, abs=1e-9)
    elif expected is not None and math.isfinite(expected):
        assert re.search(r"abs.*\*\*", text)  # Python has gone through a complex number


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_pythons(name):
    text = f"{name}(F_2, a)" if name in ("min", "max") else f"{name}(a)"
    x, formula = np.array(list(VALUES.values())), parse(text, "here")
    assert formula.evaluate(VALUES) == pytest.approx(in_python(text))
    assert Program(list(VALUES), {}).function([formula])(x, x[:0], x[:0]) == pytest.approx(
        in_python(text)
    )


PIECES = [
    *"+-*/()=,.'\"^[]_ \n\\;:#eE0159aé²٣\0",
    "**",
    "sqrt",
    "min",
    "1e999",
    "__import__",
    "lambda",
]


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12),
    st.booleans(),
)
def test_any_text_is_a_formula_or_one_line_that_names_the_place(text, is_equation):
    try:
        formula, fault = parse(text, "[equations] heat", is_equation=is_equation), None
    except ValueError as error:
        fault = str(error)
    if fault:
        assert re.fullmatch(r"\[equations\] heat, character \d+ \(.+\): .+", fault)
        assert len(fault.splitlines()) == 1
    else:
        with np.errstate(all="ignore"):
            assert isinstance(formula.evaluate(dict.fromkeys(formula.names, np.float64(2))), float)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = b^2", r"character 6 .*write \*\* for a power"),
        ("a = 2 b", r"character 7 .*operator such as \* is missing"),
        ("a = 2,5", "decimal point"),
        ("a = (b + 1", "its end.*not closed"),
        ("a = b)", "was not opened"),
        ("a == b", "single ="),
        ("a = b = c", "only one ="),
        ("a + b", "needs = and a right side"),
        ("a <= b", "limits belong in the bounds"),
        ("a = sqr(b)", "Did you mean 'sqrt'"),
        ("a = min(b)", "takes two values"),
        ("a = ' '", "name in quotes is empty"),
        ("a = 'FI-101 + 1", "quote is not closed"),
        ("a = b²", r"character 6 .*write \*\* for a power"),
        ("a = 1e999", "too large"),
        ("a = __import__('os').getcwd()", "unknown function"),
        pytest.param("a = " + "(" * 4000 + "b" + ")" * 4000, f"{DEEPEST} deep", id="brackets"),
        pytest.param("a = " + "-" * 9000 + "b", f"{DEEPEST} deep", id="signs"),
        pytest.param("a = " + "9**" * 3000 + "9", f"{DEEPEST} deep", id="powers"),
        pytest.param("a = " + "b+" * LONGEST + "b", "split it", id="long"),
    ],
)
def test_a_slip_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text, "here", is_equation=True)


def test_huge_work_is_not_done():
    with np.errstate(all="ignore"):
        assert parse("9**9**9**9", "here").evaluate({}) == np.inf
    assert parse("+".join(["1"] * 5000), "here").evaluate({}) == 5000


def test_a_word_processors_signs_are_read():
    assert parse("\u2018T 2\u2019 \u2013 1", "here").evaluate({"T 2": 3}) == 2


def test_names_may_have_dots_or_quotes():
    assert parse("PT4.Level * 'FI-101  (a=b)' - e\u0301", "").names == [
        "PT4.Level",
        "FI-101 (a=b)",
        "é",
    ]
