"""Arithmetic that a user has written as text. It is parsed here, and never run as code."""

from __future__ import annotations

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ddrlib.checks import unknown_name

LONGEST = 10_000  # characters
DEEPEST = 40  # brackets, signs and powers within each other

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": operator.neg,
}
FUNCTIONS: dict[str, np.ufunc] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "abs": np.fabs,
    "min": np.minimum,
    "max": np.maximum,
}
HINTS = {
    "^": "write ** for a power",
    ",": "write numbers with a decimal point",
    "%": "divide by 100 for a percentage",
    "<": "limits belong in the bounds",
    ">": "limits belong in the bounds",
    "[": "use round brackets",
    "×": "write * for a product",
    "·": "write * for a product",
    "²": "write ** for a power",
    "³": "write ** for a power",
    "'": "a quote is not closed",
}
# Word processors swap these in.
PLAIN = {0x2013: "-", 0x2212: "-", 0x2018: "'", 0x2019: "'"}
TOKEN = re.compile(
    r"""(?P<number> (?:[0-9]+\.?[0-9]* | \.[0-9]+) (?:[eE][-+]?[0-9]+)? )
      | (?P<name> [^\W\d²³][^\W²³]* (?:\.[^\W²³]+)* )
      | (?P<quoted> '[^']+' )
      | (?P<sign> \*\* | \S )""",
    re.VERBOSE,
)


class Step(NamedTuple):
    """Fetch a "number" or a "name", or "apply" an operator or a function to the latest values."""

    kind: str
    what: Any
    arguments: int = 0


@dataclass(frozen=True)
class Expression:
    """A formula as steps in reverse Polish order: ``a + 2 * b`` is a, 2, b, multiply, add."""

    steps: tuple[Step, ...]
    text: str = ""  # as the user wrote it

    @classmethod
    def of(cls, term: Expression | str | float) -> Expression:
        """Return the expression that is just one name or number."""
        if isinstance(term, Expression):
            return term
        return cls((Step("name", term) if isinstance(term, str) else Step("number", float(term)),))

    @property
    def names(self) -> list[str]:
        """The names that it uses, in their order."""
        return list(dict.fromkeys(step.what for step in self.steps if step.kind == "name"))

    def evaluate(
        self,
        values: Mapping[str, Any],
        functions: Mapping[str, Callable[..., Any]] = FUNCTIONS,
        number: Callable[[float], Any] = np.float64,
    ) -> Any:
        """Compute it for NumPy's numbers or arrays, or for symbols with their own `functions`."""
        stack = []
        for kind, what, arguments in self.steps:
            if kind == "number":
                stack.append(number(what))
            elif kind == "name":
                stack.append(values[what])
            else:
                apply = OPERATORS[what] if what in OPERATORS else functions[what]
                stack[-arguments:] = [apply(*stack[-arguments:])]
        return stack[0]

    def __add__(self, other: Expression | str | float) -> Expression:
        return self._with("+", other)

    def __sub__(self, other: Expression | str | float) -> Expression:
        return self._with("-", other)

    def __mul__(self, other: Expression | str | float) -> Expression:
        return self._with("*", other)

    def __truediv__(self, other: Expression | str | float) -> Expression:
        return self._with("/", other)

    def _with(self, sign: str, other: Expression | str | float) -> Expression:
        return Expression((*self.steps, *Expression.of(other).steps, Step("apply", sign, 2)))


