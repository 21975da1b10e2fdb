"""Keeping an estimate of counts or speckle quantitative. Images are (z, y, x, 1)."""

import numpy as np
from scipy import ndimage

from napari_lowrank._typing import Array, Mask

_WINDOW = 33  # pixels: a sum over so many has about 2% of one pixel's noise
_STACK_WINDOW = 65  # for each slice of a stack, whose estimate has less noise (0.05 dB)
_DARK_SLICE = 0.002  # of its neighbours' light, as a blocked band or frame may have
_CLASSES, _CLASS_STEP = 3, 8  # classes of brightness, and the factor between them
_MOST_CONTRAST = 6  # over its surroundings, from which an object's speckle swamps a group
# Set on a single-look scene, so that its ratio image has a mean of 0.97 and not 0.91: the contrast
# that counts, the shortfall that is let be, and the ratio's variance at which it starts to act.
_PEAK_CONTRAST, _RATIO_SLACK, _TEXTURED, _TEXTURE_STEP, _MOST_TEXTURE = 4.5, 0.035, 0.86, 0.1, 1.4


def _smooth(image: Array) -> Array:
    # In float64, since a running sum carries the rounding of bright pixels along.
    image = image.astype(np.float64)
    side = _WINDOW if len(image) == 1 else _STACK_WINDOW
    for _ in range(2):
        image = ndimage.uniform_filter(image, (1, side, side, 1))
    return image


def local_contrast(image: Array) -> Array:
    """Return each pixel of a non-negative image over the geometric mean around it."""
    floor = 1e-6 * image.mean(dtype=float) + np.finfo(float).tiny
    logs = np.log(np.maximum(image, floor, dtype=float))
    return np.exp(logs - _smooth(logs)).astype(np.float32)


def glare(image: Array) -> Array:
    """Return the divisor that brings very bright objects in speckle near their surroundings.

    A group shares the noise of its members, and that of a bright one would swamp the rest.
    """
    return np.maximum(local_contrast(image) / _MOST_CONTRAST, 1)


def with_flux(estimate: Array, data: Array, counted: Mask) -> Array:
    """Scale an estimate smoothly, so that its local sums are the data's.

    Pixels far brighter than their surroundings are scaled apart from the rest, so that their
    error does not become a halo.
    """
    rank = np.clip(np.log(local_contrast(estimate)) / np.log(_CLASS_STEP) - 1, 0, _CLASSES - 1)
    factor = np.zeros_like(estimate)
    for k in range(int(np.ceil(rank.max())) + 1):
        share = np.maximum(1 - np.abs(rank - k), 0)
        expected, seen = (_smooth(np.where(counted, share * a, 0)) for a in (estimate, data))
        ratio = np.divide(seen, expected, where=expected > 0, out=np.ones_like(seen))
        factor += share * np.clip(ratio, 0.5 if len(data) == 1 else _DARK_SLICE, 2)
    return estimate * factor


def with_contrast(estimate: Array, data: Array, counted: Mask, looks: float) -> Array:
    """Brighten the peaks of a speckle estimate where the ratio image still shows them.

    Shrinkage moves flux from fine, bright texture to its surroundings, so that the mean of
    data / estimate falls below 1. The peaks get back enough to bring it near 1 again, but only
    where the ratio's variance says that more than speckle was removed.
    """
    contrast = np.clip(local_contrast(estimate), 0, _PEAK_CONTRAST)
    height = np.log(np.maximum(contrast, 1))
    ratio = np.where(counted, data / estimate, 1)
    mean, level = _smooth(ratio), _smooth(contrast)
    shortfall = _smooth(ratio * contrast) / level - mean - _RATIO_SLACK
    leverage = _smooth(height * contrast) / level - _smooth(height)
    variance = looks * (_smooth(ratio**2) / np.maximum(mean, 0.1) ** 2 - 1)
    texture = np.clip((variance - _TEXTURED) / _TEXTURE_STEP, 0, _MOST_TEXTURE)
    power = np.clip(shortfall / (leverage + 2e-3), 0, 1) * texture
    return estimate * np.exp(power * height).astype(estimate.dtype)
