"""Small filters, in forms that are quicker than SciPy's general ones."""

from functools import reduce

import numpy as np
from scipy import ndimage

from napari_lowrank._typing import Array


def extremes(choose: np.ufunc, values: Array, reach: int) -> Array:
    """Return the `np.minimum` or the `np.maximum` within reach, along axes 1 and 2."""
    _, height, width = values.shape[:3]
    margins = [(0, 0), (reach, reach), (reach, reach), (0, 0)][: values.ndim]
    rim, shifts = np.pad(values, margins, "edge"), range(2 * reach + 1)
    rim = reduce(choose, (rim[:, shift : shift + height] for shift in shifts))
    return reduce(choose, (rim[:, :, shift : shift + width] for shift in shifts))


def running_median(rows: Array, size: int) -> Array:
    """Return the median of the `size` values around each one in its row, mirrored at the ends."""
    # End to end, the rows take SciPy's far quicker filter for one axis.
    padded = np.pad(rows, [(0, 0), (size, size)], "reflect")
    return np.asarray(
        ndimage.median_filter(padded.ravel(), size).reshape(padded.shape)[:, size:-size]
    )
