"""zarr stores: stream a result into one, and read ours and other people's."""

import base64
import math
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_lowrank._progress import portion, report
from napari_lowrank._warnings import warn
from napari_lowrank.io.formats import ome_zarr
from napari_lowrank.io.formats.cf import unpacked
from napari_lowrank.io.geometry import for_axes, reordered, y_and_x_last
from napari_lowrank.io.metadata import RECORD, Metadata, fitted, from_record, to_record
from napari_lowrank.io.staging import is_store, staged
from napari_lowrank.io.stored_array import (
    Shape,
    Thinned,
    Transposed,
    Wrapped,
    ambiguous,
    as_dask,
    grow,
)
from napari_lowrank.io.streaming import is_dask, stream
from napari_lowrank.io.values import Opened

COARSEST = 1024
"""A multiscale image is halved until no side is longer than this: about a screen's height."""
_CHUNK_BYTES = 2 * 2**20  # Not tuned: small, since showing one plane decodes its chunks whole.
_SHORTEST, _USUAL, _LONGEST = 256, 512, 1024  # A chunk's side, likewise not tuned.


def stream_to_zarr(
    array: Any,
    path: str | os.PathLike[str],
    *,
    metadata: Mapping[str, Any] | None = None,
    spatial_axes: Sequence[int] = (-2, -1),
    multiscale: bool = True,
    overwrite: bool = False,
) -> None:
    """Compute `array` chunk by chunk into a zarr store, which appears only once it is whole.

    Parameters
    ----------
    array : dask array or array_like
        A dask array is computed on the current `distributed.Client`, or else on threads.
    path : path-like
        The store's folder.
    metadata : dict, optional
        As in `Raster.metadata`.
    spatial_axes : (int, int)
        The axes of y and x.
    multiscale : bool
        Write an OME-Zarr image: a group of arrays "0", "1", ..., each with every second pixel of
        the one before, and with the axes in OME's order. Otherwise write one plain array.
    overwrite : bool
        Replace a zarr store at `path`. No other file or folder is ever replaced.
    """
    import zarr
    from zarr.codecs import BloscCodec
    from zarr.storage import LocalStore

    path = Path(path).expanduser().resolve()
    ndim = len(array.shape)
    metadata = for_axes(fitted(metadata, np.dtype(array.dtype)), ndim)
    axes = [range(ndim)[axis] for axis in spatial_axes]
    halvings = max(math.ceil(math.log2(max(array.shape[axis] for axis in axes) / COARSEST)), 0)
    levels = 1 + halvings if multiscale else 1
    layout: Metadata = {"levels": levels} if multiscale else {}
    ome_axes: dict[int, Metadata] = {}
    if multiscale and ndim > ome_zarr.MOST_AXES:
        warn(f"OME-Zarr holds up to 5 axes and the image has {ndim}, so {path} is plain zarr.")
    elif multiscale:
        ome_axes = ome_zarr.arranged(metadata.get("axis_labels", [""] * ndim), axes)
        order, axes = list(ome_axes), [ndim - 2, ndim - 1]
        array, metadata = array.transpose(order), reordered(metadata, order, ndim)
        layout["order"] = order
    elsewhere = ("scale", "translate", "units") if ome_axes else ()
    record = to_record(metadata, without=elsewhere) | layout | {"spatial_axes": sorted(axes)}
    # The first level holds the denoising, and the others are quick copies.
    marks = [0.0, 1.0] if levels == 1 else [0.0, *(1 - 0.1 / 4**k for k in range(levels - 1)), 1.0]

    with staged([path], overwrite=overwrite, store=True) as (draft,):
        store, written = LocalStore(draft), []
        for level in range(levels):
            target = zarr.create_array(
                store,
                name=str(level) if multiscale else None,
                shape=array.shape,
                dtype=np.dtype(array.dtype).newbyteorder("="),
                chunks=_stored_chunk(array, axes),
                compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
                dimension_names=[axis["name"] for axis in ome_axes.values()] or None,
                config={"write_empty_chunks": True},
            )
            stage = "Writing overviews" if level else "Writing"
            with portion(*marks[level : level + 2]):
                stream(array, target.__setitem__, stage)
            written.append(target)
            array = Thinned(Wrapped(target, target.chunks), 2, axes)
        root = zarr.open(store, mode="r+")
        root.attrs[RECORD] = record
        if ome_axes:
            root.attrs["ome"] = ome_zarr.describe(list(ome_axes.values()), metadata, written)
        report(1.0, "Writing")


