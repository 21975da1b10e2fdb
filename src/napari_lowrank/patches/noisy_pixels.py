"""Pixels with far more noise than their neighbours, such as an sCMOS camera has.

A group takes one variance for each place in its patches, so it would keep such a pixel's noise and
lend it to the other members.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_lowrank._typing import Array
from napari_lowrank.patches.descent import Frame

_SIDES = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])[None, :, :, None] / 4
_WINDOW = (3, 5, 5, 1)  # over which the neighbours' error is measured: 25 values in a single image


def without_noisy_pixels(data: Array, variance: Array | float, frame: Frame) -> tuple[Array, Frame]:
    """Move each noisy pixel of a (z, y, x, channel) image towards the mean of those beside it.

    It moves as far as lowers its error, which is less where the scene has fine detail. `variance`
    is the noise's before the frame's scale. Also return the frame for the new image.
    """
    assert frame.scale is not None
    own = np.square(np.asarray(frame.scale))
    usual = np.minimum(own, ndimage.median_filter(own, 3))
    trust = np.broadcast_to((usual / own)[None, :, :, None], data.shape).astype(data.dtype)
    beside = ndimage.correlate(trust * data, _SIDES, mode="mirror")
    detail = data - beside / ndimage.correlate(trust, _SIDES, mode="mirror")
    sums, cover = (
        ndimage.uniform_filter(a, _WINDOW) for a in (np.square(trust * detail), trust**2)
    )
    excess = variance * (own - usual)[..., None]
    moved = excess / (np.maximum(sums / cover, 0) + excess + np.finfo(np.float32).tiny)
    return (data - moved * detail).astype(data.dtype), replace(frame, scale=np.sqrt(usual))
