"""One way to read windows from whatever kind of array the user holds."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from napari_lowrank._options import Options
from napari_lowrank._threads import thread_count
from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank._warnings import Advice
from napari_lowrank.bands.block import Block
from napari_lowrank.image.axes import Axes, find_axes, has_names
from napari_lowrank.image.spectra.tables import FEWEST, rows_are_spectra, window_on_rows
from napari_lowrank.io.stored_array import is_masked, unchunked
from napari_lowrank.noise.models import MODELS

Plane = tuple[int, ...]
WHOLE = (slice(None),) * 3

_EAGER_MASK = 2**26  # entries: 64 MB
_LARGEST_TABLE = 2**26  # values: a larger array is not searched, as that reads across all of it
# Formats mark missing data with 1e20 (CMIP), 9.97e36 (NetCDF) or the largest float (GDAL). A fill
# is at least this large, and so many times larger than all the data beside it.
_LEAST_FILL, _FILL_GAP = 1e19, 1e6
_FILL_RANGE, _MOST_FILLS = 1e3, 3  # NetCDF's and both of GDAL's, 34 times larger, may share a file
_BEYOND_COUNTS = 1e36  # beside zeros alone, anything less may be sparse counts in odd units


def _undeclared_fill(values: Array) -> Mask:
    """Mark the huge constants that stand for missing data. Data that is all huge has none."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    largest = float(sizes.max())
    fill = sizes > largest / _FILL_RANGE
    data = sizes[~fill & np.isfinite(values)]
    only_zeros = data.size > 0 and not data.any()
    huge = largest >= (_BEYOND_COUNTS if only_zeros else _LEAST_FILL)
    apart = huge and data.max(initial=0) < largest / _FILL_GAP
    return fill & bool(apart and len(np.unique(values[fill])) <= _MOST_FILLS)


@dataclass(frozen=True)
class Layout:
    """How to turn a raw window of the input into a `Block`. Holds no data."""

    axes: Axes
    dtype: np.dtype[Any]  # of the result
    nodata: float | None

    def floats(self, raw: Array) -> Array:
        """Return the values as floats in the machine's byte order; complex ones as intensity."""
        raw = np.ma.getdata(raw)
        if raw.dtype.kind == "c":
            return np.square(raw.real, dtype=self.dtype) + np.square(raw.imag, dtype=self.dtype)
        wide = raw.dtype.kind in "iu" and raw.dtype.itemsize > 2
        return np.asarray(raw, np.float64 if wide else self.dtype)

    def block(self, raw: Array, mask: Array | None) -> Block:
        """Combine every sign of missing data in one window."""
        values = self.floats(raw)
        signs = []
        with np.errstate(over="ignore", invalid="ignore"):
            if raw.dtype.kind in "fc" and not self._energy(values) < _LEAST_FILL**2:
                signs.append(np.isfinite(values) & ~_undeclared_fill(values))
            if self.nodata is not None:
                signs.append(np.ma.getdata(raw) != float(self.nodata))
        if np.ma.is_masked(raw):
            signs.append(~np.ma.getmaskarray(raw))
        if mask is not None:
            signs.append(np.asarray(mask, bool))
        if all(sign.all() for sign in signs):
            return Block(self.axes.cube(values), None)
        valid = np.ones(values.shape, bool)
        for sign in signs:
            valid &= sign
        return Block(self.axes.cube(values), self.axes.cube(valid))

    @staticmethod
    def _energy(values: Array) -> Any:
        """Sum the squares, which finds a NaN, an infinity or a fill sooner than testing each."""
        every = list(range(values.ndim))
        return np.einsum(values, every, values, every, [])


def _unwrap(array: Any) -> Any:
    """Return something that has a shape and a NumPy dtype and can be sliced."""
    if hasattr(array, "dims") and hasattr(array, "data"):  # xarray
        array = array.data
    sliceable = isinstance(getattr(array, "dtype", None), np.dtype) and hasattr(array, "shape")
    return array if sliceable and not isinstance(array, np.matrix) else np.asarray(array)


def _check_image(array: Any) -> None:
    if array.dtype.kind == "b":
        text = "The image is boolean, which has no noise to remove. Denoise the measured values"
        raise TypeError(Advice(f"{text}, with this one as their mask.", "mask"))
    if array.dtype.kind not in "iufc":
        raise TypeError(
            f"The image has dtype {array.dtype}, but must hold numbers. Convert it, or open a "
            "file with napari_lowrank.read."
        )
    if any(np.isnan(size) for size in array.shape):
        raise ValueError("The image's shape is unknown. Call compute_chunk_sizes() on it first.")
    if 0 in array.shape:
        raise ValueError(f"The image is empty, with shape {array.shape}. Check how it was sliced.")


