"""How numba's last stage is cut short, which makes compiling about three times as quick.

Left to itself, numba optimises every function together with all that it calls, and makes machine
code of it. A helper five calls below a kernel goes through that six times. Here only the kernel
does. numba also counts the references to every array in a tuple, each time the tuple is named.
For a method's settings, those counts are most of the code.
"""

from __future__ import annotations

import contextlib
import gc
from collections import defaultdict
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import codegen, compiler_machinery, ir, lowering, typed_passes

LARGE = 1500  # instructions. Optimising takes ever longer if such functions are merged into one.
SMALL = 500  # blocks of instructions, in a kernel and its helpers


@contextlib.contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Pause Python's search for garbage, which numba's millions of objects keep setting off."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A function's code, which is optimised only once all its helpers are linked to it."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.own_functions: set[str] = set()
        self.enable_object_caching()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            size = sum(len(block.instructions) for block in function.blocks)
            if size:
                self.own_functions.add(function.name)
            if size > LARGE and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self.own_functions:
                function.linkage = "internal"  # so that unused arguments and copies are dropped
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        # Several copies of each loop gain a tenth at best, and are slow to make in a large kernel.
        branches = sum(len(list(function.blocks)) for function in self._final_module.functions)
        options.loop_unrolling = options.loop_interleaving = branches < SMALL
        builder = llvm.create_pass_builder(self._codegen._tm, options)  # noqa: SLF001
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _HelperLibrary(_Library):
    """The code of a function that only compiled code calls. It gets no machine code of its own."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)

    def get_pointer_to_function(self, _name: str) -> int:
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Counts no references to the arguments and their fields, as the caller keeps those alive."""

    def init(self) -> None:
        super().init()
        self.borrowed = _borrowed_variables(self.blocks, self.fndesc.typemap)
        # What is set once and at the start needs no place in memory, and is not copied at each use.
        first = self.blocks[self.firstblk].find_insts(ir.Assign)
        once = {step.target.name for step in first if self.borrowed.get(step.target.name) == 1}
        self.constants = dict.fromkeys(once)

    def lower_inst(self, step: Any) -> None:
        if isinstance(step, ir.Del) and step.value in self.borrowed:
            return
        if not (isinstance(step, ir.Assign) and step.target.name in self.borrowed):
            super().lower_inst(step)
            return
        counting, self.context.enable_nrt = self.context.enable_nrt, False
        try:
            super().lower_inst(step)
        finally:
            self.context.enable_nrt = counting

    def lower_assign(self, kind: Any, step: Any) -> Any:
        value = super().lower_assign(kind, step)
        is_argument = isinstance(step.value, ir.Arg) and step.target.name in self.borrowed
        if is_argument and _is_numbers(self.fndesc.restype):
            # No view of an argument can outlive this call, so none needs counting either. That
            # saves a third of a filter's time.
            return _disowned(self.context, self.builder, kind, value)
        return value

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self.constants:
            self.constants[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self.constants[name] if name in self.constants else super().loadvar(name)


def _is_numbers(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_numbers, kind))
    return isinstance(kind, types.Number | types.Boolean | types.NoneType)


def _disowned(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return an array, or a tuple with arrays in it, as views that own nothing."""
    if isinstance(kind, types.Array):
        fields = context.data_model_manager[kind]
        nobody = fields.get(builder, value, "meminfo").type(None)
        return fields.set(builder, value, nobody, "meminfo")
    if isinstance(kind, types.BaseTuple) and not _is_numbers(kind):
        for i, inner in enumerate(kind):
            if not _is_numbers(inner):
                part = _disowned(context, builder, inner, builder.extract_value(value, i))
                value = builder.insert_value(value, part, i)
    return value


def _borrowed_variables(blocks: dict[int, Any], kinds: dict[str, Any]) -> dict[str, int]:
    """Return the arrays and tuples that only ever hold an argument or a part of one.

    Each comes with the number of places that assign it.
    """
    values = defaultdict(list)
    for block in blocks.values():
        for step in block.find_insts(ir.Assign):
            if isinstance(kinds[step.target.name], types.Array | types.BaseTuple):
                values[step.target.name].append(step.value)
    borrowed: dict[str, int] = {}

    def is_borrowed(value: Any) -> bool:
        if isinstance(value, ir.Var):
            return value.name in borrowed
        if isinstance(value, ir.Expr) and value.op in ("getattr", "static_getitem", "exhaust_iter"):
            whole = value.value.name
            return whole in borrowed and isinstance(kinds[whole], types.BaseTuple)
        return isinstance(value, ir.Arg)

    while found := [v for v in values if v not in borrowed and all(map(is_borrowed, values[v]))]:
        borrowed |= {name: len(values[name]) for name in found}
    return borrowed


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    """The pass that takes the place of numba's own."""

    _name = "ddrlib_lowering"

    @property
    def lowering_class(self) -> Any:
        """Return the class that writes LLVM's code."""
        return _Lower

    def run_pass(self, state: Any) -> bool:
        """Turn a typed function into LLVM's code, and into machine code if Python will call it."""
        is_helper = state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper
        library = _HelperLibrary if is_helper else _Library
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().run_pass(state)
