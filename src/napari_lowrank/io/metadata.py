"""Check metadata against its array, and store the keys that a format has no field for."""

import json
import math
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

Metadata = dict[str, Any]

RECORD = "napari_lowrank"
"""The name under which a file holds our own record."""
VERSION = 1

PER_BAND = ("wavelengths", "fwhm", "band_names")
SPECTRAL = (*PER_BAND, "wavelength_units", "bad_bands")
MAP = ("crs", "transform", "gcps", "gcp_crs", "rpcs", "map_shape")
PER_AXIS = ("axis_labels", "scale", "translate", "units")
KEYS = (
    *(*SPECTRAL, *MAP, *PER_AXIS, "channel_names", "nodata", "noise", "rgb", "alpha_band"),
    *("tags", "tiff", "envi", "lowrank", "min_is_white", "sample_names", "table"),
)
"""What is saved. Layers carry other plugins' objects too."""


def _plain(value: Any) -> Any:
    """Return `value` as strict JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else repr(value)


def to_record(metadata: Mapping[str, Any], *, without: Collection[str] = ()) -> Metadata:
    """Return the versioned record of `metadata`, less the keys that are stored elsewhere."""
    kept = {key: metadata[key] for key in KEYS if key in metadata and key not in without}
    return {"version": VERSION, "metadata": _plain(kept)}


def record_text(metadata: Mapping[str, Any], *, without: Collection[str] = ()) -> str:
    """Return the record as JSON, or nothing if no key is left for it."""
    record = {"format": RECORD} | to_record(metadata, without=without)
    return json.dumps(record, separators=(",", ":")) if record["metadata"] else ""


def from_record(record: Any, path: Path) -> Metadata:
    """Return the metadata in a record, which may be JSON text or None."""
    if record is None:
        return {}
    try:
        record = json.loads(record) if isinstance(record, str) else record
        version = record["version"]
        if version == VERSION:
            metadata = {key: value for key, value in record["metadata"].items() if key in KEYS}
            if "nodata" in metadata and isinstance(metadata["nodata"], str):
                metadata["nodata"] = float(metadata["nodata"])
            return metadata
    except (ValueError, TypeError, KeyError, AttributeError):
        raise ValueError(
            f"The {RECORD} entry of {path} is damaged. Remove that entry, or write the file again."
        ) from None
    raise ValueError(
        f"{path} was written in version {version} of napari-lowrank's format, and this is "
        f"version {VERSION}. Upgrade napari-lowrank."
    )


def storable_nodata(nodata: Any, dtype: np.dtype[Any]) -> float | None:
    """Return `nodata` as `dtype` holds it, or None if no such value can equal it."""
    if nodata is None:
        return None
    if dtype.kind in "fc":
        with np.errstate(over="ignore"):
            stored = float(dtype.type(nodata).real)
        return stored if math.isfinite(stored) == math.isfinite(nodata) else None
    if dtype.kind in "iu" and math.isfinite(nodata) and nodata == int(nodata):
        limits = np.iinfo(dtype)
        return int(nodata) if limits.min <= int(nodata) <= limits.max else None
    return None


def fitted(metadata: Mapping[str, Any] | None, dtype: np.dtype[Any]) -> Metadata:
    """Return the keys that are saved and have a value, with nodata in the array's type."""
    given = dict(metadata or {})
    nodata = given.get("nodata")
    if nodata is not None and not isinstance(nodata, int | float | np.integer | np.floating):
        raise TypeError(f"The metadata's nodata is {nodata!r}. Give one number, or None.")
    kept = {key: _plain(given.get(key)) for key in KEYS}
    kept["nodata"] = storable_nodata(nodata, dtype)
    return without_empty(kept)


def without_empty(metadata: Metadata) -> Metadata:
    """Return the entries that have a value."""
    return {key: value for key, value in metadata.items() if value not in (None, [], {}, "")}


def check_describes(metadata: Metadata, shape: tuple[int, ...]) -> None:
    """Raise unless `metadata` describes an image of this (band, y, x) shape."""
    bands, *plane = shape
    for key in PER_BAND:
        if key in metadata and len(metadata[key]) != bands:
            raise ValueError(
                f"The metadata has {len(metadata[key])} {key}, but an image of shape {shape} has "
                f"{bands} bands. Put the bands first, or give one value a band. Save a table of "
                "spectra as .csv, .npy or .zarr."
            )
    if not all(0 <= band < bands for band in metadata.get("bad_bands", ())):
        raise ValueError(
            f"The metadata's bad_bands are {metadata['bad_bands']}. Give indices below {bands}."
        )
    if list(metadata.get("map_shape", plane)) != plane:
        raise ValueError(
            f"The georeferencing is for {tuple(metadata['map_shape'])} pixels, and the image has "
            f"{tuple(plane)}, so it would land in the wrong place. For a crop, correct the "
            "metadata's transform or gcps and delete its map_shape."
        )
    if "transform" in metadata and np.shape(metadata["transform"]) != (6,):
        raise ValueError(
            f"The metadata's transform is {metadata['transform']}. Give six numbers (a, b, c, d, "
            "e, f), with x = a column + b row + c and y = d column + e row + f."
        )


def as_numbers(words: Iterable[Any]) -> list[float]:
    """Return words as numbers, or none of them if any is not a number."""
    try:
        return [float(word) for word in words]
    except (TypeError, ValueError):
        return []