def _align_mask(mask: Any, shape: tuple[int, ...], axes: Axes) -> Any:
    """Return the mask with the image's number of axes.

    It may have only y and x, or in a table one value for each spectrum.
    """
    mask, along, axes = _unwrap(mask), axes.folding.along, axes.unfolded
    if mask.dtype.kind not in "biu":
        raise TypeError(f"mask has dtype {mask.dtype}. Give booleans: True where data is valid.")
    if mask.shape == (shape[axes.y], shape[axes.x]) and len(shape) > 2:
        sizes = [n if axis in (axes.y, axes.x) else 1 for axis, n in enumerate(shape)]
        mask = mask.T if axes.y > axes.x else mask
    elif along is not None and mask.shape == (shape[along],):
        sizes = [n if axis == along else 1 for axis, n in enumerate(shape)]
    else:
        sizes = [1] * (len(shape) - mask.ndim) + list(mask.shape)
    if len(sizes) > len(shape) or any(m not in (1, n) for m, n in zip(sizes, shape, strict=True)):
        raise ValueError(
            f"mask has shape {mask.shape}. Give it the image's shape, {shape}, or that of y and "
            f"x, {(shape[axes.y], shape[axes.x])}."
        )
    if not isinstance(mask, np.ndarray):
        import dask.array as da

        mask = da.asarray(mask)
    return mask.reshape(sizes)


def _described(image: Any) -> tuple[Any, dict[str, Any]]:
    """Return an image's array, and its metadata with what an xarray or the format adds."""
    metadata: dict[str, Any] = {}
    if isinstance(getattr(image, "metadata", None), dict) and hasattr(image, "data"):
        known = {"rgb": False} if getattr(image, "_ordered", False) else {}
        image, metadata = image.data, known | image.metadata
    if hasattr(image, "coords") and not has_names(metadata.get("axis_labels")):
        metadata["axis_labels"] = image.dims
    return image, metadata


def _axes(shape: tuple[int, ...], metadata: dict[str, Any], options: Options) -> Axes:
    labels = metadata.get("axis_labels")
    rgb = metadata.get("rgb")
    if labels is not None and len(labels) != len(shape) - bool(rgb and len(labels) < len(shape)):
        labels = None  # They describe the array before it was sliced.
    spectral = any(
        metadata.get(key) is not None for key in ("wavelengths", "bad_bands", "alpha_band")
    )
    return find_axes(shape, options, labels, rgb and shape[-1] in (3, 4), spectral)


def _usable_parts(array: Any, metadata: dict[str, Any], axis: int | None) -> Iterator[Any]:
    """Yield masks without the bands that the metadata lists as bad, and without what is clear."""
    listed, alpha = metadata.get("bad_bands"), metadata.get("alpha_band")
    if axis is None:
        return
    bands = np.arange(array.shape[axis])
    for key, named in (("bad_bands", listed), ("alpha_band", alpha)):
        if named is None or not np.size(named):
            continue
        if not np.isin(named, bands).all():
            raise ValueError(
                f"The metadata lists {key} {np.ravel(named).tolist()}, but the image has "
                f"{len(bands)} bands. Correct that list, or delete it."
            )
        yield ~np.isin(bands, named).reshape(
            [-1 if a == axis else 1 for a in range(len(array.shape))]
        )
    if alpha is not None:
        if not isinstance(array, np.ndarray):
            import dask.array as da

            array = da.asarray(array)
        yield array[(slice(None),) * axis + (slice(alpha, alpha + 1),)] != 0


def _both(first: Any, second: Any) -> Any:
    """Combine two masks, lazily if they would make a large one."""
    if prod(np.broadcast_shapes(first.shape, second.shape)) <= _EAGER_MASK:
        return np.logical_and(computed(first), computed(second))
    import dask.array as da

    return da.logical_and(da.asarray(first), second)


def axes_of(image: Any, options: Options | None = None) -> Axes:
    """Return the roles of an image's own axes as far as they are known without reading it."""
    array, metadata = _described(image)
    return _axes(np.shape(array), metadata, options or Options()).unfolded


def family_of(image: Any) -> str | None:
    """Return the family of noise that an image's metadata names, if any."""
    hint = _described(image)[1].get("noise")
    return hint if isinstance(hint, str) and hint in MODELS else None


def _table_letters(array: Any, mask: Any, layout: Layout) -> str | None:
    """Return the letters of a 2-D array if its rows, or else its columns, are spectra."""
    for letters, turn in (("nb", 1), ("bn", -1)):
        index = window_on_rows(array.shape[::turn])[::turn]
        valid = None if mask is None else computed(np.broadcast_to(mask, array.shape)[index])
        values = layout.block(computed(array[index]), valid).with_nans()[0, 0]
        if rows_are_spectra(values if turn == 1 else values.T):
            return letters
    return None


