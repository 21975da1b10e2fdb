"""The layers that a run adds: they take the source's geometry, look and metadata."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.transforms import CompositeAffine

from napari_lowrank._typing import Array
from napari_lowrank.image.axes import Axes
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.result import Result
from napari_lowrank.noise.models import Gamma, NoiseModel
from napari_lowrank.plugin.comparing import LOOK, add_beside, cover, is_renamed
from napari_lowrank.plugin.contrast import valid_range
from napari_lowrank.plugin.layer_input import Request

GEOMETRY = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
_DISPLAY = ("auto_contrast", "blending", "opacity", "interpolation2d", "rendering")
_NAMES = {"repaired": "mask of repairs"}  # of the layers that are not called by their role
_LEAST_CONTRAST = 0.1  # of the grey scale; a picture that spans less looks blank


@dataclass(eq=False)
class Outcome:
    """What came of a request. A preview has no `result`. Images and layers are keyed by role."""

    request: Request
    denoiser: Denoiser
    result: Result | None = None
    images: dict[str, list[Any]] = field(default_factory=dict)
    """The levels of each image that is yet to be shown, finest first."""
    layers: dict[str, Any] = field(default_factory=dict)
    inputs_changed: bool = False
    """Whether the image or the region has been edited since."""

    @property
    def axes(self) -> Axes:
        """The roles of the layer's own axes."""
        return self.denoiser.axes.unfolded

    def metadata(self, role: str, **details: Any) -> dict[str, Any]:
        """Return a copy of the source's metadata, with the run's settings and its nodata value."""
        metadata = {
            key: copy(value) if isinstance(value, dict | list | np.ndarray) else value
            for key, value in self.request.metadata.items()
        }
        record = {"role": role, **details, **self.denoiser.record()}
        nodata = {} if record["nodata"] is None else {"nodata": record["nodata"]}
        return metadata | nodata | {"lowrank": record}


def unwrapped(value: Any) -> Any:
    """Return the object behind napari's proxy for plugins, which defeats ``is``."""
    return getattr(value, "__wrapped__", value)


def geometry(source: Image, corner: Array | None = None) -> dict[str, Any]:
    """Return the source's geometry, for data that starts at the pixel `corner` of the source."""
    state = source.as_layer_data_tuple()[1]
    placed = {key: copy(state[key]) for key in GEOMETRY}
    if corner is not None:
        parts = {key: placed[key] for key in ("scale", "translate", "rotate", "shear")}
        placed["translate"] = CompositeAffine(**parts)(corner)
    return placed


def look(source: Image) -> dict[str, Any]:
    """Return the settings that make a layer look like the source."""
    return {key: getattr(source, key) for key in (*LOOK, *_DISPLAY)}


def look_past_nodata(layer: Image, denoiser: Denoiser) -> None:
    """Narrow contrast limits that reach to the nodata value and so leave the picture blank."""
    nodata, limits = denoiser.scene.layout.nodata, layer.contrast_limits
    if nodata is not None and np.isclose(limits, nodata, rtol=1e-6, atol=0).any():
        smallest = layer.data[-1] if layer.multiscale else layer.data
        axes = denoiser.axes.unfolded
        low, high = valid_range(smallest, (axes.y, axes.x), {"nodata": nodata})
        if not low <= nodata <= high and high - low < _LEAST_CONTRAST * (limits[1] - limits[0]):
            layer.contrast_limits_range = layer.contrast_limits = low, high


def residual_look(noise: NoiseModel) -> dict[str, Any]:
    """Return a grey scale that spans three standard deviations of a good residual."""
    limits = (-3.0, 3.0)
    if isinstance(noise, Gamma) and noise.looks is not None:
        spread = 3 / noise.looks**0.5
        limits = (max(1 - spread, 0), 1 + spread)
    return {"colormap": "gray", "contrast_limits": limits, "visible": False}


def put(
    viewer: ViewerModel,
    source: Image,
    levels: list[Any],
    metadata: dict[str, Any],
    appearance: dict[str, Any],
    *,
    replacing: Image | None = None,
    corner: Array | None = None,
) -> Image:
    """Show `levels` over the source: in the layer `replacing` if it can take them, or a new one."""
    multiscale = len(levels) > 1
    data = levels if multiscale else levels[0]
    placed = geometry(source, corner)
    if replacing is not None and replacing in viewer.layers:
        if not (multiscale or replacing.multiscale) and replacing.ndim == source.ndim:
            replacing.data = data
            replacing.metadata = metadata
            for key, value in placed.items():
                if not np.array_equal(geometry(replacing)[key], value):
                    setattr(replacing, key, value)
            return replacing
        viewer.layers.remove(replacing)
    role = metadata["lowrank"]["role"]
    layer = Image(
        data,
        name=f"{source.name} {_NAMES.get(role, role)}",
        metadata=metadata,
        multiscale=multiscale,
        rgb=levels[0].ndim > source.ndim,
        **placed,
        **appearance,
    )
    if "gamma" in appearance:  # It shares the source's look, so give it the same slider.
        layer.contrast_limits_range = source.contrast_limits_range
        layer.contrast_limits = source.contrast_limits
    add_beside(viewer, layer, source)
    return layer


def show_outcome(viewer: ViewerModel, outcome: Outcome, replacing: Outcome | None = None) -> Image:
    """Move a run's images into layers, and return the denoised one."""
    source, region = outcome.request.source, outcome.request.region
    # A renamed layer is kept, and a renamed result keeps the layers that belong to it.
    earlier = replacing.layers if replacing and not is_renamed(replacing.layers["denoised"]) else {}
    old = {role: layer for role, layer in earlier.items() if not is_renamed(layer)}
    for role in list(outcome.images):
        levels, appearance = outcome.images.pop(role), look(source)
        if role == "residual":
            appearance = residual_look(outcome.denoiser.noises[0])
            # Nothing is removed from an alpha channel, and its residual would hide the colours.
            levels = [level[..., :3] if source.rgb else level for level in levels]
        metadata = outcome.metadata(role, source=source.name, region=getattr(region, "name", None))
        layer = put(viewer, source, levels, metadata, appearance, replacing=old.pop(role, None))
        outcome.layers[role] = layer
        if role == "residual":
            layer.contrast_limits = appearance["contrast_limits"]
    for stale in old.values():  # They belong to the old result.
        if stale in viewer.layers:
            viewer.layers.remove(stale)
    denoised: Image = outcome.layers["denoised"]
    viewer.layers.selection.active = denoised
    cover(viewer, denoised)
    look_past_nodata(denoised, outcome.denoiser)
    return denoised
