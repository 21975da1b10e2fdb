"""napari's reader and writers. Only choosing among a file's images needs Qt."""

import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_lowrank._warnings import warn
from napari_lowrank.io import files
from napari_lowrank.io.formats import envi, tiff
from napari_lowrank.io.formats.envi_header import is_header
from napari_lowrank.io.formats.zarr import COARSEST
from napari_lowrank.io.geometry import for_axes, letter_of, placed, reordered, y_and_x_last
from napari_lowrank.io.metadata import MAP, PER_AXIS, PER_BAND, SPECTRAL, Metadata
from napari_lowrank.io.stored_array import SeveralImagesError, StoredArray, Thinned, as_dask, grow
from napari_lowrank.plugin.channels import LayerData, joined, split
from napari_lowrank.plugin.contrast import valid_range

Paths = str | Sequence[str]

_STORE_FILES = ("zarr.json", ".zarray", ".zgroup")
_MULTISCALE_ABOVE = 4 * COARSEST  # pixels a side
_CHUNK_PIXELS = 2**20  # about what a screen shows
_NEUTRAL: Metadata = {"axis_labels": "rgb", "scale": 1.0, "translate": 0.0, "units": None}


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """Return the function that opens `path`, or several paths as one stack, or None.

    napari picks readers by the file's name alone, and can remember a choice for all TIFFs. So
    what is napari's own to open is accepted here too, and handed back to it.
    """
    first = _listed(path)[0]
    if _is_ours(first):
        return read_layers
    if _napari_offers(first):
        return _read_with_napari
    # Reading will say what such a file lacks.
    return read_layers if Path(first).suffix.lower() in files.SUFFIXES["envi"] else None


def _listed(path: Paths) -> list[str]:
    return [str(path)] if isinstance(path, str | Path) else list(map(str, path))


def _image_path(name: str) -> Path:
    path = files.local_path(name)
    return path.parent if path.name in _STORE_FILES else path


def _is_ours(name: str) -> bool:
    try:
        path = _image_path(name)
        kind = files.detect_format(path)
        if kind == "tiff":
            return not tiff.is_plain_tiff(path)
        if kind == "csv":  # napari saves points and shapes as CSV.
            with path.open("rb") as file:
                return not file.read(16).startswith((b"index,axis-0", b"index,shape-type"))
    except (OSError, ValueError, IndexError):  # An address, or a file that napari will report
        return False
    # .hdr is also the ending of Radiance and Analyze files.
    return kind not in (None, "picture") and (path.suffix.lower() != ".hdr" or is_header(path))


def _napari_offers(name: str) -> bool:
    from npe2 import PluginManager

    readers = PluginManager.instance().iter_compatible_readers([name])
    return any(reader.plugin_name == "napari" for reader in readers)


def _read_with_napari(path: Paths) -> list[Any]:
    from npe2.io_utils import read

    return read(_listed(path), stack=not isinstance(path, str), plugin_name="napari")


def read_layers(path: Paths) -> list[LayerData]:
    """Return the layers of a file or a stack, or those that the user chooses among several."""
    paths = [_image_path(name) for name in _listed(path)]
    try:
        return _layers(paths, None)
    except SeveralImagesError as error:
        if "qtpy.QtWidgets" not in sys.modules:
            raise
        from napari_lowrank.plugin.choose_images import can_ask, choose_images

        if not can_ask():
            raise
        chosen = choose_images(paths[0], error.images)
    layers = [layer for name in chosen for layer in _layers(paths, name)]
    return layers or [(None,)]  # napari's word for no layer


def open_hdf5() -> None:
    """Ask for an HDF5 or text file and open it. Dropping one on the window is for other readers."""
    from napari import current_viewer
    from qtpy.QtWidgets import QApplication, QFileDialog

    endings = " ".join(f"*{suffix}" for suffix in (*files.HDF5_SUFFIXES, *files.SUFFIXES["csv"]))
    path, _ = QFileDialog.getOpenFileName(
        QApplication.activeWindow(),
        "Open an image",
        "",
        f"HDF5, NetCDF and tables ({endings});;All (*)",
    )
    if path and (viewer := current_viewer()):
        for data, *details in read_layers(path):
            if data is not None:
                viewer.add_image(data, **details[0])


