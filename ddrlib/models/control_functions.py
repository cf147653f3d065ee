"""A python-control function ``f(t, x, u, params)`` as our ``f(x, u, p)``.

numba is slow with a dict of parameters, and cannot take one of mixed kinds. So where the function's
source is at hand, each ``params["k"]`` and ``params.get("k", default)`` in it is replaced by an
entry of `p`. That runs as fast as an `OdeModel`'s own function. Any such form is used only if it
gives the original's values.
"""

from __future__ import annotations

import ast
import dis
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import CellType, CodeType, FunctionType
from typing import Any, NoReturn

import numpy as np

from ddrlib.checks import Array
from ddrlib.numerics.compiling import compilable
from ddrlib.numerics.functions import ModelFunction


class TimeUsedError(ValueError):
    """A system's function has looked at the time."""


def _refuse(*_arguments: Any, **_options: Any) -> NoReturn:
    raise TimeUsedError(
        "the system's functions use the time t, which an estimator does not pass on; make what "
        "varies with time an input, and give it as a column of the data"
    )


_USES = "float int index bool round floor ceil neg abs lt le gt ge eq ne array array_ufunc"
_OPERATORS = "add sub mul truediv floordiv mod divmod pow"
_METHODS = [*_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))]
#: It stands for `t`, and any use of it is an error. Trying a few times would miss a late switch.
NO_TIME = type("NoTime", (), {f"__{name}__": _refuse for name in _METHODS})()


class ControlFunction:
    """One function of a system with these `params`. Those named in `keys` make up `p`."""

    def __init__(
        self,
        function: Callable[..., Any],
        params: Mapping[Any, Any],
        keys: Sequence[str],
        sizes: tuple[int, int],
    ) -> None:
        self.function, self.params, self.keys = function, dict(params), tuple(keys)
        self.p = np.array([params[key] for key in keys], float)
        # Points of every size and sign, as nothing is known of the variables.
        rng = np.random.default_rng(0)
        self.points = [
            tuple(size * rng.uniform(least, 1.0, n) for n in sizes)
            for size in (1.0, 1e-3, 10.0, 500.0, 1e6)
            for least in (0.5, 0.1, -1.0)
        ]

    def plain(self) -> ModelFunction:
        """Return the function as Python calls it, with a dict like the system's own."""
        function, params, keys = self.function, self.params, self.keys

        def call(x: Array, u: Array, p: Array) -> Array:
            # An unchanged integer stays one: it may count something.
            changed = {key: p[i] for i, key in enumerate(keys) if p[i] != params[key]}
            return np.ravel(function(NO_TIME, x, u, params | changed))

        return call

    def samples(self) -> list[tuple[Array, Array, Array]]:
        """Return `x`, `u` and the values, at those trial points where there are values."""
        found, errors, plain = [], [], self.plain()
        for x, u in self.points:
            try:
                with np.errstate(all="ignore"):
                    found.append((x, u, np.array(plain(x.copy(), u.copy(), self.p), float)))
            except TimeUsedError:
                raise
            except Exception as error:  # the point may lie outside the function's domain
                errors.append(error)
        if not found and isinstance(errors[0], KeyError):
            raise ValueError(f"the system's function needs {errors[0]} in the system's params")
        return found

    def fastest(self) -> ModelFunction:
        """Return the form of the function that suits numba best."""
        samples = self.samples()
        if any(np.isfinite(values).all() for _, _, values in samples) and _is_simple(self.function):
            for form in (*self._rewritten(), *self._with_numbers_only()):
                if all(self._agrees(form, *sample) for sample in samples):
                    return form
        return self.plain()

    def _agrees(self, form: ModelFunction, x: Array, u: Array, expected: Array) -> bool:
        try:
            with np.errstate(all="ignore"):
                values = np.ravel(form(x.copy(), u.copy(), self.p.copy()))
            return bool(np.allclose(values, expected, rtol=1e-12, atol=0.0, equal_nan=True))
        except Exception:
            return False

    def _with_numbers_only(self) -> Iterator[ModelFunction]:
        """Yield the function with a dict that numba can build, if all parameters are numbers."""
        if len(self.keys) < len(self.params):
            return
        function, keys = as_helper(self.function), self.keys or ("",)

        def call(x: Array, u: Array, p: Array) -> Any:
            params = {"": 0.0}
            for i in range(len(p)):
                params[keys[i]] = p[i]
            return function(0.0, x, u, params)

        yield call

    def _rewritten(self) -> Iterator[ModelFunction]:
        """Yield each definition that may be the function's, with `p` in place of its `params`."""
        original: Any = self.function
        code = original.__code__
        for node in _definitions(original):
            lookups = _Lookups(code.co_varnames[3], self.keys, self.params)
            body = [ast.Return(node.body)] if isinstance(node, ast.Lambda) else node.body
            body = [lookups.visit(statement) for statement in body]
            if lookups.missed:
                continue
            cells = dict(zip(code.co_freevars, original.__closure__ or (), strict=True))
            cells |= {name: CellType(value) for name, value in lookups.constants.items()}
            new = _code_of(body, [*code.co_varnames[1:3], lookups.name], list(cells), code)
            closure = tuple(cells[name] for name in new.co_freevars)
            yield FunctionType(new, original.__globals__, code.co_name, None, closure)