class Scene:
    """The user's array with its axes and its mask. Nothing else reads an image's metadata.

    `array`, `shape` and `mask` are folded, so they always have y, x and at most one band axis.
    """

    def __init__(self, image: Any, options: Options, mask: Any = None) -> None:
        array, metadata = _described(image)
        array = _unwrap(array)
        _check_image(array)
        shape = tuple(array.shape)
        axes = _axes(shape, metadata, options)
        named = (
            options.axes or options.band_axis != "auto" or has_names(metadata.get("axis_labels"))
        )
        # Whether only the order says that the bands come before y and x, and whether they may move.
        self.order_assumed = not named and axes.band == len(shape) - 3
        self.order_free = self.order_assumed and mask is None and not getattr(image, "_ordered", 0)
        mask = None if mask is None else _align_mask(mask, shape, axes)
        self.is_complex: bool = array.dtype.kind == "c"
        self.family = family_of(image)
        double = array.dtype.kind in "fc" and np.finfo(array.dtype).bits >= 64
        nodata = metadata.get("nodata") if options.nodata is None else options.nodata
        self.layout = Layout(axes, np.dtype(np.float64 if double else np.float32), nodata)
        bare = not named and len(shape) == 2 and min(shape) >= FEWEST
        if (
            bare
            and options.allows_table
            and prod(shape) <= _LARGEST_TABLE
            and (letters := _table_letters(unchunked(array), mask, self.layout))
        ):
            axes = _axes(shape, metadata, replace(options, axes=letters))
            self.layout = replace(self.layout, axes=axes)
        spectral = axes if axes.folding else _axes(shape, metadata, Options(unfolding="bands"))
        mask = None if mask is None else axes.folding.fold(mask)
        array = axes.folding.fold(array)
        for part in _usable_parts(array, metadata, spectral.band):
            mask = part if mask is None else _both(mask, part)
        self.array, self.mask = unchunked(array), mask
        self.shape: tuple[int, ...] = tuple(array.shape)

    def with_axes(self, axes: Axes) -> "Scene":
        """Return the same data with other roles for its axes."""
        scene = copy(self)
        scene.layout = replace(self.layout, axes=axes)
        return scene

    @property
    def axes(self) -> Axes:
        """The roles of the axes."""
        return self.layout.axes

    def length(self, axis: int | None) -> int:
        """Return the length of an axis; 1 if there is no such axis."""
        return 1 if axis is None else self.shape[axis]

    @property
    def bands(self) -> int:
        """How many bands there are."""
        return self.length(self.axes.band)

    @property
    def extent(self) -> tuple[int, ...]:
        """The size of one plane along z, y and x."""
        return tuple(map(self.length, (self.axes.depth, self.axes.y, self.axes.x)))

    @property
    def lazy(self) -> bool:
        """Whether the data is read or computed on demand."""
        return not isinstance(self.array, np.ndarray)

    @property
    def masked(self) -> bool:
        """Whether the data is a masked array, or a dask array of them."""
        return is_masked(self.array)

    def own_mask(self) -> Mask:
        """Return a copy of a masked array's mask, which is True where data is missing."""
        if not self.lazy:
            return np.ma.getmaskarray(self.array).copy()
        import dask.array as da

        return computed(da.ma.getmaskarray(self.array))

    @property
    def planes(self) -> list[Plane]:
        """Every index along the batch axes."""
        return list(np.ndindex(*(self.shape[axis] for axis in self.axes.batch)))

    def planes_of(self, channel: int) -> list[Plane]:
        """Return the planes of one channel."""
        return [plane for plane in self.planes if self.axes.channel_of(plane) == channel]

    def read(self, plane: Plane, window: Window) -> Block:
        """Read all bands of one (z, y, x) window."""
        index = self.axes.index(plane, window)
        return self.layout.block(computed(self.array[index]), self.mask_at(index))

    def masked_out(self, plane: Plane, window: Window) -> bool:
        """Return whether the mask leaves nothing of a window, which then need not be read."""
        mask = self.mask_at(self.axes.index(plane, window))
        return mask is not None and not mask.any()

    def mask_at(self, index: Window) -> Array | None:
        """Return the mask for ``image[index]``, to be broadcast to it."""
        if self.mask is None:
            return None
        parts = zip(index, self.mask.shape, strict=True)
        return computed(self.mask[tuple(part if n > 1 else slice(None) for part, n in parts)])


def in_chunks(array: Any, chunks: Any) -> Any:
    """Return any kind of array as a dask array with these chunks."""
    import dask.array as da

    lazy = isinstance(array, da.Array)
    return array.rechunk(chunks) if lazy else da.from_array(array, chunks, name=False)


def computed(window: Any) -> Array:
    """Return a slice of any kind of array in memory."""
    if not hasattr(window, "compute"):
        return np.asanyarray(window)
    from dask.base import get_scheduler

    # One of our own threads starts no more, each of which would hold on to the memory it frees.
    alone = thread_count() == 1 and get_scheduler() is None
    return np.asanyarray(window.compute(scheduler="synchronous" if alone else None))