def _layers(paths: list[Path], variable: str | None) -> list[LayerData]:
    images = [files.open_image(path, variable) for path in paths]
    sources = [[source for source, _ in levels] for levels in images]
    metadata = images[0][0][1] if len(paths) == 1 else _stacked_metadata(paths, images)
    lazy = sum(levels[0].nbytes for levels in sources) > files.LAZY_ABOVE

    shape = sources[0][0].shape
    labels = list(metadata.get("axis_labels", ()))
    upright = files.detect_format(paths[0]) not in files.ANY_ORDER or "wavelengths" in metadata
    last = len(labels) == len(shape) and letter_of(labels[-1]) == "S"
    colour = -1 if last else -3
    rgb = bool(metadata.get("rgb")) and len(shape) > 2 and shape[colour] in (3, 4)
    if len(labels) != len(shape):
        labels = _default_labels(len(shape)) if upright or rgb else []
    plane = y_and_x_last(labels or range(len(shape)))[-2:]

    pyramids = [_pyramid(levels, plane) if lazy else levels for levels in sources]
    arrays = [
        [_browsable(level, plane) if lazy else files.in_memory(level, path) for level in levels]
        for path, levels in zip(paths, pyramids, strict=True)
    ]
    data = arrays[0] if len(paths) == 1 else [np.stack(same) for same in zip(*arrays, strict=True)]
    geometry = for_axes({key: metadata[key] for key in PER_AXIS if key in metadata}, len(shape))
    geometry |= {"axis_labels": labels} if labels else {}
    if len(paths) > 1:
        stack = {"axis_labels": "band" if len(shape) == 2 else "file"}
        geometry = {key: [(_NEUTRAL | stack)[key], *geometry[key]] for key in geometry}
        metadata = metadata | {key: geometry[key] for key in geometry if key in metadata}
    if rgb:
        data = [np.moveaxis(level, colour, -1) for level in data]
        ndim = data[0].ndim
        geometry = reordered(geometry, np.delete(range(ndim), colour).tolist(), ndim)
    if "units" in geometry:
        geometry["units"] = [_known_unit(unit) for unit in geometry["units"]]

    name = paths[0].stem.removesuffix(".ome") + (f" {variable}" if variable else "")
    options = {"name": name, "metadata": metadata, "rgb": rgb, "multiscale": len(data) > 1}
    options |= {key: tuple(values) for key, values in geometry.items()}
    options |= {"colormap": "gray_r"} if metadata.get("min_is_white") else {}
    # napari's own guess would take in nodata, bad bands and speckle's brightest points, and for a
    # lazy image read much of the file.
    misleading = metadata.keys() & {"nodata", "bad_bands", "noise"}
    if lazy or misleading or (rgb and data[0].dtype != np.uint8):
        options["contrast_limits"] = valid_range(pyramids[0][-1], plane, metadata)
    return split(data if len(data) > 1 else data[0], options)


def _known_unit(unit: str | None) -> Any:
    """Return a unit as napari takes it, which is pixels for one that it would refuse."""
    import pint

    try:
        return pint.get_application_registry().Unit(unit or "pixel")
    except Exception:  # pint's parser answers odd text with errors of any type.
        warn(f"napari does not know the unit {unit!r}, so the layer shows pixels in its place.")
        return "pixel"


def _default_labels(ndim: int) -> list[str]:
    return [*(f"axis {axis}" for axis in range(ndim - 3)), *["band", "y", "x"][-ndim:]]


def _stacked_metadata(paths: list[Path], images: list[Any]) -> Metadata:
    """Return what is true of every file in a stack."""
    first, metadata = images[0][0]
    shared = dict(metadata)
    for path, ((source, other), *_) in zip(paths, images, strict=True):
        for name, ours, theirs in (
            ("shape", first.shape, source.shape),
            ("nodata", metadata.get("nodata"), other.get("nodata")),
        ):
            if repr(ours) != repr(theirs):
                raise ValueError(
                    f"{path} has {name} {theirs} and {paths[0]} has {ours}, so they cannot be "
                    "stacked. Open them as separate layers."
                )
        shared = {
            key: value for key, value in shared.items() if repr(other.get(key)) == repr(value)
        }
    dropped = ["tiff"]
    if any(key in metadata and key not in shared for key in MAP):
        warn("The stacked files lie at different map positions, so the stack has none.")
        dropped += MAP
    if first.ndim == 2:
        dropped += [*PER_BAND, "bad_bands"]
    return {key: value for key, value in shared.items() if key not in dropped}


