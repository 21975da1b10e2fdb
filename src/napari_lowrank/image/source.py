"""One way to read windows from whatever kind of array the user holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank.image.axes import Axes, find_axes
from napari_lowrank.io.source import is_masked, unchunked
from napari_lowrank.noise.models import NoiseModel

Plane = tuple[int, ...]

_STRIP_VALUES = 2**19


@dataclass(frozen=True)
class Block:
    """A (band, y, x) window in the input's units, as floats, and where it is valid.

    `values` may be a view of the user's array. `valid` is None where all of it is valid.
    """

    values: Array
    valid: Mask | None

    def working(self, noise: NoiseModel) -> "Block":
        """Convert to the model's working units, and drop what the model takes for no data."""
        with np.errstate(over="ignore", invalid="ignore"):  # nodata values can be huge
            values = noise._to_working(self.values)
        border = noise._no_data(values)
        if border is None or not border.any():
            return Block(values, self.valid)
        return Block(values, ~border if self.valid is None else self.valid & ~border)

    def rows(self, rows: slice) -> "Block":
        """Return a view of some rows."""
        return Block(self.values[:, rows], None if self.valid is None else self.valid[:, rows])

    def bands(self, bands: Array) -> "Block":
        """Return the bands with these rising indices."""
        if len(bands) == len(self.values):
            return self
        valid = None if self.valid is None else self.valid[bands]
        return Block(self.values[bands], None if valid is None or valid.all() else valid)

    def strips(self) -> list[slice]:
        """Return runs of rows that are small enough to stay in the processor's cache."""
        bands, height, width = self.values.shape
        step = max(_STRIP_VALUES // (bands * width), -(-2 * bands // width))
        return [slice(y, y + step) for y in range(0, height, step)]

    def with_nans(self) -> Array:
        """Return the values, with NaN where they are not valid."""
        return self.values if self.valid is None else np.where(self.valid, self.values, np.nan)


@dataclass(frozen=True)
class Layout:
    """How to turn a raw window of the input into a `Block`. Holds no data."""

    axes: Axes
    dtype: np.dtype[Any]  # of the result
    nodata: float | None
    bad_bands: tuple[int, ...]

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
            if raw.dtype.kind in "fc" and not np.isfinite(self._total(values)):
                signs.append(np.isfinite(values))
            if self.nodata is not None:
                signs.append(np.ma.getdata(raw) != float(self.nodata))
        if np.ma.is_masked(raw):
            signs.append(~np.ma.getmaskarray(raw))
        if mask is not None:
            signs.append(np.asarray(mask, bool))
        if all(sign.all() for sign in signs) and not self.bad_bands:
            return Block(self.axes.cube(values), None)
        valid = np.ones(values.shape, bool)
        for sign in signs:
            valid &= sign
        valid = self.axes.cube(valid)
        valid[list(self.bad_bands)] = False
        return Block(self.axes.cube(values), valid)

    @staticmethod
    def _total(values: Array) -> Any:
        """Sum the values, which finds a NaN or an infinity sooner than testing each."""
        return np.einsum(values, list(range(values.ndim)), [])


def _unwrap(array: Any) -> Any:
    """Return something that has a shape and a NumPy dtype and can be sliced."""
    if hasattr(array, "dims") and hasattr(array, "data"):  # xarray
        array = array.data
    sliceable = isinstance(getattr(array, "dtype", None), np.dtype) and hasattr(array, "shape")
    return array if sliceable and not isinstance(array, np.matrix) else np.asarray(array)


def _check_image(array: Any) -> None:
    if array.dtype.kind == "b":
        raise TypeError(
            "The image is boolean, which has no noise to remove. Pass the measured values, and "
            "a boolean array as mask=."
        )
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
    """Return the mask with the image's number of axes, or as (y, x) if that is all it has."""
    mask = _unwrap(mask)
    if mask.dtype.kind not in "biu":
        raise TypeError(f"mask has dtype {mask.dtype}. Give booleans: True where data is valid.")
    if mask.shape == (shape[axes.y], shape[axes.x]) and len(shape) > 2:
        sizes = [n if axis in (axes.y, axes.x) else 1 for axis, n in enumerate(shape)]
        mask = mask.T if axes.y > axes.x else mask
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


class Source:
    """The user's array with its axes, its mask and whatever its file said about it."""

    def __init__(
        self, image: Any, band_axis: int | str | None, mask: Any, nodata: float | None
    ) -> None:
        metadata: dict[str, Any] = {}
        if isinstance(getattr(image, "metadata", None), dict) and hasattr(image, "data"):
            image, metadata = image.data, image.metadata
        labels = getattr(image, "dims", None) if hasattr(image, "coords") else None
        self.array = unchunked(_unwrap(image))
        _check_image(self.array)
        self.shape: tuple[int, ...] = tuple(self.array.shape)
        self.axes = axes = find_axes(self.shape, band_axis, labels)
        self.axes_guessed = band_axis == "auto" and labels is None and not metadata
        self.mask = None if mask is None else _align_mask(mask, self.shape, axes)
        self.is_complex: bool = self.array.dtype.kind == "c"
        self.family: str | None = "gamma" if self.is_complex else metadata.get("noise")
        double = self.array.dtype.kind in "fc" and np.finfo(self.array.dtype).bits >= 64
        self.layout = Layout(
            axes,
            np.dtype(np.float64 if double else np.float32),
            metadata.get("nodata") if nodata is None else nodata,
            tuple(metadata.get("bad_bands") or ()) if axes.band is not None else (),
        )
        self.bands = 1 if axes.band is None else self.shape[axes.band]
        self.height, self.width = self.shape[axes.y], self.shape[axes.x]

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

        return _load(da.ma.getmaskarray(self.array))

    @property
    def planes(self) -> list[Plane]:
        """Every index along the batch axes."""
        return list(np.ndindex(*(self.shape[axis] for axis in self.axes.batch)))

    def read(self, plane: Plane, rows: slice, columns: slice) -> Block:
        """Read all bands of one window."""
        index = self.axes.index(plane, rows, columns)
        return self.layout.block(_load(self.array[index]), self._mask_at(index))

    def masked_out(self, plane: Plane, rows: slice, columns: slice) -> bool:
        """Return whether the mask leaves nothing of a window, which then need not be read."""
        mask = self._mask_at(self.axes.index(plane, rows, columns))
        return mask is not None and not mask.any()

    def _mask_at(self, index: tuple[slice, ...]) -> Array | None:
        if self.mask is None:
            return None
        parts = zip(index, self.mask.shape, strict=True)
        return _load(self.mask[tuple(part if n > 1 else slice(None) for part, n in parts)])


def _load(window: Any) -> Array:
    return np.asanyarray(window.compute() if hasattr(window, "compute") else window)
