"""Axes, voxel size and channel names as ImageJ and OME-TIFF hold them.

The metadata's "tiff" entry has them in the file's own terms. `scale` and `units` are what counts.
"""

import math
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_lowrank.io.formats.ome_zarr import channel_names
from napari_lowrank.io.geometry import LENGTHS, TIMES, label_of, letter_of, placed, unit_name
from napari_lowrank.io.metadata import Metadata, without_empty

_IMAGEJ_SCALE = ("spacing", "unit", "yunit", "zunit", "finterval", "fps", "tunit")
_OME_FIELDS = {"T": "TimeIncrement"} | {axis: f"PhysicalSize{axis}" for axis in "XYZ"}

Steps = dict[str, tuple[float, str | None]]
"""The length and the unit of a step along each axis, by the axis's letter."""


def read_calibration(tiff: Any, series: Any) -> tuple[Metadata, Metadata]:
    """Return the pixel size in the file's own terms, and the metadata that names its channels."""
    page = series.keyframe
    found: Metadata = {}
    names, colours = [], []
    if page.resolution != (1, 1) and all(0 < value < math.inf for value in page.resolution):
        found |= {"resolution": list(page.resolution), "unit": int(page.resolutionunit)}
    if series.kind == "ome":
        image = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image[{*}Pixels]")
        image = image[tiff.series.index(series)]
        pixels, fields = image.find("{*}Pixels").attrib, tuple(_OME_FIELDS.values())
        found["ome"] = {key: value for key, value in pixels.items() if key.startswith(fields)}
        names = channel_names(image)
    elif series.kind == "lsm":  # in metres and seconds, and saved again as OME-TIFF
        said = tiff.lsm_metadata
        sizes = {f"PhysicalSize{axis}": said[f"VoxelSize{axis}"] * 1e6 for axis in "XYZ"}
        sizes["TimeIncrement"] = said.get("TimeIntervall")
        found["ome"] = {name: size for name, size in sizes.items() if size}
        names = said.get("ChannelColors", {}).get("ColorNames", [])
    elif tiff.is_imagej:
        found["imagej"] = {k: v for k, v in tiff.imagej_metadata.items() if k in _IMAGEJ_SCALE}
        # Planes have labels, which are the channels' names if they repeat with the channels.
        labels, count = tiff.imagej_metadata.get("Labels", []), series.sizes.get("channel", 0)
        if count and labels and labels == labels[:count] * (len(labels) // count):
            names = labels[:count]
        # A lookup table is (red, green and blue, level), and its last level is its colour.
        tables = np.reshape(tiff.imagej_metadata.get("LUTs", []), (-1, 3, 256)).astype("u1")
        if len(tables) > 1 and tables[..., -1].any(axis=1).all():
            colours = [f"#{table[:, -1].tobytes().hex()}" for table in tables]
    return found, without_empty({"channel_names": names, "channel_colours": colours})


def _steps(original: Metadata) -> Steps:
    if "ome" in original:
        fields = original["ome"]
        return {
            axis: (float(fields[name]), fields.get(f"{name}Unit", "s" if axis == "T" else "µm"))
            for axis, name in _OME_FIELDS.items()
            if name in fields
        }
    if "imagej" not in original:  # A plain TIFF's resolution is usually that of a printer.
        return {}
    fields = {
        key: re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(value))
        for key, value in original["imagej"].items()
    }
    unit, (across, down) = fields.get("unit"), original.get("resolution", (1, 1))
    steps = {"X": (1 / across, unit), "Y": (1 / down, fields.get("yunit", unit))}
    steps["Z"] = float(fields.get("spacing", 1)), fields.get("zunit", unit)
    if interval := float(fields.get("finterval", 0)):
        steps["T"] = interval, fields.get("tunit", "s")
    return steps


def read_geometry(original: Metadata) -> Metadata:
    """Return the `scale` and `units` that a "tiff" entry stands for, with colour before y and x."""
    steps = _steps(original)
    axes = original.get("axes", "").replace("YXS", "SYX")
    found = [steps.get(axis, (1, None)) for axis in axes]
    return placed([size for size, _ in found], [unit for _, unit in found])


def _letters(shape: tuple[int, ...], metadata: Metadata, source: str) -> str:
    """Return a letter an axis: by its label, or else as in the source."""
    labels = metadata.get("axis_labels", [""] * len(shape))
    source = source.replace("YXS", "SYX").replace("Y", "Q").replace("X", "Q") or "Q" * len(shape)
    pairs = zip(map(letter_of, labels[:-2]), source, strict=False)
    letters = [old if new in "QYX" else new for new, old in pairs]
    if metadata.get("rgb") and shape[-3:-2] in ((3,), (4,)):
        letters[-1] = "S"
    return "".join(letters[:-1]).replace("S", "Q") + "".join(letters[-1:]) + "YX"