def _pyramid(levels: list[StoredArray], plane: list[int]) -> list[StoredArray]:
    """Add coarser levels to a wide image, which napari would otherwise load whole to show."""
    levels = list(levels)
    if max(levels[-1].shape[axis] for axis in plane) > _MULTISCALE_ABOVE:
        while max(levels[-1].shape[axis] for axis in plane) > COARSEST:
            levels.append(Thinned(levels[-1], 2, plane))
    return levels


def _browsable(source: StoredArray, plane: list[int]) -> Any:
    """Return a dask array in which showing one band reads as few others as the file allows."""
    bands = int(np.prod(np.delete(source.block, plane)))
    return as_dask(
        source, grow(source.block, source.shape, plane[::-1], _CHUNK_PIXELS * min(bands, 8))
    )


def write_envi(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save an image layer as ENVI, and return the data file and the header."""
    written = envi.envi_targets(files.local_path(path))
    _write(path, [(data, meta)])
    return list(map(str, written))


def write_by_ending(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save an image layer in the format that the name's ending says."""
    return _write(path, [(data, meta)])


def write_channels(path: str, layers: list[LayerData]) -> list[str]:
    """Save several image layers as the channels of one OME-TIFF."""
    return _write(path, layers)


def layer_metadata(meta: dict[str, Any]) -> Metadata:
    """Return a layer's metadata with its own geometry, an entry for each axis of its data.

    `meta` is the second part of the layer's ``as_layer_data_tuple()``.
    """
    own = placed(meta.get("scale", ()), meta.get("units", ()), meta.get("translate", ()))
    labels = [str(label) for label in meta.get("axis_labels", ())]
    if not all(label.lstrip("-").isdecimal() for label in labels):  # napari's default
        own["axis_labels"] = labels
    if meta.get("rgb"):
        own.setdefault("axis_labels", [*(f"axis {n}" for n in range(len(labels) - 2)), "y", "x"])
        own = {key: [*values, _NEUTRAL[key]] for key, values in own.items()}
    # The file's own geometry is in the metadata too, and the layer's may have changed since.
    kept = {key: value for key, value in meta.get("metadata", {}).items() if key not in PER_AXIS}
    return kept | own | {"rgb": meta.get("rgb") or None}


def _as_stored(data: Any, meta: dict[str, Any]) -> tuple[Any, Metadata]:
    """Return a layer's finest level and its metadata, with colour first, as files have it."""
    data, metadata = (
        files.as_array(data[0] if meta.get("multiscale") else data),
        layer_metadata(meta),
    )
    if meta.get("rgb"):
        order = [*range(data.ndim - 3), -1, -3, -2]
        data, metadata = data.transpose(order), reordered(metadata, order, data.ndim)
    return files.unmasked(data, metadata)


def save_layers(path: Path, layers: Sequence[LayerData]) -> None:
    """Write the data and settings of one image layer, or of several as channels, to one file."""
    images = [_as_stored(*layer[:2]) for layer in layers]
    data, metadata = (
        images[0] if len(images) == 1 else joined(images, [each[1]["name"] for each in layers])
    )
    # Microscopy software expects a page for each slice, and GIS software one page of bands.
    labels = metadata.get("axis_labels", ())
    banded = "band" in labels or metadata.get("rgb") or metadata.keys() & {*MAP, *SPECTRAL, "tiff"}
    if re.search(r"(?i)(?<!\.ome)\.tiff?$", path.name) and data.ndim == 3 and not banded:
        metadata["tiff"] = {"axes": "QYX"}
    # The save dialog has asked about replacing `path`, but not about a file beside it.
    files.write(path, data, metadata=metadata, overwrite=path.exists())


def _write(path: str, layers: Sequence[LayerData]) -> list[str]:
    try:
        save_layers(files.local_path(path), layers)
    except ValueError as error:
        # Layer.save takes this type to mean that there is no such writer, and drops the message.
        raise OSError(f"{path} was not saved. {error}") from error
    return [str(path)]
