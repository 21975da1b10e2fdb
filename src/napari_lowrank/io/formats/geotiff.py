"""One TIFF page with its GeoTIFF tags, decoded and encoded by GDAL.

Files that GDAL finds beside a TIFF can name network addresses, and so can a file of another
format under a TIFF's name. GDAL is therefore held to its TIFF driver and sees no other file.
Sidecars that are plain text are read apart from the image.
"""

import io
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import tifffile

from napari_lowrank._typing import Array
from napari_lowrank.io.formats.georeference import (
    gdal_dataset,
    grid_options,
    parse_crs,
    read_georeference,
    with_map_shape,
)
from napari_lowrank.io.metadata import (
    RECORD,
    SPECTRAL,
    Metadata,
    as_numbers,
    from_record,
    record_text,
    without_empty,
)
from napari_lowrank.io.stored_array import StoredArray, Window, window_shape
from napari_lowrank.io.values import Opened, calibrated

GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844)
"""GeoTIFF's tags, then GDAL's metadata, nodata and RPC tags."""
_WORLD = (".tfw", ".tifw", ".tiffw", ".wld")


def sidecars(path: Path) -> list[Path]:
    """Return the text files beside a TIFF that may give its position and its bands."""
    suffixes = [*_WORLD, ".rpb", "_rpc.txt"]
    names = [path.stem + case for suffix in suffixes for case in (suffix, suffix.upper())]
    return list(filter(Path.is_file, map(path.with_name, [f"{path.name}.aux.xml", *names])))


@contextmanager
def _alone(name: str, **options: Any) -> Iterator[Any]:
    """Open a TIFF as if no other file existed."""
    import rasterio

    try:
        with (
            rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_PAM_ENABLED=False),
            gdal_dataset(name, driver="GTiff", GEOREF_SOURCES="INTERNAL", **options) as dataset,
        ):
            yield dataset
    except rasterio.errors.RasterioError as error:
        raise ValueError(
            f"{name} cannot be decoded ({error.__cause__ or error}). Copy or export it again."
        ) from error


class Page(StoredArray):
    """The samples of a TIFF's first page, as (band, y, x)."""

    def __init__(self, path: Path):
        self._name = str(path)
        with _alone(self._name) as dataset:
            dtype = "complex64" if dataset.dtypes[0] == "complex_int16" else dataset.dtypes[0]
            together = dataset.profile.get("interleave") == "pixel"
            block = (dataset.count if together else 1, *dataset.block_shapes[0])
            super().__init__((dataset.count, *dataset.shape), dtype, block)
            self.has_mask = [flag.name for flag in dataset.mask_flag_enums[0]] == ["per_dataset"]
            # A tag can name any address as the file of overviews.
            self._options = {"OVERVIEW_LEVEL": "NONE"} if dataset.tags(ns="OVERVIEWS") else {}

    def read(self, window: Window, *, mask: bool = False) -> Array:
        """Return the values in a window, or those of the page's own mask."""
        bands, rows, columns = window
        indexes = [band + 1 for band in range(bands.start, bands.stop, bands.step)]
        span = (columns.start, columns.stop)
        with _alone(self._name, **self._options) as dataset:
            read = dataset.read_masks if mask else dataset.read
            if rows.step == 1:
                return read(indexes, window=((rows.start, rows.stop), span))[..., :: columns.step]
            values = np.empty(window_shape(window), np.uint8 if mask else self.dtype)
            for place, row in enumerate(range(rows.start, rows.stop, rows.step)):
                line = read(indexes, window=((row, row + 1), span))
                values[:, place] = line[:, 0, :: columns.step]
            return values


class _Masked(StoredArray):
    """An array with NaN where the TIFF's own mask, or the one in a .msk file, is 0."""

    def __init__(self, base: StoredArray, mask: Page, *, internal: bool):
        super().__init__(base.shape, np.result_type(base.dtype, np.float32), base.block)
        self._base, self._mask, self._internal = base, mask, internal

    def read(self, window: Window) -> Array:
        bands = window[0] if self._mask.shape[0] > 1 else slice(0, 1, 1)
        valid = self._mask.read((bands, *window[1:]), mask=self._internal)
        return np.where(valid, self._base.read(window).astype(self.dtype), np.nan)


def open_geotiff(path: Path, pixels: StoredArray | None = None) -> Opened:
    """Open the first page of a TIFF as (band, y, x). `pixels` is a faster way to its values."""
    page = Page(path)
    with _alone(str(path)) as dataset:
        found = _description(dataset)
    beside = _sidecar_description(path, page, placed="transform" in found or "gcps" in found)
    tags = found.pop("tags", {}) | beside.pop("tags", {})
    found = from_record(tags.pop(RECORD, None), path) | found | beside | {"tags": tags}
    gains, offsets = found.pop("gains", [1]), found.pop("offsets", [0])
    if pixels is None or (pixels.shape, pixels.dtype) != (page.shape, page.dtype):
        pixels = page
    stored, metadata = calibrated(pixels, with_map_shape(found, page.shape), gains, offsets)
    mask_file = path.with_name(f"{path.name}.msk")
    if page.has_mask or mask_file.is_file():
        mask = page if page.has_mask else Page(mask_file)
        stored = _Masked(stored, mask, internal=page.has_mask)
        metadata.setdefault("nodata", float("nan"))
    return stored, metadata


