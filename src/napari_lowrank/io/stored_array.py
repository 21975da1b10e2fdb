"""Stored arrays that are read one window at a time.

One holds paths and numbers, never an open file, so any thread or process can use it.
"""

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, product
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import Advice

Shape = tuple[int, ...]
Window = tuple[slice, ...]
"""One slice an axis, each with a start, a stop and a positive step inside the array."""

CHUNK_BYTES = 32 * 2**20  # Not tuned: a few chunks a thread fit in any memory.
PIECE_LIMIT = 2 * 2**30
"""The most bytes that are decoded in one piece. It is MATLAB's limit on a version 5 variable."""
_BEHIND: "WeakValueDictionary[str, StoredArray]" = WeakValueDictionary()  # by dask array name


class StoredArray(ABC):
    """An array on disk. `block` is the smallest piece that its format can decode."""

    def __init__(self, shape: Sequence[int], dtype: Any, block: Sequence[int] | None = None):
        self.shape: Shape = tuple(map(int, shape))
        self.dtype: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
        self.block: Shape = tuple(map(int, block or (1,) * len(shape)))
        self.ndim = len(self.shape)
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize

    @abstractmethod
    def read(self, window: Window) -> Array:
        """Return the values in a window that is not empty."""

    def __getitem__(self, key: Any) -> Array:
        """Index with integers and slices, as dask does."""
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        window, rest = [], list[Any]()
        for index, size in zip(key, self.shape, strict=True):
            picked = range(size)[index]
            if isinstance(picked, int):
                window.append(slice(picked, picked + 1, 1))
                rest.append(0)
            else:
                rest.append(slice(None, None, 1 if picked.step > 0 else -1))
                picked = picked[rest[-1]]
                stop = picked[-1] + 1 if picked else picked.start
                window.append(slice(picked.start, stop, picked.step))
        shape = window_shape(window)
        values = self.read(tuple(window)) if all(shape) else np.empty(shape)
        return np.asarray(values, self.dtype)[tuple(rest)]


class Wrapped(StoredArray):
    """Anything that takes slices, such as a NumPy or zarr array."""

    def __init__(self, array: Any, block: Sequence[int] | None = None):
        super().__init__(array.shape, array.dtype, block)
        self._array = array

    def read(self, window: Window) -> Array:
        """Return the values in a window."""
        if math.prod(self.block) * self.dtype.itemsize < CHUNK_BYTES // 4:
            return np.asarray(self._array[window])
        # zarr decodes all the chunks at once, and a tile's thin margin touches eight more.
        values = np.empty(window_shape(window), self.dtype)
        for runs in product(*map(_by_block, window, self.block)):
            places, parts = zip(*runs, strict=True)
            values[places] = self._array[parts]
        return values


def _by_block(part: slice, side: int) -> Iterator[tuple[slice, slice]]:
    """Split a slice where blocks end. Yield each run's place in the slice, and in the array."""
    indices = range(part.start, part.stop, part.step)
    starts = np.flatnonzero(np.diff(np.floor_divide(indices, side), prepend=-1)).tolist()
    for first, end in pairwise([*starts, len(indices)]):
        yield slice(first, end), slice(indices[first], indices[end - 1] + 1, part.step)


class Transposed(StoredArray):
    """An array with its axes in another order. An axis of length 1 may be left out."""

    def __init__(self, base: StoredArray, order: Sequence[int]):
        shape, block = ([sizes[axis] for axis in order] for sizes in (base.shape, base.block))
        super().__init__(shape, base.dtype, block)
        self._base, self._order = base, tuple(order)

    def read(self, window: Window) -> Array:
        """Return the values in a window."""
        parts = dict(zip(self._order, window, strict=True))
        values = self._base[tuple(parts.get(axis, 0) for axis in range(self._base.ndim))]
        return values.transpose(np.argsort(np.argsort(self._order)))