def is_ome_store(path: Path) -> bool:
    """Return whether a store holds OME-Zarr: an image, or a collection of them."""
    import zarr

    attributes = ome_zarr.ome_attributes(zarr.open(path, mode="r"))
    return bool(attributes.keys() & {"multiscales", "bioformats2raw.layout", "plate", "well"})


def write_file(
    path: Path, array: Any, metadata: Metadata, *, overwrite: bool, ome: bool = False
) -> None:
    """Write one plain array, or OME-Zarr with `ome` or if the name ends in .ome.zarr."""
    is_ome = ome or path.name.lower().endswith(".ome.zarr")
    if is_ome and array.ndim > ome_zarr.MOST_AXES:
        raise ValueError(
            f"OME-Zarr holds up to 5 axes, and the image has shape {array.shape}. "
            "Save its parts one by one, or end the name in .zarr alone."
        )
    labels = metadata.get("axis_labels")
    if labels is None and is_ome and metadata.get("rgb") and array.shape[-3:-2] in ((3,), (4,)):
        labels = [*(f"axis {axis}" for axis in range(array.ndim - 3)), "rgb", "y", "x"]
    stream_to_zarr(
        array,
        path,
        metadata=metadata | {"axis_labels": labels},
        spatial_axes=y_and_x_last(labels or range(array.ndim))[-2:],
        multiscale=is_ome,
        overwrite=overwrite,
    )