def parse(text: Any, place: str, *, is_equation: bool = False) -> Expression:
    """Read a formula, or an equation as its left side minus its right side.

    A fault raises a ValueError of one line, which names the `place` and the character.
    """
    if not isinstance(text, str):
        example = "F1 = F2 + F3" if is_equation else "F2 / F1"
        raise ValueError(f'{place} must be text in quotes, such as "{example}"')
    if len(text) > LONGEST:
        raise ValueError(f"{place} has {len(text)} characters; split it into parts of {LONGEST}")
    parser = _Parser(unicodedata.normalize("NFC", text).translate(PLAIN), place)
    parser.whole(is_equation=is_equation)
    return Expression(tuple(parser.steps), text)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    """Recursive descent, with a method for each level of precedence. The order is Python's."""

    def __init__(self, text: str, place: str) -> None:
        self.steps: list[Step] = []
        self._text, self._place, self._depth = text, place, 0
        found = [_Token(str(m.lastgroup), m[0], m.start()) for m in TOKEN.finditer(text)]
        self._waiting = [_Token("end", "", len(text)), *reversed(found)]

    def whole(self, *, is_equation: bool) -> None:
        self._sum()
        if is_equation:
            self._expect("=", "an equation needs = and a right side")
            self._sum()
            self.steps.append(Step("apply", "-", 2))
        if self._next.text == "=":
            self._fail("an equation has only one =" if is_equation else "a formula has no =")
        self._expect("", "")

    def _sum(self) -> None:
        self._product()
        while sign := self._take("+", "-"):
            self._product()
            self.steps.append(Step("apply", sign, 2))

    def _product(self) -> None:
        self._signed()
        while sign := self._take("*", "/"):
            self._signed()
            self.steps.append(Step("apply", sign, 2))

    def _signed(self) -> None:
        self._depth += 1
        if self._depth > DEEPEST:
            self._fail(f"it is nested more than {DEEPEST} deep")
        if sign := self._take("+", "-"):
            self._signed()
            if sign == "-":
                self.steps.append(Step("apply", "negative", 1))
        else:
            self._value()
            if self._take("**"):
                self._signed()
                self.steps.append(Step("apply", "**", 2))
        self._depth -= 1

    def _value(self) -> None:
        kind, text, _ = self._next
        if self._take("("):
            self._sum()
            self._expect(")", "a bracket is not closed")
        elif kind == "name" and self._waiting[-2].text == "(":
            self._call()
        elif kind == "number":
            if math.isinf(float(text)):
                self._fail("the number is too large")
            self.steps.append(Step("number", float(self._waiting.pop().text)))
        elif kind in ("name", "quoted"):
            if not (name := " ".join(text.strip("'").split())):
                self._fail("the name in quotes is empty")
            self._waiting.pop()
            self.steps.append(Step("name", name))
        elif text == "=" and self._text[: self._next.start].endswith("="):
            self._fail("write a single =")
        else:
            self._fail(HINTS.get(text, "a number or a name is missing"))

    def _call(self) -> None:
        name = self._next.text
        if name not in FUNCTIONS:
            self._fail(unknown_name(name[:40], FUNCTIONS, "function") + " (a product needs *)")
        del self._waiting[-2:]
        arguments = FUNCTIONS[name].nin
        self._sum()
        if arguments == 2:
            if not self._take(","):
                self._fail(f"{name} takes two values")
            self._sum()
        if self._next.text == ",":
            self._fail(f"{name} takes {'two values' if arguments == 2 else 'one value'}")
        self._expect(")", "a bracket is not closed")
        self.steps.append(Step("apply", name, arguments))

    @property
    def _next(self) -> _Token:
        return self._waiting[-1]

    def _take(self, *signs: str) -> str:
        return self._waiting.pop().text if self._next.text in signs else ""

    def _expect(self, sign: str, if_absent: str) -> None:
        kind, text, _ = self._next
        if text == sign:
            self._waiting.pop()
        elif kind == "end" or text == "=":
            self._fail(if_absent)
        elif text == ")":
            self._fail("this bracket was not opened")
        elif kind != "sign" or text == "(":
            self._fail("an operator such as * is missing")
        else:
            self._fail(HINTS.get(text, f"{text!r} has no meaning here"))

    def _fail(self, why: str) -> NoReturn:
        start = self._next.start
        where = repr(self._text[start : start + 20]) if self._next.text else "its end"
        raise ValueError(f"{self._place}, character {start + 1} ({where}): {why}")
