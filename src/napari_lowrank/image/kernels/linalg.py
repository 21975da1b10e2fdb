"""Small dense linear algebra on 8 x 8 tiles. Every dimension is a multiple of 8."""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.image.kernels.simd import (
    LANES,
    fma,
    helper,
    inlined,
    interleave,
    load,
    multiply,
    repeat,
    splat,
    store,
    subtract,
)

# float32 cannot resolve a pivot much smaller than this share of its diagonal entry.
PIVOT_FLOOR = 1e-5


@inlined
def _add_tile(
    out: Array,
    i: int,
    j: int,
    sign: float,
    left: Array,
    right: Array,
    start: int,
    stop: int,
    along: int,
    across: int,
) -> None:
    """Add sign * L[i:i+8, start:stop] @ right[start:stop, j:j+8] to out's tile at (i, j).

    L[i, k] lies at offset i * across + k * along in `left`, so it can be `left` or its transpose.
    """
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
    at = start * along + i * across
    for k in range(start, stop):
        row = load(right, k * right.shape[1] + j)
        s0 = fma(repeat(left, at), row, s0)
        s1 = fma(repeat(left, at + across), row, s1)
        s2 = fma(repeat(left, at + 2 * across), row, s2)
        s3 = fma(repeat(left, at + 3 * across), row, s3)
        s4 = fma(repeat(left, at + 4 * across), row, s4)
        s5 = fma(repeat(left, at + 5 * across), row, s5)
        s6 = fma(repeat(left, at + 6 * across), row, s6)
        s7 = fma(repeat(left, at + 7 * across), row, s7)
        at += along
    sums = (s0, s1, s2, s3, s4, s5, s6, s7)
    for r in range(LANES):
        at = (i + r) * out.shape[1] + j
        store(out, at, fma(splat(sign), sums[r], load(out, at)))


@helper
def transpose(source: Array, out: Array) -> None:
    """Write source.T into out."""
    height, width = source.shape
    for i in range(0, height, LANES):
        for j in range(0, width, LANES):
            at = i * width + j
            a0, a1 = interleave(load(source, at), load(source, at + 4 * width))
            a2, a3 = interleave(load(source, at + width), load(source, at + 5 * width))
            a4, a5 = interleave(load(source, at + 2 * width), load(source, at + 6 * width))
            a6, a7 = interleave(load(source, at + 3 * width), load(source, at + 7 * width))
            b0, b1 = interleave(a0, a4)
            b2, b3 = interleave(a1, a5)
            b4, b5 = interleave(a2, a6)
            b6, b7 = interleave(a3, a7)
            rows = interleave(b0, b4) + interleave(b1, b5) + interleave(b2, b6) + interleave(b3, b7)
            for r in range(LANES):
                store(out, (j + r) * out.shape[1] + i, rows[r])


@helper
def add_product(out: Array, left: Array, right: Array, symmetric: int) -> None:
    """Add left.T @ right to `out`; only to its upper triangle if `symmetric` is 1."""
    height, width = out.shape
    zero, one = np.intp(0), np.intp(1)  # a literal would compile the callee once more
    for i in range(0, height, LANES):
        for j in range(i * symmetric, width, LANES):
            _add_tile(out, i, j, 1.0, left, right, zero, len(left), height, one)


@inlined
def _substitute(upper: Array, rows: Array, row: int, start: int, stop: int, first: int) -> None:
    """Eliminate rows start to stop from one row, then scale it by its reciprocal pivot."""
    size, width = len(upper), rows.shape[1]
    step, at = (1, row * size) if start > row else (size, row)
    scale = repeat(upper, row * size + row)
    for j in range(first, width, LANES):
        known = splat(0)
        for k in range(start, stop):
            known = fma(repeat(upper, at + k * step), load(rows, k * width + j), known)
        value = subtract(load(rows, row * width + j), known)
        store(rows, row * width + j, multiply(value, scale))


@helper
def solve(system: Array, sides: Array) -> None:
    """Overwrite `sides` with system⁻¹ sides, by Cholesky's method on the upper triangle.

    `system` is left holding the factor, with reciprocals on its diagonal.
    """
    size, width = sides.shape
    zero, one = np.intp(0), np.intp(1)
    for i in range(size):
        system[i, i] *= 1 + PIVOT_FLOOR
    for i in range(0, size, LANES):
        for j in range(i, size, LANES):
            _add_tile(system, i, j, -1.0, system, system, zero, i, size, one)
        for j in range(0, width, LANES):
            _add_tile(sides, i, j, -1.0, system, sides, zero, i, size, one)
        for row in range(i, i + LANES):
            pivot = system[row, row]
            floor = abs(pivot) * np.float32(PIVOT_FLOOR) + np.float32(1e-30)
            for k in range(i, row):
                pivot -= system[k, row] * system[k, row]
            reciprocal = np.float32(1) / np.sqrt(pivot if pivot > floor else floor)
            system[row, row] = reciprocal
            _substitute(system, system, row, i, row, i)
            system[row, row] = reciprocal
            _substitute(system, sides, row, i, row, zero)
    for i in range(size - LANES, -1, -LANES):
        for j in range(0, width, LANES):
            _add_tile(sides, i, j, -1.0, system, sides, i + LANES, size, one, size)
        for row in range(i + LANES - 1, i - 1, -1):
            _substitute(system, sides, row, row + 1, i + LANES, zero)
