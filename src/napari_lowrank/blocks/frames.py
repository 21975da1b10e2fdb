"""A run of frames as the other modules take it: (y, x, frame), so that a course is contiguous."""

import numpy as np
from scipy import ndimage

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.models import NoiseModel

# Frames that are averaged for the level that sets a value's variance. The noise left in that level
# overstates the variance of single-look speckle by 7%, and other noise by less.
_LEVEL_FRAMES = 15


def by_pixel(values: Array) -> Array:
    """Return a (y, x, frame) view of (band, z, y, x) values that have one band or one slice."""
    return values.reshape(-1, *values.shape[2:]).transpose(1, 2, 0)


def by_frame(values: Array, shape: tuple[int, ...]) -> Array:
    """Undo `by_pixel`."""
    return values.transpose(2, 0, 1).reshape(shape)


def centred(
    values: Array, valid: Mask | None, mean: Array, noise: NoiseModel
) -> tuple[Array, Array]:
    """Return (band, z, y, x) values less the mean picture, and their variances, both by pixel.

    A value that is not valid is taken to be at the mean.
    """
    filled = values if valid is None else np.where(valid, values, mean)
    change = by_pixel(filled).copy()
    level = ndimage.uniform_filter1d(change, _LEVEL_FRAMES)
    variance = by_pixel(noise._variance(by_frame(level, values.shape)))
    change -= mean[..., None]
    return change, np.ascontiguousarray(variance, change.dtype)


def inverse(values: Array) -> Array:
    """Return the reciprocal of what is positive, and 0 for the rest."""
    return 1 / np.where(values > 0, values, np.inf)
