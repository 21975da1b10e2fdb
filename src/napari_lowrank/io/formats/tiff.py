"""TIFF files. GDAL reads a single page, which may be a map, and tifffile reads stacks."""

import math
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_lowrank._typing import Array
from napari_lowrank._warnings import warn
from napari_lowrank.io.formats.geotiff import GEO_TAGS, geo_tags, open_geotiff, sidecars
from napari_lowrank.io.formats.tiff_pages import Pages
from napari_lowrank.io.formats.tiff_series import images, join_appended, scanimage_axes, structure
from napari_lowrank.io.formats.tiff_stacks import read_calibration, read_geometry, stack_options
from napari_lowrank.io.geometry import label_of, letter_of, without_band_labels
from napari_lowrank.io.metadata import (
    MAP,
    SPECTRAL,
    Metadata,
    check_describes,
    from_record,
    record_text,
)
from napari_lowrank.io.raw import Raw, write_raw
from napari_lowrank.io.staging import staged
from napari_lowrank.io.stored_array import Shape, StoredArray, Transposed, chosen
from napari_lowrank.io.values import Coloured, Mapped, Opened, calibrated

_RECORD_TAG = 65420  # In the range that TIFF leaves for private use.
_BIGTIFF_ABOVE = 2**32 - 2**26  # What 32-bit offsets reach, less ample room for the tags.
_STRIP_BYTES = 2**16  # Not tuned: small, since other readers load a strip whole.
_NODATA_TAG = 42113
# JPEG 2000 under its four codes, JPEG XR, PNG and JPEG XL: GDAL's TIFF driver lacks them.
_NOT_FOR_GDAL = (33003, 33004, 33005, 34712, 22610, 34934, 34933, 50002, 52546)
_CHECKED_PAGES = 32  # More than the overviews and masks of any map.
# ImageJ's calibration functions, by their number. 0 to 3 are polynomials.
_IMAGEJ_CURVES: dict[int, Any] = {
    **dict.fromkeys(range(4), lambda x, *terms: np.polyval(terms[::-1], x)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
}


def is_plain_tiff(path: Path) -> bool:
    """Return whether a TIFF has nothing for us to add to what napari reads."""
    with structure(path) as (tiff, _):
        page = tiff.pages.first
        marked = any(code in page.tags for code in (*GEO_TAGS, _RECORD_TAG))
        is_complex = page.sampleformat in (5, 6)
        bands_last = page.axes.endswith("S") and page.samplesperpixel not in (3, 4)
        coded = page.photometric in (0, 3) and page.bitspersample > 1  # min-is-white, a palette
        named = tiff.is_imagej or tiff.is_ome or tiff.is_lsm or page.is_scanimage
        ours = marked or is_complex or bands_last or coded or named or sidecars(path)
        return not (ours or join_appended(tiff) or len(images(tiff)) > 1)


def open_file(path: Path, variable: str | None) -> list[Opened]:
    """Open a TIFF, or the series numbered `variable` in it, with y and x last."""
    with structure(path) as (tiff, _):
        _check_whole(tiff, path)
        layout = join_appended(tiff) if variable is None else None
        found = images(tiff)
        series = found[chosen([each.shape for each in found], variable, path)]
        page = series.keyframe
        if page.is_scanimage and len(found) == 1:
            layout = scanimage_axes(tiff, path)
        axes, shape = layout or (series.axes, series.shape)
        while shape[-1] == 1 and axes[-1] != "X":
            axes, shape = axes[:-1], shape[:-1]
        if page.imagedepth > 1:
            raise ValueError(f"{path} holds a volume in one page. Save it with a page a plane.")
        calibration, names = read_calibration(tiff, series)
        recorded = from_record(page.tags.valueof(_RECORD_TAG), path)
        written = recorded.pop("tiff", {}).get("axes", "")
        if calibration and set(axes) < set(written):  # tifffile drops ImageJ's and OME's axes of 1.
            sizes = dict(zip(axes, shape, strict=True))
            axes, shape = written, tuple(sizes.get(axis, 1) for axis in written)
        palette = _palette(tiff, page)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and page.bitspersample > 1:
            names["min_is_white"] = True

        is_first = page.parent is tiff and page.offset == tiff.pages.first.offset
        alone = series.size == page.size and not (written and len(axes) > page.ndim)
        for_gdal = page.compression not in _NOT_FOR_GDAL and palette is None and not tiff.is_lsm
        if is_first and alone and for_gdal:
            stored, metadata = open_geotiff(path, _uncompressed(path, page, tiff.byteorder))
            mapped = any(key in metadata for key in MAP)
            if not mapped and not any(code in page.tags for code in GEO_TAGS):
                metadata.pop("tags", None)
                if calibration or page.axes == "YXS":
                    metadata["tiff"] = calibration | {"axes": page.axes}
            described = read_geometry(metadata.get("tiff", {})) | metadata | names | recorded
            return [(_imagej_values(tiff, stored, path), described)]

        nodata = page.tags.valueof(_NODATA_TAG)
        rgb = page.photometric in (2, 6) and "S" in axes  # RGB, or YCbCr that is decoded to it
        if palette is None:
            stored = _stack(series, shape, path)
            if page.axes.endswith("S") and not axes.endswith("S"):  # LSM's channels
                axes = axes[:-3] + axes[-1] + axes[-3:-1]
        else:
            if nodata and 0 <= float(nodata) < palette.shape[1]:
                palette = np.where(np.arange(palette.shape[1]) == float(nodata), np.nan, palette)
                nodata = "nan"
            stored, rgb = Coloured(Pages(list(series), shape[:-2]), palette), len(palette) == 3
            stored, axes = (stored, f"{axes}S") if rgb else (_without_samples(stored), axes)
        labels = [
            "band" if letter == "S" and not rgb else label_of(letter, number)
            for number, letter in enumerate(axes.replace("YXS", "SYX"))
        ]
        colours = page.samplesperpixel - len(page.extrasamples)
        alphas = [colours + at for at, kind in enumerate(page.extrasamples) if kind in (1, 2)]
        metadata = {
            "tiff": calibration | {"axes": axes},
            "axis_labels": labels,
            "rgb": rgb or None,
            "alpha_band": alphas[0] if alphas else None,
            "nodata": float(nodata) if nodata else None,
        }
        if is_first and (any(code in page.tags for code in GEO_TAGS) or sidecars(path)):
            metadata |= {key: value for key, value in open_geotiff(path)[1].items() if key in MAP}
        metadata |= read_geometry(metadata["tiff"]) | names | recorded
        return [calibrated(_imagej_values(tiff, stored, path), metadata)]


def _stack(series: Any, shape: Shape, path: Path) -> StoredArray:
    """Return the pages of a series, with the samples of a pixel before y and x."""
    page = series.keyframe
    # Pages in different files can lie at offsets that only look like one run.
    if not series.is_multifile and series.dataoffset is not None and page.dtype is not None:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        stored = Raw(Path(page.parent.filehandle.path), series.dataoffset, shape, dtype)
        order = list(range(len(shape)))
        together = page.axes.endswith("S")
        return Transposed(stored, [*order[:-3], order[-1], *order[-3:-1]]) if together else stored
    if any(item is None for item in series):
        raise ValueError(f"Some planes of {path} are missing. Export the image again, as one TIFF.")
    pages = Pages(list(series), shape[: -page.ndim])
    return pages if page.samplesperpixel > 1 else _without_samples(pages)


def _without_samples(stored: StoredArray) -> StoredArray:
    return Transposed(stored, np.delete(range(stored.ndim), -3).tolist())


def _palette(tiff: Any, page: Any) -> Array | None:
    """Return the colours, or the greys, that a page's values stand for, if they are indices."""
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE or page.bitspersample == 1:
        return None
    # Entries have 16 bits, though some programs fill in only 8.
    table = page.colormap[:, : 2**page.bitspersample]
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    # Microscopy software saves measurements with the smooth ramp of colours that shows them.
    is_ramp = np.median(np.abs(np.diff(table.astype(int))).max(axis=0)) <= 16
    if is_ramp and (tiff.is_imagej or tiff.is_ome or tiff.is_lsm):
        return None
    return table[:1] if (table == table[0]).all() else table


def _imagej_values(tiff: Any, stored: StoredArray, path: Path) -> StoredArray:
    """Apply ImageJ's calibration, by which it also stores signed values as unsigned ones."""
    fields = tiff.imagej_metadata or {}
    if "cf" not in fields or stored.dtype.char not in "BH":
        return stored
    terms = [float(fields[f"c{number}"]) for number in range(5) if f"c{number}" in fields]
    if fields["cf"] not in _IMAGEJ_CURVES or not terms:
        warn(
            f"ImageJ's calibration function {fields['cf']} in {path} is not applied. For "
            "calibrated values, convert the image to 32-bit in ImageJ first."
        )
        return stored
    with np.errstate(all="ignore"):
        levels = np.arange(256.0**stored.dtype.itemsize)
        table = _IMAGEJ_CURVES[fields["cf"]](levels, *terms).astype(np.float32)
    return Mapped(stored, partial(np.take, table), table.dtype)


def _uncompressed(path: Path, page: Any, byteorder: str) -> StoredArray | None:
    """Return a page that is stored in one run, of which GDAL could read only whole rows."""
    if not page.is_final or page.dtype is None or page.photometric > 2:  # not grey or RGB
        return None
    planes, _, height, width, samples = page.shaped
    dtype = page.dtype.newbyteorder(byteorder)
    if sum(page.databytecounts) != page.size * dtype.itemsize or not all(page.dataoffsets):
        return None
    if samples == 1:
        return Raw(path, page.dataoffsets[0], (planes, height, width), dtype)
    return Transposed(Raw(path, page.dataoffsets[0], (height, width, samples), dtype), (2, 0, 1))


def _check_whole(tiff: Any, path: Path) -> None:
    """Raise if the file ends early. Both libraries would go on with what is left."""
    file, layout = tiff.filehandle, tiff.tiff
    needed, count = 0, len(tiff.pages)
    # What lies last in the file is the last page, or in a map one of the first few.
    for page in (tiff.pages[at] for at in {*range(min(count, _CHECKED_PAGES)), count - 1}):
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        needed = max(needed, *ends, 0)
    file.seek(tiff.pages.next_page_offset)
    following = file.read(layout.offsetsize).ljust(layout.offsetsize, b"\xff")
    if (offset := struct.unpack(layout.offsetformat, following)[0]) > 0:
        needed = max(needed, offset + layout.tagnosize + layout.tagsize)
    page = tiff.pages.first
    if tiff.is_imagej and page.is_contiguous and not tiff.is_ome:  # A set spans several files.
        planes = tiff.imagej_metadata.get("images", 1)
        needed = max(needed, page.dataoffsets[0] + planes * page.nbytes)
    if needed > file.size or offset > 0:
        raise ValueError(
            f"{path} holds {file.size:,} bytes, but its tags describe at least "
            f"{max(needed, file.size + 1):,}. The file is cut short: copy or export it again."
        )


def write_file(path: Path, array: Any, metadata: Metadata, *, overwrite: bool) -> None:
    """Write an uncompressed TIFF: one GeoTIFF page, or a stack as microscopes write them."""
    dtype = np.dtype(array.dtype).newbyteorder("=")
    dtype = np.dtype({"?": "u1", "e": "f4"}.get(dtype.char, dtype.str))  # bool and float16
    is_ome = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    mapped = any(key in metadata for key in MAP) and not is_ome
    like_source = len(metadata.get("tiff", {}).get("axes", "")) == array.ndim
    letters = {letter_of(label) for label in metadata.get("axis_labels", ())}
    measured = "scale" in metadata or not letters.isdisjoint("TZCH")
    microscopy = measured and metadata.keys().isdisjoint(SPECTRAL)
    if array.ndim > 3 and mapped:
        raise ValueError(
            f"A GeoTIFF holds (band, y, x), and the image has shape {array.shape}. "
            "Save one cube at a time, or save as zarr."
        )
    if not mapped and (is_ome or like_source or microscopy or array.ndim > 3):
        array, options, recorded = stack_options(array, metadata, dtype, ome=is_ome)
        texts = {_RECORD_TAG: record_text(recorded), _NODATA_TAG: str(metadata.get("nodata", ""))}
        options["extratags"] = [(code, "s", 0, text, True) for code, text in texts.items() if text]
    else:
        array, options = _as_page(array, metadata, dtype)
    if metadata.get("min_is_white") and options["photometric"] == "minisblack":
        options["photometric"] = "miniswhite"
    # ImageJ reads no BigTIFF. It describes only the first plane of a large stack, and so do we.
    large = math.prod(array.shape) * dtype.itemsize > _BIGTIFF_ABOVE
    options |= {"bigtiff": False, "truncate" if options.get("imagej") else "bigtiff": large}
    outdated = [path.with_name(path.name + suffix) for suffix in (".aux.xml", ".ovr", ".msk")]
    with staged([path], overwrite=overwrite, outdated=outdated) as (draft,):
        place = tifffile.imwrite(
            draft,
            shape=array.shape,
            dtype=dtype,
            byteorder="<",
            software="napari-lowrank",
            returnoffset=True,
            **options,
        )
        assert place is not None
        write_raw(array, draft, place[0], dtype.newbyteorder("<"))


def _as_page(array: Any, metadata: Metadata, dtype: np.dtype[Any]) -> tuple[Any, dict[str, Any]]:
    """Arrange an image as one page with a sample a band, which is what GIS software reads."""
    bands = array.shape[0] if array.ndim == 3 else 1
    check_describes(metadata, (bands, *array.shape[-2:]))
    if bands >= 2**16:
        raise ValueError(f"A GeoTIFF holds under 65,536 bands, not {bands:,}. Save as ENVI.")
    options: dict[str, Any] = {"photometric": "minisblack", "metadata": None}
    options["rowsperstrip"] = max(_STRIP_BYTES // (array.shape[-1] * dtype.itemsize), 1)
    metadata = {key: value for key, value in without_band_labels(metadata).items() if key != "tiff"}
    if metadata.keys() - {"rgb"}:
        options["extratags"] = geo_tags(metadata, bands, dtype)
    if bands == 1:
        return array.reshape(array.shape[-2:]), options
    if metadata.get("rgb") and bands in (3, 4):
        return array.transpose(1, 2, 0), options | {"photometric": "rgb", "planarconfig": "contig"}
    if metadata.get("alpha_band") in range(1, bands):
        alpha = [2 * (band == metadata["alpha_band"]) for band in range(1, bands)]  # unassociated
        options["extrasamples"] = alpha
    return array, options | {"planarconfig": "separate"}
