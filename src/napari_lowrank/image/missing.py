"""Stand-ins for missing values, so that they leave no mark on their neighbours."""

import numpy as np
from scipy import ndimage

from napari_lowrank._typing import Array, Mask

_SYSTEM_VALUES = 2**22


def fill_pixels(image: Array, valid: Mask) -> Array:
    """Give each invalid pixel of a (y, x, channel) image the mean around the nearest valid one."""
    size = (5, 5, 1)
    counted = valid[..., None]
    # correlate1d sums directly: a running sum would smear the rounding of bright pixels.
    sums, counts = np.where(counted, image, 0), counted.astype(image.dtype)
    for axis in (0, 1):
        sums, counts = (
            ndimage.correlate1d(part, np.ones(size[axis]), axis, mode="constant")
            for part in (sums, counts)
        )
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    at = tuple(index[~valid] for index in nearest)
    filled = image.copy()
    filled[~valid] = sums[at] / counts[at]
    return filled


def coordinates_from_some(
    columns: Array, valid: Mask, vectors: Array, strengths: Array, noise: Array
) -> Array:
    """Fit each column's valid entries with the vectors, by ridge regression.

    Parameters
    ----------
    columns, valid : (band, pixel) arrays
    vectors : (band, component) array
        Orthonormal.
    strengths : (component,) array
        The mean square of each coordinate.
    noise : (pixel,) array
        The noise variance of each column.
    """
    rank = vectors.shape[1]
    vectors = vectors.astype(np.float64)
    sides = vectors.T @ np.where(valid, columns, 0)
    # Pixels often share a pattern of gaps, and then share their normal equations too.
    _, first, pattern = np.unique(
        np.packbits(valid, axis=0), axis=1, return_index=True, return_inverse=True
    )
    prior = 1 / np.maximum(strengths, 1e-3)
    coordinates = np.empty_like(sides)
    size = max(_SYSTEM_VALUES // max(rank * len(vectors), 1), 1)
    for start in range(0, columns.shape[1], size):
        some = slice(start, start + size)
        used, which = np.unique(pattern.ravel()[some], return_inverse=True)
        systems = ((vectors.T * valid[:, first[used]].T[:, None]) @ vectors)[which]
        systems[:, range(rank), range(rank)] += noise[some, None] * prior + 1e-12
        coordinates[:, some] = np.linalg.solve(systems, sides[:, some].T[..., None])[..., 0].T
    return coordinates
