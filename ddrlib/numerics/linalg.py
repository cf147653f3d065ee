"""The little dense algebra that kernels cannot take from NumPy or SciPy.

NumPy's solvers raise an error where a kernel needs NaN, and at these sizes a call of LAPACK costs
several times the sums. SciPy's functions cannot be compiled.
"""

from __future__ import annotations

import numpy as np

from ddrlib.checks import Array, Mask
from ddrlib.numerics.compiling import compilable


@compilable
def inverse(S: Array) -> Array:
    """Invert a positive definite matrix by Gauss-Jordan sweeps; NaN if it is not one."""
    A, n = S.copy(), len(S)
    for k in range(n):
        if not 0.0 < A[k, k] < np.inf:
            return np.full((n, n), np.nan)
        per_pivot = 1.0 / A[k, k]
        A[k, k] = 1.0
        for j in range(n):
            A[k, j] *= per_pivot
        for i in range(n):
            if i != k:
                factor = A[i, k]
                A[i, k] = 0.0
                for j in range(n):
                    A[i, j] -= factor * A[k, j]
    return A


@compilable
def inverse_among(S: Array, chosen: Mask) -> Array:
    """Invert the block of `S` in the chosen rows and columns, and leave zeros elsewhere."""
    inside, ones = np.zeros(S.shape), chosen.astype(np.float64)
    add_outer(inside, 1.0, ones, ones)
    return inside * inverse(inside * S + np.diag(1.0 - chosen))


@compilable
def solve(A: Array, b: Array) -> Array:
    """Solve ``A x = b`` by elimination with row pivoting; not finite if `A` is singular."""
    A, x, n = A.copy(), b.copy(), len(b)
    for i in range(n):  # pivoting compares the equations, so give them one size
        size = 0.0
        for j in range(n):
            size = max(size, abs(A[i, j]))
        for j in range(n):
            A[i, j] /= size
        x[i] /= size
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(A[i, k]) > abs(A[best, k]):
                best = i
        for j in range(n):
            A[k, j], A[best, j] = A[best, j], A[k, j]
        x[k], x[best] = x[best], x[k]
        for i in range(k + 1, n):
            factor = A[i, k] / A[k, k]
            for j in range(k, n):
                A[i, j] -= factor * A[k, j]
            x[i] -= factor * x[k]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            x[k] -= A[k, j] * x[j]
        x[k] /= A[k, k]
    return x


@compilable
def expm(A: Array) -> Array:
    """Return the matrix exponential, by a Taylor series with scaling and squaring.

    It works on ``F = expm(A) - I``. One entry in large units makes all the others tiny once they
    are scaled, and adding them to 1 would round them away.
    """
    norm, squarings = np.abs(A).sum(), 0
    while norm > 0.25 and squarings < 1100:
        norm, squarings = norm / 2, squarings + 1
    terms, left_out = 0, norm
    while terms == 0 or (left_out > 1e-17 * norm and terms < 12):
        terms, left_out = terms + 1, left_out * norm / (terms + 2)
    small = A * 0.5**squarings
    F = small / terms
    for order in range(terms - 1, 0, -1):  # Horner's rule: F = small (I + F) / order
        for i in range(len(A)):
            F[i, i] += 1.0
        F = small @ F
        F *= 1 / order
    for _ in range(squarings):  # (I + F)^2 = I + (F F + 2 F)
        square = F @ F
        F *= 2.0
        F += square
    for i in range(len(A)):
        F[i, i] += 1.0
    return F


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return `A` and `B` for samples `dt` apart, like MATLAB's ``c2d``, in any mix of units."""
    n, m = B.shape
    E = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return E[:n, :n], E[:n, n:]


@compilable
def multiply(c: Array, P: Array, out: Array) -> None:
    """Do ``out[:] = c @ P``, skipping the zeros of `c`, as most meters read a single state."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(c)):
        if c[i] != 0:
            weight = c[i]
            for j in range(len(out)):
                out[j] += weight * P[i, j]


@compilable
def add_outer(target: Array, factor: float, a: Array, b: Array) -> None:
    """Do ``target += factor * np.outer(a, b)``, without the two temporary matrices."""
    for i in range(len(a)):
        scaled = factor * a[i]
        for j in range(len(b)):
            target[i, j] += scaled * b[j]


@compilable
def all_finite(values: Array) -> bool:
    """Return ``np.isfinite(values).all()``. Compiled, this does several at a time."""
    finite = True
    for i in range(values.size):
        finite &= bool(abs(values.flat[i]) < np.inf)
    return finite


def assign(target: Array, source: Array) -> None:
    """Copy `source` to the start of `target`. Compiled, ``target[:] =`` is ten times as slow."""
    target.flat[: source.size] = source
