"""What was removed, in the forms that a `Result` offers: of a whole image, or of one dask chunk."""

from math import prod
from typing import Any

import numpy as np

from napari_lowrank._subsets import strips
from napari_lowrank._typing import Array
from napari_lowrank.image import checking
from napari_lowrank.image.axes import Axes
from napari_lowrank.image.scene import Layout
from napari_lowrank.noise.check import standardized_residual
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.rare.boxes import Peak


def difference(raw: Array, denoised: Array, layout: Layout) -> Array:
    """Return the input minus the result."""
    with np.errstate(invalid="ignore"):
        return (layout.floats(raw) - denoised).astype(layout.dtype, copy=False)


def _chunk_noise(noises: list[NoiseModel], axes: Axes, block_info: Any) -> NoiseModel:
    """Return the model of the chunk that dask's `block_info` describes."""
    spans = [slice(*ends) for ends in block_info[0]["array-location"]]
    noise = noises[axes.channel_of([spans[axis].start for axis in axes.batch])]
    return noise._for_window(spans[axes.y], spans[axes.x])


def standardized(
    raw: Array, denoised: Array, layout: Layout, noises: list[NoiseModel], block_info: Any = None
) -> Array:
    """Return the residual as even noise."""
    out, axes = np.empty(raw.shape, layout.dtype), layout.axes
    height = raw.shape[axes.y]
    row = raw.size // height // prod(raw.shape[axis] for axis in axes.batch)
    for place in np.ndindex(*(raw.shape[axis] for axis in axes.batch)):
        noise = (
            _chunk_noise(noises, axes, block_info) if block_info else noises[axes.channel_of(place)]
        )
        for rows in strips(height, row):
            index = axes.index(place, (slice(None), rows, slice(None)))
            noisy = layout.block(raw[index], None).with_nans()
            estimate = axes.cube(np.ma.getdata(denoised[index]))
            own = noise._for_window(index[axes.y], index[axes.x])
            axes.cube(out[index])[...] = standardized_residual(noisy, estimate, own)
    return out


def painted(shape: tuple[int, ...], losses: list[Peak]) -> Array:
    """Return an array with each loss in its box, given the strongest first."""
    marks = np.zeros(shape, np.float32)
    for loss in reversed(losses):
        marks[loss.box] = loss.sigmas
    return marks


def loss_marks(
    raw: Array,
    denoised: Array,
    layout: Layout,
    noises: list[NoiseModel],
    values: int,
    block_info: Any,
) -> Array:
    """Scan one chunk of a lazy result, and return its losses in sigmas."""
    axes = layout.axes
    noise = _chunk_noise(noises, axes, block_info)
    estimate = axes.cube(np.ma.getdata(denoised))
    losses = checking.losses_in(layout.block(raw, None), estimate, noise, values)
    marks = np.empty(raw.shape, layout.dtype)
    axes.cube(marks)[...] = painted(estimate.shape, losses)
    return marks
