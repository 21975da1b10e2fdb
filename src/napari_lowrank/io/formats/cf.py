"""The CF conventions for packed values, missing values and map grids, as NetCDF has them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import warn
from napari_lowrank.io.metadata import Metadata, as_numbers, storable_nodata
from napari_lowrank.io.stored_array import StoredArray
from napari_lowrank.io.values import Mapped, Opened, calibrated

Attributes = Mapping[str, Any]

_LATITUDE = ("lat", "latitude", "degrees_north", "degree_north", "degrees_n", "degree_n")


def unpacked(
    stored: StoredArray, attributes: Attributes, metadata: Metadata, fill: Any = None
) -> Opened:
    """Apply a variable's attributes. `fill` is what its format puts where nothing was written."""
    gain, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    unsigned = stored.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{stored.dtype.itemsize}") if unsigned else stored.dtype

    def numbers(given: Any) -> list[Any]:
        """Return an attribute's numbers, which are as signed or unsigned as the values."""
        found = np.ravel(given).real.tolist()
        found = found if all(isinstance(item, int) for item in found) else as_numbers(found)
        return [item + 256**dtype.itemsize if unsigned and item < 0 else item for item in found]

    # Most programs leave the format's fill value at 0, which is also a count. Packing does not.
    if fill == 0 and "scale_factor" not in attributes:
        fill = None
    marks = numbers(attributes.get("_FillValue")) + numbers(attributes.get("missing_value"))
    marks = [storable_nodata(mark, dtype) for mark in marks or numbers(fill)]
    # NaN is missing whatever the nodata value is, so it comes last.
    marks = sorted(
        {mark for mark in marks if mark is not None}, key=lambda m: (m != m, marks.index(m))
    )
    limits: Any = attributes.get("valid_range")
    if np.size(limits) != 2:
        limits = attributes.get("valid_min"), attributes.get("valid_max")
    # CF asks for limits on the stored numbers. Floats beside packed integers are unpacked ones.
    low, high = (
        np.round((found[0] - offset) / gain)
        if found and dtype.kind in "iu" and np.asarray(limit).dtype.kind == "f"
        else next(iter(found), default)
        for limit, default in zip(limits, (-np.inf, np.inf), strict=True)
        for found in [numbers(limit)]
    )
    low, high = sorted((low, high))  # A negative gain turns them round.
    if bounded := np.isfinite([low, high]).any() and dtype.kind != "c":
        # Some value must stand for those outside the range.
        ends = [np.iinfo(dtype).max, np.iinfo(dtype).min] if dtype.kind in "iu" else [np.nan]
        marks = marks or [end for end in ends if not low <= end <= high][:1]
    if unsigned or len(marks) > 1 or (bounded and marks):
        stored = Mapped(stored, partial(_with_one_mark, dtype, marks, low, high), dtype)
    metadata = {"nodata": next(iter(marks), None)} | metadata
    return calibrated(stored, metadata, np.ravel(gain), np.ravel(offset))


def _with_one_mark(dtype: Any, marks: list[Any], low: float, high: float, stored: Array) -> Array:
    """Return values in which the first of `marks` stands for all that are missing or invalid."""
    values = stored.astype(dtype)
    if marks:
        values[np.isin(values, marks) | (values < low) | (values > high)] = marks[0]
    return values


def grid(
    ys: Sequence[float], xs: Sequence[float], y_name: str, y_says: Attributes, mapping: Attributes
) -> Metadata:
    """Return the map position of an image, given its pixels' centres and its grid mapping.

    `y_name` and `y_says` are the name and the attributes of the y coordinate.
    """
    units = str(y_says.get("units")).lower()
    geographic = {y_name.lower(), units, str(y_says.get("standard_name"))} & set(_LATITUDE)
    if min(len(ys), len(xs)) < 2 or not (mapping or geographic):
        return {}
    # Coordinates may be in kilometres, or be the scan angles of a geostationary satellite.
    metres = 1000 if units.startswith(("km", "kilomet")) else 1
    metres = mapping.get("perspective_point_height", 1) if units.startswith("rad") else metres
    y, x = (np.multiply(centres, float(metres)) for centres in (ys, xs))
    height, width = (float(centres[-1] - centres[0]) / (len(centres) - 1) for centres in (y, x))
    if not (np.allclose(np.diff(y), height, 0.01, 0) and np.allclose(np.diff(x), width, 0.01, 0)):
        warn("The image's coordinates are not evenly spaced, so its map position is not kept.")
        return {}
    transform = [width, 0.0, float(x[0]) - width / 2, 0.0, height, float(y[0]) - height / 2]
    return {"crs": _crs(mapping), "transform": transform, "map_shape": [len(y), len(x)]}


def _crs(mapping: Attributes) -> str | None:
    """Return a grid mapping's coordinate system. With none, latitudes are taken as WGS 84."""
    if isinstance(text := mapping.get("crs_wkt") or mapping.get("spatial_ref"), str):
        return text
    if not mapping or mapping.get("epsg_code"):
        return f"EPSG:{str(mapping.get('epsg_code', 4326)).upper().removeprefix('EPSG:')}"
    import pyproj

    try:
        plain = {name: np.asarray(value).tolist() for name, value in mapping.items()}
        return pyproj.CRS.from_cf(plain).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        warn(
            f"The grid mapping is not understood ({error}), so the image has no coordinate "
            'system. Give one when saving, with metadata={"crs": ...}.'
        )
        return None
