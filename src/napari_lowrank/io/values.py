"""From stored numbers to the values that they stand for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import warn
from napari_lowrank.io.metadata import Metadata, storable_nodata, without_empty
from napari_lowrank.io.stored_array import StoredArray, Window

Opened = tuple[StoredArray, Metadata]


class Mapped(StoredArray):
    """An array with a function applied to each value. The function must be one that pickles."""

    def __init__(self, base: StoredArray, function: Callable[[Array], Array], dtype: Any):
        super().__init__(base.shape, dtype, base.block)
        self._base, self._function = base, function

    def read(self, window: Window) -> Array:
        """Return the values in a window."""
        return self._function(self._base.read(window))


class Coloured(StoredArray):
    """The colours of a palette's indices: (..., 1, y, x) becomes (..., colour, y, x)."""

    def __init__(self, indices: StoredArray, palette: Array):
        shape, block = ((*s[:-3], len(palette), *s[-2:]) for s in (indices.shape, indices.block))
        super().__init__(shape, palette.dtype, block)
        self._indices, self._palette = indices, palette

    def read(self, window: Window) -> Array:
        """Return the values in a window."""
        indices = self._indices[*window[:-3], 0, *window[-2:]]
        return np.moveaxis(self._palette[window[-3]][:, indices], 0, -3)


class _Converted(StoredArray):
    """An array times a gain plus an offset for each band, and as intensity if it is complex."""

    def __init__(self, base: StoredArray, gains: Array, offsets: Array, nodata: float | None):
        dtype = np.result_type(np.empty(0, base.dtype).real, np.float32)
        super().__init__(base.shape, dtype, base.block)
        self._base, self._gains, self._offsets = base, gains, offsets
        self._stored_nodata = nodata
        self.nodata = nodata if nodata is None or self._is_safe(nodata) else float("nan")

    def _is_safe(self, nodata: float) -> bool:
        """Return whether no valid pixel can come out as `nodata`."""
        stored = self._base.dtype
        if stored.kind == "c":
            return nodata <= 0
        # Floats that need a gain are, in practice, 16-bit counts.
        largest = np.iinfo(stored).max if stored.kind in "iu" else 2**16
        with np.errstate(all="ignore"):
            twin = (nodata - self._offsets) / self._gains
        return not np.any((twin != nodata) & (np.abs(twin) <= largest))

    def read(self, window: Window) -> Array:
        stored = self._base.read(window)
        gains, offsets = (
            terms[window[0]].reshape(-1, 1, 1) if len(terms) > 1 else terms[0]
            for terms in (self._gains, self._offsets)
        )
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(np.result_type(stored, self.dtype))
            values *= gains.astype(self.dtype)
            values += offsets.astype(self.dtype)
            if stored.dtype.kind == "c":
                values = np.square(values.real) + np.square(values.imag)
        if (nodata := self._stored_nodata) is not None:
            missing = stored.real == nodata
            if stored.dtype.kind == "c":
                missing &= (stored.imag == 0) | (stored.imag == nodata)
            values[missing] = self.nodata
        return values


def in_type(image: Any, dtype: np.dtype[Any], nodata: float | None) -> Any:
    """Return a result rounded and clipped to its input's integer type. Floats stay as they are.

    A valid value that would land on `nodata` takes the next whole number instead.

    >>> in_type(np.array([-3, 0, 0.2, 1.6, 300]), np.dtype("uint8"), nodata=0)
    array([  1,   0,   1,   2, 255], dtype=uint8)
    """
    if dtype.kind not in "iu":
        return image
    if not isinstance(image, np.ndarray):  # dask
        return image.map_blocks(in_type, dtype, nodata, meta=image._meta.astype(dtype))
    # The top of a 64-bit type would round up as a float, and so wrap around.
    low, high = np.iinfo(dtype).min, np.floor(np.nextafter(np.iinfo(dtype).max + 1.0, 0))
    whole = np.rint(image, dtype=np.result_type(dtype, image.dtype)).clip(low, high)
    if nodata is not None:
        whole[(whole == nodata) & (image != nodata)] += 1 if nodata < high else -1
    return whole.astype(dtype.newbyteorder("="))


def calibrated(
    stored: StoredArray,
    metadata: dict[str, Any],
    gains: Sequence[float] | Array = (1.0,),
    offsets: Sequence[float] | Array = (0.0,),
) -> Opened:
    """Apply gains and offsets (one, or one a band), and turn complex values into intensity.

    The metadata comes back without its empty entries, and with nodata in the new units.
    """
    metadata = metadata | {"nodata": storable_nodata(metadata.get("nodata"), stored.dtype)}
    gains, offsets = np.asarray(gains, float), np.asarray(offsets, float)
    if stored.dtype.kind == "c":
        metadata["noise"] = "gamma"
        warn(
            "The file holds complex values. They are read as intensity, and their phase is "
            "dropped: keep the original for interferometry or polarimetry."
        )
    if stored.dtype.kind == "c" or np.any(gains != 1) or np.any(offsets != 0):
        stored = _Converted(stored, gains, offsets, metadata["nodata"])
        metadata["nodata"] = storable_nodata(stored.nodata, stored.dtype)
    return stored, without_empty(metadata)
