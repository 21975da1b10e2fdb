"""Repeatable subsets of data, and cutting work into pieces that fit the processor's cache."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np

from napari_lowrank._typing import Array

T = TypeVar("T")

_GOLDEN = (5**0.5 - 1) / 2
_CACHED_VALUES = 2**19  # of float32: 2 MB, about a core's cache


@lru_cache(32)
def spread_indices(count: int, most: int) -> Array:
    """Return at most `most` rising indices below `count`, the same on every call.

    One is drawn from each of `most` equal stretches: a fixed stride could alias with the scene.
    """
    edges = np.arange(min(most, count) + 1) * count // max(min(most, count), 1)
    indices = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    indices.flags.writeable = False  # Callers share it.
    return indices


def thinned(values: Array, most: int) -> Array:
    """Return (layer, ...) values as (layer, pixel), at no more than `most` pixels."""
    flat = values.reshape(len(values), -1)
    return flat if flat.shape[1] <= most else flat.take(spread_indices(flat.shape[1], most), axis=1)


def scattered(items: Sequence[T]) -> list[T]:
    """Order items so that every leading run of them is spread over the whole list."""
    # Each of these positions lands in the widest gap that those before it left.
    positions = (0.5 + _GOLDEN * np.arange(len(items))) % 1
    return [items[i] for i in np.argsort(np.argsort(positions))]


def strips(length: int, values_each: int, *, multiple: int = 1) -> list[slice]:
    """Cut an axis into runs that stay in the cache, given the values that each place takes.

    Every run but the last is a whole `multiple` long.
    """
    step = max(_CACHED_VALUES // max(values_each, 1) // multiple, 1) * multiple
    return [slice(start, start + step) for start in range(0, length, step)]