def _stored_chunk(array: Any, spatial_axes: Sequence[int]) -> Shape:
    """Return a chunk that is quick to browse plane by plane, and that tiles fill whole."""
    tile = tuple(max(sizes) for sizes in array.chunks) if is_dask(array) else tuple(array.shape)
    chunk = [1] * len(tile)
    for axis in spatial_axes:
        divisors = [size for size in range(_SHORTEST, _LONGEST + 1) if tile[axis] % size == 0]
        chunk[axis] = tile[axis] if tile[axis] <= _LONGEST else max(divisors, default=_USUAL)
    others = [axis for axis in range(len(tile)) if axis not in spatial_axes]
    return grow(chunk, tile, others, _CHUNK_BYTES // np.dtype(array.dtype).itemsize)


def open_levels(path: str | os.PathLike[str]) -> list[Any]:
    """Return the levels of a store as dask arrays, finest first. A plain array has one."""
    return [as_dask(stored, stored.block) for stored, _ in open_file(Path(path))]


def open_file(path: Path, variable: str | None = None) -> list[Opened]:
    """Open each level of a zarr store, or of the image named `variable` in a group."""
    import zarr
    from zarr.storage import LocalStore

    path = path.expanduser().absolute()
    if not is_store(path):
        raise ValueError(f"{path} is not a zarr store: it has no zarr.json, .zarray or .zgroup.")
    root = zarr.open(LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        return [_open_array(root, from_record(root.attrs.get(RECORD), path), path)]
    # Consolidated metadata can be out of date.
    root = zarr.open_group(root.store, mode="r", use_consolidated=False)
    image = root if variable is None else root.get(variable)
    if not isinstance(image, zarr.Array) and not _levels(image):
        images = dict(_images(root))
        if not images:
            raise ValueError(f"{path} holds no array of two or more axes.")
        if variable is not None or len(images) > 1:
            problem = "several images" if variable is None else f"no array {variable!r}, only"
            raise ambiguous(f"{path} holds {problem}: {', '.join(images)}", images)
        image = root[next(iter(images))]
    if isinstance(image, zarr.Array):
        record = image.attrs.get(RECORD) or root.attrs.get(RECORD)
        return [_open_array(image, from_record(record, path), path)]
    return _open_pyramid(image, root, path)


def _levels(group: Any) -> list[str]:
    """Return the names of a multiscale image's arrays, and none for any other group."""
    if group is None:
        return []
    if pyramids := ome_zarr.ome_attributes(group).get("multiscales"):
        return [dataset["path"] for dataset in pyramids[0]["datasets"]]
    return [str(level) for level in range(min(group.attrs.get(RECORD, {}).get("levels", 0), 64))]


def _images(group: Any) -> Iterator[tuple[str, Shape]]:
    """Yield the name and shape of each image at any depth: a series, a well's field, an array."""
    import zarr

    for _, item in sorted(group.members(), key=lambda member: member[0]):
        if isinstance(item, zarr.Array):
            if item.ndim > 1:
                yield item.path, item.shape
        elif levels := _levels(item):
            yield item.path, item[levels[0]].shape
        else:
            yield from _images(item)


def _open_pyramid(group: Any, root: Any, path: Path) -> list[Opened]:
    record, attributes = group.attrs.get(RECORD), ome_zarr.ome_attributes(group)
    metadata = from_record(record, path)
    if "multiscales" in attributes:
        found = ome_zarr.read_image(attributes)
        if record:  # Ours has the labels as they were given, and none that were not.
            found.pop("axis_labels", None)
        metadata |= found
    # bioformats2raw describes its numbered images in one file of OME-XML.
    if group.path.isdecimal() and (xml := path / "OME" / "METADATA.ome.xml").is_file():
        series = ome_zarr.ome_attributes(root["OME"]).get("series", []) if "OME" in root else []
        index = series.index(group.path) if group.path in series else int(group.path)
        for image in ElementTree.parse(xml).findall("{*}Image")[index : index + 1]:
            metadata.setdefault("channel_names", ome_zarr.channel_names(image))
    levels = []
    for name in _levels(group):
        stored, found = _open_array(group[name], metadata, path)
        if record and "order" in record:  # Give back the axes as they were handed over.
            order = np.argsort(record["order"]).tolist()
            if "axis_labels" not in metadata:
                del found["axis_labels"]
            stored = Transposed(stored, order)
            found = reordered(found, order, len(order))
        levels.append((stored, found))
    return levels


def _codec_names(description: Any) -> Iterator[str]:
    if isinstance(description, Mapping):
        yield from (str(description[key]) for key in ("id", "name") if key in description)
        description = list(description.values())
    if isinstance(description, list | tuple):
        for item in description:
            yield from _codec_names(item)


def _open_array(array: Any, metadata: Metadata, path: Path) -> Opened:
    description = array.metadata.to_dict()
    attributes = description.pop("attributes", {})
    if any("pickle" in name.lower() for name in _codec_names(description)):
        raise ValueError(
            f"{path} is encoded with pickle, which can run code when it is read. "
            "Save it again as plain numbers."
        )

    # xarray's conventions, for packed and missing values and for the names of the axes.
    if isinstance(text := attributes.get("_FillValue"), str) and array.dtype.kind == "f":
        attributes = attributes | {"_FillValue": struct.unpack("<d", base64.b64decode(text))}
    fill = description["fill_value"] if "_ARRAY_DIMENSIONS" in attributes else None
    labels = attributes.get("_ARRAY_DIMENSIONS") or description.get("dimension_names")
    found = {"axis_labels": list(labels) if labels and all(labels) else None} | metadata
    fill = None if fill is None else array.fill_value
    return unpacked(Wrapped(array, array.chunks), attributes, found, fill)
