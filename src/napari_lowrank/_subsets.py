"""Repeatable subsets of data, and cutting work into pieces that fit the processor's cache."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np

from napari_lowrank._typing import Array

T = TypeVar("T")

_GOLDEN = (5**0.5 - 1) / 2
_CACHED_VALUES = 2**19  # of float32: 2 MB, about a core's cache


def _positions(count: int, start: float = 0) -> Array:
    """Return positions from 0 to 1, of which each lands in the widest gap that is left."""
    return np.asarray((start + _GOLDEN * np.arange(count)) % 1)


@lru_cache(32)
def spread_indices(count: int, most: int) -> Array:
    """Return at most `most` rising indices below `count`, which are spread evenly.

    Unlike a fixed stride, they are in step with no row length and no period of a scene.
    """
    found = np.arange(count) if count <= most else np.sort(_positions(most) * count).astype(int)
    found.flags.writeable = False
    return found


def thinned(values: Array, most: int) -> Array:
    """Return (layer, ...) values as (layer, pixel), at no more than `most` pixels."""
    flat = values.reshape(len(values), -1)
    return flat if flat.shape[1] <= most else flat.take(spread_indices(flat.shape[1], most), axis=1)


def scattered(items: Sequence[T]) -> list[T]:
    """Order items so that every leading run of them is spread over the whole list."""
    return [items[i] for i in np.argsort(np.argsort(_positions(len(items), 0.5)))]


def strips(length: int, values_each: int, *, multiple: int = 1) -> list[slice]:
    """Cut an axis into runs that stay in the cache, given the values that each place takes.

    Every run but the last is a whole `multiple` long.
    """
    step = max(_CACHED_VALUES // max(values_each, 1) // multiple, 1) * multiple
    return [slice(start, start + step) for start in range(0, length, step)]
