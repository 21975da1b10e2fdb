"""A file's channels as coloured layers, and such layers as one image again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_lowrank.io.geometry import letter_of, reordered, y_and_x_last
from napari_lowrank.io.metadata import MAP, PER_AXIS, SPECTRAL, Metadata
from napari_lowrank.plugin.contrast import valid_range

LayerData = tuple[Any, ...]

# For files that name none. The first two can be told apart with any colour vision.
_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue", "gray")
_CHANNEL_AXIS: Metadata = {"axis_labels": "channel", "scale": 1.0, "translate": 0.0, "units": None}


def split(data: Any, options: dict[str, Any]) -> list[LayerData]:
    """Return a layer for each of a few channels, with its own colour and contrast.

    Any other image stays one layer, as do channels that have wavelengths or a place on a map.
    """
    metadata, levels = options["metadata"], data if options["multiscale"] else [data]
    letters, shape = "".join(map(letter_of, options.get("axis_labels", ()))), levels[0].shape
    axis, other_kind = letters.find("C"), options["rgb"] or metadata.keys() & {*MAP, *SPECTRAL}
    if axis < 0 or other_kind or len(shape) < 3 or not 1 < shape[axis] <= len(_COLOURS):
        return [(data, options, "image")]
    others, layers = np.delete(range(len(shape)), axis).tolist(), []
    names, colours = metadata.get("channel_names", []), metadata.get("channel_colours", [])
    for i in range(shape[axis]):
        planes = [level[(slice(None),) * axis + (i,)] for level in levels]
        own = reordered(metadata, others, len(shape)) | {"channel_names": names[i : i + 1]}
        own["channel"] = {"index": i, "count": shape[axis], "axis": axis}
        if "tiff" in own:
            own["tiff"] = own["tiff"] | {"axes": own["tiff"].get("axes", "").replace("C", "")}
        layer: dict[str, Any] = reordered(options, others, len(shape)) | {
            "metadata": own,
            "blending": "additive",
        }
        layer["name"] += " " + ("".join(own["channel_names"]) or f"channel {i}")
        layer["colormap"] = "".join(colours[i : i + 1]) or _COLOURS[i]
        plane = y_and_x_last(layer["axis_labels"])[-2:]
        layer["contrast_limits"] = valid_range(planes[-1], plane, own)
        layers.append((planes if len(planes) > 1 else planes[0], layer, "image"))
    return layers


def joined(images: Sequence[tuple[Any, Metadata]], names: Sequence[str]) -> tuple[Any, Metadata]:
    """Return images that lie on one another as the channels of one, with its metadata."""
    first, metadata = images[0]
    for name, (array, own) in zip(names, images, strict=True):
        keys = ("scale", "translate", "units", "nodata", *MAP)
        differing = [key for key in keys if repr(own.get(key)) != repr(metadata.get(key))]
        differing += ["shape"] * (array.shape != first.shape) + ["colour"] * bool(own.get("rgb"))
        if differing:
            raise ValueError(
                f"{name!r} cannot be a channel beside {names[0]!r}, because of its "
                f"{' and '.join(differing)}. Select and save the layers one at a time."
            )
    axis = min(metadata.get("channel", {}).get("axis", 0), first.ndim - 2)
    unnamed = [*(f"axis {number}" for number in range(first.ndim - 2)), "y", "x"]
    metadata = {"axis_labels": unnamed} | metadata
    for key in metadata.keys() & set(PER_AXIS):
        metadata[key] = [*metadata[key][:axis], _CHANNEL_AXIS[key], *metadata[key][axis:]]
    if len(letters := metadata.get("tiff", {}).get("axes", "")) == first.ndim:
        metadata["tiff"] = metadata["tiff"] | {"axes": f"{letters[:axis]}C{letters[axis:]}"}
    metadata["channel_names"] = [
        (own.get("channel_names") or [name])[0]
        for name, (_, own) in zip(names, images, strict=True)
    ]
    if "lowrank" in metadata:  # Each channel has a record of its own noise and settings.
        records = [own.get("lowrank") for _, own in images]
        metadata["lowrank"] = {"role": metadata["lowrank"].get("role"), "channels": records}
    return np.stack([array for array, _ in images], axis), metadata