def stack_options(
    array: Any, metadata: Metadata, dtype: np.dtype[Any], *, ome: bool
) -> tuple[Any, dict[str, Any], Metadata]:
    """Return the array as it is to be stored, tifffile's options, and what is left to record.

    A stack from ImageJ stays one where it can. Any other with named axes or a pixel size, and any
    with `ome`, becomes OME-TIFF.
    """
    original = metadata.get("tiff", {})
    if len(original.get("axes", "")) != array.ndim:
        original = {}
    if "scale" not in metadata:
        metadata = read_geometry(original) | metadata
    axes = _letters(array.shape, metadata, original.get("axes", ""))
    colour = bool(metadata.get("rgb")) and "S" in axes and array.shape[-3] in (3, 4)
    # ImageJ's own colour has 8 bits. It shows any other as three channels.
    imagej_axes = axes.replace("S", "C") if dtype != np.uint8 or not colour else axes
    fits_imagej = dtype.char in "BHhf" and re.fullmatch("T?Z?C?S?YX", imagej_axes)
    imagej = bool("imagej" in original and fits_imagej and not ome)
    described = "ome" in original or metadata.keys() & {"scale", "channel_names"}
    named = set(axes) & set("TZC") and axes != original.get("axes", "").replace("YXS", "SYX")
    ome_axes = _ome_axes(axes, array.shape, dtype)
    if ome and not ome_axes:
        raise ValueError(
            f"OME-TIFF cannot hold {dtype} values with the axes {axes}. Convert them to float32 "
            "with at most time, z and channels before y and x, or end the name in .tif alone."
        )
    ome = bool(ome or (ome_axes and not imagej and (described or named)))
    axes = imagej_axes if imagej else ome_axes if ome else axes

    scale = metadata.get("scale", [1] * array.ndim)
    units = map(unit_name, metadata.get("units", [None] * array.ndim))
    steps: Steps = dict(zip(axes, zip(scale, units, strict=True), strict=True))
    names = metadata.get("channel_names") or metadata.get("band_names") or []
    names = names if len(names) == (array.shape[axes.index("C")] if "C" in axes else 1) else []
    options: dict[str, Any] = {"imagej": imagej, "ome": ome, "metadata": {}}
    if "resolution" in original:
        options |= {"resolution": original["resolution"], "resolutionunit": original["unit"]}
    if imagej:
        options["resolution"] = [1 / abs(steps[axis][0]) for axis in "XY"]
        options["metadata"] = _imagej_fields(original["imagej"], steps)
        if names and "C" in axes:
            options["metadata"]["Labels"] = names * math.prod(array.shape[: axes.index("C")])
        if colour and "C" in axes:
            options["metadata"]["mode"] = "composite"
    elif ome:
        options["metadata"] = _ome_fields(original.get("ome", {}), steps)
        options["metadata"] |= {"Channel": {"Name": names}} if names else {}

    recorded = _unsaid(metadata, axes, options)
    options["photometric"] = "rgb" if colour and "S" in axes else "minisblack"
    if "S" in axes and array.shape[-3] > 1:
        together = imagej or not original.get("axes", "").endswith("SYX")
        options["planarconfig"] = "contig" if together else "separate"
        if together:
            array, axes = np.moveaxis(array, -3, -1), axes.replace("SYX", "YXS")
    options["metadata"]["axes"] = axes
    if 1 in array.shape and (imagej or ome):
        recorded["tiff"] = {"axes": axes}
    return array, options, recorded


def _unsaid(metadata: Metadata, axes: str, options: dict[str, Any]) -> Metadata:
    """Return the metadata that a reader would not find in the file's own fields."""
    kind = "imagej" if options["imagej"] else "ome" if options["ome"] else "plain"
    own = {"axes": axes, kind: options["metadata"], "resolution": options.get("resolution", (1, 1))}
    said = read_geometry(own) | {"tiff": metadata.get("tiff"), "rgb": "S" in axes}
    said["axis_labels"] = [label_of(letter, axis) for axis, letter in enumerate(axes)]
    unnamed = {"axis_labels": [*(f"axis {axis}" for axis in range(len(axes) - 2)), "y", "x"]}
    if "tiff" in metadata or "S" in axes:
        unnamed = {}
    return {key: value for key, value in (unnamed | metadata).items() if said.get(key) != value}


def _ome_axes(axes: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> str:
    """Return the letters for OME-TIFF, or none if it cannot hold the array."""
    free = (letter for letter in "CZT" if letter not in axes)
    axes = "".join([next(free, "Q") if axis in "QI" else axis for axis in axes[::-1]][::-1])
    samples = shape[-3] if "S" in axes else 1
    stored = (math.prod(shape[:-2]) // samples, samples, 1, shape[-2], shape[-1], 1)
    try:
        tifffile.OmeXml().addimage(dtype, shape, stored, axes=axes)
    except (tifffile.OmeXmlError, ValueError):
        return ""
    return axes


def _ome_fields(original: Metadata, steps: Steps) -> Metadata:
    fields = dict(original)
    for axis in steps.keys() & _OME_FIELDS.keys():
        (size, unit), name = steps[axis], _OME_FIELDS[axis]
        fields = {key: value for key, value in fields.items() if not key.startswith(name)}
        symbol = (TIMES if axis == "T" else LENGTHS).get(unit or "")
        if symbol or (size != 1 and axis != "T"):  # Time has no unit that stands for none.
            fields |= {name: abs(size), f"{name}Unit": symbol or "pixel"}
    return fields


def _imagej_fields(original: Metadata, steps: Steps) -> Metadata:
    """Return the source's fields, with those that `steps` contradict replaced."""
    before, fields = _steps({"imagej": original}), dict(original)
    for axis, size_key, unit_key in (
        ("X", "", "unit"),
        ("Y", "", "yunit"),
        ("Z", "spacing", "zunit"),
        ("T", "finterval", "tunit"),
    ):
        if axis not in steps:
            continue
        size, unit = steps[axis]
        if size_key and (size != before.get(axis, (1,))[0] or (axis == "T" and unit)):
            fields[size_key] = abs(size)
        if unit != unit_name(_steps({"imagej": fields}).get(axis, (1, None))[1]):
            fields[unit_key] = (LENGTHS | TIMES | {"inch": "inch"}).get(unit or "", unit or "pixel")
    # The description is ASCII, and ImageJ reads Java's escapes in it.
    return {
        key: re.sub(r"[^ -~]", lambda sign: f"\\u{ord(sign[0]):04X}", str(value))
        for key, value in fields.items()
    }