def as_helper(function: Any) -> Any:
    """Return a copy of a function that compiled code may call.

    Nothing watches a helper's outside variables, so the copy keeps their present values. It then
    gives the same numbers whether it is compiled or not.
    """

    def kept(value: Any) -> Any:
        return value.copy() if isinstance(value, np.ndarray) else value

    code, outside = function.__code__, dict(function.__globals__)
    outside |= {name: kept(outside[name]) for name in code.co_names if name in outside}
    cells = tuple(CellType(kept(cell.cell_contents)) for cell in function.__closure__ or ())
    return compilable(FunctionType(code, outside, closure=cells))


def _is_simple(function: Any) -> bool:
    """Return whether this is a plain function of four arguments that never reads the first."""
    if not isinstance(function, FunctionType):
        return False
    code = function.__code__
    if code.co_argcount != 4 or len(inspect.signature(function).parameters) != 4:
        return False
    for step in dis.get_instructions(code):
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if step.opcode in dis.haslocal + dis.hasfree and code.co_varnames[0] in names:
            return False
    return True


def _definitions(function: FunctionType) -> list[ast.FunctionDef | ast.Lambda]:
    """Return the definitions that start on the function's line, and have its names and numbers."""
    code = function.__code__
    try:
        tree = ast.parse("".join(inspect.findsource(function)[0]))
    except (OSError, SyntaxError):  # it was typed at a prompt, say
        return []
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda) and node.lineno == code.co_firstlineno:
            body = [ast.Return(node.body)] if isinstance(node, ast.Lambda) else node.body
            again = _code_of(body, code.co_varnames[:4], code.co_freevars, code)
            if _outline(again) == _outline(code):  # or the file has changed since it was run
                found.append(node)
    return found


def _outline(code: CodeType) -> tuple[Any, ...]:
    return code.co_names, [value for value in code.co_consts if isinstance(value, int | float)]


def _code_of(
    body: Sequence[ast.stmt], arguments: Sequence[str], free: Sequence[str], like: CodeType
) -> CodeType:
    """Compile a function's body, in which the `free` names belong to a closure."""
    module: Any = ast.parse(f"def outer({','.join(free)}):\n def f({','.join(arguments)}): pass")
    module.body[0].body[0].body = list(body)
    code = compile(ast.fix_missing_locations(module), like.co_filename, "exec", dont_inherit=True)
    for _ in ("outer", "f"):
        code = next(part for part in code.co_consts if isinstance(part, CodeType))
    return code


class _Lookups(ast.NodeTransformer):
    """Replaces each look-up in the dict `name`. The name then stands for the array `p`."""

    def __init__(self, name: str, keys: Sequence[str], params: Mapping[Any, Any]) -> None:
        self.name, self.keys, self.params = name, keys, params
        self.constants: dict[str, Any] = {}  # the parameters that are not plain numbers
        self.missed = False  # whether the dict is used in any other way

    def visit(self, node: ast.AST) -> Any:
        """Return the node that takes this one's place."""
        match node:
            case ast.Subscript(ast.Name(self.name), ast.Constant(key), ast.Load()):
                if key in self.params:
                    return self._value(key)
            case ast.Call(
                ast.Attribute(ast.Name(self.name), "get"), [ast.Constant(key), *rest], []
            ):
                if key in self.params:
                    return self._value(key)
                return self.visit(rest[0]) if rest else ast.Constant(None)
            case ast.Name(self.name) | ast.arg(self.name):
                self.missed = True
        return self.generic_visit(node)

    def _value(self, key: Any) -> ast.expr:
        if key in self.keys:
            array = ast.Name(self.name, ast.Load())
            return ast.Subscript(array, ast.Constant(self.keys.index(key)), ast.Load())
        name = f"_constant_{len(self.constants)}"
        self.constants[name] = self.params[key]
        return ast.Name(name, ast.Load())
