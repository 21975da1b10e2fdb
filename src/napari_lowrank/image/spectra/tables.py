"""Telling a table of spectra from a picture, when nothing names the axes of a 2-D array."""

from typing import Any

import numpy as np

from napari_lowrank._threads import single_threaded_blas
from napari_lowrank._typing import Array
from napari_lowrank._windows import middle

FEWEST = 12  # rows and columns: with fewer, chance hides whether they have an order
_ROWS, _COLUMNS = 192, 384  # are looked at, which takes a few milliseconds
# The energies of noise fall smoothly, and faster if it is blurred along the rows. The first is
# compared with the twelfth at most, allowing for the fall from there to twice as far down. On
# simulated noise their ratio stayed under 1.2 plus this margin over the array's shorter side.
_BULK, _STANDS_OUT, _MARGIN = 12, 1.2, 36
# The first components are compared with themselves, up to 4 rows further on. Rows in no order stay
# within so many standard errors, and pictures of any size exceed this correlation.
_COMPONENTS, _LAGS, _CHANCE, _SMOOTH = 4, 4, 4.2, 0.6


def window_on_rows(shape: tuple[int, ...]) -> Any:
    """Return the index of neighbouring rows, and of columns that are spread over all."""
    return middle(slice(0, shape[0]), _ROWS), slice(None, None, -(-shape[1] // _COLUMNS))


def _ranks(values: Array) -> Array:
    """Return each value's centred rank in its column, so that no few bright values decide.

    Equal values share a rank, and missing ones get the middle one.
    """
    ranks = np.zeros(values.shape)
    for column, out in zip(values.T, ranks.T, strict=True):
        known = np.sort(column[~np.isnan(column)])
        out[:] = known.searchsorted(column) + known.searchsorted(column, "right") - len(known)
    return np.where(np.isnan(values), 0, ranks)


def rows_are_spectra(values: Array) -> bool:
    """Return whether the rows are mixtures of a few shapes, in no order.

    In a picture, neighbouring rows are alike. Pure noise has no order either, but no shapes.
    """
    ranks = _ranks(values[~np.isnan(values).all(axis=1)])
    if min(ranks.shape) < FEWEST:
        return False
    ranks -= ranks.mean(axis=1, keepdims=True)  # A camera's rows can each have an offset.
    with single_threaded_blas():
        energies, components = np.linalg.eigh(ranks @ ranks.T)
    first = components[:, -min(_COMPONENTS, len(ranks) // 8) :]
    likeness = max(abs((first[lag:] * first[:-lag]).sum(0)).max() for lag in range(1, _LAGS + 1))
    step = min(min(ranks.shape) // 6, _BULK)
    bulk, deeper = energies[[-1 - step, -1 - 2 * step]]
    if deeper <= 1e-9 * energies[-1]:  # A drawing: measured rows differ by their noise.
        return False
    unordered = likeness < min(_CHANCE / len(ranks) ** 0.5, _SMOOTH)
    least = (_STANDS_OUT + _MARGIN / min(ranks.shape)) * bulk * (bulk / deeper) ** 2
    return bool(unordered and energies[-1] > least)