class Thinned(StoredArray):
    """Every `step`-th value of an array along some axes."""

    def __init__(self, base: StoredArray, step: int, axes: Sequence[int]):
        thinned = {axis % base.ndim for axis in axes}
        self._steps = [step if axis in thinned else 1 for axis in range(base.ndim)]
        shape, block = (
            [math.ceil(size / step) for size, step in zip(sizes, self._steps, strict=True)]
            for sizes in (base.shape, base.block)
        )
        super().__init__(shape, base.dtype, block)
        self._base = base

    def read(self, window: Window) -> Array:
        """Return the values in a window."""
        parts = zip(window, self._steps, strict=True)
        return self._base[tuple(slice(p.start * n, p.stop * n, p.step * n) for p, n in parts)]


def window_shape(window: Sequence[slice]) -> Shape:
    """Return the shape of the values in a window."""
    return tuple(len(range(part.start, part.stop, part.step)) for part in window)


def pieces(stored: StoredArray) -> Iterator[tuple[Window, Array]]:
    """Read an array chunk by chunk. Yield each chunk's window and values."""
    spans = (
        [slice(start, min(start + step, size), 1) for start in range(0, size, step)]
        for size, step in zip(stored.shape, chunk_shape(stored), strict=True)
    )
    return ((window, stored[window]) for window in product(*spans))


def grow(chunk: Sequence[int], shape: Shape, axes: Sequence[int], limit: int) -> Shape:
    """Double the shortest of `axes` in turn, while the chunk holds at most `limit` values."""
    sizes = [min(pair) for pair in zip(chunk, shape, strict=True)]
    while short := [axis for axis in axes if sizes[axis] < shape[axis]]:
        axis = min(short, key=lambda axis: sizes[axis])
        longer = min(2 * sizes[axis], shape[axis])
        if math.prod(sizes) // sizes[axis] * longer > limit:
            break
        sizes[axis] = longer
    return tuple(sizes)


def chunk_shape(stored: StoredArray) -> Shape:
    """Return a chunk of whole blocks that is about as long on every axis, where it can be."""
    axes = range(stored.ndim)[::-1]
    return grow(stored.block, stored.shape, axes, CHUNK_BYTES // stored.dtype.itemsize)


def as_dask(stored: StoredArray, chunk: Shape | None = None) -> Any:
    """Return a dask array that reads from `stored`."""
    import dask.array as da

    name = f"read-{uuid.uuid4().hex}"
    _BEHIND[name] = stored
    return da.from_array(
        stored,
        chunks=chunk or chunk_shape(stored),
        name=name,
        fancy=False,
        meta=np.empty((0,) * stored.ndim, stored.dtype),
    )


def unchunked(array: Any) -> Any:
    """Return what is behind an unchanged result of `as_dask`, and any other array as it is.

    Overlapping tiles should each read their own window: chunks that they share pile up in memory.
    """
    return _BEHIND.get(array.name, array) if hasattr(array, "numblocks") else array


class SeveralImagesError(ValueError):
    """The user must choose among `images`, which gives each one's shape by its name."""

    images: Mapping[str, Shape]


def ambiguous(problem: str, images: Mapping[str, Shape]) -> SeveralImagesError:
    """Return the error for a file in which the user must choose an image."""
    text = (
        f"{problem}. Choose one with --variable on the command line, or in a script or napari's "
        'console with napari_lowrank.read(path, variable="name").'
    )
    error = SeveralImagesError(Advice(text, "variable"))
    error.images = images
    return error


def chosen(shapes: Sequence[Shape], variable: str | None, path: object) -> int:
    """Return the number of a file's only image, or of the one that `variable` gives as text."""
    numbered = {str(number): shape for number, shape in enumerate(shapes)}
    if variable in numbered or (variable is None and len(shapes) == 1):
        return int(variable or 0)
    if not shapes:
        raise ValueError(f"{path} holds no image. Export single spectra or decays as a CSV table.")
    listed = ", ".join(f"'{number}' {shape}" for number, shape in numbered.items())
    raise ambiguous(f"{path} holds these images: {listed}", numbered)


def in_words(nbytes: float) -> str:
    """Return a size for a message.

    >>> in_words(2.3e9)
    '2.3 GB'
    """
    return f"{nbytes / 1e9:,.1f} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:.1f} MB"


def is_masked(array: Any) -> bool:
    """Return whether `array` is a masked array, or a dask array of them."""
    return isinstance(getattr(array, "_meta", array), np.ma.MaskedArray)
