"""Eigenvectors of many small symmetric matrices, by Jacobi's rotations with a matrix in each lane.

LAPACK takes several times as long on matrices of 16 rows.
"""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.patches.kernels.simd import (
    WIDE,
    buffer,
    fma,
    helper,
    kernel,
    load_wide,
    multiply,
    store,
    subtract,
)

_MOST_SWEEPS = 16  # convergence is quadratic, and takes about 5
# An entry is let be if its square is this share of the product of its two diagonal entries, or that
# share of the trace's square. The first moves an eigenvalue by about 0.01%; the second is rounding.
_NEGLIGIBLE, _ROUNDING = np.float32(1e-5), np.float32(1e-17)


@helper
def _angles(matrix: Array, p: int, q: int, turns: Array) -> np.int32:
    """Write the cosines and sines that clear entry (p, q), and count the lanes that need it."""
    needed = np.int32(0)
    for lane in range(WIDE):
        first, second, entry = matrix[p, p, lane], matrix[q, q, lane], matrix[p, q, lane]
        needed += np.int32(entry * entry > _NEGLIGIBLE * abs(first * second) + _ROUNDING)
        half = np.float32(0.5) * (second - first)
        root = np.sqrt(half * half + entry * entry + np.float32(1e-30))
        tangent = entry / (half + (root if half > 0 else -root))
        cosine = np.float32(1) / np.sqrt(np.float32(1) + tangent * tangent)
        turns[0, lane], turns[1, lane] = cosine, cosine * tangent
    return needed


@helper
def _rotate(array: Array, first: int, second: int, step: int, turns: Array) -> None:
    """Rotate two rows or two columns, given by their flat offsets and the step along them."""
    cosine, sine = load_wide(turns, 0), load_wide(turns, WIDE)
    for _ in range(len(array)):
        a, b = load_wide(array, first), load_wide(array, second)
        store(array, first, subtract(multiply(cosine, a), multiply(sine, b)))
        store(array, second, fma(sine, a, multiply(cosine, b)))
        first += step
        second += step


@kernel
def _diagonalise(matrices: Array, vectors: Array, turns: Array) -> None:
    """Rotate (block, row, column, lane) matrices of trace 1 until they are diagonal."""
    size = matrices.shape[1]
    along, down = np.intp(WIDE), size * WIDE
    for block in range(len(matrices)):
        matrix, rows = matrices[block], vectors[block]
        for _ in range(_MOST_SWEEPS):
            settled = True
            for p in range(size):
                for q in range(p + 1, size):
                    if _angles(matrix, p, q, turns):
                        settled = False
                        _rotate(matrix, p * down, q * down, along, turns)
                        _rotate(matrix, p * along, q * along, down, turns)
                        _rotate(rows, p * down, q * down, along, turns)
            if settled:
                break


def gram_spectra(grams: Array) -> tuple[Array, Array]:
    """Return the falling singular values, and the left vectors as rows, from a stack of Y Yᵀ."""
    count, size, _ = grams.shape
    blocks, traces = -(-count // WIDE), np.einsum("gii->g", grams) + np.float32(1e-30)
    scaled = np.zeros((blocks * WIDE, size, size), np.float32)
    np.divide(grams, traces[:, None, None], out=scaled[:count])
    matrices, vectors = (buffer(blocks, size, size, WIDE) for _ in range(2))
    matrices[...] = np.moveaxis(scaled.reshape(blocks, WIDE, size, size), 1, 3)
    vectors[:, range(size), range(size)] = 1
    _diagonalise(matrices, vectors, buffer(2, WIDE))
    powers = np.einsum("biil->bli", matrices).reshape(-1, size)[:count] * traces[:, None]
    order, group = np.argsort(-powers, axis=1), np.arange(count)[:, None]
    return np.sqrt(np.maximum(powers[group, order], 0)), vectors[
        group // WIDE, order, :, group % WIDE
    ]