def _description(dataset: Any) -> Metadata:
    """Return all that a dataset says of itself, with its gains and offsets."""
    found = read_georeference(dataset) | _read_bands(dataset)
    found |= {"nodata": dataset.nodata, "tags": dataset.tags()}
    if set(dataset.scales) != {1} or set(dataset.offsets) != {0}:
        found |= {"gains": dataset.scales, "offsets": dataset.offsets}
    return without_empty(found)


def _sidecar_description(path: Path, page: Page, *, placed: bool) -> Metadata:
    """Return what the sidecars say, by laying copies of them beside a one-pixel TIFF."""
    # A world file counts only for a TIFF that has no position of its own.
    texts = [text for text in sidecars(path) if not (placed and text.suffix.lower() in _WORLD)]
    if not texts:
        return {}
    size = {"width": 1, "height": 1, "count": page.shape[0], "dtype": page.dtype.name}
    with TemporaryDirectory() as folder:
        probe = Path(folder, path.name)
        with gdal_dataset(probe, "w", driver="GTiff", photometric="minisblack", **size):
            pass
        for text in texts:
            shutil.copyfile(text, probe.with_name(text.name))
        with gdal_dataset(probe, driver="GTiff") as dataset:
            return _description(dataset)


def _read_bands(dataset: Any) -> Metadata:
    tags = [{k.lower(): v for k, v in dataset.tags(band).items()} for band in dataset.indexes]
    wavelengths, fwhm, good = (
        as_numbers([band.get(name) for band in tags]) for name in ("wavelength", "fwhm", "bbl")
    )
    units = tags[0].get("wavelength_units")
    if not wavelengths:  # GDAL's own convention
        imagery = [dataset.tags(band, ns="IMAGERY") for band in dataset.indexes]
        if wavelengths := as_numbers([band.get("CENTRAL_WAVELENGTH_UM") for band in imagery]):
            fwhm, units = as_numbers([band.get("FWHM_UM") for band in imagery]), "Micrometers"
    colours = [colour.name for colour in dataset.colorinterp]
    names = [name or "" for name in dataset.descriptions]
    return {
        "wavelengths": wavelengths,
        "wavelength_units": units,
        "fwhm": fwhm,
        "band_names": names if any(names) else None,
        "bad_bands": [
            band
            for band, colour in enumerate(colours)
            if colour == "alpha" or (good and not good[band])
        ],
        "alpha_band": colours.index("alpha") if "alpha" in colours else None,
        "rgb": colours in (["red", "green", "blue"], ["red", "green", "blue", "alpha"]) or None,
    }


def geo_tags(metadata: Metadata, bands: int, dtype: np.dtype[Any]) -> list[tuple[Any, ...]]:
    """Return `metadata` as TIFF tags for tifffile, taken from a one-pixel file that GDAL writes.

    GDAL does not write the image itself, because it reports no error when the disk fills up as
    it closes a file.
    """
    elsewhere = [*SPECTRAL, "nodata", "tags", "rgb", "rpcs", "map_shape"]
    elsewhere += ["crs", "transform"]
    options = grid_options(metadata)
    if "gcps" in metadata and "transform" not in metadata:  # A GeoTIFF holds one or the other.
        from rasterio.control import GroundControlPoint
        from rasterio.crs import CRS

        points = [GroundControlPoint(*point) for point in metadata["gcps"]]
        options = {"gcps": points, "crs": parse_crs(metadata.get("gcp_crs")) or CRS()}
        elsewhere += ["gcps", "gcp_crs"]
    options |= {"width": 1, "height": 1, "count": bands, "nodata": metadata.get("nodata")}
    options |= {"dtype": dtype.name, "photometric": "minisblack"}
    with TemporaryDirectory() as folder:
        path = Path(folder, "probe.tif")
        with gdal_dataset(path, "w", driver="GTiff", **options) as dataset:
            _describe(dataset, metadata, record_text(metadata, without=elsewhere))
        with _alone(str(path)) as dataset:
            if options["crs"] and not (dataset.crs or dataset.gcps[1]):
                raise ValueError(
                    "A GeoTIFF cannot hold this image's coordinate system. Save as ENVI or zarr."
                )
        content = io.BytesIO(path.read_bytes())
    with tifffile.TiffFile(content) as probe:
        tags = [tag for tag in probe.pages.first.tags.values() if tag.code in GEO_TAGS]
        return [tag.astuple() for tag in tags]


def _describe(dataset: Any, metadata: Metadata, record: str) -> None:
    """Set a new dataset's tags."""
    from rasterio.rpc import RPC

    # TIFFTAG_* would go to TIFF's own tags, which describe the source file.
    for name, value in metadata.get("tags", {}).items():
        if not name.startswith("TIFFTAG_") and name not in ("ns", "bidx", RECORD):
            dataset.update_tags(**{re.sub(r"[\s=:]", "_", name): value})
    if record:
        dataset.update_tags(**{RECORD: record})
    if "rpcs" in metadata:
        dataset.rpcs = RPC.from_gdal(metadata["rpcs"])
    for band in range(dataset.count):
        tags = {
            name: metadata[key][band]
            for key, name in (("wavelengths", "wavelength"), ("fwhm", "fwhm"))
            if key in metadata
        }
        if "wavelength_units" in metadata:
            tags["wavelength_units"] = metadata["wavelength_units"]
        if "bad_bands" in metadata:
            tags["bbl"] = int(band not in metadata["bad_bands"])
        dataset.update_tags(band + 1, **tags)
        if "band_names" in metadata:
            dataset.set_band_description(band + 1, str(metadata["band_names"][band]))
