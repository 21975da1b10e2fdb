"""From an image layer and a region to the arguments of the image pipeline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, cast
from uuid import uuid4

import dask.array as da
import numpy as np
from napari.layers import Image, Labels, Layer, Shapes
from numpy.typing import ArrayLike

from napari_lowrank._options import Options
from napari_lowrank._typing import Array, Mask, Unfolding
from napari_lowrank._warnings import held_back
from napari_lowrank.image.axes import Axes
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.preparing import measure_noise, prepare
from napari_lowrank.image.repairs import Mended
from napari_lowrank.image.scene import Scene, axes_of, family_of
from napari_lowrank.io.raster import Raster
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.plugin.reader_writer import layer_metadata

_EAGER_MASK = 2**26  # entries: 64 MB
_FEWEST_FLAT = 200  # pixels: their standard deviation is then known to 5%
_CHUNK = 1024  # pixels a side of a region's mask: their coordinates take 16 MB


def full_resolution(layer: Image) -> Any:
    """Return the layer's finest level, without reading it."""
    return layer.data[0] if layer.multiscale else layer.data


def as_raster(layer: Image) -> Raster:
    """Return the layer's finest level with all that the layer says about it."""
    own = {"axis_labels": layer.axis_labels, "rgb": layer.rgb}
    return Raster(full_resolution(layer), {**layer.metadata, **own})


@dataclass(eq=False)
class Request:
    """What was asked. It is made on the GUI thread, and then any thread may carry it out."""

    source: Image
    noise: str | NoiseModel
    options: Options
    region: Layer | None = None
    mask: ArrayLike | None = None
    residual: bool = False
    store: Path | None = None

    def __post_init__(self) -> None:
        """Take what is needed from the layers, which may change later. No pixel is touched."""
        if not isinstance(self.source, Image):
            raise TypeError(
                f"layer is {self.source!r}. Give an Image layer, such as viewer.layers['name']."
            )
        self.raster, self.metadata = as_raster(self.source), dict(self.source.metadata)
        self.described = layer_metadata(self.source.as_layer_data_tuple()[1])
        axes = axes_of(self.raster, self.options)
        self._covered = None if self.region is None else _footprint(self.region, self.source, axes)
        if self.noise == "auto":
            self.noise = family_of(self.raster) or "auto"

    @property
    def settings(self) -> tuple[object, ...]:
        """All that was chosen and decides the result."""
        return self.noise, self.options, self.region

    def scene(self, mask: ArrayLike | None = None) -> Scene:
        """Return the image as the pipeline sees it, with `mask` in place of the request's own."""
        return Scene(self.raster, self.options, mask)

    def noise_in_region(self) -> NoiseModel:
        """Measure the noise's level and correlation in the region alone.

        An area of one brightness cannot show the family, the offset or the read noise, so the
        whole image gives those.
        """
        if (count := np.count_nonzero(area := np.asarray(self._covered))) < _FEWEST_FLAT:
            raise ValueError(
                f"It covers {count} pixels of {self.source.name}. Mark at least {_FEWEST_FLAT}."
            )
        options = Options(axes=self.options.axes, nodata=self.options.nodata)
        with held_back():
            whole = measure_noise(self.raster, self.noise, options, None)
        unknown = {whole._level, "correlation", "band_correlation", "pixel_scale"}
        known = replace(whole, **{name: None for name in unknown if hasattr(whole, name)})
        return measure_noise(self.raster, known, options, area)

    def prepare(self) -> Denoiser:
        """Fit the noise, on the whole image even if only a region is to be denoised."""
        mask: Any = self.mask if self._covered is None else self._covered
        if self.mask is not None and self._covered is not None:
            mask = da.logical_and(self.scene(self._covered).mask, self.scene(self.mask).mask)
        if mask is not None and prod(np.shape(mask)) <= _EAGER_MASK:
            mask = np.asarray(mask)
            if not mask.any():
                raise ValueError(
                    "The region and the mask leave nothing to denoise. Draw the region over the "
                    "image, or use the whole image."
                )
        if self._covered is None:
            return prepare(self.raster, self.noise, self.options, mask)
        return prepare(self.raster, self.noise, self.options, self.mask, region=mask)


