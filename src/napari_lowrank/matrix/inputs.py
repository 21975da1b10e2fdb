"""Check what `denoise_matrix` is given, and find the part of it that holds noisy data."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from napari_lowrank._typing import Array, Mask
from napari_lowrank._warnings import Advice, warn
from napari_lowrank.noise.models import Gamma, NoiseModel

# Noise repeats a nonzero value this many times in a row about once in ten million, at worst.
_TELLING_RUN = 16
# The risks take fourth powers, which must fit in a float.
_LARGEST = 1e50


def as_matrix(matrix: ArrayLike, noise: NoiseModel) -> tuple[Array, NoiseModel, type]:
    """Return the values as float64, the model that describes them, and the result's dtype.

    The values may share memory with the input. Complex radar data becomes intensity.
    """
    if hasattr(matrix, "toarray"):
        raise TypeError("The matrix is sparse, but its estimate is dense. Pass matrix.toarray().")
    values = np.asarray(matrix)
    kind = values.dtype.kind
    if kind == "c" and isinstance(noise, Gamma):
        values, noise = np.abs(values), replace(noise, scale="intensity")
    elif kind not in "iuf":
        fix = "Complex data needs Gamma noise" if kind == "c" else "Give integers or floats"
        raise TypeError(f"The matrix has dtype {values.dtype}. {fix}.")
    if values.ndim != 2 or min(values.shape) < 2:
        raise ValueError(
            f"The matrix has shape {values.shape}. Give a 2-D array of at least 2 x 2, or use "
            "denoise for an image or a cube."
        )
    noise._check_bands(len(values))
    if len(noise._correlation.lags):
        text = (
            "denoise_matrix takes the rows' noise to be independent, and ignores band_correlation."
        )
        warn(Advice(f"{text} Use denoise for a cube.", "band_correlation"))
    if noise._scale is not None:
        warn("denoise_matrix knows no pixels, and ignores pixel_scale. Use denoise for a cube.")
        noise = noise._even
    dtype = np.float64 if values.dtype.kind == "f" and values.dtype.itemsize >= 8 else np.float32
    values = values.astype(np.float64, copy=False)
    return np.square(values) if kind == "c" else values, noise, dtype


def blank_missing(matrix: ArrayLike, values: Array, noise: NoiseModel) -> Array:
    """Return the values with NaN wherever they are masked or not finite, and check the rest."""
    extremes = np.array([values.min(), values.max()])
    if np.ma.is_masked(matrix) or not np.isfinite(extremes).all():
        values = np.where(np.isfinite(values) & ~np.ma.getmask(matrix), values, np.nan)
        extremes = np.array([ufunc.reduce(values, axis=None) for ufunc in (np.fmin, np.fmax)])
    noise._check_values(extremes[0])
    with np.errstate(over="ignore"):
        size = np.abs(noise._with_level()._pooled()._to_working(extremes)).max()
    if size > _LARGEST or 0 < size < 1 / _LARGEST:
        raise ValueError(
            f"Under {noise!r} the data reaches {size:.3g}, too far from 1 to compute with. Check "
            "the model's scale, replace a no-data value with NaN, or change the units."
        )
    return values


def live_lines(matrix: Array) -> tuple[Array, Array]:
    """Return the indices of the rows and of the columns that hold noisy data.

    The others are empty, constant or all NaN. Counting them would misplace the bulk edge.
    """
    rows, columns = (np.arange(length) for length in matrix.shape)
    while rows.size and columns.size:
        part = submatrix(matrix, rows, columns)
        dead_rows, dead_columns = _dead_rows(part), _dead_rows(part.T)
        if not (dead_rows.any() or dead_columns.any()):
            break
        # A constant row may show only once the empty columns that cross it are gone.
        rows, columns = rows[~dead_rows], columns[~dead_columns]
    return rows, columns


def submatrix(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return these rows and columns, without a copy if they are all there are."""
    return matrix if (len(rows), len(columns)) == matrix.shape else matrix[np.ix_(rows, columns)]


def _dead_rows(matrix: Array) -> Mask:
    def constant(part: Array) -> Mask:
        low, high = np.fmin.reduce(part, axis=1), np.fmax.reduce(part, axis=1)
        return np.isnan(low) | ((low == high) & ((low == 0) | (matrix.shape[1] >= _TELLING_RUN)))

    dead = constant(matrix[:, :_TELLING_RUN])  # A look at the start clears nearly every row.
    dead[dead] = constant(matrix[dead])
    return dead
