"""Bounded, repeatable subsets of a (blocks, bands, y, x) sample."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_lowrank._subsets import spread_indices
from napari_lowrank._typing import Array, Mask


def narrowed(keep: Mask, wanted: Mask, *, least: float) -> Mask:
    """Return ``keep & wanted``, or `keep` if that leaves no more than the share `least` of it."""
    fewer = keep & wanted
    return fewer if fewer.sum() > least * keep.sum() else keep


def occupied(sample: Array) -> Mask:
    """Mark the (blocks, y, x) pixels that hold data, in a few bands or else in any."""
    found = np.isfinite(sample[:, spread_indices(sample.shape[1], 6)]).any(axis=1)
    return np.asarray(found if found.any() else np.isfinite(sample).any(axis=1))


def pick(where: Mask, most: int) -> tuple[Array, ...]:
    """Return the coordinates of at most `most` marked places."""
    places = np.flatnonzero(where)
    return np.unravel_index(places[spread_indices(len(places), most)], where.shape)


def spectra(sample: Array, places: tuple[Array, ...]) -> Array:
    """Return the (bands, pixels) values at these (block, y, x) places, as float64."""
    block, y, x = places
    return np.ascontiguousarray(sample[block, :, y, x].T, dtype=np.float64)


def small_windows(where: Mask, most: int) -> list[Array]:
    """Return the (block, y, x) coordinates of windows that hold about `most` marked pixels.

    Each coordinate has the shape (window, height, width). A small sample is taken whole.
    """
    blocks, height, width = where.shape
    high = height if where.size <= most else min(height, max(4, 16 // width))
    wide = width if where.size <= most else min(width, 16 // high)
    rows, columns = height // high, width // wide
    grid = where[:, : rows * high, : columns * wide].reshape(blocks, rows, high, columns, wide)
    marked = np.asarray(grid.any(axis=(2, 4)))
    chosen = pick(marked, max(most * int(marked.sum()) // max(int(grid.sum()), 1), 1))
    block, y, x = (index[:, None, None] for index in chosen)
    down, right = np.indices((high, wide))
    return list(np.broadcast_arrays(block, y * high + down, x * wide + right))


def windows(
    sample: Array, where: Mask, shape: tuple[int, int], most: int, *, stride: int
) -> tuple[Array, float]:
    """Return (bands, at most `most`, height x width) windows whose corners are marked.

    They start every `stride` pixels at most. The second value is the share of them that is
    independent, which overlap lowers.
    """
    grid = np.s_[..., :: min(stride, shape[0]), :: min(stride, shape[1]), :, :]
    marked = sliding_window_view(where, shape, axis=(1, 2))[grid]
    block, y, x = pick(marked[..., 0, 0] & marked[..., -1, -1], most)
    found = sliding_window_view(sample, shape, axis=(2, 3))[grid][block, :, y, x]
    found = np.ascontiguousarray(found.swapaxes(0, 1), dtype=np.float64)
    size = shape[0] * shape[1]
    share = min(1.0, np.count_nonzero(where) / max(len(block) * size, 1))
    return found.reshape(sample.shape[1], len(block), size), share


def some_values(sample: Array, most: int) -> Array:
    """Return about `most` of the finite values, as float64."""
    values = sample.flat[spread_indices(sample.size, most)]
    if np.count_nonzero(np.isfinite(values)) < values.size / 8:
        values = sample[np.isfinite(sample)]
        values = values[spread_indices(values.size, most)]
    return values[np.isfinite(values)].astype(np.float64)