def named_route(denoiser: Denoiser) -> Options | None:
    """Return options that leave the data no say, and with this noise give this very denoiser.

    None if there are none: for channels, a blend of routes, bands together with depth, a
    scale for each pixel, or defects, which were sought with an earlier estimate of the noise.
    """
    axes, options = denoiser.axes, denoiser.options
    if len(denoiser.noises) > 1 or denoiser.blend or None not in (axes.band, axes.depth):
        return None
    if isinstance(denoiser.scene, Mended) or denoiser.noise._scale is not None:
        return None
    if len(axes.letters) == 2:
        return options
    letters = [own if own in "yx" or a == axes.depth else "n" for a, own in enumerate(axes.letters)]
    if axes.band is not None:
        own = axes.letters[axes.band]  # z or t keeps its name, as the one axis left to unfold.
        letters[axes.band] = own if own in "zt" and denoiser.unfolding != "patches" else "b"
    return replace(options, axes="".join(letters), unfolding=cast(Unfolding, denoiser.unfolding))


def _footprint(region: Layer, image: Image, axes: Axes) -> Any:
    """Return the region's footprint as a (y, x) dask array on the image's own pixels.

    The two layers are matched in world coordinates, so their geometry may differ. What is drawn
    on one band or slice counts for all of them.
    """
    if not isinstance(region, Labels | Shapes):
        raise TypeError(f"region is {region!r}. Give a Labels or a Shapes layer, or None.")
    plane = [axis + region.ndim - image.ndim for axis in (axes.y, axes.x)]
    if min(plane) < 0:
        raise ValueError(
            f"The layer {region.name!r} has {region.ndim} axes, which do not include the y and x "
            f"of {image.name!r}. Use a region layer with {image.ndim} axes."
        )
    covers: Callable[[Array], Mask]
    if isinstance(region, Shapes):
        covers = partial(_inside_outlines, _outlines(region, plane))
    else:
        covers = partial(_on_labels, region.data[0] if region.multiscale else region.data, plane)

    points = np.zeros((3, image.ndim))
    points[1, axes.y] = points[2, axes.x] = 1
    mapped = np.array([region.world_to_data(image.data_to_world(p)) for p in points])[:, plane]
    origin, step = mapped[0], mapped[1:] - mapped[0]

    def block(block_info: Any = None) -> Mask:
        (top, bottom), (left, right) = block_info[None]["array-location"]
        pixels = np.moveaxis(np.mgrid[top:bottom, left:right], 0, -1)
        return covers(pixels.reshape(-1, 2) @ step + origin).reshape(pixels.shape[:2])

    shape = image.level_shapes[0][[axes.y, axes.x]].tolist()
    return da.map_blocks(
        block,
        chunks=da.core.normalize_chunks(_CHUNK, shape),
        meta=np.empty((0, 0), bool),
        name=f"region-{uuid4().hex}",
    )


def _outlines(shapes: Shapes, plane: list[int]) -> list[Array]:
    """Return each shape that has an inside as a polygon."""
    outlines = []
    for vertices, kind in zip(shapes.data, shapes.shape_type, strict=True):
        corners = np.array(vertices[:, plane], float)
        if kind == "ellipse":
            angle = np.linspace(0, 2 * np.pi, 256)
            semi_axes = (corners[[1, 3]] - corners[0]) / 2
            outlines.append(corners.mean(0) + np.c_[np.cos(angle), np.sin(angle)] @ semi_axes)
        elif kind in ("rectangle", "polygon"):
            outlines.append(corners)
    if not outlines:
        raise ValueError(
            f"The layer {shapes.name!r} encloses nothing. Draw a rectangle, an ellipse or a "
            "polygon in it, or use the whole image."
        )
    return outlines


def _inside_outlines(outlines: list[Array], points: Array) -> Mask:
    from skimage.measure import points_in_poly

    inside = np.zeros(len(points), bool)
    for outline in outlines:
        near = ((points >= outline.min(0)) & (points <= outline.max(0))).all(axis=1) & ~inside
        inside[near] = points_in_poly(points[near], outline)
    return inside


def _on_labels(labels: Any, plane: list[int], points: Array) -> Mask:
    """Return whether each point is labelled on any slice, reading only the labels nearby."""
    pixels = np.floor(points + 0.5).astype(int)
    inside = np.asarray(((pixels >= 0) & (pixels < np.take(labels.shape, plane))).all(axis=1))
    if inside.any():
        pixels = pixels[inside]
        low, high = pixels.min(0), pixels.max(0) + 1
        window = dict(zip(plane, map(slice, low, high), strict=True))
        others = [axis for axis in range(labels.ndim) if axis not in plane]
        footprint = np.zeros(high - low, bool)
        for position in np.ndindex(*(labels.shape[axis] for axis in others)):
            index = window | dict(zip(others, position, strict=True))
            drawn = np.asarray(labels[tuple(index[a] for a in range(labels.ndim))]) != 0
            footprint |= drawn.transpose(np.argsort(plane))
        inside[inside] = footprint[tuple((pixels - low).T)]
    return inside
