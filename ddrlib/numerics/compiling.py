"""When to compile: a kernel runs as the plain Python that it is, until compiling it pays.

Compiling takes seconds, and then makes a kernel some hundred times as fast. So a `Job` times
its kernel, and turns to numba once the work done, and the work in sight, would cost more than
that. The two ways agree but for rounding. Two environment variables overrule the choice:
``DDR_COMPILE=1`` compiles at once, and ``NUMBA_DISABLE_JIT=1`` never does.
"""

from __future__ import annotations

import contextlib
import contextvars
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

LOADING_TIME = 0.5  # s, to import numba and to read a compiled kernel from the disk
BLOCK = 20_000  # rows between chances for Ctrl-C to be heard
DRY_ROWS = 200  # the most that a dry run does


@dataclass
class Account:
    """What compiling a kernel would cost, and what running it uncompiled has cost, in seconds."""

    compile_time: float
    spent: float = 0.0
    on_disk: bool | None = None  # not looked up yet
    compiled: bool = False


COMPILABLE: set[Callable[..., Any]] = set()
ON_DEMAND: set[Callable[..., Any]] = set()
ACCOUNTS: dict[Callable[..., Any], Account] = {}
_at_once = contextvars.ContextVar("compile at once", default=False)
# During a dry run: each call of a model's function so far, with its arguments.
dry_calls: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("calls", default=None)


def compilable(function: F) -> F:
    """Mark a function that keeps to what numba can compile, so that a kernel may call it."""
    COMPILABLE.add(function)
    return function


def kernel(compile_time: float) -> Callable[[F], F]:
    """Mark a function that a `Job` may compile, which takes about so many seconds."""

    def mark(function: F) -> F:
        ACCOUNTS[function] = Account(compile_time)
        return compilable(function)

    return mark


def on_demand(compile_time: float) -> Callable[[F], F]:
    """Mark a function that few jobs reach. It is compiled when a kernel first calls it.

    All kernels share that one copy. It takes its arguments by position, and returns a float.
    """

    def mark(function: F) -> F:
        ACCOUNTS[function] = Account(compile_time)
        ON_DEMAND.add(function)
        return function

    return mark


@contextlib.contextmanager
def compiling_at_once() -> Iterator[None]:
    """Compile every job of this thread, so that no last digit depends on the clock."""
    token = _at_once.set(True)
    try:
        yield
    finally:
        _at_once.reset(token)


class Job:
    """A function and its first argument, the `settings`, which it never changes.

    The settings are a number, an array, a model's `Function`, a `Subjob`, or a named tuple of
    those. Further arguments are arrays, numbers and named tuples of them. A function that is no
    `kernel` may take anything, and always runs as plain Python.
    """

    def __init__(self, function: Callable[..., Any], settings: Any) -> None:
        self.function, self.settings = function, settings
        self.can_compile = function in ACCOUNTS
        self.plain_rows = 0  # how many rows the last `fill` did before it turned to compiled code
        self._compiled: Callable[..., Any] | None = None
        self._fingerprints: dict[Any, Any] = {}  # of the user's functions, when they were compiled
        self._on_trial = False  # one of them has yet to be compared with Python

    def __getstate__(self) -> dict[str, Any]:
        # Machine code means nothing in another process.
        return vars(self) | {"_compiled": None, "_fingerprints": {}}

    @property
    def is_compiled(self) -> bool:
        """Whether the function has been compiled for these settings."""
        return self._compiled is not None

    def __call__(self, *arguments: Any, seconds: float = 0.0) -> Any:
        """Call the function once. Unless the work is short, guess its `seconds` uncompiled."""
        self._compile_if_it_pays(arguments, ahead=seconds)
        return self._compiled(*arguments) if self._compiled else self.plain(*arguments)

    def plain(self, *arguments: Any) -> Any:
        """Call the function once, uncompiled."""
        started = time.perf_counter()
        with np.errstate(all="ignore"):  # as in compiled code, NaN is how a kernel fails
            result = self.function(self.settings, *arguments)
        if self.can_compile:
            ACCOUNTS[self.function].spent += time.perf_counter() - started
        return result

    def fill(
        self,
        *arguments: Any,
        rows: int,
        on_rows: Callable[[float], object] | None = None,
        plain_rows: int = 0,
    ) -> None:
        """Do `rows` rows in blocks, by calling ``function(settings, *arguments, first, last)``.

        The first `plain_rows` are done uncompiled in any case.
        """
        first, started, self.plain_rows = 0, time.perf_counter(), 0
        while first < rows:
            if first < plain_rows:
                compiled, last = None, min(plain_rows, rows)
            else:
                # The first rows say little about the pace.
                pace = (time.perf_counter() - started) / first if first >= 4 else 0.0
                next_rows = (*arguments, first, min(first + DRY_ROWS, rows))
                self._compile_if_it_pays(next_rows, ahead=pace * (rows - first))
                compiled = self._compiled
                timing = self.can_compile and not compiled
                last = min(first + (1 + first // 2 if timing else BLOCK), rows)
            if compiled:
                compiled(*arguments, first, last)
            else:
                self.plain(*arguments, first, last)
                self.plain_rows = last
            if on_rows:
                on_rows(last - first)
            first = last

    def _compile_if_it_pays(self, arguments: tuple[Any, ...], ahead: float) -> None:
        if any(f.fingerprint() != old for f, old in self._fingerprints.items()):
            self._compiled, self._fingerprints = None, {}
        if (self._compiled is None or self._on_trial) and self.can_compile and self._pays(ahead):
            from ddrlib.numerics import jit  # numba is slow to import

            self._compiled, self._fingerprints, self._on_trial = jit.compile_job(self, arguments)
            self.can_compile = self._compiled is not None

    def _pays(self, ahead: float) -> bool:
        account = ACCOUNTS[self.function]
        if is_forbidden():
            return False
        if account.compiled or is_at_once():
            return True
        cost = account.spent + ahead
        return cost > LOADING_TIME and cost > self.price()

    def price(self) -> float:
        """Return the seconds that it would now take to compile this job and its subjobs."""
        from ddrlib.numerics import jit

        account = ACCOUNTS.get(self.function)
        if account is None or account.compiled:
            return 0.0
        if account.on_disk is None:
            account.on_disk = jit.is_on_disk(self.function)
        parts = self.settings if isinstance(self.settings, tuple) else ()
        of_subjobs = sum(part.job.price() for part in parts if isinstance(part, Subjob))
        return of_subjobs + (0.0 if account.on_disk else account.compile_time)


class Subjob(NamedTuple):
    """A job that another kernel calls through `perform`, with arguments like those of `example`.

    It is compiled on its own, so that every caller shares one copy of the machine code.
    """

    job: Job
    example: tuple[Any, ...]


def perform(subjob: Subjob, *arguments: Any) -> None:
    """Call a subjob from a kernel."""
    job = subjob.job
    if dry_calls.get() is None:
        job(*arguments)
    else:
        job.function(job.settings, *arguments)


def is_asked_for() -> bool:
    """Return whether the user wants every job compiled at once, and so needs no notice of it."""
    return os.environ.get("DDR_COMPILE", "0") not in ("", "0")


def is_at_once() -> bool:
    """Return whether jobs are now compiled at their first use, however small they are."""
    return is_asked_for() or _at_once.get()


def is_forbidden() -> bool:
    """Return whether the user wants nothing compiled."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
